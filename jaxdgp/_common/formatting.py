"""Results as people read them: rounded numbers, short tables and paragraphs."""

import math
import textwrap
from collections.abc import Iterable, Sequence

_WIDTH = 88
_RAREST = 10**9
_ROUNDING = 1e-12  # of a mean. A smaller standard deviation is none.

Part = str | Sequence[Sequence[str]]  # a paragraph, or the rows of a table


class Heading(tuple):
    """A first row, which names the columns of its table."""


class Account:
    """A result in sentences and tables, which a terminal and a web page each lay out."""

    def _parts(self) -> list[Part]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return printed(self._parts())


def number(value: float, beside: float = 0, digits: int = 3) -> str:
    """So many digits, or as many more as show a difference of the size ``beside``."""
    if beside > 0 and 0 < abs(value) < math.inf:
        digits = min(max(digits, 2 + math.ceil(math.log10(abs(value) / beside))), 12)
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:.{max(digits, 7)}g}"


def cell(value: float | str, beside: float = 0, digits: int = 3) -> str:
    """An input's level or `number`, or nothing where it does not apply."""
    if isinstance(value, str):
        return value
    return "" if math.isnan(value) else number(value, beside, digits)


def span(low: float, high: float) -> str:
    """A range, with enough digits to tell its ends apart."""
    return " to ".join(number(end, beside=high - low) for end in (low, high))


def estimate(mean: float, std: float, low: float, high: float) -> tuple[str, str]:
    """A prediction and its interval, with the digits that its standard deviation leaves."""
    if std <= _ROUNDING * abs(mean):
        return f"{mean:.7g}", "exact"
    return number(mean, std), f"{number(low, std)} to {number(high, std)}"


def percent(share: float) -> str:
    """A share, with enough digits to tell it from none and from all."""
    return f"{number(100 * share, beside=1000 * (1 - share))}%"


def chance(share: float) -> str:
    """A probability. A small one reads as "1 in 180,000", and only the impossible as 0%."""
    if share == 0 or share >= 0.001:
        return percent(share)
    if share < 1 / _RAREST:
        return f"less than 1 in {_RAREST:,}"
    return f"1 in {float(f'{1 / share:.2g}'):,.0f}"


def with_unit(name: str, unit: str) -> str:
    """A column's name and unit. A table may have given the unit as a part of the name."""
    is_said = any(f"{start}{unit}{end}" in name for start, end in ("[]", "()", "{}"))
    return f"{name} [{unit}]" if unit and not is_said else name


def table(rows: Iterable[Sequence[str]]) -> str:
    """Indented lines, with the cells of each column below one another."""
    cells = [[" ".join(cell.split()) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ("   ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
    return "\n".join(f"  {line}" for line in lines)


def printed(parts: Iterable[Part]) -> str:
    """An empty paragraph is a blank line between the others."""
    lines = (paragraph(each) if isinstance(each, str) else table(each) for each in parts)
    return "\n".join(lines).strip("\n")


def paragraph(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_long_words=False, break_on_hyphens=False)
