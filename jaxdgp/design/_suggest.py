"""Finds the next runs within bounds.

A criterion scores quasi-random points, and then clouds of points around the best. A batch is picked
from those one by one, as if each pick had been run and had come out as predicted.
"""

import dataclasses

import numpy as np
from scipy.spatial.distance import cdist

from jaxdgp import _interface
from jaxdgp._common.checks import finite, one_of, whole
from jaxdgp._common.vocabulary import GOALS, Goal
from jaxdgp._data.region import Region, RegionLike, quasi_random, warned_already
from jaxdgp._posterior import Posterior
from jaxdgp.design._greedy import TINY, GreedyBatch
from jaxdgp.design._improvement import log_improvement

_MOST_RUNS = 500
_MOST_OUTPUTS = 32  # Of more, so many evenly spaced ones stand for all.
_SHORTLIST = 256  # and three more for each run of the batch
_SCAN = 1024
_BEST_RUNS = 4
# Each round scatters points around the best so far, by this share of the range.
_CLOUDS = (0.15, 0.05, 0.015, 0.005)
_CENTERS = 8
_CLOUD = 32
# The runs of a batch differ by this share of some input's range, while there is room.
_APART = 0.02


def suggest(
    posterior: Posterior,
    size: int = 1,
    goal: Goal = "predict",
    bounds: RegionLike = None,
    *,
    limit: float | None = None,
    output: int | str | None = None,
    seed: int = 0,
) -> np.ndarray:
    """The next runs to make. A batch spreads out, and no deterministic run is repeated.

    Args:
        size: How many runs, up to 500.
        goal: ``"predict"`` lowers the error everywhere. ``"minimize"`` and ``"maximize"`` seek the
            optimum, by expected improvement. ``"limit"`` seeks where the response crosses a limit.
        bounds: ``(low, high)`` by name or for each column. Equal bounds, or one number, fix an
            input. A category takes a level, or a list of them. By default all is as in the runs.
        limit: For that goal, in the units of ``y``.
        output: With several outputs, the name or the number of the one that the goal is about. To
            predict, all of them count unless one is given.
        seed: The same seed and posterior give the same runs.

    Returns:
        (size, d), in the units and the order of the columns of ``x``, most useful first. If any
        level is a word, it is an array of objects.

    Raises:
        ValueError: If the bounds cannot be used or leave no room, or the goal lacks an argument.

    Example:
        >>> suggest(posterior, 3).shape
        (3, 1)
    """
    goal = one_of(goal, "goal", GOALS)
    if whole(size, "size") > _MOST_RUNS:
        raise ValueError(f"size is {size}. Ask for at most {_MOST_RUNS}, update, and ask again.")
    if (limit is None) == (goal == "limit"):
        raise ValueError("The goal 'limit' needs a limit, and no other goal takes one.")
    outputs = _interface.outputs(posterior)
    for_all = goal == "predict" and output is None
    chosen = np.flatnonzero(~outputs.constant).tolist() if for_all else [outputs.chosen(output)]
    chosen = chosen[:: -(-len(chosen) // _MOST_OUTPUTS)]
    inputs = _interface.inputs(posterior)
    region = Region.to_search(inputs, bounds, "bounds")
    region.require_freedom("bounds")
    # Each step of a campaign gets other points to choose from, also after a run that failed.
    step = len(posterior.y) + _interface.failed_runs(posterior)
    rng = np.random.default_rng([whole(seed, "seed", least=0), step])
    posterior = _interface.only(posterior, chosen)
    search = _Search(posterior, _interface.in_coded_units(posterior), region, size, rng)

    with warned_already():
        if goal == "predict":
            unit = _to_predict(search)
        elif limit is None:
            unit = _to_optimize(search, -1 if goal == "maximize" else 1)
        else:
            level = np.array([[finite(limit, "limit")]])
            unit = _to_find(search, _interface.outputs(posterior).encode(level).item())
    return inputs.labeled(region.at(unit))


@dataclasses.dataclass(frozen=True)
class _Search:
    """One request. Points are in the region's unit cube, and predictions are of ``coded``."""

    posterior: Posterior
    coded: Posterior
    region: Region
    size: int
    rng: np.random.Generator

    def scan(self, count: int) -> np.ndarray:
        return self.region.centered(quasi_random(count, len(self.region.free), self.rng))

    def moments(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of the one output, without noise."""
        found = self.coded.predict(self.region.at(unit), noise=False)
        return found.mean[:, 0], np.maximum(found.var[:, 0], TINY)

    def is_new(self, unit: np.ndarray) -> np.ndarray:
        return np.asarray(~_interface.repeats_exact_run(self.coded, self.region.at(unit)).all(1))


class _Batch(GreedyBatch):
    """Its picks are new runs, and lie apart while there is room."""

    def __init__(self, search: _Search, unit: np.ndarray) -> None:
        super().__init__(search.coded, search.region.at(unit))
        self.unit = unit
        self.allowed = search.is_new(unit)
        self.gaps = np.full(len(unit), np.inf)

    def pick(self, score: np.ndarray) -> int:
        places = np.flatnonzero(self.allowed & (self.gaps > 0))
        _require_room(places)
        best = self.take(score, places[self.gaps[places] >= min(_APART, self.gaps[places].max())])
        self.gaps = np.minimum(self.gaps, np.abs(self.unit - self.unit[best]).max(axis=1))
        return best


def _require_room(places: np.ndarray) -> None:
    if not len(places):
        raise ValueError("The bounds hold too few points that have not been run. Widen them.")


def _to_predict(search: _Search) -> np.ndarray:
    """Each pick lowers the mean variance most, over other points that fill the bounds."""
    count = _SHORTLIST + 3 * (search.size // 32 * 32)
    # The largest errors lie on the faces of the box, which quasi-random points never reach.
    candidates = quasi_random(count, len(search.region.free), search.rng)
    candidates = search.region.centered(np.clip(1.1 * candidates - 0.05, 0, 1))
    batch = _Batch(search, np.vstack([candidates, search.scan(count)]))
    batch.allowed[count:] = False

    mean = search.coded.predict(search.region.at(batch.unit[count:])).mean
    slopes, _ = _interface.outputs(search.posterior).mean_slopes(mean, 0 * mean)
    spread = np.nanstd(search.posterior.y.reshape(-1, mean.shape[1]), axis=0)
    weights = ((slopes / np.where(spread > 0, spread, 1)) ** 2).T
    for _ in range(search.size):
        fall = np.einsum("qcr,qr->qc", batch.cov[:, :, count:] ** 2, weights)
        batch.pick(np.sum(fall / (batch.var + batch.noise), axis=0))
    return batch.unit[batch.picks]


def _to_optimize(search: _Search, sign: int) -> np.ndarray:
    """Expected improvement, over the best prediction at the runs, as moved into the bounds."""
    y = sign * search.coded.y[:, 0]
    best_runs = search.region.nearest(_interface.x(search.posterior)[np.argsort(y)[:_SHORTLIST]])
    at_runs = sign * search.moments(best_runs)[0]
    best = at_runs.min()

    def score(mean: np.ndarray, var: np.ndarray) -> np.ndarray:
        return np.log(var) / 2 + log_improvement((best - sign * mean) / np.sqrt(var))

    centers = best_runs[np.argsort(at_runs)[:_BEST_RUNS]]
    unit = np.vstack([search.scan(_SCAN + 4 * search.size), _clouds(search, centers, _CLOUDS[1])])
    mean, var = search.moments(unit)
    for width in _CLOUDS:
        more = _clouds(search, unit[_best_apart(unit, score(mean, var), _CENTERS, width)], width)
        unit = np.vstack([unit, more])
        mean, var = np.hstack([[mean, var], search.moments(more)])

    short = _shortlist(search, unit, score(mean, var))
    if search.size == 1:
        return unit[short[:1]]
    batch = _Batch(search, unit[short])
    to_all_draws = var[short] / batch.var[0]
    for _ in range(search.size):
        pick = batch.pick(score(mean[short], to_all_draws * batch.var[0]))
        best = min(best, sign * mean[short[pick]])
    return batch.unit[batch.picks]


def _to_find(search: _Search, level: float) -> np.ndarray:
    """The standard deviation times a normal density: large where the side is in doubt."""

    def score(mean: np.ndarray, var: np.ndarray) -> np.ndarray:
        return np.log(var) / 2 - (mean - level) ** 2 / var / 2

    unit = search.scan(4 * _SCAN)
    mean, var = search.moments(unit)
    short = _shortlist(search, unit, score(mean, var))
    batch = _Batch(search, unit[short])
    to_all_draws = var[short] / batch.var[0]
    for _ in range(search.size):
        batch.pick(score(mean[short], to_all_draws * batch.var[0]))
    return batch.unit[batch.picks]


def _clouds(search: _Search, centers: np.ndarray, width: float) -> np.ndarray:
    points = np.repeat(centers, _CLOUD, axis=0)
    points += width * search.rng.normal(size=points.shape)
    return search.region.centered(np.clip(points, 0, 1))


def _shortlist(search: _Search, unit: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The places of the best points that are new, best first, with no two nearly the same."""
    new = np.flatnonzero(search.is_new(unit))
    _require_room(new)
    count = 1 if search.size == 1 else _SHORTLIST + 3 * (search.size // 32 * 32)
    return new[_best_apart(unit[new], score[new], count, _APART)]


def _best_apart(unit: np.ndarray, score: np.ndarray, count: int, gap: float) -> np.ndarray:
    """The places of the best points that lie ``gap`` apart. The gap shrinks when none is left."""
    gaps, picks = np.full(len(unit), np.inf), []
    for _ in range(min(count, len(unit))):
        while gaps.max() < gap and gaps.max() > 0:
            gap /= 2
        picks.append(np.where(gaps >= gap, score, -np.inf).argmax())
        gaps = np.minimum(gaps, cdist(unit, unit[picks[-1:]], "chebyshev")[:, 0])
    return np.array(picks)
