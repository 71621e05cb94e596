"""The one search over a domain: a scan, SciPy's SLSQP from its best points, and discrete steps.

What is dear is the surrogate's *forecast* at a point. A search keeps all that it has made, so that
several goals can be pursued among the same points.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from jaxdgp._decisions.descent import Descent, Scores
from jaxdgp._decisions.domain import Domain, spread

_SCAN = 2048
_APART = 0.2  # Starts differ by this share of some input's range.
_MOST_STEPS = 8
_STEPS_POLISHED = 3
_JUMPS, _JUMP = 1024, 1.5  # how many are tried at a time, and their typical length in sizes


# From inputs, (r, d), to a row of numbers for each.
Forecaster = Callable[[np.ndarray], np.ndarray]
# From inputs and those rows.
Goal = Callable[[np.ndarray, np.ndarray], Scores]


class Search:
    """``unit``, ``x`` and ``forecasts`` have a row for each allowed point that it has tried."""

    def __init__(
        self, domain: Domain, forecast: Forecaster, rng: np.random.Generator, scan: int = _SCAN
    ) -> None:
        self.domain, self.region, self.forecast, self.rng = domain, domain.region, forecast, rng
        self.unit = domain.sample(scan if len(self.region.free) else 1, rng)
        self.x = self.region.at(self.unit)
        self.forecasts = forecast(self.x)

    def add(self, unit: np.ndarray) -> np.ndarray:
        """Tries allowed points near these, and returns their places."""
        first, unit = len(self.unit), self.domain.near(unit)
        if len(unit):
            x = self.region.at(unit)
            self.unit, self.x = np.vstack([self.unit, unit]), np.vstack([self.x, x])
            self.forecasts = np.vstack([self.forecasts, self.forecast(x)])
        return np.arange(first, len(self.unit))

    def scatter(self, places: np.ndarray, width: float, each: int) -> np.ndarray:
        """Tries a cloud around each of these points."""
        centers = np.repeat(self.unit[places], each, axis=0)
        return self.add(centers + width * self.rng.normal(size=centers.shape))

    def scores(self, goal: Goal) -> Scores:
        return goal(self.x, self.forecasts)

    def best(self, goal: Goal, starts: int = 4) -> int:
        """The place of the best point that it can find."""
        scores = self.scores(goal)
        # SLSQP's tolerance suits a function of order one, here one among the best points.
        size = spread(scores.value[scores.order[: max(len(self.x) // 4, 2)]])
        descent = Descent(self.domain, lambda x: goal(x, self.forecast(x)), size)
        is_continuous = self.region.counts == 0
        is_stepped = ~is_continuous & self.region.has_slope
        for start in apart(self.unit, scores.order, starts, _APART):
            end = descent.follow(self.unit[start], self.region.has_slope)
            if end is not None and is_stepped.any():
                descent.follow(self.region.centered(end), is_continuous)
        self.add(descent.taken())
        place = self.scores(goal).order[0]
        for _ in range(_MOST_STEPS * (self.region.counts > 1).any()):
            # No slope leads to another level, and rounding may pick the wrong size.
            before, steps = place, self.region.steps_from(self.unit[place])
            for step in steps[_promising(descent.scores(self.region.at(steps)))]:
                descent.follow(step, is_continuous)
            # Along a constraint, several sizes must change at once.
            jumps = self.rng.normal(0, _JUMP, (_JUMPS, len(is_stepped))).round() * is_stepped
            jumps = np.unique(jumps, axis=0) / np.maximum(self.region.counts, 1)
            self.add(np.vstack([steps, descent.taken(), self.unit[place] + jumps]))
            place = self.scores(goal).order[0]
            if np.array_equal(*self.unit[[before, place]][:, ~is_continuous]):
                break
        return int(place)


def _promising(scores: Scores) -> np.ndarray:
    """The steps that are worth a polish. One with a low value may yet meet its margins."""
    by_value = np.argsort(scores.value)[: _STEPS_POLISHED - 1]
    return np.union1d(scores.order[: _STEPS_POLISHED - 1], by_value)


def apart(unit: np.ndarray, order: np.ndarray, count: int, gap: float) -> np.ndarray:
    """The first points in this order that lie ``gap`` apart. The gap shrinks when none is left."""
    unit, gaps, picks = unit[order], np.full(len(order), np.inf), []
    while len(picks) < count and gaps.max(initial=0) > 0:
        while gaps.max() < gap:
            gap /= 2
        picks.append(np.argmax(gaps >= gap))
        gaps = np.minimum(
            gaps, cdist(unit, unit[picks[-1:]], "chebyshev")[:, 0] if unit.size else 0
        )
    return order[np.array(picks, int)]
