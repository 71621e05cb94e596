"""Predictions at each new point by itself."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxdgp._prediction import batches, forward_pass
from jaxdgp._prediction.forward_pass import ForwardPass
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.process import require_memory
from jaxdgp._runtime.progress import Progress

# The most points that are taken at once, and the most means, over all draws and outputs.
_MOST_POINTS = 2**15
MOST_MOMENTS = 2**22

# One for each draw. Without them, the draws count alike.
Weights = np.ndarray | None


class Moments(NamedTuple):
    """The mean, the variance without noise, and the noise variance of one run."""

    mean: np.ndarray
    var: np.ndarray
    noise: np.ndarray

    def total_var(self, noisy: bool) -> np.ndarray:
        return self.var + self.noise if noisy else self.var


def portions(surrogate: Surrogate, x: np.ndarray) -> Iterator[np.ndarray]:
    """The rows of ``x``, as many at a time as leave room for every draw's moments."""
    each_point = len(surrogate.draws) * len(surrogate.inflation)
    size = max(1, min(_MOST_POINTS, MOST_MOMENTS // each_point))
    return (x[start : start + size] for start in range(0, len(x), size))


def each_draw(
    surrogate: Surrogate, x: np.ndarray, devices: Devices, uncertain: bool = True
) -> Moments:
    """The moments before calibration, (draws, r, q). If not ``uncertain``, at the latent means."""

    def work(forward: ForwardPass, batch: np.ndarray, _: object) -> np.ndarray:
        return forward.stage(forward_pass.moments, forward.to_outer_layer(batch))

    # With the draws side by side in memory, NumPy sums them in one order for any number of points.
    found = np.empty((3, len(x), len(surrogate.inflation), len(surrogate.draws)))
    for numbers, own in batches.each_stack(surrogate, x, devices, work, uncertain):
        found[..., numbers[0] : numbers[-1] + 1] = own.transpose(2, 0, 3, 1)
    return Moments(*checked(found).transpose(0, 3, 1, 2))


def checked(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise FloatingPointError(
            "A covariance is singular to rounding. Use a smaller m, or fit with a larger nugget."
        )
    return values


def components(surrogate: Surrogate, x: np.ndarray, devices: Devices) -> Iterator[Moments]:
    """For each portion, the calibrated moments of every draw, (draws, rows, q), in coded units."""
    for rows in portions(surrogate, x):
        yield calibrated(each_draw(surrogate, rows, devices), surrogate, rows)


def average(each_draw: Any, weights: Weights = None) -> Any:
    if weights is None:
        return each_draw.mean(axis=0)
    return (each_draw * weights[:, None, None]).sum(axis=0)


def calibrated(each: Moments, surrogate: Surrogate, x: Any, weights: Weights = None) -> Moments:
    """Stretches the mixture of the draws about its mean. The arrays are NumPy's or JAX's."""
    factor = surrogate.inflation[None, None]
    center = average(each.mean, weights)[None]
    stretched = center + np.sqrt(factor) * (each.mean - center)
    outputs, at = surrogate.outputs, surrogate.data.split(x)
    unseen = surrogate.gaps.variance(at.x / at.sides[None]).clip(
        max=outputs.most_variance[None] / 4
    )
    # A wider logarithm would raise the response's mean, so its own mean falls by as much.
    stretched -= unseen[None] * outputs.log_units[None, None] / 2
    var = (each.var * factor + unseen[None]).clip(max=outputs.most_variance[None, None])
    return Moments(
        mean=stretched, var=var, noise=each.noise * surrogate.noise_inflation[None, None]
    )


def mixture(means: Any, variances: Any, weights: Weights = None) -> tuple[Any, Any]:
    """The moments of a mixture along the first axis, by the law of total variance."""
    mean = average(means, weights)
    return mean, average(variances, weights) + average((means - mean[None]) ** 2, weights)


def pooled(
    each: Moments, surrogate: Surrogate, noisy: bool, weights: Weights = None
) -> tuple[Any, Any]:
    """The mean and the variance in the user's units, from the calibrated moments of every draw."""
    return mixture(*surrogate.outputs.decode_moments(each.mean, each.total_var(noisy)), weights)


def predict(
    surrogate: Surrogate, x: np.ndarray, noisy: bool, devices: Devices, progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """The mixture's mean and variance at coded points, (r, q), in the user's units."""
    found, done = [], 0
    progress.show("predicting", done, len(x))
    for each in components(surrogate, x, devices):
        found.append(pooled(each, surrogate, noisy))
        done += each.mean.shape[1]
        progress.show("predicting", done, len(x))
    mean, var = np.concatenate(found, axis=1)
    return mean, var


def predict_mean(surrogate: Surrogate, x: np.ndarray, noisy: bool, devices: Devices) -> np.ndarray:
    """The mean that `predict` gives. Only that of a logarithm's exponential needs a variance."""
    if surrogate.outputs.logged.any():
        return predict(surrogate, x, noisy, devices, Progress(False))[0]

    def work(forward: ForwardPass, batch: np.ndarray, _: object) -> np.ndarray:
        return forward.stage(forward_pass.means, forward.to_outer_layer(batch))

    def total(rows: np.ndarray) -> np.ndarray:
        stacks = batches.each_stack(surrogate, rows, devices, work)
        return np.sum([own.sum(axis=1) for _, own in stacks], axis=0)

    totals = np.concatenate([total(rows) for rows in portions(surrogate, x)])
    return surrogate.outputs.decode(checked(totals) / len(surrogate.draws))


def all_components(surrogate: Surrogate, x: np.ndarray, devices: Devices) -> Moments:
    """`components`, for all the points at once."""
    floats = 6 * len(surrogate.draws) * len(x) * len(surrogate.inflation)
    require_memory(floats, "The moments of every draw", "Use predict(), or fewer points.")
    return Moments(*np.concatenate(list(components(surrogate, x, devices)), axis=2))
