"""Finds the inputs that take only a few values, as in a factorial design.

Every run then shares its value of such an input with others. So leaving a run out shows nothing
about the points between those values.
"""

import numpy as np

from jaxdgp._data.runs import Runs

_MOST_LEVELS = 25
_POINTS_PER_LEVEL = 3
_DIGITS = 6  # of an input's range. Single precision keeps about so many.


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


def snapped(cube: np.ndarray) -> np.ndarray:
    return np.round(cube, _DIGITS)
