"""Inputs that are choices, such as a material or a turbulence model.

A *level* is one of the choices, and is kept as its label. In a matrix of inputs it stands as its
*code*. That is the label's own value if it is a number, and otherwise a count from 0.
"""

import functools
import math
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from jaxdgp._common.checks import as_array, column_names, listed

# The labels of a column's levels in the order of their codes. A column of numbers has none.
Levels = tuple[str, ...]

_CHOICE_TYPES = ("category", "categorical", "enum", "bool")  # as pandas and polars begin them
_TRUTHS = {"false": 0.0, "true": 1.0}
_MISSING = ("", "nan", "none", "<na>", "nat", "--")  # as Python, pandas and NumPy print it
# Each level is a column of the model, and its effect must be learned from its own runs.
MOST_LEVELS = 100


def meaning(cell: Any) -> float | str:
    """What decides whether two cells are one level, so that 4, 4.0 and "4" are."""
    text = str(cell).strip()
    try:
        value = _TRUTHS[text.casefold()] if text.casefold() in _TRUTHS else float(text)
    except ValueError:
        return text
    return value if math.isfinite(value) and "_" not in text else text


@functools.cache
def codes(levels: Levels) -> np.ndarray:
    """Words are counted on from the largest number among the levels."""
    numbers = [each for each in map(meaning, levels) if isinstance(each, float)]
    first_word = math.floor(max(numbers, default=-1)) + 1
    return np.append(numbers, first_word + np.arange(len(levels) - len(numbers)))


def codes_of(levels: Levels, cells: Iterable[Any]) -> np.ndarray:
    """It is NaN for a cell that is no level."""
    code_of = dict(zip(map(meaning, levels), codes(levels), strict=True))
    return np.array([code_of.get(meaning(cell), np.nan) for cell in cells])


def has_words(levels: Levels) -> bool:
    return any(isinstance(meaning(label), str) for label in levels)


def labels(levels: Levels, values: np.ndarray) -> np.ndarray:
    """The label of each code. NaN stays, and so do the values of an input with no levels."""
    if not levels:
        return values
    return np.array([*levels, np.nan], object)[np.searchsorted(codes(levels), values)]


def choice_columns(table: Any) -> set[int]:
    """The places of the columns whose type or text says that they are choices."""
    types = getattr(table, "dtypes", ()) if column_names(table) else [getattr(table, "dtype", "")]
    found = {j for j, each in enumerate(types) if str(each).casefold().startswith(_CHOICE_TYPES)}
    cells = _matrix(table)
    if cells.dtype.kind not in "biuf":
        found |= {j for j, column in enumerate(cells.T) if _is_mostly_words(column)}
    return found


def _is_mostly_words(column: np.ndarray) -> bool:
    """A few words among numbers are more likely mistakes than levels."""
    if any(isinstance(cell, bool | np.bool_) for cell in column):
        return all(isinstance(cell, bool | np.bool_) or is_missing(cell) for cell in column)
    texts = {cell for cell in column if isinstance(cell, str) and not is_missing(cell)}
    words = [t for t in texts if isinstance(meaning(t), str) or t.strip().casefold() in _TRUTHS]
    if not words:
        return False
    return 2 * len(words) >= len({str(cell) for cell in column if not is_missing(cell)})


def levels_of(table: Any, marked: Iterable[int]) -> tuple[Levels, ...]:
    """Those of each column of the training inputs. The ``marked`` ones are choices in any case."""
    choices = choice_columns(table) | set(marked)
    return tuple(
        in_order([cell for cell in column if not is_missing(cell)]) if j in choices else ()
        for j, column in enumerate(_matrix(table).T)
    )


def require_few(levels: Levels, runs: int, name: str) -> None:
    """``runs`` is the number in which it has a level, if it was not declared."""
    if len(levels) > MOST_LEVELS or len(levels) == runs > 2:
        raise ValueError(
            f"Column {name} of x has {len(levels):,} levels in {runs:,} runs, such as "
            f"{levels[0]!r}. A category needs at most {MOST_LEVELS}, and some that repeat. "
            "If it labels the runs, leave it out. If it is a quantity, give it as plain numbers."
        )


def in_order(cells: Any) -> Levels:
    """The levels that these cells have: numbers first, and then words."""
    by_meaning = {meaning(cell): _label(cell) for cell in cells[::-1]}
    ordered = sorted(by_meaning, key=lambda each: (isinstance(each, str), each))
    return tuple(by_meaning[each] for each in ordered)


def is_missing(cell: Any) -> bool:
    """As text, "none" is a choice like any other."""
    if isinstance(cell, str):
        return cell.strip() in ("", "nan")
    return str(cell).casefold() in _MISSING


def _label(cell: Any) -> str:
    text = str(cell).strip()
    return text if isinstance(cell, str) else text.removesuffix(".0")


def with_codes(
    table: Any,
    levels: tuple[Levels, ...],
    titles: tuple[str, ...],
    argument: str,
    spared: Collection[int] = (),
) -> Any:
    """The table with codes for its levels. A plain array of numbers holds codes already.

    In the ``spared`` columns, a blank or an unknown level becomes NaN.
    """
    cells = _matrix(table)
    if not any(levels) or cells.shape[1] != len(levels):
        return table
    import pandas as pd  # Only tables with categories need it.

    is_coded = cells.dtype.kind in "biuf" and not column_names(table)
    coded = cells.astype(float if cells.dtype.kind in "biuf" else object)
    for j in (j for j, own in enumerate(levels) if own):
        keys = codes(levels[j]) if is_coded else map(meaning, levels[j])
        code_of = dict(zip(keys, codes(levels[j]), strict=True))
        places, distinct = pd.factorize(cells[:, j], use_na_sentinel=False)
        unseen = [own for own in distinct if meaning(own) not in code_of]
        if unseen and j not in spared:
            raise ValueError(
                f"{argument} has {listed(map(_label, unseen))} in column {titles[j]!r}, and no run "
                f"of the fit had that level. Give one of {listed(levels[j])}, or fit afresh with "
                "it among that input's bounds."
            )
        coded[:, j] = np.array([code_of.get(meaning(cell), np.nan) for cell in distinct])[places]
    return pd.DataFrame(coded, columns=list(names)) if (names := column_names(table)) else coded


def _matrix(table: Any) -> np.ndarray:
    cells = as_array(table, "x")
    if np.ma.is_masked(table):
        cells = np.where(np.ma.getmaskarray(table), np.nan, cells)
    return cells[:, None] if cells.ndim == 1 else cells
