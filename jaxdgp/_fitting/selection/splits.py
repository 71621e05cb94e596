"""Divides the rows into folds, so that an unseen row is about as hard to predict as a new point.

A new point seldom has a run right beside it. So a row leaves together with its near twins, such as
an optimizer's last steps. If most rows are twins, only one of each group is scored. Where an input
takes a few values, a new point may lie between them, and further folds each hide all the rows of
one value.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxdgp._data import grids
from jaxdgp._data.pooling import Data
from jaxdgp.vecchia._neighbors import tree

FOLDS = 10
# Folds are taken until they score the first number of rows, and none scores more than the second.
_SCORED = 500, 1500
# Twins are closer than half the distance that this share of new points have from the runs.
_NEAR = 0.75


class Split(NamedTuple):
    """One fold: rows that are predicted together.

    Attributes:
        hidden: Whether each row of the data is left out. The scored ``rows`` are among those.
        axis: The coded input of which one value is hidden, or −1.
    """

    hidden: np.ndarray
    rows: np.ndarray
    axis: int = -1


def scattered(data: Data, seed: int, include: np.ndarray | None = None) -> list[Split]:
    """Folds of random rows, and of those in ``include``. The same rows always get the same."""
    order, near_to = _shuffled(data, seed)
    size = min(-(-len(order) // FOLDS), _SCORED[1])
    is_covered, twins = np.zeros(len(order), bool), {}
    order = order[: size * -(-_SCORED[0] // size)]
    order = order if include is None else np.append(include[-size:], order)
    for row in order:
        if not is_covered[row]:
            near = near_to(row)
            twins[row] = near[~is_covered[near]]
            is_covered[near] = True
    folds, are_clustered = [], 2 * len(twins) < is_covered.sum()
    for rows in np.array_split(list(twins), min(-(-len(order) // size), len(twins), FOLDS)):
        hidden = np.zeros(len(data.x), bool)
        hidden[np.concatenate([twins[row] for row in rows])] = True
        rows = np.sort(rows) if are_clustered else np.flatnonzero(hidden)
        folds.append(Split(hidden, rows.astype(np.int32)))
    return folds


def of_rows(data: Data, seed: int, rows: np.ndarray) -> Split:
    """A fold that scores these rows. As in `scattered`, clustered ones hide their twins too."""
    hidden = np.isin(np.arange(len(data.x)), rows)
    if is_clustered(data, seed):
        _, near_to = _shuffled(data, seed)
        hidden[np.concatenate([near_to(row) for row in rows])] = True
    return Split(hidden, rows)


def _shuffled(data: Data, seed: int) -> tuple[np.ndarray, Callable[[int], np.ndarray]]:
    """The rows in a random order, and a function from a row to itself and its near twins."""
    cube = (data.x / data.sides)[data.real].round(8)
    return _shuffled_cube(cube.tobytes(), len(cube), seed)


@functools.lru_cache(1)  # Every entry of a contest asks for the same.
def _shuffled_cube(
    numbers: bytes, rows: int, seed: int
) -> tuple[np.ndarray, Callable[[int], np.ndarray]]:
    cube = np.frombuffer(numbers).reshape(rows, -1)
    rng, runs = np.random.default_rng([seed, len(cube)]), tree(cube)
    order = rng.permutation(len(cube))
    # Points halfway between two runs stand for new ones, since they keep to the design's shape.
    # But no point lies between the levels of a category.
    first = rng.integers(len(cube), size=_SCORED[0])
    second = (first + rng.integers(1, len(cube), size=len(first))) % len(cube)
    is_indicator = np.all((cube == cube.min(axis=0)) | (cube == cube.max(axis=0)), axis=0)
    halfway = np.where(is_indicator, cube[first], (cube[first] + cube[second]) / 2)
    gaps = np.asarray(runs.query(halfway)[0])
    radius = np.quantile(gaps, _NEAR) / 2
    return order, functools.cache(lambda row: np.array(runs.query_ball_point(cube[row], radius)))


def is_clustered(data: Data, seed: int) -> bool:
    """Whether most rows are near twins of others."""
    return any(len(fold.rows) < fold.hidden.sum() for fold in scattered(data, seed))


def levels(data: Data, quantities: np.ndarray, seed: int) -> list[Split]:
    """For each of the ``quantities`` that has a few values, folds that each hide an inner one."""
    cube, rng = data.x / data.sides, np.random.default_rng(seed)
    each_axis = grids.levels(cube[data.real], quantities)
    each_axis = {axis: values[1:-1] for axis, values in each_axis.items() if len(values) > 2}
    folds = []
    for axis, values in each_axis.items():
        # Those beside the ends come first, since a response that steepens errs most there.
        order = rng.permutation(values)
        order = order[np.argsort(~np.isin(order, values[[0, -1]]), kind="stable")]
        for value in order[: max(FOLDS // (2 * len(each_axis)), 1)]:
            hidden = data.real & (grids.snapped(cube[:, axis]) == value)
            rows = rng.permutation(np.flatnonzero(hidden))[: _SCORED[0]]
            folds.append(Split(hidden, np.sort(rows).astype(np.int32), axis))
    return [fold for fold in folds if 2 * fold.hidden.sum() <= data.real.sum()]
