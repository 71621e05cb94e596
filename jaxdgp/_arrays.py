"""Turns what users hand in into matrices of finite floats, or says what is wrong with it."""

import itertools
import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxdgp._process import memory_limit as _memory

_LISTED = 5  # rows or columns that an error names


def listed(items: Iterable[Any]) -> str:
    every = [repr(item) if isinstance(item, str) else str(item) for item in items]
    more = f" and {len(every) - _LISTED} more" if len(every) > _LISTED else ""
    return ", ".join(every[:_LISTED]) + more


def column_names(table: Any) -> tuple[str, ...] | None:
    """The labels of a pandas or polars frame."""
    return tuple(str(name) for name in table.columns) if hasattr(table, "columns") else None


def series_name(values: Any) -> str | None:
    """The name of a pandas or polars series, if it has one."""
    name = None if hasattr(values, "columns") else getattr(values, "name", None)
    return name if isinstance(name, str) and name else None


def by_name(table: Any, wanted: Sequence[str] | None, name: str) -> Any:
    """The ``wanted`` columns of a frame, in that order. What has no names is left as it is."""
    given = column_names(table)
    if not (given and wanted):
        return table
    missing = [column for column in wanted if given.count(column) != 1]
    if missing:
        raise ValueError(
            f"{name} must have the column {listed(missing)} exactly once. The fit used "
            f"{listed(wanted)}, and {name} has {listed(given)}."
        )
    labels = list(table.columns)
    return table[[labels[given.index(column)] for column in wanted]]


def output_names(y: Any) -> tuple[str, ...] | None:
    """The names of a frame's columns, or that of a series."""
    name = series_name(y)
    return column_names(y) if name is None else (name,)


def outputs_by_name(y: Any, wanted: Sequence[str] | None, name: str) -> Any:
    """As `by_name`, but outputs that share no name with the fit's are taken by place."""
    given = output_names(y)
    if given and wanted and not set(given) & set(wanted):
        warnings.warn(
            f"{name} has {listed(given)}, and the fit's outputs are {listed(wanted)}. They are "
            "paired by place. Rename them if that is right.",
            stacklevel=4,
        )
        return y
    return by_name(y, wanted, name)


def check_row_labels(**tables: Any) -> None:
    """Warns if pandas objects that are paired by place have different row labels."""
    labels = {name: table.index for name, table in tables.items() if hasattr(table, "iloc")}
    for (first, one), (second, other) in itertools.pairwise(labels.items()):
        if len(one) == len(other) and not one.equals(other):
            warnings.warn(
                f"The row labels of {first} and {second} differ, and rows are paired by place. To "
                f"pair them by label, give {second}.loc[{first}.index]. If their order is right, "
                f"give {second}.set_axis({first}.index).",
                stacklevel=4,
            )


def numbers(values: Any, name: str) -> np.ndarray:
    """A float64 copy of ``values``, with one or two dimensions."""
    if hasattr(values, "toarray"):
        raise ValueError(f"{name} is a sparse matrix. Convert it with {name}.toarray().")
    names = column_names(values)
    try:
        array = np.asarray(values.to_numpy() if hasattr(values, "to_numpy") else values)
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length. Give a rectangle.") from None
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} has shape {array.shape}. Give it as (rows,) or (rows, columns).")
    if array.dtype.kind in "cmM":
        raise ValueError(f"{name} has the type {array.dtype}. Convert it to real numbers.")
    floats = array.astype(float) if array.dtype.kind in "biuf" else _parse(array)
    if np.ma.isMaskedArray(values):
        floats[np.ma.getmaskarray(values)] = np.nan
    bad = ~np.isfinite(floats if floats.ndim == 2 else floats[:, None])
    if bad.any():
        where = f"row {listed(np.flatnonzero(bad.any(axis=1)))} (counting from 0)"
        if array.ndim == 2:
            columns = np.flatnonzero(bad.any(axis=0))
            where += f", column {listed(names[j] if names else j for j in columns)}"
        first = array.ravel()[bad.argmax()]
        raise ValueError(
            f"{name} has NaN, infinity or text in {where}; the first is {str(first)!r}. "
            "Drop those rows, or fill them with numbers."
        )
    return floats


def _parse(array: np.ndarray) -> np.ndarray:
    def one(cell: Any) -> float:
        try:
            return math.nan if isinstance(cell, complex) else float(cell)
        except (TypeError, ValueError, OverflowError):
            return math.nan

    return np.array([one(cell) for cell in array.ravel()], float).reshape(array.shape)


def whole(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} is {value!r}. Give a whole number, at least {least}.")
    return int(value)


def one_of(value: Any, name: str, allowed: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} is {value!r}. Give one of {', '.join(map(repr, allowed))}.")
    return value


def require_memory(floats: float, what: str, alternative: str) -> None:
    """Refuses a request for more float64 numbers than this machine can hold."""
    needed, there = 8 * floats / 1e9, _memory() / 1e9
    if needed > there:
        raise ValueError(
            f"{what} needs about {needed:,.1f} GB of memory, and there are {there:,.1f} GB. "
            f"{alternative}"
        )
