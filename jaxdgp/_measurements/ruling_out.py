"""Samples the part of the unit cube where a function is low, by subset simulation.

A population is cut down to its best quarter, and regrown by Metropolis moves that stay under that
level (Au and Beck, 2001). The moves are differences of two members, so they take the shape of the
region, and may jump between its pieces.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxdgp._data.region import quasi_random

_POPULATION = 2048
_KEPT = 0.25
_MOVES = 5
_ACCEPTED = 0.35
_JUMPS = 0.1  # the share of moves that take a whole difference
_LEAST_SHARE = 1e-14
_STALLED = 0.02  # A population whose spread is less than this share of its way down is stuck.


class Subset(NamedTuple):
    """If ``share`` is zero, the points are the lowest that were found."""

    unit: np.ndarray
    values: np.ndarray
    share: float


def below(
    function: Callable[[np.ndarray], np.ndarray],
    cutoff: float,
    dimensions: int,
    rng: np.random.Generator,
) -> Subset:
    unit = quasi_random(_POPULATION, dimensions, rng)
    values, share, step, before = function(unit), 1.0, dimensions**-0.5, np.inf
    while (level := max(float(np.quantile(values, _KEPT, method="lower")), cutoff)) > cutoff:
        if level == before:  # Many are tied, as on a plateau, so it goes on from the others.
            level = max(values[values < level].max(initial=-np.inf), cutoff)
        is_out_of_reach = values.min() - cutoff > np.ptp(values) / _STALLED
        if is_out_of_reach or share < _LEAST_SHARE or not np.any(values <= level):
            return Subset(unit, values, 0.0)
        share, before = share * np.mean(values <= level), level
        picks = np.resize(rng.permutation(np.flatnonzero(values <= level)), _POPULATION)
        unit, values = unit[picks], values[picks]
        for _ in range(_MOVES):
            first, second = unit[rng.integers(_POPULATION, size=(2, _POPULATION))]
            sizes = np.where(rng.random((_POPULATION, 1)) < _JUMPS, 1, step)
            moved = unit + sizes * (first - second) * rng.normal(1, 0.02, unit.shape)
            tried = np.flatnonzero(((moved > 0) & (moved < 1)).all(axis=1))
            found = function(moved[tried])
            taken = tried[found <= level]
            unit[taken], values[taken] = moved[taken], found[found <= level]
            step = min(step * np.exp(2 * (len(taken) / _POPULATION - _ACCEPTED)), 1)
    is_in = values <= cutoff
    return Subset(unit[is_in], values[is_in], float(share * is_in.mean()))
