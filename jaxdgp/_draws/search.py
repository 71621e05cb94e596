"""The host's searches for the conditioning sets of new points."""

from typing import Any

import numpy as np

from jaxdgp._arrays import require_memory, whole
from jaxdgp._draws.coding import padded
from jaxdgp._draws.run import Run
from jaxdgp._draws.walk import Sets
from jaxdgp.vecchia import _neighbors

# A set that holds every row is factorized once for all points, if it is at least this large.
_SHARED_ROWS = 64


def size(run: Run, m: Any) -> int | None:
    """A user's ``m`` for predictions. The default is twice the training one."""
    if isinstance(m, str) and m == "auto":
        return None if run.schedule.m is None else 2 * run.schedule.m
    return None if m is None else whole(m, "m")


def takes_all(run: Run, m: int | None) -> bool:
    """Whether a set of this size holds every training row."""
    return m is None or m >= int(run.used.sum())


class Nearest:
    """For the first ``count`` queries, the ``m`` nearest training rows. The rest are padding."""

    def __init__(self, run: Run, m: int | None, count: int) -> None:
        self.run, self.m, self.count = run, m, count
        self.found: dict[int, Sets] = {}

    def __call__(self, k: int, points: Any, queries: Any) -> Sets:
        run, outer = self.run, k == self.run.model.fields
        # The inputs are the same in every draw, and so are their neighbors.
        if outer or not run.model.on_inputs(k) or k not in self.found:
            rows = np.flatnonzero(run.used).astype(np.int32)
            self.found[k] = self.find(np.asarray(points), rows, np.asarray(queries))
        return self.found[k]

    def find(self, points: np.ndarray, rows: np.ndarray, queries: np.ndarray) -> Sets:
        if self.m is None or self.m >= max(len(rows), _SHARED_ROWS):
            return Sets(self.shared(rows, len(points), len(points) + len(queries)))
        near = _neighbors.nearest(points[rows], queries[: self.count], self.m)
        return Sets(padded(np.where(near < 0, -1, rows[near]), len(queries), -1))

    def shared(self, rows: np.ndarray, size: int, columns: int) -> np.ndarray:
        what = f"An exact prediction from {len(rows):,} rows at {self.count:,} points"
        require_memory(4 * size * columns, what, "Give a number for m, such as m=50.")
        return padded(rows, size, -1)


class Joint(Nearest):
    """As `Nearest`, but a query may also condition on the queries before it."""

    def find(self, points: np.ndarray, rows: np.ndarray, queries: np.ndarray) -> Sets:
        n, r, count = len(points), len(queries), self.count
        if self.m is None or self.m >= max(len(rows) + count - 1, _SHARED_ROWS):
            index = self.shared(rows, n + r, n + r)[:n]
            return Sets(index, _neighbors.connect(queries, np.arange(r), None))
        both = np.concatenate([points[rows], queries[:count]])
        near = _neighbors.nearest_earlier(both, self.m, first=len(rows))
        names = np.append(rows, n + np.arange(count)).astype(np.int32)
        index, own = (
            padded(np.where(near < 0, -1, names[near]), r, -1),
            np.arange(r, dtype=np.int32),
        )
        among = np.column_stack([np.maximum(index - n, -1), own])
        return Sets(index, _neighbors.scheduled(own, among))
