"""A Vecchia GP as a NumPyro distribution, and the transform that whitens it."""

import copy
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.distributions.transforms import Transform
from numpyro.distributions.util import array_equiv, validate_sample

from jaxdgp import vecchia
from jaxdgp.kernels import Kernel
from jaxdgp.vecchia._checks import tidy

__all__ = ["VecchiaGP", "VecchiaTransform"]

# Entries of the covariance's root that `variance` holds at once, for each member of a batch.
_ROOT_ENTRIES = 2**23


class VecchiaGP(Distribution):
    """A normal vector with mean ``loc`` and, in Vecchia's approximation, covariance
    ``scale (kernel(x) + nugget I)``.

    The last axis of ``loc`` and of ``nugget`` is the event's: it has length n, or 1. Axes before
    that, those of ``x`` before (n, d), and all axes of ``scale`` are batch axes. The kernel's
    parameters have none: use ``vmap``, or divide a batch of ``x`` by its lengthscales.

    Rows that ``neighbors`` leaves out add nothing to the density or the entropy. A draw has
    ``loc`` plus a standard normal there.
    """

    arg_constraints = {  # noqa: RUF012
        "loc": constraints.real_vector,
        "nugget": constraints.independent(constraints.nonnegative, 1),
        "scale": constraints.positive,
    }
    support: Any = constraints.real_vector
    reparametrized_params = ["loc", "nugget", "scale"]  # noqa: RUF012
    pytree_data_fields = ("kernel", "x", "neighbors", "nugget", "scale", "loc")
    pytree_aux_fields = ("backend", "_stacked")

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
        self.kernel, self.neighbors, self.backend = kernel, tidy(neighbors), backend
        self._stacked = False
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

    @classmethod
    def infer_shapes(
        cls,
        kernel: Any = (),
        x: tuple[int, ...] = (1,),
        neighbors: Any = (),
        nugget: tuple[int, ...] = (),
        scale: tuple[int, ...] = (),
        loc: tuple[int, ...] = (),
        **options: Any,
    ) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The batch shape and the event shape, given the shapes of the arguments."""
        batch = jnp.broadcast_shapes(x[:-2], nugget[:-1], scale, loc[:-1])
        return batch, x[-2:][:1]

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self._color(jax.random.normal(key, self.shape(tuple(sample_shape)), self._dtype))

    @validate_sample
    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        def densities(kernel: Kernel, neighbors: Any, x: Array, nugget: Array, f: Array) -> Array:
            if f.shape[1] != 1:
                factor = vecchia.factor(kernel, x, neighbors, nugget, backend=self.backend)
                return jax.vmap(factor.log_prob, 1)(f)[None]
            # One vector takes one pass for its density and its gradient together.
            value = vecchia.log_prob(kernel, x, f, neighbors, nugget, backend=self.backend)
            return value.reshape(1, 1)

        used, deviation, root = jnp.broadcast_arrays(self._used, self._centered(value), self._root)
        unit = self._apply(densities, jnp.where(used, deviation, 0) / root)[..., 0]
        return unit - jnp.broadcast_to(self._count / 2 * jnp.log(self.scale), unit.shape)

    def entropy(self) -> Array:
        return self._count / 2 - self.log_prob(self.mean)

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.loc, self.shape()).astype(self._dtype)

    @property
    def mode(self) -> Array:
        return self.mean

    @property
    def variance(self) -> Array:
        """The diagonal of `covariance_matrix`. It takes O(n²m) time, but only O(n) memory."""
        n = self.event_shape[0]
        size = max(1, min(n, _ROOT_ENTRIES // n))

        def squares(first: Array) -> Array:
            return jnp.sum(self._deviation(self._unit_vectors(first + jnp.arange(size))) ** 2, 0)

        return jax.lax.map(squares, jnp.arange(0, n, size)).sum(axis=0)

    @property
    def covariance_matrix(self) -> Array:
        """The dense covariance, of shape ``batch_shape + (n, n)``."""
        root = self._deviation(self._unit_vectors(jnp.arange(self.event_shape[0])))
        return jnp.einsum("k...i,k...j->...ij", root, root)

    @property
    def precision_matrix(self) -> Array:
        """The inverse of `covariance_matrix`."""
        root = self._whiten(self._unit_vectors(jnp.arange(self.event_shape[0])))
        return jnp.einsum("i...k,j...k->...ij", root, root)

    @property
    def _dtype(self) -> Any:
        return jnp.result_type(self.x.dtype, float)

    @property
    def _used(self) -> Any:
        return self.neighbors.index[..., -1] >= 0

    @property
    def _count(self) -> Array:
        """The number of rows in the model."""
        return jnp.asarray(self._used.sum(axis=-1), self._dtype)

    @property
    def _root(self) -> Array:
        """``√scale`` for each row, and 1 for a row that is left out."""
        used, root = jnp.broadcast_arrays(self._used, jnp.sqrt(self.scale)[..., None])
        return jnp.where(used, root, 1)

    @property
    def _factor_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.x.shape[:-2], self.nugget.shape[:-1])

    def _unit_vectors(self, rows: Array) -> Array:
        """These rows of the identity, with room for the batch axes. One past the end is zero."""
        vectors = jax.nn.one_hot(rows, self.event_shape[0], dtype=self._dtype)
        return vectors.reshape(len(rows), *[1] * len(self.batch_shape), -1)

    def _centered(self, value: ArrayLike) -> Array:
        return jnp.subtract(*jnp.broadcast_arrays(value, self.loc))

    def _color(self, z: Array) -> Array:
        return jnp.add(*jnp.broadcast_arrays(self.loc, self._deviation(z)))

    def _deviation(self, z: Array) -> Array:
        """The draw less its mean that the standard normals ``z`` give."""
        unit = self._with_factor(vecchia.Factor.solve, z)
        return self._in_batch(jnp.multiply(*jnp.broadcast_arrays(unit, self._root)))

    def _whiten(self, deviation: Array) -> Array:
        """The inverse of `_deviation`."""
        unit = jnp.divide(*jnp.broadcast_arrays(deviation, self._root))
        return self._in_batch(self._with_factor(vecchia.Factor.whiten, unit))

    def _in_batch(self, vectors: Array) -> Array:
        return jnp.broadcast_to(vectors, jnp.broadcast_shapes(vectors.shape, self.shape()))

    def _with_factor(self, method: Callable, vectors: Array) -> Array:
        def function(kernel: Kernel, neighbors: Any, x: Array, nugget: Array, f: Array) -> Array:
            return method(vecchia.factor(kernel, x, neighbors, nugget, backend=self.backend), f)

        return self._apply(function, vectors)

    def _apply(self, function: Callable, vectors: Array) -> Array:
        """``function(kernel, neighbors, x, nugget, columns)``, for each factor in the batch."""
        n = self.event_shape[0]
        shape = jnp.broadcast_shapes(vectors.shape[:-1], self._factor_shape)
        vectors = jnp.broadcast_to(vectors, (*shape, n))
        model = self.kernel, self.neighbors
        if not self._factor_shape:
            results = function(*model, self.x, self.nugget, vectors.reshape(-1, n).T)
            return results.T.reshape(*shape, len(results))
        batch = shape[len(shape) - len(self._factor_shape) :]

        def flat(array: Array, batch_axes: int) -> Array:
            own = array.shape[batch_axes:]
            return jnp.broadcast_to(array, (*batch, *own)).reshape(-1, *own)

        arrays = [flat(self.x, self.x.ndim - 2), flat(self.nugget, self.nugget.ndim - 1)]
        arrays.append(vectors.reshape(-1, math.prod(batch), n).transpose(1, 2, 0))
        if stacked_axes := self.neighbors.index.ndim - 2:
            model = jax.tree.map(lambda leaf: flat(leaf, stacked_axes), model)
            results = jax.vmap(function)(*model, *arrays)
        else:
            results = jax.vmap(functools.partial(function, *model))(*arrays)
        return results.transpose(2, 0, 1).reshape(*shape, results.shape[1])


@promote_batch_shape.register
def _promote_batch_shape(gp: VecchiaGP) -> Any:
    """NumPyro's ``scan`` stacks every leaf. This makes the new leading axes batch axes."""
    rank = len(gp.batch_shape)
    index_shape = gp.neighbors.index.shape
    new_axes = len(index_shape) - 2 - (rank if gp._stacked else 0)
    if not new_axes:
        return gp

    def aligned(array: Array, event_axes: int) -> Array:
        missing = new_axes + rank + event_axes - array.ndim
        return jnp.expand_dims(array, range(new_axes, new_axes + missing))

    promoted = copy.copy(gp)
    promoted.x, promoted.scale = aligned(gp.x, 2), aligned(gp.scale, 0)
    promoted.nugget, promoted.loc = aligned(gp.nugget, 1), aligned(gp.loc, 1)
    if not gp._stacked:
        promoted.kernel, promoted.neighbors = jax.tree.map(
            lambda leaf: aligned(leaf, leaf.ndim - new_axes), (gp.kernel, gp.neighbors)
        )
    promoted._stacked = True
    promoted._batch_shape = index_shape[:new_axes] + gp.batch_shape
    return promoted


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
        return self.gp._whiten(self.gp._centered(y))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        # The density at the mean is that of a standard normal at zero, over the Jacobian.
        value = -self.gp.log_prob(self.gp.mean) - self.gp._count * math.log(2 * math.pi) / 2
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
        (ours, structure), (theirs, other_structure) = map(jax.tree.flatten, (self.gp, other.gp))
        shapes = [[jnp.shape(leaf) for leaf in leaves] for leaves in (ours, theirs)]
        if structure != other_structure or shapes[0] != shapes[1]:
            return False
        same = [array_equiv(*pair, static=static) for pair in zip(ours, theirs, strict=True)]
        return functools.reduce(operator.and_, same)
