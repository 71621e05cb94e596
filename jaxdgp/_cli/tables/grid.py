"""Finds the runs among a table's lines: the block of rows that have numbers in the same columns."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdgp._cli.tables import declared, kinds, tecplot
from jaxdgp._cli.tables import header as headers
from jaxdgp._cli.tables.header import Header
from jaxdgp._cli.tables.lines import SAMPLE, Line, is_gap, lines_of, separator_of, split, values
from jaxdgp._common import units
from jaxdgp._common.number_text import is_number


class Grid(NamedTuple):
    """A rectangle of text.

    Attributes:
        lines: The number of each row's line in the file.
        above: The text before the first run.
        commented: The numbers of the lines that look like runs, and are comments.
        warnings: What the user should hear of how it was read.
        zones: How many of Tecplot's were joined.
    """

    cells: np.ndarray
    lines: np.ndarray
    header: Header | None
    separator: str
    above: str = ""
    commented: tuple[int, ...] = ()
    warnings: tuple[str, ...] = ()
    zones: int = 1


def of_frame(frame: pd.DataFrame) -> Grid:
    if not frame.size:
        raise ValueError("it has no rows.")
    names = [str(name) for name in frame.columns]
    stems, own_units = zip(*map(units.apart, names), strict=True)
    cells = np.vectorize(str, otypes=[object])(frame.astype(object).where(frame.notna(), ""))
    header = Header(names, list(own_units), list(stems))
    return Grid(cells, np.arange(1, len(frame) + 1), header, ",")


def of_text(text: str, header_line: int | None, decimal: str | None) -> Grid:
    lines, counts, zones = tecplot.unpacked(lines_of(text))
    settings, more = declared.comsol(lines[:SAMPLE])
    found = _of_lines(lines, header_line, decimal, settings)
    # A separator at the end of each line leaves an empty column, which no count includes.
    width = found.cells.shape[1] - _ends_in_a_separator(found)
    declared.check(counts + more, found.lines, width)
    if zones < 2:
        return found
    warning = (
        f"its {zones} zones are read as one table. If they differ in something that is not among "
        "the variables, such as the time, add it as one."
    )
    return found._replace(warnings=(warning,), zones=zones)


def _ends_in_a_separator(found: Grid) -> bool:
    names = found.header.names if found.header else []
    return not any(found.cells[:, -1]) and not any(names[found.cells.shape[1] - 1 :])


def _of_lines(
    every: list[Line], header_line: int | None, decimal: str | None, settings: frozenset[int]
) -> Grid:
    """``settings`` has the numbers of the lines that are known to be neither names nor runs."""
    filled = [line for line in every if not (line.is_blank or line.number in settings)]
    plain = [line for line in filled if line.comment is None]
    # Runs whose labels all start with # would leave only a header.
    hashed = [line for line in filled if line.text.lstrip(' "').startswith("#") and line.comment]
    if len(hashed) > len(plain) and not _have_numbers(plain):
        plain = sorted(plain + hashed)
    if not plain:
        raise ValueError("it has no rows.")
    separator = separator_of([line.text for line in plain])
    after = [line for line in plain if line.number > (header_line or 0)]
    if separator == "," and _is_one_column(after[:SAMPLE], plain[0], decimal):
        separator = ";"

    pattern = _Pattern([split(line.text, separator) for line in after[:SAMPLE]])
    runs, commented = [], []
    for line in (line for line in filled if line.number > (header_line or 0)):
        cells = split(line.text, separator)
        if line.comment is None or (cells[0].startswith("#") and pattern.is_labeled_by(cells)):
            runs.append((line, cells))
        elif pattern.is_run(split(line.comment, separator)):
            commented.append(line.number)
    runs = runs[_first_run([cells for _, cells in runs[:SAMPLE]], pattern, header_line) :]

    width = _common_width(runs)
    first, last = runs[0][0].number, runs[-1][0].number
    above = [line for line in filled if line.number < first]
    header = headers.find(above, separator, width, header_line, has_settings=not settings)
    if header:
        later = [line for line in filled if line.comment and first < line.number < last]
        headers.refuse_other_names(header, later, separator)
    # An empty row among the runs keeps its place. An empty line is one only with a single column.
    marks_a_row = (separator if width > 1 else "").strip(" ")
    empty = [line for line in every if line.is_blank and first < line.number < last]
    empty = [line for line in empty if width == 1 or (marks_a_row and marks_a_row in line.text)]
    runs = sorted(runs + [(line, [""] * width) for line in empty], key=lambda run: run[0].number)
    return Grid(
        cells=np.array([cells for _, cells in runs], object),
        lines=np.array([line.number for line, _ in runs]),
        header=header,
        separator=separator,
        above="\n".join(line.text for line in above),
        commented=tuple(commented),
    )


class _Pattern:
    """What the runs look like, as the later half of the first rows shows it."""

    def __init__(self, rows: list[list[str]]) -> None:
        later = [row for row in rows[len(rows) // 2 :] if values(row)]
        if not later:
            disguised = next(filter(kinds.is_quantity, rows[-1] if rows else ()), None)
            advice = f" Write cells such as {disguised!r} as plain numbers." if disguised else ""
            raise ValueError(f"it has no rows of numbers.{advice}")
        self.width = Counter(map(len, later[::-1])).most_common(1)[0][0]
        columns = zip(*(row for row in later if len(row) == self.width), strict=True)
        self.numeric = [2 * values(list(each)) > sum(map(bool, each)) for each in columns]
        own = (row for row in rows if self.is_run(row) and not row[0].startswith("#"))
        self.labels = {_shape(row[0]) for row in own}

    def is_run(self, cells: list[str]) -> bool:
        """Whether it has a number, and no words where the runs have numbers."""
        if len(cells) != self.width:
            return False
        own = [cell for cell, numeric in zip(cells, self.numeric, strict=True) if numeric]
        return any(map(is_number, own)) and all(is_number(cell) or is_gap(cell) for cell in own)

    def is_labeled_by(self, cells: list[str]) -> bool:
        """Whether the # that starts a row is part of a label, and does not comment out a run."""
        is_like_the_others = _shape(cells[0].lstrip("# ")) in self.labels
        return not self.numeric[0] and self.is_run(cells) and not is_like_the_others


def _shape(label: str) -> str:
    return re.sub(r"\d+", "0", label)


def _have_numbers(lines: list[Line]) -> bool:
    texts = [line.text for line in lines]
    return bool(texts) and bool(values(split(texts[-1], separator_of(texts))))


def _first_run(rows: list[list[str]], pattern: _Pattern, header_line: int | None) -> int:
    """A row with a mistake in it is a run too, so that it is refused and not passed over."""

    def is_mostly_a_run(row: list[str]) -> bool:
        is_title = len(row) != pattern.width and values(row) < sum(map(bool, row))
        return 2 * values(row) >= max(1, sum(pattern.numeric)) and not is_title

    first = next(k for k, row in enumerate(rows) if pattern.is_run(row) or is_mostly_a_run(row))
    row, later = rows[first], rows[first + 1 :]
    if not later or header_line is not None:
        return first
    is_units = first > 0 and all(units.is_marked(cell) or units.is_known(cell) for cell in row)
    is_units = is_units and not pattern.is_run(row)
    names_a_series = not first and _names_a_series(row, pattern)
    return first + (is_units or names_a_series or _counts_columns(row, later))


def _names_a_series(cells: list[str], pattern: _Pattern) -> bool:
    """Whether a row has names, and then rising numbers, such as the times of a curve's points."""
    words = next((k for k, cell in enumerate(cells) if is_number(cell)), 0)
    if pattern.is_run(cells) or not words or len(cells) - words < 4:
        return False
    times = np.asarray(pd.to_numeric([cell.replace(",", ".") for cell in cells[words:]], "coerce"))
    return bool((np.diff(times) > 0).all())


def _counts_columns(cells: list[str], later: list[list[str]]) -> bool:
    """Whether a row is the 0, 1, 2, ... that pandas writes for columns without names."""
    names = cells[1:] if cells[0] == "" else cells
    if names != [str(k) for k in range(len(names))]:
        return False
    whole = all(re.fullmatch(r"-?\d*", cell) for row in later for cell in row)
    return cells[0] == "" or (len(names) > 1 and not whole)


def _is_one_column(lines: list[Line], top: Line, decimal: str | None) -> bool:
    """Whether what looks like pairs of whole numbers is one column with decimal commas."""
    pair = re.compile(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?")
    rows = [line for line in lines if values(split(line.text, ","))]
    if not (rows and all(pair.fullmatch(line.text.strip()) for line in rows)):
        return False
    if not any("," in line.text for line in rows) or decimal:
        return decimal == "comma"
    if top == rows[0]:
        raise ValueError(
            f"line {top.number} may be two whole numbers or one decimal. Add a header line, or "
            "give --decimal point or --decimal comma."
        )
    above = [line for line in (top, *lines) if line.number < rows[0].number]
    return "," not in above[-1].text


def _common_width(runs: list[tuple[Line, list[str]]]) -> int:
    usual = Counter(len(cells) for _, cells in runs).most_common(1)[0][0]
    for line, cells in runs:
        if len(cells) != usual:
            raise ValueError(
                f"line {line.number} has {len(cells)} cells, and most have {usual}. Mend or "
                "remove it."
            )
    return usual
