"""Predictions at each new point by itself, in the model's units."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxdgp._devices import Devices
from jaxdgp._draws import walk
from jaxdgp._draws.coding import padded
from jaxdgp._draws.run import Run
from jaxdgp._draws.search import Nearest
from jaxdgp._model.state import Draw

# New points go in blocks of these sizes, so that only so many programs are ever compiled.
_BLOCKS = (256, 1024, 4096, 16384, 65536)


class Moments(NamedTuple):
    """The mean, the variance without noise, and the noise variance of one run."""

    mean: np.ndarray
    var: np.ndarray
    noise: np.ndarray


def blocks(run: Run, x: np.ndarray, m: int | None) -> Iterator[tuple[np.ndarray, Nearest]]:
    """Padded blocks of ``x``, each with its search."""
    exact = m is None or m >= run.used.sum()
    most = _BLOCKS[1] if exact else _BLOCKS[-1] if (m or 0) <= 100 else _BLOCKS[2]
    for start in range(0, len(x), most):
        block = x[start : start + most]
        size = next(size for size in _BLOCKS if size >= len(block))
        yield padded(block, size), Nearest(run, m, len(block))


def deviates(run: Run, number: int) -> list[np.ndarray]:
    """The latent layers' normal deviates in a draw. All new points share them.

    Draws come in pairs of opposite sign, which cancels most of the noise in the mean. A draw
    with no partner gets zeros.
    """
    rng = np.random.default_rng([run.schedule.seed, number // 2])
    sign = 0 if number == sum(map(len, run.draws)) - 1 and number % 2 == 0 else (-1) ** number
    return [sign * rng.normal(size=(1, len(f.amplitude))) for f in run.draws[0][0].fields]


def reach(
    run: Run, x: np.ndarray, search: Nearest, devices: Devices, uncertain: bool = True
) -> Iterator[tuple[Draw, walk.Reached]]:
    """A block at the outer layer of each draw in turn."""
    for number, draw in enumerate(run.pooled):
        z = [uncertain * each for each in deviates(run, number)]
        yield draw, walk.walk(devices.call, run.model, run.data, draw, x, search, z)


def each_draw(run: Run, x: np.ndarray, search: Nearest, devices: Devices) -> Iterator[Moments]:
    for draw, reached in reach(run, x, search, devices):
        parts = devices.call(walk.moments, run.model, run.data, draw, reached)
        yield Moments(*(checked(part[: search.count]) for part in parts))


def checked(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise FloatingPointError(
            "A covariance is singular to rounding. Use a smaller m, or fit with a larger nugget."
        )
    return values


def pooled(run: Run, x: np.ndarray, m: int | None, devices: Devices) -> Moments:
    """The mixture's moments, by the law of total variance, in memory that one draw needs."""
    results = []
    for block, search in blocks(run, x, m):
        mean, var, noise = np.zeros((3, search.count, run.data.y.shape[1]))
        for count, one in enumerate(each_draw(run, block, search, devices), 1):
            step = one.mean - mean  # Welford's update
            mean += step / count
            var += (one.var + step * (one.mean - mean) - var) / count
            noise += (one.noise - noise) / count
        results.append((mean, var * run.inflation, noise * run.inflation))
    return Moments(*np.concatenate(results, axis=1))


def components(run: Run, x: np.ndarray, m: int | None, devices: Devices) -> Iterator[Moments]:
    """For each block, the moments of every draw, (draws, rows, q), whose mixture is `pooled`."""
    for block, search in blocks(run, x, m):
        mean, var, noise = np.stack(list(each_draw(run, block, search, devices)), axis=1)
        center = mean.mean(axis=0)
        mean = center + np.sqrt(run.inflation) * (mean - center)
        yield Moments(mean, var * run.inflation, noise * run.inflation)
