"""What a column of text is meant as: numbers, words, or a count of the runs.

A number in disguise, such as 45.3% or [0.71], is not read, since its meaning would be a guess. It
is recognized here so that its column is refused, and does not pass for labels.
"""

import re
from collections import Counter

import numpy as np

from jaxdgp._cli.tables.lines import is_gap
from jaxdgp._common import units
from jaxdgp._common.number_text import is_number

_SAMPLE = 2000
_LONGEST = 80  # characters, beyond which a cell is prose
_FEW_LEVELS = 3
_RUNS_A_LEVEL = 3

_SIGNS = r"%‰°$€£¥₹₽"
# Brackets and signs, a constructor such as np.float64(, or a currency.
_BEFORE = r"(?:[^\w#]|[A-Za-z][\w.]*\(|[A-Z]{1,2}\$|USD|EUR|GBP|CHF|JPY|CNY)*"
_DIGITS = r"(?:\d[\d.,' ]*\d|\d)(?:[eE][-+]?\d+)?"
_DECIMAL = r"(?:\d[\d,' ]*)?[.,]\d+"
_QUANTITY = re.compile(
    rf"{_BEFORE}(?:{_DIGITS}(?:\W*|\s*[{_SIGNS}]\S*|\s+[^\W\d]\S*|\s*(?:±|\+/?-|[x×*]\s*10\^).*)"
    rf"|{_DIGITS}\s*[-+]\s*{_DIGITS}\s*(?:[ij]|im)\W*"
    r"|\d{1,3}(?:_\d{3})+"
    rf"|{_DECIMAL}(?![\d_]|[.-]\w)\S*(?:\s+\S+)?)"
)
_WITH_A_SUFFIX = re.compile(r"[-+]?\d+([^\W\d]\S*)")
# Other letters after a whole number are more often part of a name, as in 316L or 2nd.
_NAME_SUFFIX = re.compile(r"[^msgKNVWJh]|nd")
# It starts with a number and is no file's name, or it has a decimal that is no part of a word.
_NUMBER_AND_TEXT = re.compile(
    r"[^\w#]*\d(?!.*(?:_|\.[a-z])).*|.*(?<![\w./\\])\d+[.,]\d+(?![\d.]).*"
)
_CLOCK = re.compile(r"(\d+-)?\d+(:\d\d)+([.,]\d+)?( ?[AP]M)?")
_DATE_OR_HASH = re.compile(
    r"(\d+\.\d+\.\d{4}|\d+[-/]\w+[-/]\d+|\d\d? \w+\.? \d{4}|\d{8}T\d+)(?!\d).*|\d{4}-\d\d"
    r"|(?=.*[a-cf])[\da-f][\da-f-]{6,}"
)

_SERIAL = "run|eval|evaluation|sim|simulation|row|job"
_RUN = _SERIAL + "|case|sample|trial|design|point|design point|dp|experiment|test"
_NUMBER = r"id|idx|index|no\.?|nr\.?|num|number|#"
_SERIAL_NAME = re.compile(rf"({_SERIAL})[ _.-]?({_NUMBER})?|#", re.IGNORECASE)
_COUNTER_NAME = re.compile(
    rf"({_RUN})[ _.-]?({_NUMBER})?|{_NUMBER}|name|update order|\.\.\.1|level_0", re.IGNORECASE
)


def is_quantity(cell: str) -> bool:
    """Whether it is a number, perhaps with a unit, a currency, brackets or an imaginary part."""
    if len(cell) > _LONGEST:
        return is_number(cell)
    if _DATE_OR_HASH.fullmatch(cell):
        return False
    if is_number(cell) or _QUANTITY.fullmatch(cell):
        return True
    suffix = _WITH_A_SUFFIX.fullmatch(cell)
    return bool(suffix and units.is_known(suffix[1]) and not _NAME_SUFFIX.fullmatch(suffix[1]))


def _resembles_a_number(cell: str) -> bool:
    """Such as 3/4, 70X or T=1.5. Names look like that too, so one cell proves nothing."""
    start = cell[:_LONGEST]
    return bool(_NUMBER_AND_TEXT.fullmatch(start)) and not _DATE_OR_HASH.fullmatch(start)


def are_numbers(column: np.ndarray) -> bool:
    """Whether a column is meant as numbers, though its cells may be mistakes or in disguise."""
    cells = [cell for cell in column[:: 1 + len(column) // _SAMPLE] if not is_gap(cell)]
    # Levels such as 10mm and 20mm, each in several runs, serve as a category with no guess.
    if cells and not any(map(is_number, cells)) and _RUNS_A_LEVEL * len(set(cells)) <= len(cells):
        return False
    if 2 * sum(map(is_quantity, cells)) >= len(cells):
        return True
    alike = (cell for cell in cells if _resembles_a_number(cell) and not _CLOCK.fullmatch(cell))
    shapes = Counter(re.sub(rf"-?{_DIGITS}", "0", cell) for cell in alike)
    # Words with several numbers among them, as in "mach=0.8 alpha=2", make a label.
    sizes = (size for shape, size in shapes.items() if shape.count("0") == 1 or shape[0] == "0")
    has_one_shape = max(sizes, default=0) > 0.75 * len(cells)
    return has_one_shape and len(set(cells)) > max(_FEW_LEVELS, len(cells) / 2)


def is_plain_text(column: np.ndarray) -> bool:
    """Whether nothing in a column suggests that it holds results."""
    distinct = [cell for cell in set(column) if not is_gap(cell)]
    if not distinct or any(map(is_quantity, distinct)):
        return False
    alike = sum(map(_resembles_a_number, distinct))
    return alike <= max(_FEW_LEVELS, len(distinct) / 2)


def _whole_numbers(column: np.ndarray) -> np.ndarray:
    """Those of the cells that are filled. There are none if any cell holds something else."""
    cells = [cell.removesuffix(".0") for cell in column if cell]
    return np.array(cells if all(map(str.isdecimal, cells)) else [], float)


def counts_up(column: np.ndarray) -> bool:
    """Whether it starts at 0 or 1 and mostly rises by one, though it may skip or start again."""
    numbers = _whole_numbers(column)
    return len(numbers) > 2 and numbers[0] <= 1 and bool(np.mean(np.diff(numbers) == 1) >= 0.75)


def is_in_sequence(column: np.ndarray) -> bool:
    """Whether its whole numbers mostly rise, or leave few gaps, as no measurement's would."""
    numbers = _whole_numbers(column)
    if len(numbers) < 2:
        return True
    return bool(np.mean(np.diff(numbers) > 0) >= 0.75 or np.ptp(numbers) < 1.25 * len(numbers))


def _is_named_as_a_counter(name: str, column: np.ndarray) -> bool:
    """Whether it has whole numbers under a name such as run or id."""
    return bool(_COUNTER_NAME.fullmatch(units.apart(name)[0])) and len(_whole_numbers(column)) > 0


def may_be_a_counter(name: str, column: np.ndarray) -> bool:
    """Whether it is named like a counter, and has whole numbers or labels such as DP 1, DP 2."""
    numbers = np.array([re.sub(r"^\D+", "", cell) for cell in column], object)
    has_labels = _is_named_as_a_counter(name, numbers) and counts_up(numbers)
    return has_labels or _is_named_as_a_counter(name, column)


def is_counter(name: str, column: np.ndarray) -> bool:
    """Whether it numbers the runs of one study, or of several that were joined."""
    if not _is_named_as_a_counter(name, column):
        return False
    numbers = _whole_numbers(column)
    if len(set(numbers)) == len(numbers):
        return True
    rises = np.diff(numbers) > 0
    if _SERIAL_NAME.fullmatch(units.apart(name)[0]):
        return bool(rises.mean() > 0.5)
    # A design or a case that goes through the same numbers each time may be a factor of a sweep.
    studies = {tuple(study) for study in np.split(numbers, np.flatnonzero(~rises) + 1)}
    return counts_up(column) and len(studies) > 1
