"""Finds neighbors on the host, with k-d trees, where a scan of the rows takes longer."""

import functools
import hashlib
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from jaxdgp._prediction import forward_pass
from jaxdgp._prediction.batches import Batched
from jaxdgp._prediction.forward_pass import Sets
from jaxdgp._prediction.kriging import is_used
from jaxdgp._prediction.stack import Stack
from jaxdgp._runtime.devices import Devices, in_float64
from jaxdgp.vecchia._neighbors import query, tree

MOST_SCANNED = 2560  # rows


class Trees:
    """Those of one stack. It is false if the stack needs none.

    Args:
        known: Trees that were made before, by a digest of their rows. It is left with this stack's.
    """

    def __init__(self, stack: Stack, known: dict[bytes, KDTree] | None = None) -> None:
        self._stack, self._known = stack, {} if known is None else known

    def __bool__(self) -> bool:
        return any(own and own.spaces.shape[1] > MOST_SCANNED for own in self._stack.teams)

    def sets(self, cube: np.ndarray) -> Sets:
        """Those of one batch of cube points."""

        def search(k: int, earlier: Sets) -> np.ndarray:
            points = self._searched[k](cube, sets=earlier)
            each = zip(self._trees[k], points.swapaxes(0, 1), strict=True)
            m = self._stack.sizes[k] or 0
            return np.stack([rows[query(own, queries, m)] for (rows, own), queries in each], axis=1)

        return forward_pass.found_by(search, self._stack) if self else None

    def batched(self, function: Callable, devices: Devices, *static: object) -> Batched:
        """A function of `forward_pass`, for this stack."""
        return Batched(function, self._stack, self.sets, devices, static)

    @functools.cached_property
    @in_float64
    def _searched(self) -> list[Batched]:
        """Each layer's `forward_pass.searched`. They share one copy of the stack."""
        devices = Devices().suited_to(self._stack)
        stack, layers = devices.put(self._stack), range(len(self._stack.sizes))
        return [Batched(forward_pass.searched, stack, None, devices, (k,)) for k in layers]

    @functools.cached_property
    def _trees(self) -> list[list[tuple[np.ndarray, KDTree]]]:
        """For each layer and team: the numbers of the used rows, and their tree."""
        before = self._known.copy()
        self._known.clear()

        def one(space: np.ndarray) -> tuple[np.ndarray, KDTree]:
            rows = np.flatnonzero(is_used(space)).astype(np.int32)
            key = hashlib.sha256((points := space[rows]).data).digest()
            self._known[key] = self._known.get(key) or before.get(key) or tree(points)
            return rows, self._known[key]

        return [[*map(one, np.asarray(own.spaces))] if own else [] for own in self._stack.teams]
