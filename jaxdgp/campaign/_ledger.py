"""A campaign's folder: its finished runs, and the study that they belong to.

The user's table is ``runs.csv``. The hidden ``.runs.json`` has the same rows as the campaign last
wrote them, so that an edit can be told from a loss of digits or of lines.
"""

import collections
import contextlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path

import filelock
import numpy as np
import pandas as pd

from jaxdgp._common.checks import listed
from jaxdgp._common.decoding import decoded
from jaxdgp._data.space import Space
from jaxdgp._simulators.run_folder import RunFolder
from jaxdgp._simulators.simulator import FAILED, Simulator
from jaxdgp._storage import atomic
from jaxdgp.campaign import _identity, _table
from jaxdgp.campaign._identity import Identity
from jaxdgp.campaign._table import RESERVED, Row, require_names

_STUDY = ".study.json"
_RECORD = ".runs.json"
_TABLE = "runs.csv"
_RUNS = "runs"
ANEW = "Give another folder. If its runs still hold, start from this one's runs.csv."


class Ledger:
    """Its ``rows`` are only ever replaced as a whole, so another thread may read them.

    Attributes:
        start: The rows of the table of earlier runs, as that was last given.
    """

    def __init__(self, folder: Path, space: Space, simulator: Simulator) -> None:
        self.folder, self.space, self.simulator = folder, space, simulator
        self.outputs, self.written = simulator.outputs, b""
        self.rows: tuple[Row, ...] = ()
        self.start: list[Row] = []
        self.identity = Identity.of(simulator, [*space.names])
        if (folder / _STUDY).exists():
            self._go_on(
                _identity.read((folder / _STUDY).read_bytes(), self.identity, [*space.names])
            )
        elif taken := [each for each in (_TABLE, _RUNS) if (folder / each).exists()]:
            raise ValueError(
                f"{folder / taken[0]} exists, and is no campaign's. Give another folder, and name "
                "any table of earlier runs as its start."
            )
        self._write(_STUDY, self.identity.as_bytes())

    def _go_on(self, before: Identity) -> None:
        changed = before.changes_to(self.identity)
        with self._blaming_the_table():
            table = _table.cells_of(decoded(self._table()))
        own = [cells for cells in table if cells["run"]]
        never_worked = all(cells.get("remark", "").startswith(FAILED) for cells in own)
        taken = *RESERVED, *self.space.names
        has_results = any(
            cell for cells in own for name, cell in cells.items() if name not in taken
        )
        is_useless = changed or (own and not has_results)
        if never_worked and is_useless and len(self.runs()) <= len(own):
            return self._set_aside()
        self._refuse(changed)
        self.identity = before
        if (self.folder / _RECORD).exists() and (table or (self.folder / _RUNS).exists()):
            record = json.loads((self.folder / _RECORD).read_bytes())
            self.outputs = self.outputs or tuple(record["outputs"])
            rows, self.start = ([Row(*each) for each in record[key]] for key in ("rows", "start"))
            self.rows = tuple(rows)
        elif table and not self.outputs:
            others = (name for name in table[0] if name not in (*RESERVED, *self.space.names))
            self.outputs = tuple(name for name in others if any(cells[name] for cells in table))
        if self.rows or table:
            self.add()

    def require_the_same_files(self) -> None:
        """Runs take the user's files from where they lie, and those may be edited meanwhile."""
        if self.identity.files:
            now = self.identity._replace(files=self.simulator.digests())
            self._refuse(self.identity.changes_to(now))

    def accept_the_version(self) -> None:
        self.identity = self.identity._replace(version=self.simulator.version)
        self._write(_STUDY, self.identity.as_bytes())

    def _refuse(self, changed: list[str]) -> None:
        if changed:
            raise ValueError(
                f"The study no longer fits the runs in {self.folder}: there is a change in "
                f"{' and in '.join(changed)}. {ANEW}"
            )

    def _set_aside(self) -> None:
        """The failures of a simulator that never worked say nothing about the inputs."""
        (aside := self.folder / f"failed-{len([*self.folder.glob('failed-*')]) + 1}").mkdir()
        for name in (_RECORD, _RUNS, _TABLE):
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

    def add(self, *rows: Row, without: Sequence[Row] = ()) -> None:
        """They are on disk when it returns, with whatever the user has changed in the table."""
        kept = self.rows
        if (contents := self._table()) not in (self.written, b""):
            with self._blaming_the_table():
                table = _table.cells_of(decoded(contents))
                kept = _table.merged(kept, table, self.space, self._outputs_of(table))
        leaving = collections.Counter(map(_key, without))
        leaving.update(row.number for row in rows if row.number)
        every = (*_less(kept, leaving), *rows)
        outputs = (*dict.fromkeys([*self.outputs, *(n for row in rows for n in row.results)]),)
        require_names([*self.space.names, *outputs])
        record = {"outputs": outputs, "rows": every, "start": self.start}
        self._write(_RECORD, json.dumps(record).encode())
        contents = _table.as_text(every, self.space.names, outputs).encode()
        self._write(_TABLE, contents)
        self.outputs, self.rows, self.written = outputs, every, contents

    def _outputs_of(self, table: list[_table.Cells]) -> list[str]:
        """Those that a table has, or should have. An old copy lacks any that came later."""
        numbers = {cells["run"] for cells in table}
        listed_there = (row for row in self.rows if str(row.number or "") in numbers)
        names = {name for row in listed_there for name in row.results}.union(*table[:1])
        return [name for name in self.outputs if name in names]

    def start_from(self, table: pd.DataFrame) -> None:
        """Adds earlier runs. A table that shares runs with the last one is that table, mended."""
        rows, earlier = self._rows_of(table), [row for row in self.rows if row.number is None]
        before, self.start = self.start or earlier, rows
        is_mended = {*map(_roughly, rows)} & {*map(_roughly, before)}
        outdated = _less(before, collections.Counter(map(_key, rows))) if is_mended else []
        there = collections.Counter(map(_key, earlier))
        fresh = _less(rows, collections.Counter(map(_key, before)) | there)
        made = {(*row.values.values(),) for row in self.own_rows}
        notes = {_roughly(row): row.notes for row in earlier}
        fresh = [row for row in fresh if (*row.values.values(),) not in made]
        self.add(
            *(row._replace(notes=notes.get(_roughly(row), {})) for row in fresh), without=outdated
        )

    def _rows_of(self, table: pd.DataFrame) -> list[Row]:
        names, noted = self.space.names, {name for row in self.rows for name in row.notes}
        others = table.select_dtypes("number").dropna(axis=1, how="all")
        others = (str(name) for name in others if name not in (*names, *RESERVED, *noted))
        outputs = self.outputs or [*filter(_table.is_named, others)]
        if missing := [name for name in (*names, *outputs) if name not in table]:
            raise ValueError(f"The table to start from has no column {listed(missing)}. Add it.")
        x, y = table[[*names]].to_numpy(object), table[[*outputs]].to_numpy(float).tolist()
        pairs = (zip(outputs, numbers, strict=True) for numbers in y)
        results = [{name: number for name, number in own if np.isfinite(number)} for own in pairs]
        return [
            Row(None, self.space.values(cells), own, "" if own else "failed: it has no result")
            for cells, own in zip(x, results, strict=True)
        ]

    def _table(self) -> bytes:
        return path.read_bytes() if (path := self.folder / _TABLE).exists() else b""

    def _write(self, name: str, contents: bytes) -> None:
        atomic.write_whole(self.folder / name, lambda file: file.write(contents))

    @contextlib.contextmanager
    def _blaming_the_table(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(
                f"{self.folder / _TABLE} does not fit the study. {error} Mend the table, or move "
                "it away, and it is made again."
            ) from None


def _key(row: Row) -> object:
    return row.number or (*row.values.values(), *sorted(row.results.items()))


def _roughly(row: Row) -> tuple:
    """Its inputs, as they are after a program has saved them with six digits or more."""
    return tuple(f"{own:.5g}" if isinstance(own, float) else own for own in row.values.values())


def _less(rows: Sequence[Row], counts: collections.Counter) -> list[Row]:
    """Without so many rows of each key. Replicates may be alike."""
    kept = []
    for row in rows:
        counts[_key(row)] -= 1
        kept += [row] * (counts[_key(row)] < 0)
    return kept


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
