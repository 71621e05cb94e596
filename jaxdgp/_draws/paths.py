"""New points taken together: joint covariances and sample paths, in the model's units.

Both describe the mixture that `predict` does. In each draw the points take the latent positions
and the mean that they have by themselves, and the outer GP ties their deviations together.
"""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdgp._arrays import require_memory
from jaxdgp._devices import Devices
from jaxdgp._draws import predict, walk
from jaxdgp._draws.coding import capacity, padded
from jaxdgp._draws.run import Run
from jaxdgp._draws.search import Joint, Nearest
from jaxdgp._model.state import Data, Draw, Model
from jaxdgp.vecchia._neighbors import maximin

# So few points nearly all condition on each other, in any order, and keep the one they came in.
_FEW_POINTS = 16


def ordered(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An ordering that is good for conditioning, and the points in it, padded."""
    order = maximin(x, np.random.default_rng(0)) if len(x) > _FEW_POINTS else np.arange(len(x))
    return order, padded(x[order], capacity(len(x)))


def _each_draw(
    run: Run, x: np.ndarray, count: int, m: int | None, numbers: np.ndarray, devices: Devices
) -> Iterator[tuple[Draw, walk.Reached]]:
    """The first ``count`` rows of ``x`` at the outer layer of these draws, with joint sets."""
    alone, together, pooled = Nearest(run, m, count), Joint(run, m, count), run.pooled
    for number in numbers:
        arguments = run.model, run.data, pooled[number], x
        z = predict.deviates(run, number)
        fields = walk.through_fields(devices.call, *arguments, alone, z)
        sets = together(run.model.fields, *devices.call(walk.frame, *arguments, fields))
        yield pooled[number], walk.Reached(x, fields, sets)


def _components(run: Run, x: np.ndarray, m: int | None, devices: Devices) -> predict.Moments:
    floats = 6 * len(run.pooled) * len(x) * run.data.y.shape[1]
    require_memory(floats, "The moments of every draw", "Ask for fewer points.")
    return predict.Moments(*np.concatenate(list(predict.components(run, x, m, devices)), axis=2))


def _correlation(model: Model, noisy: bool, data: Data, draw: Draw, reached: walk.Reached) -> Array:
    covariance = walk.joint(model, noisy, data, draw, reached)[1].covariance()
    std = jnp.sqrt(jnp.diagonal(covariance))
    return covariance / jnp.outer(std, std)


def covariance(
    run: Run, x: np.ndarray, m: int | None, noisy: bool, devices: Devices
) -> tuple[np.ndarray, np.ndarray]:
    """The mixture's mean, (r, q), and covariance, (r, r, q), by the law of total covariance."""
    r, outputs, draws = len(x), run.data.y.shape[1], len(run.pooled)
    advice = "Give block=1000 for the covariance within blocks, or use sample() for joint paths."
    require_memory(capacity(r) ** 2 * (3 * outputs + 4), f"A covariance of {r:,} points", advice)
    order, points = ordered(x)
    each = _components(run, x[order], m, devices)
    stds, center = np.sqrt(each.var + noisy * each.noise), each.mean.mean(axis=0)
    apart = (each.mean - center).T
    total = apart @ apart.swapaxes(1, 2)
    reached = _each_draw(run, points, r, m, np.arange(draws), devices)
    for std, arguments in zip(stds, reached, strict=True):
        unit = devices.call(_correlation, run.model, run.data, *arguments, static=(noisy,))
        total += unit[:r, :r] * std.T[:, :, None] * std.T[:, None]
    back = np.argsort(order)
    total = predict.checked(total.T[back[:, None], back] / draws)
    return center[back], (total + total.swapaxes(0, 1)) / 2


def _deviation(
    model: Model, noisy: bool, data: Data, draw: Draw, reached: walk.Reached, z: Array
) -> Array:
    _, factor, size = walk.joint(model, noisy, data, draw, reached)
    return size * factor.solve(z)


def sample(
    run: Run, x: np.ndarray, count: int, seed: int, m: int | None, noisy: bool, devices: Devices
) -> np.ndarray:
    """(count, r, q). The paths are dealt out evenly among the kept draws."""
    r, outputs = len(x), run.data.y.shape[1]
    require_memory(3 * count * r * outputs, f"{count:,} paths at {r:,} points", "Ask for fewer.")
    (order, points), rng = ordered(x), np.random.default_rng(seed)
    dealt = rng.permutation(np.resize(rng.permutation(len(run.pooled)), count))
    means = [block.mean[dealt] for block in predict.components(run, x, m, devices)]
    paths, numbers = np.concatenate(means, axis=1), np.unique(dealt)
    reached = _each_draw(run, points, r, m, numbers, devices)
    for number, arguments in zip(numbers, reached, strict=True):
        for path in np.flatnonzero(dealt == number):
            z = rng.normal(size=(len(points), outputs))
            away = devices.call(_deviation, run.model, run.data, *arguments, z, static=(noisy,))
            paths[path, order] += np.sqrt(run.inflation) * away[:r]
    return predict.checked(paths)
