"""A table's columns by name."""

import fnmatch
import functools
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxdgp._cli.tables import cells, kinds, opening
from jaxdgp._cli.tables.grid import Grid
from jaxdgp._cli.tables.header import Header
from jaxdgp._cli.tables.lines import BLANKS, is_gap
from jaxdgp._cli.tables.opening import Reading, folded
from jaxdgp._cli.tables.workbook import UNCALCULATED
from jaxdgp._common import units
from jaxdgp._common.checks import listed, warn
from jaxdgp._common.csv_text import as_meant
from jaxdgp._common.number_text import is_number
from jaxdgp._data import totals

_NAMELESS = re.compile(r"|unnamed: 0(\.\d+)?", re.IGNORECASE)
_LABEL_COLUMNS = 3


class Column(NamedTuple):
    """``place`` is its number from 1, ``alias`` another name, and ``unit`` may be empty too."""

    cells: np.ndarray
    place: int
    unit: str
    alias: str
    decimal: str | None
    separator: str


class Table:
    """Columns of text by name. Without a header the names are the numbers from 1 on.

    Attributes:
        lines: The number of each row's line in the file.
        index: The cells of a saved index with no name, which is not one of the columns.
        second: The names of the columns that came from a second file.
    """

    def __init__(self, path: str, reading: Reading = Reading()) -> None:  # noqa: B008  A tuple.
        self.path = "standard input" if path == "-" else path
        try:
            found = opening.grid_of(path, reading)
        except ValueError as error:
            raise ValueError(f"{self.path}: {error}") from None
        for warning in found.warnings:
            warn(f"{self.path}: {warning}")
        self.lines, self.above, self.commented = found.lines, found.above, found.commented
        self.zones = found.zones
        self.named = found.header is not None
        self.second: list[str] = []

        width = found.cells.shape[1]
        filled = (found.cells != "").any(axis=0)
        header = found.header or Header(*[[""] * width] * 3)
        if len(header.names) < width:
            if filled[-1]:
                self._require_row_names(found)
            header = Header(*(["", *each] if filled[-1] else [*each, ""] for each in header))
        kept = [k for k, name in enumerate(header.names) if name or filled[k]]
        self.index: np.ndarray | None = None
        while self.named and len(kept) > 1 and _NAMELESS.fullmatch(header.names[kept[0]]):
            kept, self.index = kept[1:], found.cells[:, kept[0]]
        names = [as_meant(header.names[k]) or str(place) for place, k in enumerate(kept, 1)]
        self._require_distinct(names)
        self.columns = {
            name: Column(
                cells=found.cells[:, k],
                place=place,
                unit=header.units[k],
                alias=header.aliases[k],
                decimal=reading.decimal,
                separator=found.separator,
            )
            for place, (name, k) in enumerate(zip(names, kept, strict=True), 1)
        }
        self._index_names()

    @classmethod
    def filled(cls, path: str | Path, reading: Reading = Reading()) -> "Table":  # noqa: B008
        """The table without its empty rows."""
        table = cls(str(path), reading)
        table.keep_rows(table.filled_rows)
        return table

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    def _require_row_names(self, found: Grid) -> None:
        """A header may lack the first name only if that column could be R's names for the rows."""
        rows, width = found.cells[found.cells[:, 0] != ""], found.cells.shape[1]
        names = rows[:, 0]
        are_decimals = all(re.fullmatch(r"[-+]?\d*[.,]\d+\S*", name) for name in names)
        are_thousands = found.separator == BLANKS and not kinds.counts_up(names)
        are_thousands = are_thousands and all(is_number(" ".join(row[:2])) for row in rows)
        if len(set(names)) < len(names) or (len(names) > 0 and (are_decimals or are_thousands)):
            raise ValueError(
                f"{self.path}: the header has {width - 1} names, and line {self.lines[0]} has "
                f"{width} cells. Name each column, or put quotes around cells that have a blank "
                "or a comma in them."
            )

    def _require_distinct(self, names: list[str]) -> None:
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(
                f"{self.path}: two columns are named {listed(twice)}. Rename one, or give the "
                "header's line with --header."
            )

    def _index_names(self) -> None:
        """The ways to call a column, from the surest on: its name, its alias, a lone symbol."""
        self._called: list[dict[str, list[str]]] = [defaultdict(list) for _ in range(3)]
        for name, column in self.columns.items():
            for called, text in zip(self._called, (name, column.alias, column.unit), strict=True):
                if text:
                    called[folded(text)].append(name)

    def remove(self, name: str) -> None:
        del self.columns[name]
        self._index_names()

    def keep_rows(self, rows: np.ndarray) -> None:
        self.lines = self.lines[rows]
        self.index = None if self.index is None else self.index[rows]
        self.columns = {
            name: column._replace(cells=column.cells[rows]) for name, column in self.columns.items()
        }

    @property
    def filled_rows(self) -> np.ndarray:
        return np.any([column.cells != "" for column in self.columns.values()], axis=0)

    def leave_out_totals(self) -> None:
        """For a table of runs or measurements. Empty rows stay, since two files go row for row."""
        filled = np.flatnonzero(self.filled_rows)
        columns = [column.cells[filled] for column in self.columns.values()]
        labels = columns[:_LABEL_COLUMNS] + ([] if self.index is None else [self.index[filled]])
        decimal = self.columns[self.names[0]].decimal
        numbers = [functools.partial(cells.parse, own, decimal) for own in columns]
        is_total = totals.find(len(filled), numbers, labels)
        if doubt := totals.doubtful(is_total, labels):
            raise ValueError(
                f"{self.path}: line {self.lines[filled[doubt[0]]]} is labeled {doubt[1]!r}, and "
                "its numbers are not that of the other lines. Remove it, or label it otherwise if "
                "it is a run."
            )
        if is_total.any():
            lines = self.lines[filled[is_total]]
            self.keep_rows(~np.isin(self.lines, lines))
            said = f"line {listed(lines)} sums up the others, and is left out."
            warn(f"{self.path}: {said}")

    def join(self, other: "Table") -> None:
        """Takes the columns of a second file, whose rows are the same runs in the same order."""
        if len(self.lines) != len(other.lines):
            for each in (self, other):
                each.keep_rows(each.filled_rows)
        if len(self.lines) != len(other.lines):
            raise ValueError(
                f"{self.path} has {len(self.lines):,} runs and {other.path} has "
                f"{len(other.lines):,}. Give both a row for each run, with NaN for a failed one."
            )
        if self.index is not None and other.index is not None:
            self._require_same("an index", self.index, other.index, other)
        for name, column in other.columns.items():
            if other.named and self.named and name in self.columns:
                self._require_same(repr(name), self.columns[name].cells, column.cells, other)
                continue
            place = len(self.columns) + 1
            self.second.append(name if other.named else str(place))
            self.columns[self.second[-1]] = column._replace(place=place)
        self.path, self.lines = f"{self.path} with {other.path}", other.lines
        self._index_names()

    def _require_same(
        self, what: str, mine: np.ndarray, theirs: np.ndarray, other: "Table"
    ) -> None:
        differ = (mine != theirs) & (cells.parse(mine, None) != cells.parse(theirs, None))
        if differ.any():
            raise ValueError(
                f"{self.path} and {other.path} both have {what}, and it differs in line "
                f"{listed(other.lines[differ])}. Put their runs in one order, or rename a column."
            )

    # Finding columns.

    def _alike(self, wanted: str) -> list[str]:
        if wanted in self.columns:
            return [wanted]
        by_name, by_alias, _ = self._called
        stem = folded(units.apart(wanted)[0])
        for called, text in ((by_name, folded(wanted)), (by_alias, folded(wanted))):
            if text in called:
                return called[text]
        return by_name.get(stem) or by_alias.get(stem) or []

    def has(self, wanted: str) -> bool:
        """Whether a column has this name, in any letter case, and with or without its unit."""
        return bool(self._alike(wanted))

    def find(self, wanted: str, by_number: bool = True) -> str:
        """The column with this name, or else with this number."""
        alike = self._alike(wanted)
        if by_number and not alike and wanted.isdigit() and 1 <= int(wanted) <= len(self.columns):
            name = self.names[int(wanted) - 1]
            if self.is_counter(name):
                raise ValueError(
                    f"Column {wanted} of {self.path} is {name!r}, which numbers the runs. Count it "
                    "among the columns, or give their names."
                )
            return name
        if by_number and not alike:  # A row of symbols under the names passes for units.
            alike = self._called[2].get(folded(wanted), [])
        if len(alike) == 1:
            return alike[0]
        problem = "several columns like" if alike else "no column"
        raise ValueError(f"{self.path} has {problem} {wanted!r}. It has {listed(self.names)}.")

    def find_all(self, wanted: Sequence[str] | None) -> list[str]:
        """As `find`, but a * in a name stands for any text."""
        found = []
        for each in wanted or ():
            pattern = folded(each).replace("[", "[[]")
            like = [] if "*" not in each or self.has(each) else self.names
            like = [name for name in like if fnmatch.fnmatchcase(folded(name), pattern)]
            found += like or [self.find(each)]
        return found

    # What they hold.

    def is_counter(self, name: str) -> bool:
        """Whether it is named like the number of a run, and counts like one."""
        has_others = self.named and len(self.columns) > 1
        return has_others and kinds.is_counter(name, self.columns[name].cells)

    def counts_rows(self) -> bool:
        """Whether the first column runs 0, 1, 2, ... or 1, 2, 3, ..."""
        first = self.columns[self.names[0]].cells.tolist()
        counts = ([str(k + start) for k in range(len(first))] for start in (0, 1))
        return len(first) > 2 and first in counts

    def holds_numbers(self, name: str) -> bool:
        return kinds.are_numbers(self.columns[name].cells)

    def gaps(self, names: Sequence[str]) -> np.ndarray:
        """Whether each cell of these columns is empty, or says that its number is missing."""
        found = np.zeros((len(self.lines), len(names)), bool)
        for k, name in enumerate(names):
            column = self.columns[name]
            doubtful = np.flatnonzero(np.isnan(cells.parse(column.cells, column.decimal)))
            found[doubtful, k] = [is_gap(cell) for cell in column.cells[doubtful]]
        return found

    def words(self, name: str, spared: np.ndarray | bool = False) -> np.ndarray:
        """A column of levels. Only the ``spared`` rows may have none."""
        column = self.columns[name].cells
        if spared is not True:
            self._require_calculated(name)
        empty = (column == "") & np.logical_not(spared)
        if empty.any():
            raise ValueError(
                f"{self.path}, column {name!r}, line {listed(self.lines[empty])}: the cell is "
                "empty. Mend or remove those lines, or fit on other --inputs."
            )
        return np.array([as_meant(cell) for cell in column], object)

    def numbers(self, names: Sequence[str], spared: np.ndarray | bool = False) -> np.ndarray:
        """A matrix of these columns. In the ``spared`` rows, a missing number is NaN."""
        columns = [self.columns[name] for name in names]
        self._require_one_reading([column for column in columns if column.decimal is None])
        found = np.empty((len(self.lines), len(names)))
        for k, (name, column) in enumerate(zip(names, columns, strict=True)):
            self._require_calculated(name)
            found[:, k] = cells.parse(column.cells, column.decimal)
            if (bad := np.isnan(found[:, k])).any():
                self._refuse(name, bad & ~(spared & self.gaps([name])[:, 0]), spared is True)
        return found

    def _require_one_reading(self, undecided: list[Column]) -> None:
        for separator in {column.separator for column in undecided}:
            own = (column.cells for column in undecided if column.separator == separator)
            if doubt := cells.ambiguous(own, separator):
                raise ValueError(
                    f"{self.path}, line {self.lines[doubt[0]]}: {doubt[1]!r} is ambiguous, as a "
                    "mark may separate thousands. Give --decimal point or --decimal comma."
                )

    def _require_calculated(self, name: str) -> None:
        if (bad := self.columns[name].cells == UNCALCULATED).any():
            raise ValueError(
                f"{self.path}, column {name!r}, line {listed(self.lines[bad])}: the formula was "
                "never calculated. Open the workbook in a spreadsheet, recalculate it and save it."
            )

    def _refuse(self, name: str, bad: np.ndarray, is_result: bool) -> None:
        column = self.columns[name].cells
        if not any(column):
            more = ", with NaN for a run that failed" * is_result
            raise ValueError(f"{self.path}: the column {name!r} is empty. Fill it in{more}.")
        if not bad.any():
            return
        cell = column[bad][0]
        if kinds.is_quantity(cell):
            advice = "Write one real number in each cell, and any unit in the header."
        elif is_result:
            advice = "Mend the cell, or leave it empty if the run failed."
        else:
            advice = "Mend or remove those lines."
        if is_result:
            other = "Or name another --target."
        else:
            other = "Or fit on other --inputs, or mark a column of levels with --categorical."
        raise ValueError(
            f"{self.path}, column {name!r}, line {listed(self.lines[bad])}: "
            f"{cell[:60]!r} is not a finite number. {advice} {other}"
        )
