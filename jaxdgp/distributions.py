"""A Vecchia GP as a NumPyro distribution, and the transform that whitens it."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.transforms import Transform
from numpyro.distributions.util import validate_sample

from jaxdgp import vecchia
from jaxdgp.kernels import Kernel

__all__ = ["VecchiaGP", "VecchiaTransform"]


class VecchiaGP(Distribution):
    """A normal vector with mean ``loc`` and, in Vecchia's approximation, covariance
    ``scale (kernel(x) + nugget I)``.

    The last axis of ``loc`` and of ``nugget`` is the event's: it has length n, or 1. Axes before
    that, those of ``x`` before (n, d), and all axes of ``scale`` are batch axes. The kernel's
    parameters have none: use ``vmap``, or divide a batch of ``x`` by its lengthscales.
    """

    arg_constraints = {  # noqa: RUF012
        "loc": constraints.real_vector,
        "nugget": constraints.independent(constraints.nonnegative, 1),
        "scale": constraints.positive,
    }
    support: Any = constraints.real_vector
    reparametrized_params = ["loc", "nugget", "scale", "x", "kernel"]  # noqa: RUF012
    pytree_data_fields = ("kernel", "x", "neighbors", "nugget", "scale", "loc")
    pytree_aux_fields = ("backend",)

    def __init__(
        self,
        kernel: Kernel,
        x: ArrayLike,
        neighbors: vecchia.Neighbors,
        nugget: ArrayLike = 1e-8,
        scale: ArrayLike = 1.0,
        loc: ArrayLike = 0.0,
        *,
        backend: str = "auto",
        validate_args: bool | None = None,
    ) -> None:
        x, n = jnp.asarray(x), len(neighbors.index)
        self.kernel, self.neighbors, self.backend = kernel, neighbors, backend
        self.x = x[:, None] if x.ndim == 1 else x
        with jax.ensure_compile_time_eval():  # A plain nugget stays known, and can be checked.
            self.nugget = jnp.atleast_1d(nugget)
        self.scale, self.loc = jnp.asarray(scale), jnp.atleast_1d(loc)
        for name, rows in (("nugget", self.nugget.shape[-1]), ("loc", self.loc.shape[-1])):
            if rows not in (1, n):
                raise ValueError(f"The last axis of {name} has length {rows}. Give 1 or {n}.")
        if self.x.shape[-2] != n:
            raise ValueError(f"x has shape {x.shape}, and the neighbors were found for {n} rows.")
        batch = jnp.broadcast_shapes(self._factor_shape, self.scale.shape, self.loc.shape[:-1])
        super().__init__(batch, (n,), validate_args=validate_args)

    @property
    def _factor_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.x.shape[:-2], self.nugget.shape[:-1])

    def _apply(self, function: Callable[[Array, Array, Array], Array], vectors: Array) -> Array:
        """``function(x, nugget, columns) -> columns``, once for each factor in the batch."""
        n = vectors.shape[-1]
        shape = jnp.broadcast_shapes(vectors.shape[:-1], self._factor_shape)
        vectors = jnp.broadcast_to(vectors, (*shape, n))
        if not self._factor_shape:
            return function(self.x, self.nugget, vectors.reshape(-1, n).T).T.reshape(*shape, -1)
        batch = shape[len(shape) - len(self._factor_shape) :]
        x, nugget = (
            jnp.broadcast_to(a, (*batch, *a.shape[-axes:])).reshape(-1, *a.shape[-axes:])
            for a, axes in ((self.x, 2), (self.nugget, 1))
        )
        columns = vectors.reshape(-1, math.prod(batch), n).transpose(1, 2, 0)
        return jax.vmap(function)(x, nugget, columns).transpose(2, 0, 1).reshape(*shape, -1)

    def _factor(self, x: Array, nugget: Array) -> vecchia.Factor:
        return vecchia.factor(self.kernel, x, self.neighbors, nugget, backend=self.backend)

    def _color(self, z: Array) -> Array:
        f = self._apply(lambda x, nugget, z: self._factor(x, nugget).solve(z), z)
        loc, root, f = jnp.broadcast_arrays(self.loc, jnp.sqrt(self.scale)[..., None], f)
        return loc + root * f

    def _standardized(self, value: ArrayLike) -> Array:
        loc, root, value = jnp.broadcast_arrays(self.loc, jnp.sqrt(self.scale)[..., None], value)
        return (value - loc) / root

    def _whiten(self, value: Array) -> Array:
        unit = self._standardized(value)
        return self._apply(lambda x, nugget, f: self._factor(x, nugget).whiten(f), unit)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        dtype = jnp.result_type(self.x.dtype, float)
        return self._color(jax.random.normal(key, self.shape(sample_shape), dtype))

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        def densities(x: Array, nugget: Array, f: Array) -> Array:
            if f.shape[1] > 1:
                return jax.vmap(self._factor(x, nugget).log_prob, 1)(f)[None]
            # One vector takes one pass for its density and its gradient together.
            value = vecchia.log_prob(
                self.kernel, x, f, self.neighbors, nugget, backend=self.backend
            )
            return value.reshape(1, 1)

        unit = self._apply(densities, self._standardized(value))[..., 0]
        return unit - self.event_shape[0] / 2 * jnp.broadcast_to(jnp.log(self.scale), unit.shape)

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.loc, self.shape())


class VecchiaTransform(Transform):
    """From standard normal vectors to draws of a `VecchiaGP`. Its inverse whitens.

    Sampling ``z`` and transforming it makes a latent node non-centered.
    """

    domain: Any = constraints.real_vector
    codomain: Any = constraints.real_vector

    def __init__(self, gp: VecchiaGP) -> None:
        self.gp = gp

    def __call__(self, x: Any) -> Array:
        return self.gp._color(jnp.asarray(x))

    def _inverse(self, y: Any) -> Array:
        return self.gp._whiten(y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        # The density at the mean is that of a standard normal at zero, over the Jacobian.
        value = -self.gp.log_prob(self.gp.mean) - self.gp.event_shape[0] * math.log(2 * math.pi) / 2
        return jnp.broadcast_to(value, self.forward_shape(jnp.shape(x))[:-1])

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return jnp.broadcast_shapes(shape, self.gp.shape())

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.forward_shape(shape)

    def tree_flatten(self) -> tuple:
        return (self.gp,), (("gp",), {})

    def eq(self, other: object, static: bool = False) -> Any:
        if not isinstance(other, VecchiaTransform):
            return False
        return self.gp is other.gp if static else eqx.tree_equal(self.gp, other.gp)
