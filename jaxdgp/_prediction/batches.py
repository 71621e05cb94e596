"""Calls a function of points from the host: in batches of one size, on all the cores.

One size means one compiled program for any number of points, and results that do not depend on the
other points in a call. A program stops at the last real point, so a short batch is cheap.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxdgp._runtime.devices import Devices, default_platform, in_float64

_BATCH, _LARGE_BATCH = 256, 4096  # for a CPU, and for a GPU
_CHUNK = 16  # points whose work stays in a CPU's cache
_MOST_RESULTS = 2**18  # numbers in a batch. Where each point has very many, batches are smaller.
_AT_ONCE = 32  # batches, between two looks at the clock and the keyboard


class Batched:
    """``function(*static, fixed, points, sets, *settings)``, whose result has a row for each point.

    Args:
        fixed: A pytree, which is sent to the device once.
        search: From a batch of points to their ``sets``. Without it, each call brings them.
        width: About how many numbers the result has for a point.
    """

    def __init__(
        self,
        function: Callable[..., Array],
        fixed: Any,
        search: Callable[[np.ndarray], Any] | None,
        devices: Devices,
        static: tuple = (),
        width: int = 1,
    ) -> None:
        self._what, self._fixed = (function, static), fixed
        self._search, self._devices = search, devices.suited_to(fixed)
        most = _BATCH if self._devices.platform == "cpu" else _LARGE_BATCH
        self._size = int(np.clip(_MOST_RESULTS // width // _CHUNK * _CHUNK, _CHUNK, most))

    def __call__(self, x: np.ndarray, *settings: Any, sets: Any = None) -> np.ndarray:
        return np.concatenate(list(self.portions(x, *settings, sets=sets)))

    def portions(self, x: np.ndarray, *settings: Any, sets: Any = None) -> Iterator[np.ndarray]:
        """The results for one stretch of the points after another."""
        for points, own in _stretches(x, sets, self._size * _AT_ONCE):
            yield self._portion(points, own, settings)

    @in_float64
    def _portion(self, x: np.ndarray, sets: Any, settings: tuple) -> np.ndarray:
        batches = list(_stretches(x, sets, self._size))
        if (count := len(self._devices.members)) > 1:
            each = [
                self._arguments(*own) for own in batches + batches[:1] * (-len(batches) % count)
            ]
            rounds = (each[start : start + count] for start in range(0, len(each), count))
            run = functools.partial(self._devices.each, _on_a_device, self._what)
            found = [own for jobs in rounds for own in run(jobs, self._fixed, settings)]
        else:
            program = self._program
            found = self._devices.map(
                lambda own: program(*self._arguments(*own), settings), batches
            )
        return checked(np.concatenate(found)[: len(x)] if found[1:] else found[0][: len(x)])

    @functools.cached_property
    def _program(self) -> Callable[..., np.ndarray]:
        return self._devices.bound(_in_chunks, self._what, self._fixed)

    def _arguments(self, rows: np.ndarray, sets: Any) -> tuple:
        filled = np.minimum(np.arange(self._size), len(rows) - 1)
        sets = jax.tree.map(
            lambda index: index[filled], self._search(rows) if self._search else sets
        )
        return rows[filled], sets, np.int32(len(rows))


def _stretches(x: np.ndarray, sets: Any, length: int) -> Iterator[tuple]:
    for start in range(0, len(x), length):
        yield jax.tree.map(operator.itemgetter(slice(start, start + length)), (x, sets))


def checked(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise FloatingPointError(
            "A covariance is singular to rounding. Use a smaller m, or fit with a larger nugget."
        )
    return values


def _on_a_device(
    what: tuple, x: Array, sets: Any, count: Array, fixed: Any, settings: Any
) -> Array:
    return _in_chunks(what, fixed, x, sets, count, settings)


def _in_chunks(what: tuple, fixed: Any, x: Array, sets: Any, count: Array, settings: Any) -> Array:
    """The results for the first ``count`` points of a batch. The others' mean nothing."""
    function = functools.partial(what[0], *what[1], fixed)
    if default_platform() != "cpu":
        return function(x, sets, *settings)

    @jax.jit
    def chunk(start: Array) -> Array:
        own = jax.tree.map(lambda array: lax.dynamic_slice_in_dim(array, start, _CHUNK), (x, sets))
        return function(*own, *settings)

    def step(number: Array, results: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(results, chunk(number * _CHUNK), number * _CHUNK, 0)

    like = jax.eval_shape(chunk, count)
    zeros = jnp.zeros((len(x), *like.shape[1:]), like.dtype)
    return lax.fori_loop(jnp.int32(0), -(-count // _CHUNK), step, zeros)
