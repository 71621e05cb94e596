"""The host's searches for the conditioning sets of new points."""

import numpy as np
from numpy.typing import ArrayLike

from jaxdgp._arrays import require_memory
from jaxdgp._data.pooling import padded
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._prediction.walk import ConditioningSets
from jaxdgp.vecchia import _neighbors

# A set that holds every row is factorized once for all points, if it is at least this large.
_SHARED_ROWS = 64


class Nearest:
    """For the first ``count`` queries, the nearest training rows. The other queries are padding.

    Attributes:
        found: The latest sets of each layer.
    """

    def __init__(self, surrogate: Surrogate, count: int) -> None:
        self.model = surrogate.model
        self.rows = np.flatnonzero(surrogate.used).astype(np.int32)
        self.outer_m = surrogate.m
        self.latent_m = surrogate.latent_m
        self.count = count
        self.found: dict[int, ConditioningSets] = {}

    def __call__(self, k: int, points: ArrayLike, queries: ArrayLike) -> ConditioningSets:
        # The inputs are the same in every draw, and so are their neighbors.
        fixed = k < self.model.fields and self.model.on_inputs(k)
        if not (fixed and k in self.found):
            m = self.latent_m if k < self.model.fields else self.outer_m
            self.found[k] = self.find(np.asarray(points), np.asarray(queries), m)
        return self.found[k]

    def find(self, points: np.ndarray, queries: np.ndarray, m: int | None) -> ConditioningSets:
        if m is None or m >= max(len(self.rows), _SHARED_ROWS):
            self.require_dense_memory(len(points) * (len(points) + len(queries)))
            return ConditioningSets(padded(self.rows, len(points), -1))
        near = _neighbors.nearest(points[self.rows], queries[: self.count], m)
        return ConditioningSets(padded(np.where(near < 0, -1, self.rows[near]), len(queries), -1))

    def require_dense_memory(self, entries: int) -> None:
        what = f"An exact prediction from {len(self.rows):,} rows at {self.count:,} points"
        require_memory(4 * entries, what, "Give a number for m, such as m=50.")


class Joint(Nearest):
    """As `Nearest`, but a query may also condition on the queries before it."""

    def find(self, points: np.ndarray, queries: np.ndarray, m: int | None) -> ConditioningSets:
        n, r = len(points), len(queries)
        own = np.arange(r, dtype=np.int32)
        if m is None or m >= max(len(self.rows) + self.count - 1, _SHARED_ROWS):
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
