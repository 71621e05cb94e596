"""Puts the rows of a user's tables in step: paired by their pandas labels, and without totals."""

import functools
from typing import Any

import numpy as np

from jaxdgp._common.checks import as_array, as_floats, listed, warn
from jaxdgp._data import failures, frames, totals

_MOST_COLUMNS = 100  # of a table, which are enough to know a total by


def paired(tables: dict[str, Any], counts_are_labels: bool = True) -> list[Any]:
    """The tables, with the rows of each pandas object in the order of the first one.

    Those of another length are left to their readers. Labels that merely count from 0 may be
    pandas's default, and so prove nothing. Without ``counts_are_labels`` they never conflict.
    """
    labeled = [name for name, table in tables.items() if hasattr(table, "iloc")]
    found = dict(tables)
    for name in labeled[1:]:
        first, table = labeled[0], tables[name]
        wanted, given = tables[first].index, table.index
        if len(given) != len(wanted) or given.equals(wanted):
            continue
        places = given.get_indexer(wanted) if given.is_unique and wanted.is_unique else None
        if places is not None and (places >= 0).all():
            bare = [key for key in tables if key not in labeled and _has(tables[key], len(given))]
            if not (bare or _counts(given)):
                found[name] = table.iloc[places]
                continue
            cause = (
                f"{bare[0]} has none to say which order it follows"
                if bare
                else f"those of {name} only count from 0, as if it had been made anew"
            )
            raise ValueError(
                f"The row labels of {first} and {name} are in different orders, and {cause}. To "
                f"pair them by label, give {name}.loc[{first}.index]. To pair them by place, give "
                f"{name}.set_axis({first}.index)."
            )
        is_new = _counts(given) and not wanted.isin(given).any()  # It was computed from the first.
        if not (is_new or (not counts_are_labels and (_counts(given) or _counts(wanted)))):
            lacking = wanted[~wanted.isin(given)]
            cause = f"{name} lacks {listed(lacking)}" if len(lacking) else "some are repeated"
            raise ValueError(
                f"The row labels of {first} and {name} differ: {cause}. Give both the same rows. "
                f"If their order is right as it is, give {name}.set_axis({first}.index)."
            )
    return list(found.values())


def of_runs(**tables: Any) -> list[Any]:
    """As `paired`, for the inputs, the responses and what else a run has, less any totals."""
    x, y, *_ = found = paired(tables)
    name, of_y, *_ = tables
    points = as_array(x, name)
    count = len(points)
    if not (count and _has(y, count)):
        return found
    responses = as_array(y, of_y)
    cells = [own for each in (points, responses) for own in np.atleast_2d(each.T)[:_MOST_COLUMNS]]
    indices = [each.index for each in (x, y) if hasattr(each, "iloc")]
    labels = [np.array([*map(str, own)], object) for own in indices[:1] if own.dtype.kind == "O"]
    is_total = totals.find(count, [functools.partial(as_floats, own) for own in cells], labels)
    if doubt := totals.doubtful(is_total, labels):
        raise ValueError(
            f"The row {doubt[1]!r} of {name} is labeled as a summary, and its numbers are not that "
            "of the other rows. Drop it, or label it otherwise if it is a run."
        )
    if not is_total.any():
        return found
    named = failures.name_rows(x, np.flatnonzero(is_total))
    warn(f"Rows that sum up the others are left out: {named}.")
    kept = np.flatnonzero(~is_total)
    return [frames.take_rows(each, kept) if _has(each, count) else each for each in found]


def _counts(labels: Any) -> bool:
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def _has(table: Any, rows: int) -> bool:
    if hasattr(table, "shape"):
        return tuple(table.shape[:1]) == (rows,)
    return isinstance(table, list | tuple) and len(table) == rows
