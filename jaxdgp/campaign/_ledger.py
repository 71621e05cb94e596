"""A campaign's folder: its table of finished runs, and the study that they belong to."""

import contextlib
import csv
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np
import pandas as pd

from jaxdgp._common.checks import listed
from jaxdgp._common.csv_text import as_csv, as_meant
from jaxdgp._simulators.run_folder import RunFolder
from jaxdgp._simulators.simulator import Simulator
from jaxdgp._storage import atomic
from jaxdgp.campaign._space import RESERVED, Space, Values, require_names

_STUDY = ".study.json"
_TABLE = "runs.csv"
_RUNS = "runs"
_ANEW = "Give another folder. If its runs still hold, start from this one's runs.csv."


class Row(NamedTuple):
    """A finished run. One from an earlier table has no number, and a failed one no results."""

    number: int | None
    values: Values
    results: dict[str, float]
    remark: str = ""


class Ledger:
    """Its ``rows`` are only ever replaced as a whole, so another thread may read them."""

    def __init__(self, folder: Path, space: Space, simulator: Simulator) -> None:
        self.folder, self.space, self.outputs = folder, space, simulator.outputs
        self.rows: tuple[Row, ...] = ()
        study = {"the inputs": sorted(space.names), **simulator.identity}
        study = json.loads(json.dumps(study))
        if (folder / _STUDY).exists():
            self._go_on(study, json.loads((folder / _STUDY).read_bytes()))
        elif taken := [each for each in (_TABLE, _RUNS) if (folder / each).exists()]:
            raise ValueError(
                f"{folder / taken[0]} exists, and is no campaign's. Give another folder, and name "
                "any table of earlier runs as its start."
            )
        atomic.write_whole(folder / _STUDY, lambda file: file.write(json.dumps(study).encode()))

    def _go_on(self, study: dict[str, Any], before: dict[str, Any]) -> None:
        changed = [what for what in study | before if study.get(what) != before.get(what)]
        header, *lines = self._lines() or [[]]
        own = [line for line in lines if line[0]]
        all_failed = all(line[-1].startswith("failed") for line in own)
        if all_failed and len(self.runs()) <= len(own) and (own or changed):
            self._set_aside()
        elif changed:
            raise ValueError(
                f"The study no longer fits the runs in {self.folder}: there is a change in "
                f"{' and in '.join(changed)}. {_ANEW}"
            )
        elif header:
            self._read(header, lines)

    def _lines(self) -> list[list[str]]:
        if not (path := self.folder / _TABLE).exists():
            return []
        with path.open(newline="", encoding="utf-8-sig", errors="replace") as file:
            return [[*map(as_meant, line)] for line in csv.reader(file) if any(line)]

    def _read(self, header: list[str], lines: list[list[str]]) -> None:
        outputs = tuple(name for name in header[1:-1] if name not in self.space.names)
        try:
            if (header[0], header[-1]) != RESERVED or set(self.outputs or outputs) != set(outputs):
                raise ValueError(f"Its columns are {listed(header)}.")
            self.outputs = self.outputs or outputs
            self.rows = tuple(self._row(dict(zip(header, line, strict=True))) for line in lines)
        except (KeyError, ValueError) as error:
            raise ValueError(
                f"{self.folder / _TABLE} does not fit the study. {error} If the table was changed, "
                "remove it, and it is made again from the runs' folders."
            ) from None

    def _row(self, cells: dict[str, str]) -> Row:
        values = self.space.values(cells[name] for name in self.space.names)
        results = {name: float(cells[name]) for name in self.outputs if cells[name]}
        return Row(int(cells["run"]) if cells["run"] else None, values, results, cells["remark"])

    def _set_aside(self) -> None:
        """The failures of a simulator that never worked say nothing about the inputs."""
        (aside := self.folder / f"failed-{len([*self.folder.glob('failed-*')]) + 1}").mkdir()
        for name in (_RUNS, _TABLE):
            with contextlib.suppress(FileNotFoundError):
                (self.folder / name).rename(aside / name)

    def run(self, number: int) -> RunFolder:
        return run_folder(self.folder, number)

    def runs(self) -> list[RunFolder]:
        """All that have been started, and still have their folders."""
        found = (RunFolder(each) for each in (self.folder / _RUNS).glob("*") if each.name.isdigit())
        return sorted((each for each in found if each.is_prepared), key=lambda each: each.number)

    @property
    def own_rows(self) -> list[Row]:
        return [row for row in self.rows if row.number is not None]

    def add(self, *rows: Row) -> None:
        """They are on disk when it returns."""
        outputs = self.outputs or next((tuple(row.results) for row in rows if row.results), ())
        require_names([*self.space.names, *outputs])
        every = (*self.rows, *rows)
        columns = {
            "run": [row.number or "" for row in every],
            **{name: [row.values[name] for row in every] for name in self.space.names},
            **{name: [row.results.get(name, "") for row in every] for name in outputs},
            "remark": [row.remark for row in every],
        }
        text = as_csv((name, [*map(str, cells)]) for name, cells in columns.items())
        atomic.write_whole(self.folder / _TABLE, lambda file: file.write(text.encode()))
        self.outputs, self.rows = outputs, every

    def start_from(self, table: pd.DataFrame) -> None:
        """Adds the runs of an earlier table that are not yet here."""
        names = self.space.names
        others = [name for name in table.select_dtypes("number") if name not in (*names, *RESERVED)]
        outputs = self.outputs or tuple(map(str, others))
        if missing := [name for name in (*names, *outputs) if name not in table]:
            raise ValueError(f"The table to start from has no column {listed(missing)}. Add it.")
        known, rows = {tuple(row.values.values()) for row in self.rows}, []
        x, y = table[names].to_numpy(object), table[[*outputs]].to_numpy(float).tolist()
        for values, numbers in zip(map(self.space.values, x), y, strict=True):
            pairs = zip(outputs, numbers, strict=True)
            results = {name: number for name, number in pairs if np.isfinite(number)}
            remark = "" if results else "failed: it has no result"
            if tuple(values.values()) not in known:
                rows.append(Row(None, values, results, remark))
        if rows:
            self.outputs = outputs
            self.add(*rows)


def run_folder(folder: Path, number: int) -> RunFolder:
    return RunFolder(folder / _RUNS / f"{number:04}")


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """The system frees the lock when this process ends, however it does."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        held = filelock.FileLock(folder / ".lock").acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"Another campaign is running in {folder}. Let it end, or give another folder."
        ) from None
    with held:
        yield
