"""Finds a model's own runs in a table, which may have been saved again with fewer digits."""

from typing import NamedTuple

import numpy as np

from jaxdgp._common.rounding import last_place
from jaxdgp.vecchia._neighbors import query, tree

_CANDIDATES = 8  # of the model's runs, for each row
_SEARCHED_OUTPUTS = 4  # They tell replicates apart, and more would slow the search.
# Half a unit in the last digit, and a little more for a number that was rounded twice.
_ROUNDING = 0.56
# A value may be round by chance. Rounding is trusted up to this share of a column's range, and
# further only in a table that has most of the runs, and that is rounded so throughout.
_COARSEST = 0.01


class Matches(NamedTuple):
    """For each row of a table, the number of a run of the model, or −1.

    Attributes:
        same: The run that the row repeats.
        changed: For the other rows, a run that the table lacks, and that has the row's inputs, or
            all its cells but one.
        is_whole: Whether the table has most of the model's runs, as one does that keeps growing.
    """

    same: np.ndarray
    changed: np.ndarray
    is_whole: bool


def match(runs: np.ndarray, rows: np.ndarray, inputs: int) -> Matches:
    """Both matrices have the inputs and then the responses, with NaN for a gap."""
    span = np.nanmax(runs, axis=0) - np.nanmin(runs, axis=0)
    span = np.where(span > 0, span, 1)
    searched = np.arange(min(runs.shape[1], inputs + _SEARCHED_OUTPUTS))
    free = np.ones(len(runs), bool), np.ones(len(rows), bool)

    def paired(columns: np.ndarray, most: np.ndarray, differing: int = 0) -> np.ndarray:
        """Pairs the free rows with free runs that agree with them in all but so many columns."""
        own, others = np.flatnonzero(free[0]), np.flatnonzero(free[1])
        found = np.full(len(rows), -1)
        old, new = (each[:, columns] / span[columns] for each in (runs[own], rows[others]))
        if not (len(old) and len(new)):
            return found
        near = _nearest(old[:, : len(searched)], new[:, : len(searched)], differing)
        is_taken = np.zeros(len(own), bool)
        for candidates in near.T:
            waiting = np.flatnonzero((found[others] < 0) & ~is_taken[candidates])
            pairs = runs[own[candidates[waiting]]], rows[others[waiting]]
            agrees = _agree(*pairs, most)[:, columns]
            fitting = waiting[np.sum(~agrees, axis=1) <= differing]
            taken, first = np.unique(candidates[fitting], return_index=True)
            found[others[fitting[first]]], is_taken[taken] = own[taken], True
        return found

    def claimed(found: np.ndarray) -> np.ndarray:
        free[0][found[found >= 0]] = free[1][found >= 0] = False
        return found

    every = np.arange(runs.shape[1])
    fine = _COARSEST * span
    rough = np.max([fine, *(np.median(last_place(each), axis=0) for each in (runs, rows))], axis=0)
    same = claimed(_identical(runs, rows))
    same = np.maximum(same, claimed(paired(every, fine)))
    coarse = paired(every, rough)
    is_whole = 2 * np.sum(np.maximum(same, coarse) >= 0) > len(runs)
    if is_whole:
        same = np.maximum(same, claimed(coarse))
    changed = claimed(paired(every[:inputs], fine * is_whole))
    if is_whole:
        changed = np.maximum(changed, paired(every, fine, differing=1))
    return Matches(same, changed, bool(is_whole))


def among(rows: np.ndarray, others: np.ndarray, span: np.ndarray) -> np.ndarray:
    """Whether each row of inputs is one of the others, but for rounding. NaN matches nothing."""
    others, span = others[~np.isnan(others).any(axis=1)], np.where(span > 0, span, 1)
    if not (len(rows) and len(others)):
        return np.zeros(len(rows), bool)
    near = _nearest(others / span, rows / span, differing=0)
    return np.any([_agree(others[own], rows, _COARSEST * span).all(axis=1) for own in near.T], 0)


def fills_gaps(runs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Whether each row has all that its run has, and more."""
    gaps = np.isnan(runs)
    return gaps.any(axis=1) & np.all(gaps | _agree(runs, rows, _COARSEST * np.abs(runs)), axis=1)


def _identical(runs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Copies of a run are dealt out among its copies in the model, so that none is missed."""
    places: dict[bytes, list[int]] = {}
    for number, run in enumerate(np.nan_to_num(runs, nan=np.inf) + 0.0):
        places.setdefault(run.tobytes(), []).append(number)
    found = (places.get(row.tobytes(), [-1]) for row in np.nan_to_num(rows, nan=np.inf) + 0.0)
    return np.array([own.pop() if len(own) > 1 else own[0] for own in found])


def _nearest(old: np.ndarray, new: np.ndarray, differing: int) -> np.ndarray:
    """The old rows that each new one may be. If a cell may differ, each is ignored in turn."""
    old, new = np.nan_to_num(old), np.nan_to_num(new)
    count = min(_CANDIDATES, len(old))
    if not differing:
        return query(tree(old), new, count)
    each_column = range(old.shape[1])
    return np.hstack(
        [query(tree(np.delete(old, j, 1)), np.delete(new, j, 1), 1) for j in each_column]
    )


def _agree(old: np.ndarray, new: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Whether one of each two cells is the other one rounded, by no more than ``most``."""
    allowed = np.minimum(_ROUNDING * np.maximum(last_place(old), last_place(new)), most)
    return (np.abs(old - new) <= allowed) | (np.isnan(old) & np.isnan(new))
