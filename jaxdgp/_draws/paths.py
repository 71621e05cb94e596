"""New points taken together: joint covariances and sample paths, in the model's units."""

import numpy as np
from jaxtyping import Array

from jaxdgp._arrays import require_memory
from jaxdgp._devices import Devices
from jaxdgp._draws import predict, walk
from jaxdgp._draws.coding import capacity, padded
from jaxdgp._draws.run import Run
from jaxdgp._draws.search import Joint
from jaxdgp._model.state import Data, Draw, Model, replace
from jaxdgp.vecchia._neighbors import maximin

# So few points nearly all condition on each other, in any order, and keep the one they came in.
_FEW_POINTS = 16
# Calibration stretches paths about the mean, which this many draws place well enough.
_CENTER_DRAWS = 8


def ordered(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An ordering that is good for conditioning, and the points in it, padded."""
    order = maximin(x, np.random.default_rng(0)) if len(x) > _FEW_POINTS else np.arange(len(x))
    return order, padded(x[order], capacity(len(x)))


def deviates(draw: Draw, rows: int, rng: np.random.Generator, sign: int = 1) -> list[np.ndarray]:
    return [sign * rng.normal(size=(rows, len(field.amplitude))) for field in draw.fields]


def _covariance(model: Model, noisy: bool, data: Data, draw: Draw, reached: walk.Reached) -> tuple:
    mean, factor, size = walk.joint(model, noisy, data, draw, reached)
    return mean, factor.covariance(), size


def covariance(
    run: Run, x: np.ndarray, m: int | None, noisy: bool, devices: Devices
) -> tuple[np.ndarray, np.ndarray]:
    """The mixture's mean, (r, q), and covariance, (r, r, q), by the law of total covariance."""
    r, outputs = len(x), run.data.y.shape[1]
    advice = "Give block=1000 for the covariance within blocks, or use sample() for joint paths."
    require_memory(capacity(r) ** 2 * (3 * outputs + 4), f"A covariance of {r:,} points", advice)
    (order, points), search = ordered(x), Joint(run, m, r)
    means, total = [], np.zeros((outputs, r, r))
    for number, draw in enumerate(run.pooled):
        z = deviates(draw, len(points), *predict.antithetic(run, number))
        reached = walk.walk(devices.call, run.model, run.data, draw, points, search, z)
        arguments = run.model, run.data, draw, reached
        mean, unit, size = devices.call(_covariance, *arguments, static=(noisy,))
        means.append(mean[:r].T)
        total += unit[:r, :r] * size[:r].T[:, :, None] * size[:r].T[:, None]
    center = np.mean(means, axis=0)
    apart = np.moveaxis(means - center, 0, -1)
    total = (total + apart @ apart.swapaxes(1, 2)).T * (run.inflation / len(means))
    back = np.argsort(order)
    total = predict.checked(total[back[:, None], back])
    return center.T[back], (total + total.swapaxes(0, 1)) / 2


def _path(
    model: Model, noisy: bool, data: Data, draw: Draw, reached: walk.Reached, z: Array
) -> Array:
    mean, factor, size = walk.joint(model, noisy, data, draw, reached)
    return mean + size * factor.solve(z)


def sample(
    run: Run, x: np.ndarray, count: int, seed: int, m: int | None, noisy: bool, devices: Devices
) -> np.ndarray:
    """(count, r, q). The paths are dealt out evenly among the kept draws."""
    r, outputs, pooled = len(x), run.data.y.shape[1], run.pooled
    require_memory(3 * count * r * outputs, f"{count:,} paths at {r:,} points", "Ask for fewer.")
    (order, points), search, rng = ordered(x), Joint(run, m, r), np.random.default_rng(seed)
    dealt = rng.permutation(np.resize(rng.permutation(len(pooled)), count))
    paths = np.empty((count, r, outputs))
    for number in np.unique(dealt):
        draw, reached = pooled[number], None
        for path in np.flatnonzero(dealt == number):
            if reached is None or draw.fields:
                z = deviates(draw, len(points), rng)
                reached = walk.walk(devices.call, run.model, run.data, draw, points, search, z)
            arguments = run.model, run.data, draw, reached, rng.normal(size=(len(points), outputs))
            paths[path, order] = devices.call(_path, *arguments, static=(noisy,))[:r]
    if (run.inflation != 1).any():
        few = replace(run, draws=(tuple(pooled[:: max(1, len(pooled) // _CENTER_DRAWS)]),))
        center = predict.pooled(few, x, m, devices).mean
        paths = center + np.sqrt(run.inflation) * (paths - center)
    return predict.checked(paths)
