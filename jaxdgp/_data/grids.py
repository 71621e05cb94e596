"""Finds the designs whose runs share values: grids, and runs that change one input at a time.

Leaving out such a run shows nothing about the points between those values, or off those lines.
"""

import numpy as np

from jaxdgp._data.inputs import Inputs
from jaxdgp._data.runs import Runs

_MOST_LEVELS = 25
_POINTS_PER_LEVEL = 3
_DIGITS = 6  # of an input's range. Single precision keeps about so many.
_WIDE_GAP = 0.13  # of an input's range. Eight even values leave wider ones, and nine do not.
# With a smaller share of the runs off the lines, an error that only they show is at least halved.
_OFF_THE_LINES = 1 / 4


def on_a_grid(runs: Runs) -> np.ndarray:
    """(d,): whether each input is a number with a few values, each shared by several points."""
    inputs = runs.inputs
    axes = list(levels(inputs.encode(runs.x), inputs.quantities))
    return np.isin(np.arange(len(inputs)), inputs.owners[axes])


def levels(cube: np.ndarray, quantities: np.ndarray) -> dict[int, np.ndarray]:
    """By column, the values of each such input. The mask ``quantities`` leaves out categories."""
    cube = snapped(cube)
    found = {int(j): np.unique(cube[:, j]) for j in np.flatnonzero(quantities)}
    found = {j: values for j, values in found.items() if len(values) <= _MOST_LEVELS}
    points = len(np.unique(cube[:, quantities], axis=0)) if found else 0
    return {j: values for j, values in found.items() if _POINTS_PER_LEVEL * len(values) <= points}


def coarse(cube: np.ndarray, inputs: Inputs) -> dict[int, np.ndarray]:
    """By column, the values of each input whose distinct points repeat a few, far apart.

    Nobody asks between 0 and 1 of a switch, or between neighboring steps.
    """
    found = {}
    for axis in np.flatnonzero(inputs.quantities).tolist():
        values, counts = np.unique(snapped(cube[:, axis]), return_counts=True)
        j = inputs.owners[axis]
        own, ends = inputs.space.inputs[j], (inputs.low[j], inputs.high[j])
        # One value may be common in any design: a bound, or that of an input which does not apply.
        if not 1 < len(values) <= min(_MOST_LEVELS, 1 + (len(cube) - counts.max()) / 2):
            continue
        is_switch = len(values) == 2 and ends == (0, 1)
        if is_switch or (own.is_stepped and own.ladder(*ends, "x").count < 2 * len(values) - 1):
            continue
        # This is the mean width of the gap in which a new point falls.
        if np.sum(np.diff(values) ** 2) > _WIDE_GAP * np.ptp(values) ** 2:
            found[axis] = values
    return found


def baseline(cube: np.ndarray, inputs: Inputs) -> np.ndarray | None:
    """The point from which most of these distinct ones differ in a single input, if one does."""
    cube, owners = snapped(cube), inputs.owners[:, None] == np.unique(inputs.owners)
    each = (np.unique(column, return_counts=True) for column in cube.T)
    usual = np.array([values[counts.argmax()] for values, counts in each])
    changes = (cube != usual) @ (1.0 * owners) > 0
    is_off = changes.sum(axis=1) > 1
    # It takes two sweeps. Runs that crowd on a bound make one, and may seem to begin another.
    sweeps = np.sum(changes[~is_off].sum(axis=0) > is_off.any())
    return usual if sweeps > 1 and is_off.mean() < _OFF_THE_LINES else None


def snapped(cube: np.ndarray) -> np.ndarray:
    return np.round(cube, _DIGITS)
