"""The exact model: every row conditions on all earlier rows, so one Cholesky factor serves all.

The functions are those of `_xla`, in O(n³) time in place of O(n⁴).
"""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxdgp.kernels import Kernel
from jaxdgp.vecchia._neighbors import Neighbors
from jaxdgp.vecchia._xla import covariance, from_sums, gather


def _cholesky(kernel: Kernel, x: Array, nugget: Array, neighbors: Neighbors) -> tuple[Array, Array]:
    """The rows in their order, with −1 for those left out, and their covariance's factor."""
    rows = jnp.asarray(neighbors.index)[neighbors.order, -1]
    return rows, jnp.linalg.cholesky(covariance(kernel, x, nugget, rows))


def packed_inverse(lower: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """``Uᵀ = L⁻¹`` laid out as columns are: the earlier rows' entries, then the diagonal's."""
    inverse = solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)
    return jnp.tril(inverse, -1).at[:, -1].set(jnp.diagonal(inverse))


def columns(kernel: Kernel, x: Array, nugget: Array, neighbors: Neighbors) -> Float[Array, "n n"]:
    u = packed_inverse(_cholesky(kernel, x, nugget, neighbors)[1])
    return jnp.zeros_like(u).at[neighbors.order].set(u)


def sums(kernel: Kernel, x: Array, nugget: Array, y: Array, neighbors: Neighbors) -> Array:
    rows, lower = _cholesky(kernel, x, nugget, neighbors)
    z = solve_triangular(lower, gather(y, rows), lower=True)
    return jnp.append(-jnp.log(jnp.diagonal(lower)).sum(), jnp.sum(z**2, axis=0))


def log_density(kernel: Kernel, x: Array, nugget: Array, y: Array, neighbors: Neighbors) -> Array:
    return from_sums(sums(kernel, x, nugget, y, neighbors))
