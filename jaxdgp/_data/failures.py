"""Runs that crashed: those with no response, and those with a code in its place."""

import warnings
from typing import Any

import numpy as np

from jaxdgp._arrays import caller_level, listed

_NINES = [float("9" * before + "." + "9" * after) for before in range(2, 11) for after in range(5)]
_LARGEST_INTEGERS = [2.0**bits - less for bits in (15, 16, 31, 32) for less in (0, 1)]
_ROUND = np.sort([digits * 10.0**power for digits in (1, 9, 9.9, 9.99) for power in range(6, 100)])
_CODES = np.sort([*_NINES, *_LARGEST_INTEGERS])
# A simulator can give a power of ten, so that is a code only this many times above the next value.
_LEAP = 50
_POWERS_OF_TEN = 10.0 ** np.arange(11)  # These are within rounding of the longer nines.
_ROUNDING = 1e-7  # as in float32
# Any value counts as a code if it lies this many times the range of the others beyond them.
_ABSURD = 1e8
_LEAST_OTHERS = 5


def name_rows(table: Any, rows: np.ndarray) -> str:
    """These rows in a message. A pandas index that has a name is what the user knows them by."""
    index = getattr(table, "index", None)
    if name := getattr(index, "name", None):
        return f"{name} {listed(table.index[rows])}"
    return f"row {listed(rows)} (counting from 0)"


def warn_of_gaps(table: Any, y: np.ndarray) -> None:
    """Names the rows of the matrix ``y`` that lack responses."""
    gaps = np.isnan(y)
    failed, partial = gaps.all(axis=1), gaps.any(axis=1) & ~gaps.all(axis=1)
    said = []
    if failed.any():
        rows = name_rows(table, np.flatnonzero(failed))
        said.append(f"Runs with no response are left out: {rows}.")
    if partial.any():
        rows = name_rows(table, np.flatnonzero(partial))
        said.append(f"Runs that lack some outputs inform only the others: {rows}.")
    if said:
        warnings.warn(" ".join(said), stacklevel=caller_level())


def warn_of_codes(table: Any, y: np.ndarray, earlier: np.ndarray | None = None) -> None:
    """Names the rows of ``y`` that seem to hold a failure code, beside any ``earlier`` ones."""
    every = y if earlier is None else np.vstack([earlier, y])
    found = np.column_stack([_likely_codes(column) for column in every.T])[len(every) - len(y) :]
    if found.any():
        rows = name_rows(table, np.flatnonzero(found.any(axis=1)))
        values = listed(float(f"{value:.10g}") for value in np.unique(y[found]))
        warnings.warn(
            f"The response in {rows} is {values}, which is far from the rest and looks like the "
            "code of a failed run. It will spoil the fit. If the run failed, remove it, or leave "
            "its response empty.",
            stacklevel=caller_level(),
        )


def _likely_codes(column: np.ndarray) -> np.ndarray:
    """A heavy tail is far from the rest too, but it thins out by degrees, and is not round."""
    values = np.unique(column[~np.isnan(column)])
    sizes = np.abs(values)
    smaller = np.append(0, np.sort(sizes))[np.searchsorted(np.sort(sizes), sizes)]
    near_code, leaps = _among(sizes, _CODES), sizes / _LEAP > smaller
    is_code = near_code & ~np.isin(sizes, _POWERS_OF_TEN)
    is_round = is_code | (leaps & (near_code | _among(sizes, _ROUND)))
    others = values[~is_round]
    if len(others) < _LEAST_OTHERS:
        return np.zeros(len(column), bool)

    # The others end where a gap dwarfs all that is smaller.
    sizes = np.sort(np.abs(others - others[np.abs(others).argmin()]))
    jumps = np.flatnonzero(sizes[1:] / _ABSURD > sizes[:-1])
    jumps = jumps[jumps >= max(_LEAST_OTHERS, 0.8 * len(sizes)) - 1]
    if len(jumps):
        others = others[np.abs(others - others[np.abs(others).argmin()]) <= sizes[jumps[0]]]
    low, high = others[0], others[-1]
    beyond = np.maximum(low - values, values - high)
    wrong_sign = (values < 0) & (low >= 0)
    suspects = (beyond > (high - low) / 2) | wrong_sign
    return np.isin(column, values[suspects & (beyond > 0)])


def _among(sizes: np.ndarray, codes: np.ndarray) -> np.ndarray:
    nearest = codes[np.searchsorted(codes, sizes * (1 - _ROUNDING)).clip(max=len(codes) - 1)]
    return np.abs(nearest - sizes) <= _ROUNDING * nearest
