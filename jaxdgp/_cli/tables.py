"""Tables as people save them, and as spreadsheets can safely open them."""

import re
import sys
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxdgp._arrays import listed
from jaxdgp._cli.cells import decode, grid

_NAMELESS = re.compile(r"|unnamed: 0(\.\d+)?", re.IGNORECASE)
_COUNTERS = ("index", "idx", "id", "row", "run", "no", "#", "...1", "level_0")
_ACTIVE = r"""'*[\s"]*(?:[-=+@#%!]|//|[\d.]+$)"""  # how a formula, a comment or a number starts
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:,\d{3})+"  # 1,234 is either of two numbers.


class Table:
    """Columns of text by name. Without a header the names are the numbers from 1 on."""

    def __init__(self, path: str) -> None:
        self.path = "standard input" if path == "-" else path
        contents = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
        try:
            cells, header, self.separator = grid(decode(contents))
        except ValueError as error:
            raise ValueError(f"{self.path}: {error}") from None
        self.named, filled = header is not None, (cells != "").any(axis=0).to_numpy()
        names = header or [""] * cells.shape[1]
        if len(names) < cells.shape[1]:
            names = ["", *names] if filled[-1] else [*names, ""]
        kept = [k for k, name in enumerate(names) if name or filled[k]]
        while self.named and len(kept) > 1 and self._is_index(names[kept[0]], cells[kept[0]]):
            kept = kept[1:]
        self.names = [_as_meant(names[k]) or str(place) for place, k in enumerate(kept, 1)]
        if twice := {name for name in self.names if self.names.count(name) > 1}:
            raise ValueError(f"{self.path}: two columns are named {listed(twice)}. Rename one.")
        self.cells: Any = cells[kept].set_axis(self.names, axis=1)

    @staticmethod
    def _is_index(name: str, column: Any) -> bool:
        if _NAMELESS.fullmatch(name):
            return True
        return (
            name.casefold() in _COUNTERS and column.str.fullmatch(r"\d+").all() and column.is_unique
        )

    def counts_rows(self) -> bool:
        """Whether the first of several nameless columns runs 0, 1, 2, ... or 1, 2, 3, ..."""
        first, n = self.cells.iloc[:, 0].tolist(), len(self.cells)
        counting = any(first == [str(k + start) for k in range(n)] for start in (0, 1))
        return counting and not self.named and n > 2

    def has(self, wanted: str) -> bool:
        """Whether a column has this name, in any letter case."""
        return any(_folded(name) == _folded(wanted) for name in self.names)

    def find(self, wanted: str, by_number: bool = True) -> str:
        """The column with this name, in any letter case, or else with this number."""
        alike = [name for name in self.names if _folded(name) == _folded(wanted)]
        if wanted in self.names or len(alike) == 1:
            return wanted if wanted in self.names else alike[0]
        if not alike and by_number and wanted.isdigit() and 1 <= int(wanted) <= len(self.names):
            return self.names[int(wanted) - 1]
        problem = "several columns like" if alike else "no column"
        raise ValueError(f"{self.path} has {problem} {wanted!r}. It has {listed(self.names)}.")

    def numbers(self, names: Sequence[str]) -> np.ndarray:
        columns = [self.cells[name] for name in names]
        self._check_commas(columns)
        return np.column_stack([self._parse(column) for column in columns])

    def _check_commas(self, columns: list[Any]) -> None:
        """Commas are decimal marks, unless they may be thousands separators."""
        every = pd.concat(columns)
        commas = every[every.str.contains(",", regex=False)]
        if not len(commas):
            return
        mixed = every.str.contains(".", regex=False).any()
        if mixed or (self.separator != ";" and commas.str.fullmatch(_GROUPED).all()):
            raise ValueError(
                f"{self.path}, line {commas.index[0]}: {commas.iloc[0]!r} is ambiguous. Save the "
                "table with one kind of decimal mark, and without thousands separators."
            )

    def _parse(self, column: Any) -> np.ndarray:
        text = column.str.replace(",", ".").str.replace("−", "-")
        valid: Any = pd.to_numeric(text, errors="coerce")
        if valid.isna().any():  # Fortran writes 1.0D+03, and 1.0+100 for three digits.
            text = text.str.replace(r"^([-+]?\d*\.?\d*)[dD]([-+]?\d+)$", r"\1e\2", regex=True)
            text = text.str.replace(r"^([-+]?\d*\.\d+)([-+]\d{3})$", r"\1e\2", regex=True)
            valid = pd.to_numeric(text, errors="coerce")
        bad = column[~np.isfinite(valid.to_numpy(float))]
        if len(bad) == len(column) and not any(bad):
            raise ValueError(f"{self.path}: the column {column.name!r} is empty. Fill it in.")
        if len(bad):
            raise ValueError(
                f"{self.path}, column {column.name!r}, line {listed(bad.index)}: {bad.iloc[0]!r} "
                "is not a finite number. Mend or remove those lines, or fit on other --inputs."
            )
        return np.array(text.tolist(), float)  # This rounds correctly, and to_numeric does not.


def as_csv(columns: Iterable[tuple[str, Any]]) -> str:
    """Named columns of numbers or of text. A column of None is left empty."""
    names, values = zip(*columns, strict=True)
    frame = pd.DataFrame(dict(enumerate(values)))
    for k in frame.select_dtypes(exclude="number"):
        frame[k] = frame[k].map(_as_text, na_action="ignore")
    header = ",".join(_quoted(_as_text(name)) for name in names)
    return header + "\n" + frame.to_csv(index=False, header=False, lineterminator="\n")


def _as_text(cell: str) -> str:
    """An apostrophe keeps a spreadsheet from taking text for a formula, or us for a comment."""
    cell = re.sub(r"[\t\r\n]", " ", cell)
    # Where semicolons separate the cells, a formula can also start after one.
    return re.sub(rf"(^|;)(?={_ACTIVE})", r"\1'", cell)


def _as_meant(name: str) -> str:
    """The inverse of `_as_text`."""
    return re.sub(rf"(^|;)'(?={_ACTIVE})", r"\1", name)


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"' if re.search(r'[,;|"]', name) else name


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", _as_meant(name)).strip().casefold()
