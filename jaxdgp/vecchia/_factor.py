"""The sparse factor U of the precision, and the products and solves with it."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxdgp.vecchia._checks import fill_left_out
from jaxdgp.vecchia._engine import Engine
from jaxdgp.vecchia._gathering import weigh
from jaxdgp.vecchia._neighbors import Neighbors
from jaxdgp.vecchia._primitives import vary_alike


class Factor(eqx.Module):
    """The factor U of a normal distribution with mean zero and precision ``UUᵀ``.

    Vectors have shape (n,), or (n, q) for several at once, in the caller's order of the rows.
    On a row that is left out of the model, U is the identity.

    Attributes:
        columns: (n, m + 1). Row i holds column i of U, at the rows ``neighbors.index[i]``.
    """

    columns: Float[Array, "n w"]
    neighbors: Neighbors
    _engine: Engine = eqx.field(static=True)

    @property
    def diagonal(self) -> Float[Array, " n"]:
        """``U_ii``: the reciprocal of each row's conditional standard deviation."""
        return self.columns[:, -1]

    def whiten(self, y: ArrayLike) -> Array:
        """``Uᵀy``, which is standard normal if ``y`` follows the distribution."""
        return self._on_matrix(self._whiten, y)

    def solve(self, z: ArrayLike) -> Array:
        """``U⁻ᵀz``, the inverse of `whiten`."""

        def solve(b: Array) -> Array:
            factor, b = vary_alike((self, b))

            def substitute(forward: bool) -> Callable[[Callable, Array], Array]:
                return lambda _, b: self._engine.solve(factor.columns, factor.neighbors, b, forward)

            return lax.custom_linear_solve(factor._whiten, b, substitute(True), substitute(False))

        return self._on_matrix(solve, z)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Array:
        """Draws, of shape ``shape + (n,)``."""
        n = len(self.columns)
        z = jax.random.normal(key, (n, math.prod(shape)), self.columns.dtype)
        return self.solve(z).T.reshape(*shape, n)

    def log_prob(self, y: ArrayLike) -> Float[Array, ""]:
        """The log density of ``y``, summed over its columns and the rows in the model."""
        z = self._on_matrix(lambda y: self._whiten(fill_left_out(self.neighbors, y)), y)
        z = z.reshape(len(self.columns), -1)
        terms = jnp.log(self.diagonal)[:, None] - z**2 / 2 - math.log(2 * math.pi) / 2
        value = jnp.sum(fill_left_out(self.neighbors, terms))
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def covariance(self) -> Float[Array, "n n"]:
        """The dense matrix ``(UUᵀ)⁻¹``."""
        root = self.solve(jnp.eye(len(self.columns), dtype=self.columns.dtype))
        return root @ root.T

    def _whiten(self, y: Array) -> Array:
        others = weigh(self.columns[:, :-1], jnp.asarray(self.neighbors.index)[:, :-1], y)
        return self.columns[:, -1:] * y + others

    def _on_matrix(self, function: Callable[[Array], Array], vectors: ArrayLike) -> Array:
        array = jnp.asarray(vectors, self.columns.dtype)
        n = len(self.columns)
        if array.ndim not in (1, 2) or len(array) != n:
            raise ValueError(f"The shape is {array.shape}, and must be ({n},) or ({n}, q).")
        return function(array.reshape(n, -1)).reshape(array.shape)
