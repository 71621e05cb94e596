"""Follows the slopes from a point to a local optimum, with SciPy's SLSQP."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from jaxdgp._decisions.domain import ROOM, Domain, inner_edge

# Lengths are shares of an input's range.
_DIFFERENCE = 1e-4  # A smaller one would magnify a variance's rounding.
_STILL = 1e-5  # Steps this short only chase that rounding.
_JOINED = 0.01  # A descent that comes this near to the end of another would end there too.
_MOST_POINTS = 50
_FORECAST_ROOM = 3e-5  # It aims this far inside a margin that the surrogate gives.


class Scores(NamedTuple):
    """``value``, (r,), is to be lowered, while all the ``margins``, (r, c), stay at least zero.

    The margins are of order one.
    """

    value: np.ndarray
    margins: np.ndarray

    @classmethod
    def of(cls, value: np.ndarray, *margins: np.ndarray) -> "Scores":
        return cls(value, np.column_stack([np.zeros((len(value), 0)), *margins]))

    @property
    def shortfall(self) -> np.ndarray:
        return np.maximum(-self.margins, 0).sum(axis=1)

    @property
    def order(self) -> np.ndarray:
        """Best first. A point that falls short comes after all that do not."""
        return np.lexsort((self.value, self.shortfall))


class Descent:
    """Descents of one goal. ``scores`` takes inputs, and ``size`` is the scale of their values."""

    def __init__(self, domain: Domain, scores: Callable[[np.ndarray], Scores], size: float) -> None:
        self.domain, self.scores, self.size = domain, scores, size
        self._ends: dict[bytes, list[np.ndarray]] = {}
        self._points: list[np.ndarray] = []

    def taken(self) -> np.ndarray:
        """The points since the last call. The last of a descent may fall short by a hair."""
        points = np.reshape(self._points, (len(self._points), len(self.domain.region.free)))
        self._points = []
        return np.where(points < 1e-12, 0, np.where(points > 1 - 1e-12, 1, points))

    def follow(self, start: np.ndarray, moves: np.ndarray) -> np.ndarray | None:
        """Where it ends, if that is new. Only the coordinates in the mask ``moves`` change."""
        ends = self._ends.setdefault(moves.tobytes() + start[~moves].tobytes(), [])
        path, latest = [], {}

        def at(free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if free.tobytes() not in latest:
                path.append(point := start.copy())
                point[moves] = free
                is_still = len(path) > 2 and np.ptp(path[-3:], axis=0).max() < _STILL
                if is_still or len(path) > _MOST_POINTS or _has_joined(point, ends):
                    raise StopIteration
                latest.clear()
                latest[free.tobytes()] = self._with_slopes(point, moves)
            return latest[free.tobytes()]

        with contextlib.suppress(StopIteration):
            first, _ = at(start[moves])
            if moves.any():
                edge: Any = inner_edge(self.domain.region)[moves]
                optimize.minimize(
                    lambda free: (at(free)[0][0] - first[0], at(free)[1][0].copy()),
                    start[moves],
                    jac=True,
                    method="SLSQP",
                    bounds=optimize.Bounds(edge, 1 - edge),
                    constraints=self._constraints(at, len(first)),
                    options={"maxiter": _MOST_POINTS, "ftol": 10 * ROOM},
                )
        self._points += path
        if _has_joined(path[-1], ends):
            return None
        ends.append(path[-1])
        return path[-1]

    def _with_slopes(self, point: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value and then all the margins, with their slopes, from one forecast."""
        region, shifts = self.domain.region, _DIFFERENCE * np.eye(len(point))[moves]
        edge = inner_edge(region)
        unit = np.clip(np.vstack([point, point + shifts, point - shifts]), edge, 1 - edge)
        x = region.at(unit, relaxed=True)
        value, margins = self.scores(x)
        exact = self.domain.margins(x) - 10 * ROOM * ~self.domain.is_equality
        found = np.column_stack([value / self.size, exact, margins - _FORECAST_ROOM])
        gaps = np.subtract(*np.split(unit[1:], 2)).sum(axis=1)
        return found[0], np.subtract(*np.split(found[1:], 2)).T / gaps

    def _constraints(self, at: Callable, count: int) -> list[dict[str, Any]]:
        equalities = 1 + np.flatnonzero(self.domain.is_equality)
        return [
            {
                "type": kind,
                "fun": lambda free, rows=rows: at(free)[0][rows],
                "jac": lambda free, rows=rows: at(free)[1][rows],
            }
            for kind, rows in (
                ("eq", equalities),
                ("ineq", np.setdiff1d(range(1, count), equalities)),
            )
            if len(rows)
        ]


def _has_joined(point: np.ndarray, ends: list[np.ndarray]) -> bool:
    return any(np.abs(point - end).max(initial=0) < _JOINED for end in ends)
