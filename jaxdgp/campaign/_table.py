"""``runs.csv``, which the campaign writes and its user may edit, at any time and in any program."""

import csv
import decimal
import io
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxdgp._common import number_text
from jaxdgp._common.checks import is_gap, listed
from jaxdgp._common.csv_text import as_csv, as_meant
from jaxdgp._data.space import Space, Values

RESERVED = "run", "remark"  # the table's own columns
Cells = dict[str, str]
_PARSERS_ERROR = 1e-12  # of a number. Some programs change its last digits as they read it.


class Row(NamedTuple):
    """A finished run. One from an earlier table has no number, and a failed one no results.

    Attributes:
        notes: Its cells in the columns that the user has added.
    """

    number: int | None
    values: Values
    results: dict[str, float]
    remark: str = ""
    notes: Cells = {}  # noqa: RUF012


def require_names(names: Iterable[Any]) -> None:
    seen: set[str] = set(RESERVED)
    for name in names:
        if not isinstance(name, str) or not name.isprintable() or not name or name in seen:
            raise ValueError(
                f"{name!r} cannot name a column. Give each input and output a name of its own, "
                f"other than {listed(RESERVED)}."
            )
        seen.add(name)


def as_text(rows: Sequence[Row], inputs: Sequence[str], outputs: Sequence[str]) -> str:
    notes = dict.fromkeys(name for row in rows for name in row.notes)
    columns = [
        ("run", [row.number or "" for row in rows]),
        *((name, [row.values[name] for row in rows]) for name in inputs),
        *((name, [row.results.get(name, "") for row in rows]) for name in outputs),
        *((name, [row.notes.get(name, "") for row in rows]) for name in notes),
        ("remark", [row.remark for row in rows]),
    ]
    return as_csv(
        (name, ["" if own is None else str(own) for own in cells]) for name, cells in columns
    )


def cells_of(text: str) -> list[Cells]:
    """A spreadsheet may have saved it with semicolons or tabs. A column with no name gets one."""
    for separator in ",;\t":
        try:
            lines = [*csv.reader(io.StringIO(text, newline=""), delimiter=separator)]
        except csv.Error:
            continue
        header, *lines = [[*map(as_meant, line)] for line in lines if any(line)] or [["run"]]
        if "run" in header:
            header += [""] * (max(map(len, lines), default=0) - len(header))
            names = [name or f"column {k}" for k, name in enumerate(header, 1)]
            # What stands before "run" with no name is the count that pandas or R has added.
            own = [k for k, name in enumerate(header) if k > header.index("run") or is_named(name)]
            if len({names[k] for k in own}) < len(own):
                raise ValueError("Two of its columns have one name.")
            table = [{names[k]: "".join(line[k : k + 1]) for k in own} for line in lines]
            return [cells | {"run": ""} if is_gap(cells["run"]) else cells for cells in table]
    raise ValueError("It has no column 'run'.")


def is_named(name: str) -> bool:
    return not re.fullmatch(r"|Unnamed: [\d.]+", name)


def merged(known: Sequence[Row], table: list[Cells], space: Space, outputs: Sequence[str]) -> list:
    """The rows that were ``known``, with the user's changes in the table.

    A number that was only rounded stays exact. A run that the table lacks comes back, since a
    spreadsheet that was opened earlier saves only the runs that it knew.
    """
    if table and (lost := [name for name in (*space.names, *outputs) if name not in table[0]]):
        raise ValueError(f"It has no column {listed(lost)}.")
    numbers = [_run_number(cells["run"]) for cells in table]
    if len(set(numbers) - {None}) < len(numbers) - numbers.count(None):
        raise ValueError("Two of its lines have one number of a run.")
    names = [name for name in (*space.names, *outputs) if not space.known.get(name)]
    rough = [[number_text.value(cells[name]) for name in names] for cells in table]
    exact = _partners(known, numbers, np.reshape(rough, (len(table), len(names))), names)
    given = np.zeros_like(exact)
    for line, k in np.ndindex(exact.shape):
        given[line, k] = _number(table[line], names[k], exact.item(line, k))
    given = np.where(_are_rounded(given, exact), exact, given)

    def row(number: int | None, cells: Cells, read: list[float]) -> Row:
        own: dict[str, Any] = cells | dict(zip(names, read, strict=True))
        results = {name: own[name] for name in outputs if math.isfinite(own[name])}
        taken = (*RESERVED, *space.names, *outputs)
        notes = {name: cell for name, cell in cells.items() if name not in taken}
        values = space.values(own[name] for name in space.names)
        return Row(number, values, results, cells.get("remark", ""), notes)

    rows = [*map(row, numbers, table, given.tolist())]
    listed_there = set(numbers)
    return rows + [each for each in known if each.number not in listed_there]


def _run_number(cell: str) -> int | None:
    if cell and not (number_text.value(cell) >= 1 and number_text.value(cell).is_integer()):
        raise ValueError(f"{cell!r} is no number of a run.")
    return int(number_text.value(cell)) if cell else None


def _number(cells: Cells, name: str, exact: float) -> float:
    """The number on record says whether a mark separates thousands."""
    if is_gap(cell := cells[name]):
        return math.nan
    for each in (number_text.value(cell, mark) for mark in ("point", "comma")):
        if math.isclose(each, exact, rel_tol=1e-3):
            return each
    if len(found := number_text.readings(cell)) != 1:
        fault = "may have a decimal comma or separate thousands" if found else "is no number"
        raise ValueError(f"Its {name} in run {cells['run'] or '?'} is {cell!r}, which {fault}.")
    return found.pop()


def _partners(known: Sequence[Row], numbers: list, given: np.ndarray, names: list) -> np.ndarray:
    """For each line, the known numbers of its run, or else of the run that is most like it."""
    exact = [[(row.values | row.results).get(name, math.nan) for name in names] for row in known]
    exact = np.array([*exact, [math.nan] * len(names)], float)
    places = {row.number: k for k, row in enumerate(known)}
    chosen = np.array([places.get(number, -1) if number else -1 for number in numbers], int)
    if None in numbers and known and names:
        unit = np.ptp(np.nan_to_num(exact[:-1]), axis=0) + np.finfo(float).tiny ** 0.5
        loose = np.array([number is None for number in numbers])
        tree = KDTree(np.nan_to_num(exact[:-1]) / unit)
        chosen[loose] = tree.query(np.nan_to_num(given[loose]) / unit)[1]
    return exact[chosen]


def _are_rounded(given: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """A number of one or two digits may be an edit, unless its whole column is as coarse."""
    cells = [
        decimal.Decimal(repr(each)).normalize() for each in np.nan_to_num(given).ravel().tolist()
    ]
    last = np.array([each.as_tuple().exponent for each in cells], float).reshape(given.shape)
    first = np.array([each.adjusted() for each in cells], float).reshape(given.shape)
    slack = np.abs(given - exact) - _PARSERS_ERROR * np.abs(exact)
    could_be = slack <= 10**last / 2
    digits = np.max(first - last, axis=0, where=could_be, initial=0)
    finest = np.min(last, axis=0, where=could_be, initial=0)
    place = np.where(given == 0, finest, np.maximum(finest, first - digits))
    is_usual = (slack <= 10**place / 2) & (np.sum(could_be & (slack > 0)) > 1)
    return could_be & ((slack <= 0) | (first - last >= 2) | is_usual)
