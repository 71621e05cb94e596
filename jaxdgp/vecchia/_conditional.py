"""The distribution of new points given observed ones, at scale 1."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxdgp.kernels import Kernel
from jaxdgp.vecchia import _linalg
from jaxdgp.vecchia._dense import packed_inverse
from jaxdgp.vecchia._engine import Engine
from jaxdgp.vecchia._factor import Factor
from jaxdgp.vecchia._gathering import block_covariance, gather, weigh
from jaxdgp.vecchia._neighbors import Neighbors

# Distances held at once by a search on the device.
_SEARCH_ENTRIES = 2**22


def nearest_on_device(
    points: Float[Array, "n d"], queries: Float[Array, "r d"], m: int, limit: Int[Array, " r"]
) -> Int[Array, "r m"]:
    """For each query the ``m`` nearest of the first ``limit`` points, in O(n) time a query."""
    points, queries = lax.stop_gradient((points, queries))
    k = min(m, len(points))

    def search(arguments: tuple[Array, Array]) -> Array:
        query, count = arguments
        # XLA selects among float32 numbers, and sorts any others, which takes six times as long.
        gaps = jnp.sqrt(jnp.sum((points - query[None]) ** 2, axis=1)).astype(jnp.float32)
        found = lax.top_k(jnp.where(jnp.arange(len(points)) < count, -gaps, -jnp.inf), k)[1]
        return jnp.where(found < count, found, -1)

    found = lax.map(search, (queries, limit), batch_size=max(1, _SEARCH_ENTRIES // points.size))
    return jnp.pad(found, ((0, 0), (0, m - k)), constant_values=-1)


def _stacked_columns(
    engine: Engine, kernel: Kernel, x: Array, x_new: Array, nuggets: Array, index: Array
) -> Array:
    """The new points' columns of U. One with no neighbors is padding, and is left out."""
    own = jnp.where(index[:, 0] < 0, -1, len(x) + jnp.arange(len(x_new), dtype=index.dtype))
    rows = jnp.column_stack([index, own])
    return engine.columns(kernel, jnp.concatenate([x, x_new]), nuggets, rows)


def independent(
    engine: Engine, kernel: Kernel, x: Array, y: Array, x_new: Array, nuggets: Array, index: Array
) -> tuple[Float[Array, "r q"], Float[Array, " r"]]:
    """Each new point's mean and variance, given the observed points in its row of ``index``.

    ``nuggets`` has the observed points' and then the new points'. An ``index`` of one dimension
    is a set that all new points share, and is factorized once.
    """
    if index.ndim == 2:
        u = _stacked_columns(engine, kernel, x, x_new, nuggets, index)
        return -weigh(u[:, :-1], index, y) / u[:, -1:], u[:, -1] ** -2
    lower, cross = whitened_cross(kernel, x, nuggets, index, x_new)
    mean = cross.T @ _linalg.solve_lower(lower, gather(y, index))
    return mean, 1 + nuggets[len(x) :] - jnp.sum(cross**2, axis=0)


def whitened_cross(
    kernel: Kernel, x: Array, nuggets: Array, index: Int[Array, " m"], x_new: Array
) -> tuple[Float[Array, "m m"], Float[Array, "m r"]]:
    """``L`` and ``L⁻¹k``: ``LLᵀ`` is the covariance of the points ``index``, ``k`` with the new."""
    lower = _linalg.cholesky(block_covariance(kernel, kernel.rescale(x), nuggets, index))
    cross = jnp.where(index[:, None] >= 0, kernel(gather(x, index), x_new), 0)
    return lower, _linalg.solve_lower(lower, cross)


def joint(
    engine: Engine,
    kernel: Kernel,
    x: Array,
    y: Array,
    x_new: Array,
    nuggets: Array,
    index: Array,
    among: Neighbors,
) -> tuple[Float[Array, "r q"], Factor]:
    """The new points' mean, ``−U_new⁻ᵀ U_crossᵀ y``, and their factor ``U_new``.

    ``index`` counts the new points on from the observed ones, or is one set that all share.
    ``among`` is the part of the graph that joins new points to earlier new points.
    """
    if index.ndim == 1:
        lower, cross = whitened_cross(kernel, x, nuggets, index, x_new)
        mean = cross.T @ _linalg.solve_lower(lower, gather(y, index))
        left = kernel(x_new) + jnp.diag(nuggets[len(x) :]) - cross.T @ cross
        return mean, Factor(packed_inverse(_linalg.cholesky(left)), among, engine)
    u = _stacked_columns(engine, kernel, x, x_new, nuggets, index)
    factor = Factor(u, among, engine)
    return factor.solve(-weigh(u[:, :-1], jnp.where(index < len(x), index, -1), y)), factor


def leave_one_out(root: Any, y: Any) -> tuple[Any, Any]:
    """Each row's error, (n, q), and variance, (n, 1), given the others. ``K⁻¹ = rootᵀ root``.

    The arrays are NumPy's or JAX's.
    """
    precision = (root**2).sum(axis=0)[:, None]
    return root.T @ (root @ y) / precision, 1 / precision
