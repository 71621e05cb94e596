"""The ``xla`` backend: pure JAX, for any kernel on any device.

Points ``x`` are measured in lengthscales. A row of ``index`` lists a point's neighbors and then
the point itself, or else a block's conditioning set and then its ``own`` rows. A negative entry is
padding, and acts as a row of the identity.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxdgp._runtime.devices import default_platform
from jaxdgp.kernels import Kernel
from jaxdgp.vecchia import _block_algebra, _linalg, _xla_blocks
from jaxdgp.vecchia._block_algebra import from_sums
from jaxdgp.vecchia._gathering import block_covariance, gather, weigh
from jaxdgp.vecchia._primitives import vary_alike

# Covariance entries held at once: a CPU's second-level cache, or enough to fill a GPU.
_ENTRIES = {"cpu": 2**18, "other": 2**25}
# Rows of one level that a solve takes in a step.
_WINDOW = {"cpu": 32, "other": 4096}


def _tuned(table: dict[str, int]) -> int:
    return table.get(default_platform(), table["other"])


@jax.jit
def columns(
    kernel: Kernel, x: Float[Array, "n d"], nugget: Float[Array, " n"], index: Int[Array, "r w"]
) -> Float[Array, "r w"]:
    """Each row's column of U: ``u = L⁻ᵀe``, with ``LLᵀ`` its covariance and ``e`` the last axis."""
    rows, width = index.shape
    size = min(rows, 2 ** max(0, (_tuned(_ENTRIES) // width**2).bit_length() - 1))
    blocks = jnp.pad(index, ((0, -rows % size), (0, 0)), constant_values=-1)
    # Padding reads the last column, which is all zeros.
    table = jnp.pad(jnp.vstack([x.T, nugget, jnp.ones_like(nugget)]), ((0, 0), (0, 1)))

    @jax.checkpoint  # Keeping every block's matrices for the derivative would take O(nm²).
    def block(index: Array) -> Array:
        if not kernel._is_isotropic:
            return _last_column(jax.vmap(lambda i: block_covariance(kernel, x, nugget, i))(index))
        own = jnp.take(table, jnp.where(index >= 0, index, len(x)).T, axis=1, mode="clip")
        return _last_column(jnp.moveaxis(_covariances(kernel, own), -1, 0))

    return lax.map(block, blocks.reshape(-1, size, width)).reshape(-1, width)[:rows]


def _covariances(kernel: Kernel, sets: Float[Array, "fields w r"]) -> Float[Array, "w w r"]:
    """From the points' coordinates, their nuggets, and a one for each that is not padding.

    XLA makes vector code of this because the rows are on the last axis and the masks are numbers.
    """
    *along, nugget, real = sets
    s = sum(((at[:, None] - at[None]) ** 2 for at in along), jnp.zeros((), sets.dtype))
    eye = np.eye(len(real), dtype=sets.dtype)[:, :, None]
    return kernel.correlation(s) * real[:, None] * real[None] * (1 - eye) + eye * (1 + nugget[None])


def sums(
    kernel: Kernel, x: Array, nugget: Array, y: Array, index: Array, own: int = 1
) -> Float[Array, " k"]:
    """``Σ log U_ii``, followed by each output's ``‖Uᵀy‖²``."""
    if own > 1:
        return _xla_blocks.sums(own, (kernel, x, nugget, y), index)
    return of_columns(columns(kernel, x, nugget, index), y, index)


def of_columns(u: Float[Array, "r w"], y: Array, index: Array) -> Float[Array, " k"]:
    """The `sums` of rows with these columns."""
    return jnp.append(jnp.log(u[:, -1]).sum(), jnp.sum(weigh(u, index, y) ** 2, axis=0))


def log_density(kernel: Kernel, x: Array, nugget: Array, y: Array, index: Array, own: int) -> Array:
    """The log density of the columns of ``y`` at scale 1, less its constant."""
    if own > 1:
        return _xla_blocks.log_density(own, vary_alike((kernel, x, nugget, y), index), index)
    return from_sums(sums(kernel, x, nugget, y, index))


def color(kernel: Kernel, x: Array, nugget: Array, z: Array, index: Array, own: int) -> Array:
    """The draw that the standard normals ``z`` give. Only products wait for earlier blocks."""
    count, width = index.shape
    size = min(count, max(1, _tuned(_ENTRIES) // width**2))

    def weights(block: Array) -> Array:
        return _block_algebra.coloring(block_covariance(kernel, x, nugget, block), own)

    def draw(y: Array, known: tuple[Array, Array]) -> tuple[Array, None]:
        block, weights = known
        rows = jnp.where(block[-own:] >= 0, block[-own:], len(y))
        return y.at[rows].set(_linalg.product(weights, gather(y, block)), mode="drop"), None

    def step(y: Array, blocks: Array) -> tuple[Array, None]:
        return lax.scan(draw, y, (blocks, jax.vmap(weights)(blocks)))[0], None

    batches = jnp.pad(index, ((0, -count % size), (0, 0)), constant_values=-1)
    start = vary_alike(z, kernel, x, nugget, index)
    return lax.scan(step, start, batches.reshape(-1, size, width))[0]


def cholesky(kernel: Kernel, x: Array, nugget: Array, index: Array) -> Float[Array, "w w"]:
    """The lower factor of the covariance of one block."""
    return _linalg.cholesky(block_covariance(kernel, x, nugget, index))


def krige(
    kernel: Kernel,
    x: Float[Array, "n d"],
    weights: Array,
    lower: Array,
    wanted: Array,
    queries: Array,
) -> Float[Array, "r k"]:
    """For each query with correlations k: ``kᵀ weights``, and then ``‖lower⁻¹k‖²``."""
    if kernel._is_isotropic:
        cross = kernel.correlation(jnp.sum((x.T[:, :, None] - queries.T[:, None]) ** 2, axis=0))
    else:
        cross = kernel._between(x, queries)
    return jnp.column_stack(_linalg.krige(lower, weights, cross, wanted))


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
            w = w.at[jnp.where(ready, rows, n)].set(own, mode="drop")
        else:
            own = w[rows] / u[rows, -1:]
            targets = jnp.where(ready[:, None] & (others >= 0), others, n)
            w = w.at[targets].add(-weights[:, :, None] * own[:, None], mode="drop")
        return done + ready.sum(dtype=done.dtype), w

    start = vary_alike((jnp.int32(0), b), u, index, schedule, level)
    w = lax.while_loop(lambda state: state[0] < n, advance, start)[1]
    return w if forward else w / u[:, -1:]


def _factorize(k: Float[Array, "r w w"]) -> tuple[Array, Array]:
    lower = _linalg.cholesky(k)
    last = jnp.zeros_like(k[:, 0]).at[:, -1].set(1)
    return lower, _linalg.solve_lower(lower, last, transpose=True)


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
