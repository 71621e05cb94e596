"""Runs forward passes from the host: in batches of one size, on all the cores.

One size means one compiled program for any number of points, and results that do not depend on the
other points in a call. A program stops at the last real point, so a short batch is cheap.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxdgp._data.pooling import padded
from jaxdgp._model.state import Model
from jaxdgp._prediction.draw_stack import DrawStack, PreparedStack, searched, stacks
from jaxdgp._prediction.forward_pass import ForwardPass
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._runtime.devices import Devices, default_platform
from jaxdgp.vecchia._neighbors import query

_BATCH = 256
_CHUNK = 16  # points whose work stays in a CPU's cache


def each_stack(
    surrogate: Surrogate,
    x: np.ndarray,
    devices: Devices,
    work: Callable[[ForwardPass, np.ndarray, Callable[[np.ndarray], np.ndarray]], Any],
    uncertain: bool = True,
) -> Iterator[tuple[np.ndarray, Any]]:
    """For each stack, the numbers of its draws, and the result of ``work`` at the coded points.

    Args:
        work: It gets a forward pass, a padded batch of ``x``, and a function that takes the same
            batch and draws from any (r, all draws, ...) array. It returns arrays of (batch, draws,
            ...).
        uncertain: If not, the points go to the mean of each latent layer.
    """
    batches = [slice(start, start + _BATCH) for start in range(0, len(x), _BATCH)]
    on_inputs = _neighbors_on_inputs(surrogate, x)
    # Threads that all met a new program would each compile it.
    alone = int(devices not in surrogate.kept)

    def one(ready: PreparedStack, rows: slice) -> Any:
        count = len(x[rows])

        def search(k: int, queries: np.ndarray) -> np.ndarray | None:
            if surrogate.sizes[k] is None:
                return None
            index = _neighbors(surrogate, ready, k, queries[:count]) if ready.trees[k] else None
            return padded(on_inputs[rows, None] if index is None else index, _BATCH, -1)

        def take(array: np.ndarray) -> np.ndarray:
            found = np.zeros((_BATCH, len(ready.stack.real), *array.shape[2:]))
            found[:count, : len(ready.numbers)] = array[rows, ready.numbers]
            return found

        call = functools.partial(_call, devices, count)
        found = work(
            ForwardPass(surrogate.model, ready.stack, search, call), padded(x[rows], _BATCH), take
        )
        return jax.tree.map(lambda array: array[:count, : len(ready.numbers)], found)

    for ready in stacks(surrogate, devices):
        if not uncertain:
            zeros = tuple(np.zeros(z.shape) for z in ready.stack.deviates)
            ready = ready._replace(stack=replace(ready.stack, deviates=zeros))
        found = [one(ready, rows) for rows in batches[:alone]]
        found += devices.map(functools.partial(one, ready), batches[alone:])
        alone = 0
        yield ready.numbers, jax.tree.map(lambda *arrays: np.concatenate(arrays), *found)


def _neighbors_on_inputs(surrogate: Surrogate, x: np.ndarray) -> np.ndarray:
    """The inputs are the same in every draw, and so are their neighbors."""
    m = surrogate.sizes[0]
    if m is None or not surrogate.model.fields:
        return np.zeros((len(x), 0), np.int32)
    return surrogate.rows[query(surrogate.input_tree, x, m)]


def _neighbors(
    surrogate: Surrogate, ready: PreparedStack, k: int, queries: np.ndarray
) -> np.ndarray:
    stack, trees, m = ready.stack, ready.trees[k], surrogate.sizes[k]
    assert m is not None
    real = np.arange(len(stack.real)) < len(ready.numbers)
    # A singular covariance gives NaN, which is reported once it reaches the moments.
    positions = np.nan_to_num(searched(queries, ready.theta[k], real, stack.shares))
    index = np.full((*positions.shape[:2], m), -1, np.int32)
    for number, rows in enumerate(trees):
        index[:, number] = surrogate.rows[query(rows, positions[:, number], m)]
    return index


def _call(
    devices: Devices,
    count: int,
    function: Callable,
    model: Model,
    stack: DrawStack,
    *points: Any,
    static: tuple = (),
) -> Any:
    return devices.call(
        _in_chunks, model, stack, np.int32(count), points, static=(function, static)
    )


def _in_chunks(
    model: Model, function: Callable, static: tuple, stack: DrawStack, count: Array, points: tuple
) -> Any:
    """A stage for the first ``count`` points of a batch. The others' results mean nothing."""
    if model.engine.axis is not None or default_platform() != "cpu":
        return function(model, *static, stack, *points)

    @jax.jit
    def chunk(start: Array) -> Any:
        own = jax.tree.map(lambda array: lax.dynamic_slice_in_dim(array, start, _CHUNK), points)
        return function(model, *static, stack, *own)

    def step(number: Array, results: Any) -> Any:
        start = number * _CHUNK
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(write, results, chunk(start))

    like = jax.eval_shape(chunk, count)
    zeros = jax.tree.map(lambda each: jnp.zeros((_BATCH, *each.shape[1:]), each.dtype), like)
    return lax.fori_loop(jnp.int32(0), -(-count // _CHUNK), step, zeros)
