"""Predictions at each new point by itself."""

from collections.abc import Iterator
from typing import Any, NamedTuple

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
_MOST_MOMENTS = 2**22  # means held at once, over all draws and outputs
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
    each_point = len(surrogate.draws) * len(surrogate.inflation)
    while most > _BATCHES[0] and most * each_point > _MOST_MOMENTS:
        most //= 4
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


def components(surrogate: Surrogate, x: np.ndarray, devices: Devices) -> Iterator[Moments]:
    """For each batch, the calibrated moments of every draw, (draws, rows, q), in coded units."""
    for batch, search in batches(surrogate, x):
        each = np.stack(list(each_draw(surrogate, batch, search, devices)), axis=1)
        yield calibrated(Moments(*each), surrogate)


def calibrated(each: Moments, surrogate: Surrogate) -> Moments:
    """Stretches the mixture of the draws about its mean. The arrays are NumPy's or JAX's."""
    factor = surrogate.inflation[None, None]
    center = each.mean.mean(axis=0)[None]
    stretched = center + np.sqrt(factor) * (each.mean - center)
    var = (each.var * factor).clip(max=surrogate.outputs.most_variance[None, None])
    return Moments(mean=stretched, var=var, noise=each.noise * factor)


def mixture(means: Any, variances: Any) -> tuple[Any, Any]:
    """The moments of an even mixture along the first axis, by the law of total variance."""
    return means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)


def predict(
    surrogate: Surrogate, x: np.ndarray, noisy: bool, devices: Devices
) -> tuple[np.ndarray, np.ndarray]:
    """The mixture's mean and variance at coded points, (r, q), in the user's units."""
    found = [
        mixture(*surrogate.outputs.decode_moments(batch.mean, batch.total_var(noisy)))
        for batch in components(surrogate, x, devices)
    ]
    mean, var = np.concatenate(found, axis=1)
    return mean, var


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
