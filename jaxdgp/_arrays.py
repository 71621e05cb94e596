"""Turns what users hand in into matrices of finite floats, or says what is wrong with it."""

import math
from collections.abc import Iterable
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
