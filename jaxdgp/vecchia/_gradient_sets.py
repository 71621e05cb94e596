"""Chooses the sets of rows with derivatives that are factorized together. This is host code.

See `jaxdgp.vecchia._derivatives` for what a set is.
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from jaxdgp.vecchia._blocks import Graph
from jaxdgp.vecchia._grouping import tree_order
from jaxdgp.vecchia._neighbors import query, tree

_CANDIDATES_PER_PLACE = 4
# Sizes are rounded up by about this many observations, so that similar ones share a program.
_STEP = 32


class SetSizes(NamedTuple):
    """How many rows a set has of each kind.

    Attributes:
        own: The nearby rows that the set is for.
        with_gradients: Those whose derivatives it has.
        others: Those that it has the value of, and nothing more.
    """

    own: int
    with_gradients: int
    others: int


class GradientSets(eqx.Module):
    """Sets of one shape. ``index`` is (sets, v), and ``g`` rows of each have derivatives."""

    index: Any
    g: int = eqx.field(static=True)


class GradientGraph(eqx.Module):
    """Vecchia's ordering of a GP with derivatives: all the values come first.

    Attributes:
        of_values: The graph that the values would have by themselves.
        sets: In each, the derivatives of the last ``own`` of its g rows are given all else in it.
    """

    of_values: Graph
    sets: GradientSets
    own: int = eqx.field(static=True)


def of_all(used: np.ndarray, with_gradients: np.ndarray, directions: int) -> GradientSets:
    """One set with every ``used`` row. The arguments are masks."""
    first, others = np.flatnonzero(used & with_gradients), np.flatnonzero(used & ~with_gradients)
    g = _rounded_up(max(len(first), 1), -(-_STEP // directions))
    index = np.append(_filled(first, g), _filled(others, _rounded_up(len(others), _STEP)))
    return GradientSets(index[None], g)


def blocks(
    points: np.ndarray, used: np.ndarray, with_gradients: np.ndarray, sizes: SetSizes, count: int
) -> GradientSets:
    """Up to ``count`` blocks for the likelihood, spread over the rows.

    A block conditions on the derivatives of the blocks before it, and of rows that are in none.
    """
    rows = np.flatnonzero(used & with_gradients)
    leaves = _leaves(points, rows, sizes.own)
    picks = np.unique(((np.arange(count) + 0.5) * len(leaves) / count).astype(int))
    earlier, every_row = used & with_gradients, _Search(points, used)
    index = np.full((len(picks), sizes.with_gradients + sizes.others), -1, np.int32)
    for place in reversed(range(len(picks) if len(rows) else 0)):
        own = leaves[picks[place]]
        earlier[own] = False
        given = _Search(points, earlier).near(own, sizes.with_gradients - sizes.own)
        first = np.append(given, _filled(own, sizes.own))
        index[place] = np.append(first, every_row.near(own, sizes.others, but=first))
    return GradientSets(index, sizes.with_gradients)


def cells(
    points: np.ndarray, used: np.ndarray, with_gradients: np.ndarray, sizes: SetSizes
) -> tuple[GradientSets, np.ndarray]:
    """Sets for predictions. Each ``used`` row is the own one of a set, which has those around it.

    Returns:
        The sets, and the numbers of each one's own rows, (sets, own), padded with −1.
    """
    leaves = _leaves(points, np.flatnonzero(used), sizes.own)
    with_slopes, every_row = _Search(points, used & with_gradients), _Search(points, used)
    index = np.empty((len(leaves), sizes.with_gradients + sizes.others), np.int32)
    for place, own in enumerate(leaves):
        first = with_slopes.near(own, sizes.with_gradients)
        index[place] = np.append(first, every_row.near(own, sizes.others, but=first))
    return GradientSets(index, sizes.with_gradients), np.stack(
        [_filled(own, sizes.own) for own in leaves]
    )


class _Search:
    """Among the rows of a mask."""

    def __init__(self, points: np.ndarray, among: np.ndarray) -> None:
        self.points = points
        self.rows = np.flatnonzero(among)
        self.tree: KDTree = tree(points[self.rows])

    def near(self, own: np.ndarray, count: int, but: np.ndarray | tuple = ()) -> np.ndarray:
        """So many rows that are nearest to any of ``own``, padded with −1."""
        wanted, candidates = _CANDIDATES_PER_PLACE * (count + len(but) + 1), self.rows
        if wanted < len(self.rows):
            around = query(self.tree, self.points[own].mean(axis=0)[None], wanted)
            beside = query(self.tree, self.points[own], 2 + 2 * count // len(own))
            candidates = self.rows[np.append(around, beside)]
        candidates = np.setdiff1d(candidates, but)
        gaps = cdist(self.points[candidates], self.points[own]).min(axis=1)
        return _filled(candidates[np.argsort(gaps, kind="stable")[:count]], count)


def _leaves(points: np.ndarray, rows: np.ndarray, size: int) -> list[np.ndarray]:
    return np.split(rows[tree_order(points[rows], size)], range(size, len(rows), size))


def _filled(rows: np.ndarray, size: int) -> np.ndarray:
    return np.pad(rows, (0, size - len(rows)), constant_values=-1).astype(np.int32)


def _rounded_up(count: int, step: int) -> int:
    return -(-count // step) * step
