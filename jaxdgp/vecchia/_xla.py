"""The ``xla`` backend: pure JAX, for any kernel on any device.

Points ``x`` are measured in lengthscales. A row of ``index`` lists a point's neighbors and then
the point itself, or else a block's conditioning set and then its ``own`` rows. A negative entry is
padding, and acts as a row of the identity.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxdgp.kernels import Kernel
from jaxdgp.vecchia import _block_algebra, _linalg
from jaxdgp.vecchia._block_algebra import from_sums
from jaxdgp.vecchia._primitives import vary_alike

# Covariance entries held at once: a CPU's second-level cache, or enough to fill a GPU.
_BLOCK_ENTRIES = {"cpu": 2**18, "other": 2**25}
# Rows of one level that a solve takes in a step.
_WINDOW = {"cpu": 32, "other": 4096}


def _tuned(table: dict[str, int]) -> int:
    return table.get(jax.default_backend(), table["other"])


def gather(values: Array, index: Int[Array, "..."]) -> Array:
    """The rows ``index`` of ``values``, and zeros for padding."""
    real = (index >= 0).reshape(index.shape + (1,) * (values.ndim - 1))
    return jnp.where(real, jnp.take(values, index, axis=0, mode="clip"), 0)


def weigh(u: Float[Array, "r w"], index: Int[Array, "r w"], y: Array) -> Float[Array, "r q"]:
    """``Σ_j u_ij y[index_ij]``."""
    return jnp.sum(u[:, :, None] * gather(y, index), axis=1)


def covariance(kernel: Kernel, x: Array, nugget: Array, index: Array) -> Float[Array, "w w ..."]:
    """The covariance of the points ``index``, of shape (w, ...)."""
    if not kernel._is_isotropic:
        one = functools.partial(block_covariance, kernel, x, nugget)
        return one(index) if index.ndim == 1 else jax.vmap(one, 1, 2)(index)
    along = [gather(column, index) for column in x.T]
    s = sum(((at[:, None] - at[None]) ** 2 for at in along), jnp.zeros((), x.dtype))
    real = index >= 0
    eye = jnp.eye(len(index), dtype=bool).reshape((len(index),) * 2 + (1,) * (index.ndim - 1))
    between = jnp.where(real[:, None] & real[None], kernel.correlation(s), 0)
    return jnp.where(eye, 1 + gather(nugget, index)[None], between)


@jax.jit
def columns(
    kernel: Kernel, x: Float[Array, "n d"], nugget: Float[Array, " n"], index: Int[Array, "r w"]
) -> Float[Array, "r w"]:
    """Each row's column of U: ``u = L⁻ᵀe``, with ``LLᵀ`` its covariance and ``e`` the last axis."""
    rows, width = index.shape
    size = min(rows, 2 ** max(0, (_tuned(_BLOCK_ENTRIES) // width**2).bit_length() - 1))
    blocks = jnp.pad(index, ((0, -rows % size), (0, 0)), constant_values=-1)

    @jax.checkpoint  # Keeping every block's matrices for the derivative would take O(nm²).
    def block(index: Array) -> Array:
        # The kernel runs fastest with the rows on the last axis.
        return _last_column(jnp.moveaxis(covariance(kernel, x, nugget, index.T), -1, 0))

    return lax.map(block, blocks.reshape(-1, size, width)).reshape(-1, width)[:rows]


def sums(
    kernel: Kernel, x: Array, nugget: Array, y: Array, index: Array, own: int = 1
) -> Float[Array, " k"]:
    """``Σ log U_ii``, followed by each output's ``‖Uᵀy‖²``."""
    if own > 1:
        return _over_blocks(_block_algebra.sums, kernel, x, nugget, y, index, own)
    u = columns(kernel, x, nugget, index)
    return jnp.append(jnp.log(u[:, -1]).sum(), jnp.sum(weigh(u, index, y) ** 2, axis=0))


def log_density(
    kernel: Kernel, x: Array, nugget: Array, y: Array, index: Array, own: int = 1
) -> Array:
    """The log density of the columns of ``y`` at scale 1, less its constant."""
    if own > 1:
        return _over_blocks(_block_algebra.log_density, kernel, x, nugget, y, index, own)
    return from_sums(sums(kernel, x, nugget, y, index))


def color(kernel: Kernel, x: Array, nugget: Array, z: Array, index: Array, own: int) -> Array:
    """The draw that the standard normals ``z`` give, a block at a time in their order."""

    def draw(y: Array, block: Array) -> Array:
        k = block_covariance(kernel, x, nugget, block)
        rows = jnp.where(block[-own:] >= 0, block[-own:], len(y))
        return y.at[rows].set(_block_algebra.color(k, gather(y, block), own), mode="drop")

    def step(y: Array, block: Array) -> tuple[Array, None]:
        return lax.cond(jnp.any(block[-own:] >= 0), draw, lambda y, _: y, y, block), None

    return lax.scan(step, vary_alike(z, kernel, x, nugget, index), index)[0]


def cholesky(kernel: Kernel, x: Array, nugget: Array, index: Array) -> Float[Array, "w w"]:
    """The lower factor of the covariance of one block."""
    return _linalg.cholesky(block_covariance(kernel, x, nugget, index))


def krige(
    kernel: Kernel, x: Float[Array, "n d"], weights: Array, lower: Array, queries: Array
) -> Float[Array, "r k"]:
    """For each query with correlations k: ``kᵀ weights``, and then ``‖lower⁻¹k‖²``."""
    if kernel._is_isotropic:
        cross = kernel.correlation(jnp.sum((x.T[:, :, None] - queries.T[:, None]) ** 2, axis=0))
    else:
        cross = kernel._between(x, queries)
    return jnp.column_stack(_linalg.krige(lower, weights, cross))


def block_covariance(kernel: Kernel, x: Array, nugget: Array, index: Array) -> Array:
    """`covariance` for one block. Its program does not grow with the number of inputs."""
    points, real = gather(x, index), index >= 0
    if kernel._is_isotropic:
        between = kernel.correlation(_block_algebra.squared_distances(points))
    else:
        between = kernel._between(points, points)
    between = jnp.where(real[:, None] & real[None], between, 0)
    return jnp.where(jnp.eye(len(index), dtype=bool), 1 + gather(nugget, index)[None], between)


@functools.partial(jax.jit, static_argnums=(0, 6))
def _over_blocks(
    function: Callable, kernel: Kernel, x: Array, nugget: Array, y: Array, index: Array, own: int
) -> Array:
    """The sum of ``function(covariance, y, own)`` over the blocks."""

    def one(block: Array) -> Array:
        return function(block_covariance(kernel, x, nugget, block), gather(y, block), own)

    def total(blocks: Array) -> Array:
        return jax.vmap(one)(blocks).sum(axis=0)

    count, width = index.shape
    size = min(count, max(1, _tuned(_BLOCK_ENTRIES) // width**2))
    if size == count:
        return total(index)
    batches = jnp.pad(index, ((0, -count % size), (0, 0)), constant_values=-1)
    batches = batches.reshape(-1, size, width)
    like = jax.eval_shape(total, batches[0])
    zero = vary_alike(jnp.zeros(like.shape, like.dtype), kernel, x, nugget, y, index)

    @jax.checkpoint  # Keeping every batch's matrices for the derivative would take O(nw²/b).
    def unless_padding(blocks: Array) -> Array:
        return lax.cond(jnp.any(blocks >= 0), total, lambda _: zero, blocks)

    return lax.map(unless_padding, batches).sum(axis=0)


def solve(u: Array, index: Array, schedule: Array, level: Array, b: Array, forward: bool) -> Array:
    """Solves ``Uᵀw = b`` forward, or ``Uw = b`` backward, a level of the graph at a time."""
    n = len(b)
    window = min(n, _tuned(_WINDOW))
    step = 1 if forward else -1
    schedule = jnp.pad(schedule[::step], (0, window))
    level = jnp.pad(level[::step], (0, window), constant_values=-1)

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, w = state
        rows = lax.dynamic_slice_in_dim(schedule, done, window)
        ready = lax.dynamic_slice_in_dim(level, done, window) == level[done]
        weights, others = u[rows, :-1], index[rows, :-1]
        if forward:
            own = (w[rows] - weigh(weights, others, w)) / u[rows, -1:]
        else:
            own = w[rows] / u[rows, -1:]
            targets = jnp.where(ready[:, None] & (others >= 0), others, n)
            w = w.at[targets].add(-weights[:, :, None] * own[:, None], mode="drop")
        w = w.at[jnp.where(ready, rows, n)].set(own, mode="drop")
        return done + ready.sum(dtype=done.dtype), w

    start = vary_alike((jnp.int32(0), b), u, index, schedule, level)
    return lax.while_loop(lambda state: state[0] < n, advance, start)[1]


def _factorize(k: Float[Array, "r w w"]) -> tuple[Array, Array]:
    lower = _linalg.cholesky(k)
    return lower, _linalg.solve_lower(
        lower, jnp.zeros_like(k[:, 0]).at[:, -1].set(1), transpose=True
    )


@jax.custom_jvp
def _last_column(k: Float[Array, "r w w"]) -> Float[Array, "r w"]:
    return _factorize(k)[1]


@_last_column.defjvp
def _last_column_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # du = −L⁻ᵀt, where t is L⁻¹ dK u with its last entry halved. Both modes take O(w²) from L.
    lower, u = _factorize(*primals)
    t = _linalg.solve_lower(lower, jnp.sum(tangents[0] * u[:, None], axis=2))
    weights = jnp.full(u.shape[1], -1, u.dtype).at[-1].set(-0.5)
    return u, _linalg.solve_lower(lower, t * weights[None], transpose=True)
