"""The exact model: every row conditions on all earlier rows, so one Cholesky factor serves all.

Its columns take O(n³) time here, in place of O(n⁴). For its density it is a single block.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdgp.kernels import Kernel
from jaxdgp.vecchia import _linalg
from jaxdgp.vecchia._blocks import single_block
from jaxdgp.vecchia._gathering import block_covariance
from jaxdgp.vecchia._neighbors import Neighbors


def packed_inverse(lower: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """``Uᵀ = L⁻¹`` laid out as columns are: the earlier rows' entries, then the diagonal's."""
    inverse = _linalg.solve_lower(lower, jnp.eye(len(lower), dtype=lower.dtype))
    return jnp.tril(inverse, -1).at[:, -1].set(jnp.diagonal(inverse))


def columns(kernel: Kernel, x: Array, nugget: Array, neighbors: Neighbors) -> Float[Array, "n n"]:
    rows = single_block(neighbors).index[0]
    u = packed_inverse(_linalg.cholesky(block_covariance(kernel, x, nugget, rows)))
    return jnp.zeros_like(u).at[neighbors.order].set(u)
