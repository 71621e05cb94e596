"""Predictions at each new point by itself, in the model's units."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxdgp._arrays import require_memory
from jaxdgp._data.pooling import padded
from jaxdgp._devices import Devices
from jaxdgp._prediction import walk
from jaxdgp._prediction.search import Nearest
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._prediction.walk import Arrival, Walk

# New points go in batches of these sizes, so that only so many programs are ever compiled.
_BATCHES = (256, 1024, 4096, 16384, 65536)
_BISECTIONS = 45  # which leave 3e-14 of the bracket


class Moments(NamedTuple):
    """The mean, the variance without noise, and the noise variance of one run."""

    mean: np.ndarray
    var: np.ndarray
    noise: np.ndarray

    def total_var(self, noisy: bool) -> np.ndarray:
        return self.var + self.noise if noisy else self.var


def batches(surrogate: Surrogate, x: np.ndarray) -> Iterator[tuple[np.ndarray, Nearest]]:
    """Padded batches of ``x``, each with its search. Larger sets get smaller batches."""
    most = _BATCHES[-1]
    if surrogate.takes_all_rows:
        most = _BATCHES[1]
    elif (surrogate.m or 0) > 100:
        most = _BATCHES[2]
    for start in range(0, len(x), most):
        batch = x[start : start + most]
        size = next(size for size in _BATCHES if size >= len(batch))
        yield padded(batch, size), Nearest(surrogate, len(batch))


def walks(surrogate: Surrogate, devices: Devices) -> list[Walk]:
    """One for each draw."""
    return [Walk(surrogate.model, surrogate.data, draw, devices.call) for draw in surrogate.draws]


def arrivals(
    surrogate: Surrogate, x: np.ndarray, search: Nearest, devices: Devices, uncertain: bool = True
) -> Iterator[tuple[Walk, Arrival]]:
    """A batch at the outer layer of each draw in turn. If not ``uncertain``, at its latent mean."""
    for number, way in enumerate(walks(surrogate, devices)):
        deviates = [uncertain * z for z in surrogate.deviates(number)]
        yield way, way.to_outer_layer(x, search, deviates)


def positions(surrogate: Surrogate, x: np.ndarray, devices: Devices) -> np.ndarray:
    """Where each draw's outer layer sees ``x`` on average: (draws, r, nodes)."""
    zeros = [0 * z for z in surrogate.deviates(0)]
    found = []
    for batch, search in batches(surrogate, x):
        each = []
        for way in walks(surrogate, devices):
            fields = way.through_fields(batch, search, zeros)
            _, points = way.stage(walk.outer_points, batch, fields)
            each.append(points[: search.count])
        found.append(each)
    return np.concatenate(found, axis=1)


def each_draw(
    surrogate: Surrogate, x: np.ndarray, search: Nearest, devices: Devices, uncertain: bool = True
) -> Iterator[Moments]:
    """The moments of a batch in each draw in turn, before calibration."""
    for way, arrival in arrivals(surrogate, x, search, devices, uncertain):
        found = way.stage(walk.moments, arrival)
        yield Moments(*(checked(moment[: search.count]) for moment in found))


def checked(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise FloatingPointError(
            "A covariance is singular to rounding. Use a smaller m, or fit with a larger nugget."
        )
    return values


def pooled(surrogate: Surrogate, x: np.ndarray, devices: Devices) -> Moments:
    """The mixture's moments, by the law of total variance, in memory that one draw needs."""
    results = []
    for batch, search in batches(surrogate, x):
        mean, var, noise = np.zeros((3, search.count, len(surrogate.inflation)))
        for count, one in enumerate(each_draw(surrogate, batch, search, devices), 1):
            step = one.mean - mean  # Welford's update
            mean += step / count
            var += (one.var + step * (one.mean - mean) - var) / count
            noise += (one.noise - noise) / count
        results.append((mean, var * surrogate.inflation, noise * surrogate.inflation))
    return Moments(*np.concatenate(results, axis=1))


def components(surrogate: Surrogate, x: np.ndarray, devices: Devices) -> Iterator[Moments]:
    """For each batch, the moments of every draw, (draws, rows, q), whose mixture is `pooled`."""
    inflation = surrogate.inflation
    for batch, search in batches(surrogate, x):
        mean, var, noise = np.stack(list(each_draw(surrogate, batch, search, devices)), axis=1)
        center = mean.mean(axis=0)
        stretched = center + np.sqrt(inflation) * (mean - center)
        yield Moments(mean=stretched, var=var * inflation, noise=noise * inflation)


def all_components(surrogate: Surrogate, x: np.ndarray, devices: Devices) -> Moments:
    """`components`, for all the points at once."""
    floats = 6 * len(surrogate.draws) * len(x) * len(surrogate.inflation)
    require_memory(floats, "The moments of every draw", "Use predict(), or fewer points.")
    return Moments(*np.concatenate(list(components(surrogate, x, devices)), axis=2))


def quantile(mean: np.ndarray, var: np.ndarray, level: float) -> np.ndarray:
    """That of an even mixture of normals along the first axis. It lies among their own."""
    std = np.sqrt(np.maximum(var, np.finfo(float).eps ** 2))
    own = mean + std * ndtri(level)
    low, high = own.min(axis=0), own.max(axis=0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        below = ndtr((middle - mean) / std).mean(axis=0) < level
        low = np.where(below, middle, low)
        high = np.where(below, high, middle)
    return (low + high) / 2
