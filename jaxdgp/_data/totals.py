"""Finds the rows of a table that sum up its runs, as a spreadsheet's totals and means do.

Such a row is known by its numbers, in any language, or else by an English label.
"""

import functools
import re
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from jaxdgp._common.rounding import last_place

_MOST_ROWS = 10  # at either end of a table
_LEAST_RUNS = 3
_LEAST_UNNAMED = 5  # runs. Among fewer, small whole numbers add up by chance.
_COARSEST = 0.02  # of a column's standard deviation. Rounding beyond it would match by chance.

_TOTAL = re.compile(r"(?:(.+) )?(?:sub-?)?totals?:?|sum:?")
_AVERAGE = re.compile(r"(?:mean|average|avg|median|std\.?(?: ?dev)?|stdev|count):?")
_EXTREME = re.compile(r"(?:min|max)(?:imum)?:?")  # They are also names for the runs at corners.
_USUAL = (np.sum, np.mean)
_OTHERS = (np.min, np.max, np.median, np.std, functools.partial(np.std, ddof=1), len)

Column = Callable[[], np.ndarray]


def find(count: int, columns: Sequence[Column], labels: Sequence[np.ndarray]) -> np.ndarray:
    """Whether each of ``count`` rows is one.

    Args:
        columns: Each gives a column's numbers, with NaN for other cells. Few are usually asked.
        labels: The columns of text in which a row may be named.
    """
    found = np.zeros(count, bool)
    if count <= _LEAST_RUNS:
        return found
    columns = [functools.cache(column) for column in columns]
    for own in labels:
        found[_named_totals(own)] = True
    for is_last in (True, False):
        rows = np.flatnonzero(~found)[:: -1 if is_last else 1]
        for size in range(min(_MOST_ROWS, len(rows) - _LEAST_RUNS), 0, -1):
            block, runs = rows[:size], rows[size:]
            if all(_sums_up(row, runs, columns, labels, is_last) for row in block[::-1]):
                found[block] = True
                break
    return found


def doubtful(found: np.ndarray, labels: Sequence[np.ndarray]) -> tuple[int, str] | None:
    """A last row that is labeled as an average, though its numbers are none, and its label."""
    for own in labels:
        for row in np.flatnonzero(~found)[_LEAST_RUNS:][-_MOST_ROWS:].tolist():
            if _AVERAGE.fullmatch((label := str(own[row])).casefold()) and _names_rows(own):
                return row, label
    return None


def _names_rows(labels: np.ndarray) -> bool:
    """Whether a column is no category, in which "total" or "mean" would be a level."""
    filled = [label for label in labels if label]
    return 2 * len(set(filled)) > len(filled)


def _named_totals(labels: np.ndarray) -> list[int]:
    """Totals anywhere, and those of groups, such as "steel Total"."""
    if not re.search("total|sum", "".join(labels), re.IGNORECASE):
        return []
    folded = [label.casefold() for label in labels]
    counts, names_rows = Counter(folded), _names_rows(labels)

    def is_total(label: str) -> bool:
        if not (match := _TOTAL.fullmatch(label)):
            return False
        if match[1]:
            return counts[label] == 1 and (match[1] == "grand" or match[1] in counts)
        return label.startswith("sub") or (names_rows and counts[label] == 1)

    return [row for row, label in enumerate(folded) if is_total(label)]


def _sums_up(
    row: int,
    runs: np.ndarray,
    columns: Sequence[Column],
    labels: Sequence[np.ndarray],
    is_last: bool,
) -> bool:
    """Whether each number in the row is a statistic of its column, and not merely by chance."""
    words = [own[row].casefold() for own in labels]
    is_named = any(_AVERAGE.fullmatch(word) or _EXTREME.fullmatch(word) for word in words)
    statistics = _USUAL + _OTHERS if is_named else _USUAL
    matched, has_blanks, is_beyond, is_off_center = 0, False, False, False
    for column in columns:
        value, others = column()[row], column()[runs]
        if len(others := others[~np.isnan(others)]) < _LEAST_RUNS:
            continue
        if np.isnan(value):
            has_blanks = True
            continue
        # The runs may have been saved with fewer digits than were summed.
        place = np.median(last_place(others[:100]))
        slack = min(last_place(value), 1) / 2 + place * (place < 1) * np.sqrt(len(others))
        slack = min(slack, _COARSEST * others.std()) + 1e-9 * abs(value)
        if not any(abs(value - statistic(others)) <= slack for statistic in statistics):
            return False
        low, high = others.min(), others.max()
        if low < high:
            matched += 1
            is_beyond |= not low <= value <= high
            is_off_center |= abs(value - (low + high) / 2) > slack
    if is_named:
        return matched > 0
    if len(runs) < _LEAST_UNNAMED or matched + (has_blanks and is_beyond) < 2:
        return False
    # The center of a symmetric design is at the mean of the others, and is a run.
    return is_beyond or (is_last and is_off_center)
