"""Turns what users hand in into checked arrays and numbers, or says what is wrong with it."""

import itertools
import math
import os
import re
import sys
import traceback
import warnings
from collections.abc import Iterable
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

_LISTED = 5  # rows or columns that an error names
_GAP = re.compile(
    r"|[-+]?(nan(\(\w*\))?|na|n/a|inf|infinity|null|1\.#\w+)|#n/a|#\w+(/0)?[!?]|err:\d+|\*{3,}",
    re.IGNORECASE,
)
_Word = TypeVar("_Word", bound=str)


class Frame(Protocol):
    """What we read of a pandas or polars frame."""

    @property
    def columns(self) -> Any: ...

    def to_numpy(self) -> np.ndarray: ...


# Rows of numbers: an array, nested lists, or a pandas or polars frame or series.
TableLike = ArrayLike | Frame


def listed(items: Iterable[object]) -> str:
    """The first few items, for a message."""
    every = [repr(item) if isinstance(item, str) else str(item) for item in items]
    more = f" and {len(every) - _LISTED} more" if len(every) > _LISTED else ""
    return ", ".join(every[:_LISTED]) + more


def caller_level() -> int:
    """The ``stacklevel`` at which a warning points to the user's own line."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe(1)))
    return 1 + sum(1 for _ in itertools.takewhile(lambda file: file.startswith(package), files))


def warn(message: str) -> None:
    """The warning points to the user's own line."""
    warnings.warn(message, stacklevel=caller_level())


def column_names(table: object) -> tuple[str, ...] | None:
    """The labels of a frame's columns, or None for anything but a frame."""
    labels = getattr(table, "columns", None)
    return None if labels is None else tuple(str(label) for label in labels)


def unmasked(values: Any) -> Any:
    """A masked array with NaN for what is masked, whatever lies beneath. Anything else as it is."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    return values


def is_gap(cell: str) -> bool:
    """Whether text stands for a missing number, as programs and spreadsheets write one."""
    return bool(_GAP.fullmatch(cell.strip()))


def numbers(
    values: TableLike,
    argument: str,
    *,
    gaps: bool | np.ndarray = False,
    advice: str = "Drop those rows, or fill them with numbers.",
) -> np.ndarray:
    """A float64 copy of ``values``, with one or two dimensions.

    All are finite. With ``gaps``, or where that mask is true, those that are missing or infinite
    are NaN. Text is refused.
    """
    array = as_array(values, argument)
    floats = as_floats(array)
    if isinstance(values, np.ma.MaskedArray):
        floats[np.ma.getmaskarray(values)] = np.nan
    bad = ~np.isfinite(floats)
    if (spared := bad & gaps).any():
        floats[spared] = np.nan
        bad[spared] = [isinstance(cell, str) and not is_gap(cell) for cell in array[spared]]
    bad = bad if bad.ndim == 2 else bad[:, None]
    if not bad.any():
        return floats
    where = f"row {listed(np.flatnonzero(bad.any(axis=1)))} (counting from 0)"
    if array.ndim == 2:
        names = column_names(values)
        columns = np.flatnonzero(bad.any(axis=0))
        where += f", column {listed(names[j] if names else j for j in columns)}"
    first = array.ravel()[bad.argmax()]
    raise ValueError(
        f"{argument} has NaN, infinity or text in {where}; the first is {str(first)!r}. " + advice
    )


def as_array(values: Any, argument: str) -> np.ndarray:
    """The cells as they are, with one or two dimensions."""
    if hasattr(values, "toarray"):
        raise ValueError(f"{argument} is a sparse matrix. Convert it with {argument}.toarray().")
    try:
        array = np.asarray(values.to_numpy() if hasattr(values, "to_numpy") else values)
    except ValueError:
        raise ValueError(f"The rows of {argument} differ in length. Give a rectangle.") from None
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{argument} has shape {array.shape}. Give it as (rows,) or (rows, columns)."
        )
    if array.dtype.kind in "cmM":
        raise ValueError(f"{argument} has the type {array.dtype}. Convert it to real numbers.")
    return array


def as_floats(array: np.ndarray) -> np.ndarray:
    """A copy of cells of any type, with NaN for those that are not numbers."""
    if array.dtype.kind in "biuf":
        return array.astype(float)

    def one(cell: Any) -> float:
        try:
            return math.nan if isinstance(cell, complex) else float(cell)
        except (TypeError, ValueError, OverflowError):
            return math.nan

    return np.array([one(cell) for cell in array.ravel()], float).reshape(array.shape)


def whole(value: object, argument: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{argument} is {value!r}. Give a whole number, at least {least}.")
    return int(value)


def finite(value: object, argument: str) -> float:
    number = np.asarray(value)
    if number.shape or number.dtype.kind not in "iuf" or not np.isfinite(number):
        raise ValueError(f"{argument} is {value!r}. Give one finite number.")
    return float(number)


def not_negative(value: object, argument: str, or_words: Iterable[str] = ()) -> float:
    """``value`` as one finite number. The message also offers ``or_words``."""
    number = np.asarray(value)
    if number.shape or number.dtype.kind not in "iuf" or not 0 <= number < math.inf:
        choices = "".join(f"{word!r}, or " for word in or_words)
        raise ValueError(f"{argument} is {value!r}. Give {choices}one number that is not negative.")
    return float(number)


def one_of(value: object, argument: str, allowed: Iterable[_Word]) -> _Word:
    for word in allowed:
        if isinstance(value, str) and value == word:
            return word
    raise ValueError(f"{argument} is {value!r}. Give one of {', '.join(map(repr, allowed))}.")
