"""Predictions at each new point by itself, in the model's units."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxdgp._devices import Devices
from jaxdgp._draws import walk
from jaxdgp._draws.coding import padded
from jaxdgp._draws.run import Run
from jaxdgp._draws.search import Nearest, takes_all
from jaxdgp._model.state import Draw

# New points go in blocks of these sizes, so that only so many programs are ever compiled.
_BLOCKS = (256, 1024, 4096, 16384, 65536)
_BISECTIONS = 45  # which leave 3e-14 of the bracket


class Moments(NamedTuple):
    """The mean, the variance without noise, and the noise variance of one run."""

    mean: np.ndarray
    var: np.ndarray
    noise: np.ndarray


def blocks(run: Run, x: np.ndarray, m: int | None) -> Iterator[tuple[np.ndarray, Nearest]]:
    """Padded blocks of ``x``, each with its search."""
    most = _BLOCKS[1] if takes_all(run, m) else _BLOCKS[-1] if (m or 0) <= 100 else _BLOCKS[2]
    for start in range(0, len(x), most):
        block = x[start : start + most]
        size = next(size for size in _BLOCKS if size >= len(block))
        yield padded(block, size), Nearest(run, m, len(block))


def antithetic(run: Run, number: int) -> tuple[np.random.Generator, int]:
    """The source of a draw's latent deviates, and their sign.

    Draws come in pairs of opposite sign, which cancels most of the noise in the mean. A draw
    with no partner gets zeros.
    """
    rng = np.random.default_rng([run.schedule.seed, number // 2])
    sign = 0 if number == sum(map(len, run.draws)) - 1 and number % 2 == 0 else (-1) ** number
    return rng, sign


def deviates(run: Run, number: int) -> list[np.ndarray]:
    """The fields' normal deviates in a draw. All new points share them."""
    rng, sign = antithetic(run, number)
    return [sign * rng.normal(size=(1, len(f.amplitude))) for f in run.draws[0][0].fields]


def reach(
    run: Run, x: np.ndarray, search: Nearest, devices: Devices, uncertain: bool = True
) -> Iterator[tuple[Draw, walk.Reached]]:
    """A block at the outer layer of each draw in turn."""
    for number, draw in enumerate(run.pooled):
        z = [uncertain * each for each in deviates(run, number)]
        yield draw, walk.walk(devices.call, run.model, run.data, draw, x, search, z)


def positions(run: Run, x: np.ndarray, m: int | None, devices: Devices) -> np.ndarray:
    """Where each draw's outer layer sees ``x``: (draws, r, nodes)."""
    parts = []
    for block, search in blocks(run, x, m):
        found = []
        for number, draw in enumerate(run.pooled):
            arguments, z = (
                (run.model, run.data, draw, block),
                [0 * z for z in deviates(run, number)],
            )
            fields = walk.through_fields(devices.call, *arguments, search, z)
            found.append(devices.call(walk.frame, *arguments, fields)[1][: search.count])
        parts.append(found)
    return np.concatenate(parts, axis=1)


def each_draw(
    run: Run, x: np.ndarray, search: Nearest, devices: Devices, uncertain: bool = True
) -> Iterator[Moments]:
    for draw, reached in reach(run, x, search, devices, uncertain):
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


def quantile(mean: np.ndarray, var: np.ndarray, level: float) -> np.ndarray:
    """That of an even mixture of normals along the first axis. It lies among their own."""
    std = np.sqrt(np.maximum(var, np.finfo(float).eps ** 2))
    own = mean + std * ndtri(level)
    low, high = own.min(axis=0), own.max(axis=0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        below = ndtr((middle - mean) / std).mean(axis=0) < level
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2
