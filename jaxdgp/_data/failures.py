"""Runs that crashed: those with no response, and those with a code in its place."""

from typing import Any

import numpy as np

from jaxdgp._common.checks import listed, warn
from jaxdgp._data import frames
from jaxdgp._data.inputs import Inputs

_NINES = [float("9" * before + "." + "9" * after) for before in range(2, 11) for after in range(5)]
_LARGEST_INTEGERS = [2.0**bits - less for bits in (15, 16, 31, 32) for less in (0, 1)]
_CODES = np.sort([*_NINES, *_LARGEST_INTEGERS])
_POWERS_OF_TEN = 10.0 ** np.arange(11)  # These are within rounding of the longer nines.
_ROUNDING = 1e-7  # as in float32
# How far beyond the others a value must lie to be a code, in their ranges: one that is well known,
# one that repeats, and any other. One that is nearer may be a regime, or be set aside later.
_FAR_IF_KNOWN, _FAR_IF_REPEATED, _FAR_IF_LONE = 0.5, 100.0, 1e6
_LEAST_OTHERS = 5
_MOST_CODES = 3  # More distinct values than this are a regime of the simulator.


def name_rows(table: Any, rows: np.ndarray) -> str:
    """These rows in a message. A pandas index that has a name is what the user knows them by."""
    index = getattr(table, "index", None)
    if name := getattr(index, "name", None):
        return f"{name} {listed(table.index[rows])}"
    return f"row {listed(rows)} (counting from 0)"


def inputs_of(table: Any, rows: np.ndarray, inputs: Inputs) -> np.ndarray:
    """Those of the failed runs in these rows. A run with a gap or an unknown level gets NaN."""
    if not len(rows):
        return np.zeros((0, len(inputs)))
    try:
        return inputs.read(frames.take_rows(table, rows), "x")
    except ValueError:
        if len(rows) == 1:
            return np.full((1, len(inputs)), np.nan)
        return np.vstack([inputs_of(table, half, inputs) for half in np.array_split(rows, 2)])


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
        warn(" ".join(said))


def without_codes(table: Any, y: np.ndarray, earlier: np.ndarray | None = None) -> np.ndarray:
    """``y`` with NaN for what is a failure code beside any ``earlier`` rows. It names those."""
    every = y if earlier is None else np.vstack([earlier, y])
    found = np.column_stack([_likely_codes(column) for column in every.T])[len(every) - len(y) :]
    if found.any():
        rows = name_rows(table, np.flatnonzero(found.any(axis=1)))
        values = listed(float(f"{value:.10g}") for value in np.unique(y[found]))
        warn(
            f"The response in {rows} is {values}, which is far from all the others, and is taken "
            "for the code of a failed run. If it is a result, give outliers='keep'."
        )
    return np.where(found, np.nan, y)


def _likely_codes(column: np.ndarray) -> np.ndarray:
    """Whether each value is one of a few that a wide gap parts from all the others."""
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    if len(values) <= _LEAST_OTHERS:
        return np.zeros(len(column), bool)
    is_known = _among(np.abs(values), _CODES) & ~np.isin(np.abs(values), _POWERS_OF_TEN)
    outward = np.argsort(np.abs(values - np.median(values)), kind="stable")

    for first in range(max(_LEAST_OTHERS, len(values) - _MOST_CODES), len(values)):
        others, k = values[outward[:first]], outward[first]
        gap = max(others.min() - values[k], values[k] - others.max()) / np.ptp(others)
        lower_quartile, upper_quartile = np.quantile(others, [0.25, 0.75])
        # A heavy tail has wide gaps too, but it thins out by degrees. An even spread has 1 here.
        heaviness = max(np.ptp(others) / (2 * (upper_quartile - lower_quartile)), 1)
        far = heaviness**2 * (_FAR_IF_REPEATED if counts[k] > 1 else _FAR_IF_LONE)
        if gap > _FAR_IF_KNOWN if is_known[k] else gap > far and not _is_in_step(values[k], others):
            return np.isin(column, values[outward[first:]])
    # Among responses that are otherwise not negative, −1 is a code too, unless they are counts.
    is_minus_one = values[0] == -1 and counts[0] > 1 and np.any(values % 1)
    return (column == values[0]) & (values[0] < 0 <= values[1]) & (is_known[0] | is_minus_one)


def _is_in_step(value: Any, others: np.ndarray) -> bool:
    """Whether a large value only goes on with others that are spread over decades."""
    logs = np.log(np.abs(others[others != 0]))
    spread = np.ptp(np.quantile(logs, [0.25, 0.75]))
    return bool(value != 0 and 0 < np.log(abs(value)) - logs.max() < 2 * spread)


def _among(sizes: np.ndarray, codes: np.ndarray) -> np.ndarray:
    nearest = codes[np.searchsorted(codes, sizes * (1 - _ROUNDING)).clip(max=len(codes) - 1)]
    return np.abs(nearest - sizes) <= _ROUNDING * nearest
