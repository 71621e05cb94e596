"""From a path to the grid of its runs, whatever kind of file it is."""

import re
import unicodedata
from typing import NamedTuple

import pandas as pd

from jaxdgp._cli.tables import grid, sources
from jaxdgp._cli.tables.grid import Grid
from jaxdgp._cli.tables.workbook import Sheet
from jaxdgp._common.checks import listed
from jaxdgp._common.csv_text import as_meant

_NUMBER_IN_A_CELL = re.compile(r"(?m)^(.*,)?-?[\d.]+(e[-+]\d+)?(,|$)")


class Reading(NamedTuple):
    """The options that settle what can be read in two ways."""

    sheet: str | None = None
    header: int | None = None
    decimal: str | None = None


def grid_of(path: str, reading: Reading) -> Grid:
    source = sources.read(path)
    if isinstance(source, pd.DataFrame):
        return grid.of_frame(source)
    if isinstance(source, str):
        return grid.of_text(source, reading.header, reading.decimal)
    sheet = _sheet(source, reading.sheet)
    found = grid.of_text(sheet.text, reading.header, reading.decimal)
    return found._replace(warnings=found.warnings + _hidden(sheet, found))


def folded(name: str) -> str:
    """A name as it is compared with what the user typed."""
    return unicodedata.normalize("NFKC", as_meant(name)).strip().casefold()


def _sheet(sheets: dict[str, Sheet], wanted: str | None) -> Sheet:
    """The one that was asked for, or the only one that has rows of numbers."""
    names = list(sheets)
    if wanted is not None:
        alike = [name for name in names if folded(name) == folded(wanted)]
        if not alike and wanted.isdigit() and 1 <= int(wanted) <= len(names):
            alike = [names[int(wanted) - 1]]
        if not alike:
            raise ValueError(f"it has no sheet {wanted!r}. Give --sheet one of {listed(names)}.")
        return sheets[alike[0]]
    tops = {name: sheet.text[: 10**5] for name, sheet in sheets.items()}
    with_runs = [name for name in names if len(_NUMBER_IN_A_CELL.findall(tops[name])) > 1]
    if len(with_runs) > 1:
        raise ValueError(f"its sheets {listed(with_runs)} all have numbers. Give one with --sheet.")
    return sheets[(with_runs or names)[0]]


def _hidden(sheet: Sheet, found: Grid) -> tuple[str, ...]:
    """Warnings of what is read though the user cannot see it. Hiding need not mean discarding."""
    filled = found.cells != ""
    lines = [line for line in found.lines[filled.any(axis=1)] if line in sheet.hidden_rows]
    names = dict(enumerate(found.header.names if found.header else ()))
    places = (k for k, is_used in enumerate(filled.any(axis=0)) if is_used)
    columns = [names.get(k) or k + 1 for k in places if k + 1 in sheet.hidden_columns]
    said = []
    if lines:
        said.append(
            f"line {listed(lines)} is hidden or filtered out, and is read like the others. To "
            "leave it out, delete it, or copy the visible rows to a new sheet."
        )
    if columns:
        said.append(
            f"column {listed(columns)} is hidden, and is read like the others. To leave it out, "
            "delete it, or name the others with --inputs and --target."
        )
    return tuple(said)
