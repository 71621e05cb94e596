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
    ranges = np.ptp(runs.x, axis=0)
    rounded = np.round((runs.x - runs.x.min(axis=0)) / np.where(ranges > 0, ranges, 1), _DIGITS)
    levels = np.array([len(np.unique(column)) for column in rounded.T])
    is_number = np.array([not each for each in runs.inputs.levels])
    found = is_number & (levels > 1) & (levels <= _MOST_LEVELS)
    if not found.any():
        return found
    return found & (levels * _POINTS_PER_LEVEL <= len(np.unique(rounded[:, is_number], axis=0)))
