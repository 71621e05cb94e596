"""New points taken together: joint covariances and sample paths, in the model's units.

Both describe the mixture of `jaxdgp._prediction.moments`. In each draw the points take the latent
positions and the mean that they have by themselves, and the outer GP joins their deviations.
"""

from collections.abc import Iterable, Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdgp._arrays import require_memory
from jaxdgp._data.pooling import Data, capacity, padded
from jaxdgp._devices import Devices
from jaxdgp._model.state import Draw, Model
from jaxdgp._prediction import moments, walk
from jaxdgp._prediction.search import Joint, Nearest
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._prediction.walk import Arrival, Walk
from jaxdgp.vecchia._neighbors import maximin

# So few points nearly all condition on each other, in any order, and keep the one they came in.
_FEW_POINTS = 16


def ordering(x: np.ndarray) -> np.ndarray:
    """An order of the points that is good for conditioning each on those before it."""
    return maximin(x, np.random.default_rng(0)) if len(x) > _FEW_POINTS else np.arange(len(x))


def covariance(
    surrogate: Surrogate, x: np.ndarray, noisy: bool, devices: Devices
) -> tuple[np.ndarray, np.ndarray]:
    """The mixture's mean, (r, q), and covariance, (r, r, q), by the law of total covariance."""
    r, outputs, draws = len(x), len(surrogate.inflation), len(surrogate.draws)
    advice = "Give block=1000 for the covariance within blocks, or use sample() for joint paths."
    require_memory(capacity(r) ** 2 * (3 * outputs + 4), f"A covariance of {r:,} points", advice)
    order = ordering(x)
    each = moments.all_components(surrogate, x[order], devices)
    center = each.mean.mean(axis=0)
    apart = (each.mean - center).T
    total = apart @ apart.swapaxes(1, 2)
    stds = np.sqrt(each.total_var(noisy))
    arrivals = _joint_arrivals(surrogate, x[order], range(draws), devices)
    for std, (way, arrival) in zip(stds, arrivals, strict=True):
        correlation = way.stage(_correlation, arrival, static=(noisy,))[:r, :r]
        total += correlation * std.T[:, :, None] * std.T[:, None]
    back = np.argsort(order)
    total = moments.checked(total.T[back[:, None], back] / draws)
    return center[back], (total + total.swapaxes(0, 1)) / 2


def sample(
    surrogate: Surrogate, x: np.ndarray, *, count: int, seed: int, noisy: bool, devices: Devices
) -> np.ndarray:
    """(count, r, q). The paths are dealt out evenly among the kept draws."""
    r, outputs = len(x), len(surrogate.inflation)
    require_memory(3 * count * r * outputs, f"{count:,} paths at {r:,} points", "Ask for fewer.")
    rng = np.random.default_rng(seed)
    draw_of_path = rng.permutation(np.resize(rng.permutation(len(surrogate.draws)), count))
    means = [batch.mean[draw_of_path] for batch in moments.components(surrogate, x, devices)]
    paths = np.concatenate(means, axis=1)
    order = ordering(x)
    numbers = np.unique(draw_of_path)
    arrivals = _joint_arrivals(surrogate, x[order], numbers, devices)
    for number, (way, arrival) in zip(numbers, arrivals, strict=True):
        for path in np.flatnonzero(draw_of_path == number):
            z = rng.normal(size=(capacity(r), outputs))
            deviation = way.stage(_deviation, arrival, z, static=(noisy,))[:r]
            paths[path, order] += np.sqrt(surrogate.inflation) * deviation
    return moments.checked(paths)


def _joint_arrivals(
    surrogate: Surrogate, x: np.ndarray, numbers: Iterable[int], devices: Devices
) -> Iterator[tuple[Walk, Arrival]]:
    """Ordered points at the outer layer of these draws, where each conditions on earlier ones."""
    alone, together = Nearest(surrogate, len(x)), Joint(surrogate, len(x))
    walks = moments.walks(surrogate, devices)

    def search(k: int, points: Array, queries: Array) -> walk.ConditioningSets:
        return (alone if k < surrogate.model.fields else together)(k, points, queries)

    x = padded(x, capacity(len(x)))
    for number in numbers:
        yield walks[number], walks[number].to_outer_layer(x, search, surrogate.deviates(number))


def _correlation(model: Model, noisy: bool, data: Data, draw: Draw, arrival: Arrival) -> Array:
    factor, _ = walk.joint_deviations(model, noisy, data, draw, arrival)
    covariance = factor.covariance()
    std = jnp.sqrt(jnp.diagonal(covariance))
    return covariance / jnp.outer(std, std)


def _deviation(
    model: Model, noisy: bool, data: Data, draw: Draw, arrival: Arrival, z: Array
) -> Array:
    factor, size = walk.joint_deviations(model, noisy, data, draw, arrival)
    return size * factor.solve(z)
