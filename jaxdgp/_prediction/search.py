"""The host's searches for the conditioning sets of new points that are taken together."""

from typing import Any, NamedTuple

import numpy as np

from jaxdgp._data.pooling import padded
from jaxdgp._prediction.surrogate import LEAST_EXACT_M
from jaxdgp._runtime.process import require_memory
from jaxdgp.vecchia import Neighbors, _neighbors
from jaxdgp.vecchia._gradient_sets import GradientSets


class ConditioningSets(NamedTuple):
    """The rows on which new points condition.

    Attributes:
        index: A row of training rows for each point, or one vector that all points share.
        among: If the points are taken jointly, the earlier points on which each conditions.
        alone: With ``among``, the ``index`` that the points would have by themselves.
        with_gradients: If the points condition on all the rows and their derivatives, the set of
            those.
    """

    index: Any
    among: Neighbors | None = None
    alone: Any = None
    with_gradients: GradientSets | None = None


class Nearest:
    """For the first ``count`` queries, the ``m`` nearest used rows. The others are padding."""

    def __init__(self, used: np.ndarray, m: int | None, count: int) -> None:
        self.rows = np.flatnonzero(used).astype(np.int32)
        self.m = m
        self.count = count

    def __call__(self, points: np.ndarray, queries: np.ndarray) -> ConditioningSets:
        if self.m is None or self.m >= max(len(self.rows), LEAST_EXACT_M):
            self.require_dense_memory(len(points) * (len(points) + len(queries)))
            return ConditioningSets(padded(self.rows, len(points), -1))
        near = _neighbors.nearest(points[self.rows], queries[: self.count], self.m)
        return ConditioningSets(padded(np.where(near < 0, -1, self.rows[near]), len(queries), -1))

    def require_dense_memory(self, entries: int) -> None:
        what = f"An exact prediction from {len(self.rows):,} rows at {self.count:,} points"
        require_memory(4 * entries, what, "Give a number for m, such as m=50.")


class Joint(Nearest):
    """As `Nearest`, but a query may also condition on the queries before it."""

    def __call__(self, points: np.ndarray, queries: np.ndarray) -> ConditioningSets:
        n, r, m = len(points), len(queries), self.m
        own = np.arange(r, dtype=np.int32)
        if m is None or m >= max(len(self.rows) + self.count - 1, LEAST_EXACT_M):
            self.require_dense_memory((n + r) ** 2)
            among = _neighbors.connect(queries, own, None)
            return ConditioningSets(padded(self.rows, n, -1), among)
        both = np.concatenate([points[self.rows], queries[: self.count]])
        near = _neighbors.nearest_earlier(both, m, first=len(self.rows))
        # Queries are numbered on from the last training row.
        numbers = np.append(self.rows, n + own[: self.count]).astype(np.int32)
        index = padded(np.where(near < 0, -1, numbers[near]), r, -1)
        earlier_queries = np.column_stack([np.maximum(index - n, -1), own])
        return ConditioningSets(index, _neighbors.scheduled(own, earlier_queries))
