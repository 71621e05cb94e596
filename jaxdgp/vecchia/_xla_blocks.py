"""The ``xla`` backend's sums over blocks, each of which has several rows of its ``own``.

``arrays`` are the kernel, the points, their nuggets and their responses.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxdgp._runtime.devices import default_platform
from jaxdgp.vecchia import _block_algebra
from jaxdgp.vecchia._block_algebra import from_sums
from jaxdgp.vecchia._gathering import covariance, gather
from jaxdgp.vecchia._primitives import vary_alike

# Covariance entries held at once: what stays in a CPU's cache, or enough to fill a GPU.
_CPU_ENTRIES, _OTHER_ENTRIES = 2**14, 2**25


@functools.partial(jax.jit, static_argnums=0)
def sums(own: int, arrays: tuple, index: Array) -> Array:
    def add(total: Array, blocks: Array) -> Array:
        return total + _total(_block_algebra.sums, own, _gathered(arrays, blocks), blocks)

    zero = jnp.zeros(1 + arrays[-1].shape[1], jnp.result_type(*arrays[1:]))
    return _accumulate(add, zero, arrays, index)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_density(own: int, arrays: tuple, index: Array) -> Array:
    return from_sums(sums(own, arrays, index))


@log_density.defjvp
def _log_density_jvp(own: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The value is a scalar, so its gradient comes from the same pass and serves both modes.
    value, gradient = _log_density_and_gradient(own, *primals)
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(_inexact(tangents[0])), strict=True)
    return value, sum((jnp.sum(bar * dot) for bar, dot in pairs), jnp.zeros_like(value))


@functools.partial(jax.jit, static_argnums=0)
def _log_density_and_gradient(own: int, arrays: tuple, index: Array) -> tuple[Array, tuple]:
    def add(total: tuple, blocks: Array) -> tuple:
        value, (kernel_bar, *rows_bar) = total
        density = functools.partial(_total, _block_algebra.log_density, own, blocks=blocks)
        more, (of_kernel, *of_rows) = eqx.filter_value_and_grad(density)(_gathered(arrays, blocks))
        at = jnp.where(blocks >= 0, blocks, len(arrays[1]))
        rows_bar = (a.at[at].add(b, mode="drop") for a, b in zip(rows_bar, of_rows, strict=True))
        return value + more, (jax.tree.map(jnp.add, kernel_bar, of_kernel), *rows_bar)

    zero = jnp.zeros((), jnp.result_type(*arrays[1:]))
    return _accumulate(add, (zero, jax.tree.map(jnp.zeros_like, _inexact(arrays))), arrays, index)


def _inexact(tree: Any) -> Any:
    """The tree with None for each leaf that has no derivative, such as a kernel's code."""
    return eqx.filter(tree, lambda leaf: jnp.issubdtype(jnp.result_type(leaf), jnp.floating))


def _gathered(arrays: tuple, blocks: Array) -> tuple:
    """The kernel, and each block's points, nuggets and responses."""
    kernel, *rows = arrays
    return kernel, *(gather(each, blocks) for each in rows)


def _total(function: Callable, own: int, gathered: tuple, blocks: Array) -> Array:
    """The sum of ``function(covariance, y, own)`` over a batch of blocks."""
    kernel, points, nugget, y = gathered

    def one(points: Array, nugget: Array, y: Array, block: Array) -> Array:
        return function(covariance(kernel, points, nugget, block >= 0), y, own)

    return jax.vmap(one)(points, nugget, y, blocks).sum(axis=0)


def _accumulate(add: Callable[[Any, Array], Any], zero: Any, arrays: tuple, index: Array) -> Any:
    """Takes ``add(total, blocks)`` through the batches of blocks that are not all padding."""
    count, width = index.shape
    entries = _CPU_ENTRIES if default_platform() == "cpu" else _OTHER_ENTRIES
    size = min(count, max(1, entries // width**2))
    zero = vary_alike(zero, arrays, index)
    if size == count:
        return add(zero, index)

    @jax.checkpoint  # Keeping every batch's matrices for a derivative would take O(nw²/b).
    def step(total: Any, blocks: Array) -> tuple[Any, None]:
        return lax.cond(jnp.any(blocks >= 0), add, lambda same, _: same, total, blocks), None

    batches = jnp.pad(index, ((0, -count % size), (0, 0)), constant_values=-1)
    return lax.scan(step, zero, batches.reshape(-1, size, width))[0]
