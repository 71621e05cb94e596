"""Outputs that say pass or fail, or give one of a few labels.

The first is a column of ones and zeros. The second becomes one such column for each label, which
is called ``name=label``. What is predicted of them is the chance of a one.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdgp._common.checks import as_array, is_gap, listed
from jaxdgp._data import categories, frames
from jaxdgp._data.categories import Levels
from jaxdgp._data.columns import Kind

MOST_LABELS = 10
_PASSES = {"true", "yes", "pass", "passed"}
_FAILS = {"false", "no", "fail", "failed"}


def as_numbers(y: Any, known: Mapping[str, Levels] | None = None) -> tuple[Any, dict[int, Kind]]:
    """``y`` with numbers for its truths and labels, and the kind of each column that this made.

    Args:
        known: The labels of an earlier fit's outputs, if ``y`` goes on from one.
    """
    cells, names = as_array(y, "y"), frames.output_names(y)
    if cells.dtype.kind in "iuf" or not cells.size:
        return y, {}
    made, kinds = [], {}
    for j, column in enumerate(cells.reshape(len(cells), -1).T):
        name = names[j] if names else "y" if cells.ndim == 1 else f"output {j}"
        words = np.array([str(cell).strip() for cell in column])
        is_given = ~np.array([categories.is_missing(own) or is_gap(str(own)) for own in column])
        # As text, "None" is a gap among truths, and among labels says that nothing happened.
        if are_truths(set(words[is_given].tolist()) - {"None"}):
            is_given &= words != "None"
        seen, levels = set(words[is_given].tolist()), (known or {}).get(name)
        if not levels and are_truths(seen):
            kinds[len(made)] = "chance"
            made.append(
                (name, np.where(is_given, np.isin(np.char.lower(words), [*_PASSES]), np.nan))
            )
        elif levels or (known is None and _are_labels(seen, is_given.sum())):
            for label in _checked(name, levels or tuple(sorted(seen)), seen):
                kinds[len(made)] = "label"
                made.append((f"{name}={label}", np.where(is_given, words == label, np.nan)))
        else:
            made.append((name, column))
    if not kinds:
        return y, {}
    import pandas as pd

    index = y.index if isinstance(y, pd.Series | pd.DataFrame) else None
    found = pd.concat([pd.Series(own, index, name=name) for name, own in made], axis=1)
    found = found.iloc[:, 0] if cells.ndim == 1 == len(made) else found
    return found if names or "label" in kinds.values() else found.to_numpy(), kinds


def are_truths(words: set[str]) -> bool:
    return bool(words) and {own.casefold() for own in words} <= _PASSES | _FAILS


def _are_labels(words: set[str], runs: int) -> bool:
    """Words among numbers are mistakes, and words that seldom repeat are remarks."""
    are_words = all(not word.lstrip("+-.")[:1].isdigit() for word in words)
    return are_words and 1 < len(words) <= min(MOST_LABELS, runs / 2)


def _checked(name: str, levels: Levels, seen: set[str]) -> Levels:
    if "=" in name:
        raise ValueError(f"The name of the labels {name!r} has an equals sign. Rename that column.")
    if new := seen - set(levels):
        raise ValueError(
            f"{name} is {listed(sorted(new))} in the new runs, and the fit has only the labels "
            f"{listed(levels)}. Fit all the runs afresh."
        )
    return levels
