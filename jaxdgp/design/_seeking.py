"""Runs that seek something: an optimum, a front, or where a response crosses a limit.

Each goal has an *acquisition*, the log of a run's worth. The search finds its peak. A batch is then
picked from the best points one by one, as if each pick had been run and had come out as predicted.
An acquisition's ``believe`` takes some points to have been run.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxdgp._data.outputs import Outputs
from jaxdgp._decisions import fronts
from jaxdgp._decisions.descent import Scores
from jaxdgp._decisions.domain import spread
from jaxdgp._decisions.forecasts import Forecast
from jaxdgp._decisions.improvement import log_improvement
from jaxdgp._decisions.search import Search, apart
from jaxdgp.design._request import APART, RISK, Batch, Request, log_usefulness, require_room

# Each round scatters points around the best so far, by this share of the range.
_CLOUDS = (0.15, 0.05, 0.015, 0.005)
_CENTERS = 8
_CLOUD = 32
_STARTS = 2
_RIDGE_SCAN = 8192
_LEAST_STD = 1e-9  # of the response's spread
_BEYOND = 0.1  # A front counts as far as this share of its extent past its worst values.


def to_optimize(request: Request, sign: int) -> np.ndarray:
    problem, search = request.problem, _search(request)
    runs = search.add(problem.starts([sign]))
    found = problem.unpacked(search.forecasts)
    acquisition = _Improvement(problem.aims.columns, sign)
    # Until a run meets the constraints, any design that does would be an improvement.
    acquisition.best = float(np.max(sign * _straightened(acquisition.outputs, found)[0]))
    acquisition.believe(found, runs)

    # Once the fit is sure, the peak is a speck in a corner of the constraints. This finds it.
    def predicted(x: np.ndarray, matrix: np.ndarray) -> Scores:
        own = problem.unpacked(matrix)
        return Scores.of(sign * own.value[:, 0], own.margin - own.margin_std, safety(own))

    safety = problem.safety(RISK)
    search.scatter(np.array([search.best(predicted, _STARTS)]), _CLOUDS[-1], _CLOUD)
    return _picked(request, search, acquisition)


def to_trade_off(request: Request, signs: Sequence[int]) -> np.ndarray:
    problem, search = request.problem, _search(request)
    runs = search.add(problem.starts(signs))
    found = problem.unpacked(search.forecasts)
    values = signs * found.value
    meets = (found.margin >= 0).all(axis=1)
    # The predicted front sets how far the search looks, since that of a few runs may be a stub.
    front = values[meets] if meets.any() else values
    front = front[fronts.undominated(front)]
    extent = np.maximum(np.ptp(front, axis=0), [_BEYOND * spread(own) for own in values.T])
    acquisition = _Volume(np.array(signs), front.max(axis=0) + _BEYOND * extent, extent, values[:0])
    acquisition.believe(found, runs)
    return _picked(request, search, acquisition)


def to_find(request: Request, limit: float) -> np.ndarray:
    outputs = request.problem.aims.columns
    level = outputs.encode(np.full((1, len(outputs)), limit))[0, 0]
    search = _search(request)
    # The peak is a thin ridge, and a batch should spread along all of it.
    search.add(request.problem.domain.sample(_RIDGE_SCAN, request.rng))
    return _picked(request, search, _Doubt(outputs, level))


def _search(request: Request) -> Search:
    return Search(request.problem.domain, request.problem.forecast, request.rng)


def _straightened(outputs: Outputs, found: Forecast) -> tuple[np.ndarray, np.ndarray]:
    """The objective's mean and standard deviation, in the coded units in which it is normal."""
    mean = outputs.encode(found.value)[:, 0]
    std = found.value_std[:, 0] * outputs.slopes(found.value)[:, 0]
    if outputs.logged[0]:
        unit = outputs.unit[0]
        var = np.log1p(np.minimum(std * unit, 1e100) ** 2)
        mean, std = mean - outputs.side[0] * var / 2 / unit, np.sqrt(var) / unit
    return mean, np.maximum(std, _LEAST_STD)


@dataclasses.dataclass
class _Improvement:
    """Expected improvement, over the best prediction at the runs that meet the constraints."""

    outputs: Outputs
    sign: int
    best: float = np.inf

    def __call__(self, found: Forecast) -> np.ndarray:
        mean, std = _straightened(self.outputs, found)
        return np.log(std) + log_improvement((self.best - self.sign * mean) / std)

    def believe(self, found: Forecast, places: np.ndarray) -> None:
        places = places[(found.margin[places] >= 0).all(axis=1)]
        mean, _ = _straightened(self.outputs, found)
        self.best = np.min(self.sign * mean[places], initial=self.best)


@dataclasses.dataclass
class _Volume:
    """The expected gain in the volume that the runs dominate. ``known`` has their objectives."""

    signs: np.ndarray
    reference: np.ndarray
    extent: np.ndarray
    known: np.ndarray

    def __call__(self, found: Forecast) -> np.ndarray:
        std = np.maximum(found.value_std, _LEAST_STD * self.extent)
        return self.gain(self.signs * found.value, std)

    def believe(self, found: Forecast, places: np.ndarray) -> None:
        places = places[(found.margin[places] >= 0).all(axis=1)]
        self.known = np.vstack([self.known, self.signs * found.value[places]])
        self.gain = fronts.Gain(self.known, self.reference)


@dataclasses.dataclass
class _Doubt:
    """The standard deviation times a normal density: large where the side is in doubt."""

    outputs: Outputs
    level: float

    def __call__(self, found: Forecast) -> np.ndarray:
        mean, std = _straightened(self.outputs, found)
        return np.log(std) - ((mean - self.level) / std) ** 2 / 2

    def believe(self, found: Forecast, places: np.ndarray) -> None:
        pass


def _picked(
    request: Request, search: Search, acquisition: _Improvement | _Volume | _Doubt
) -> np.ndarray:
    problem = request.problem
    safety = problem.safety(RISK)

    def goal(x: np.ndarray, matrix: np.ndarray) -> Scores:
        found = problem.unpacked(matrix)
        # The log of a worth falls as a square, to sizes that would swamp the slopes near its peak.
        return Scores.of(-np.arcsinh(acquisition(found) + log_usefulness(found)), safety(found))

    for width in _CLOUDS:
        search.scatter(
            apart(search.unit, search.scores(goal).order, _CENTERS, width), width, _CLOUD
        )
    search.best(goal, _STARTS)

    order = search.scores(goal).order
    order = order[request.is_new(search.x[order])]
    require_room(order)
    if request.size == 1 and not len(request.pending):
        return search.x[order[:1]]
    batch = Batch(request, search.x[apart(search.unit, order, request.shortlist, APART)])
    acquisition.believe(batch.first, batch.pending)
    for _ in range(request.size):
        found = batch.forecast()
        acquisition.believe(
            found, np.array([batch.pick(acquisition(found) + log_usefulness(found))])
        )
    return batch.chosen
