"""The files of a checkpoint's journal, in a folder beside it. They go once the fit is saved."""

import contextlib
import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxdgp._data.runs import Runs
from jaxdgp._fitting.fit import Fit
from jaxdgp._fitting.journal import Entry, Note
from jaxdgp._storage import atomic, consistency
from jaxdgp._storage.archive import Archive
from jaxdgp._storage.format import MEMBER
from jaxdgp._storage.schema import SavedArrays

_NAMES = "[0-9a-f]" * 64


def names(folder: Path) -> set[str]:
    return {path.name for path in folder.glob(_NAMES)}


def write(path: Path, note: Note) -> None:
    arrays = {f"array{k}": array for k, array in enumerate(note.arrays)}
    entries = []
    for k, (score, fit, seconds) in enumerate(note.entries):
        # A mode is one draw, however many chains will start from it.
        own = fit if fit.chains else fit.with_schedule(chains=1)
        described = MEMBER.write(own, f"fit{k}", arrays)
        entries.append([described, score, seconds, fit.beaten, fit.schedule.chains])
    header = np.frombuffer(json.dumps([entries, len(note.arrays)]).encode(), np.uint8)
    path.parent.mkdir(exist_ok=True)
    atomic.write_whole(
        path, lambda file: np.savez(file, allow_pickle=False, header=header, **arrays)
    )


def read(path: Path, runs: Runs) -> Note | None:
    """None if it is damaged, so that its step is taken again. ``runs`` have the cheaper fit."""
    with contextlib.suppress(Exception), path.open("rb") as file:
        archive, entries = Archive(file), []
        saved, count = json.loads(archive["header"].tobytes())
        for k, (described, score, seconds, beaten, chains) in enumerate(saved):
            fit = MEMBER.read(described, f"fit{k}", SavedArrays(archive))
            whole = Fit.of(replace(fit, beaten=beaten).with_schedule(chains=chains))
            whole = whole.with_lower(runs.low_fidelity.fit) if runs.low_fidelity else whole
            if fit.chains:  # Only chains have indices of neighbors.
                consistency.check(whole)
            entries.append(Entry(score, whole.members[0], seconds))
        return Note(entries, [archive[f"array{k}"] for k in range(count)])
    return None


def remove(folder: Path, noted: set[str]) -> None:
    with contextlib.suppress(OSError):
        for name in noted:
            (folder / name).unlink(missing_ok=True)
        folder.rmdir()
