"""Saves a fit as it goes, and takes it up again."""

import contextlib
import dataclasses
import hashlib
import json
import os
import threading
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from jaxdgp._data.runs import Runs
from jaxdgp._fitting.blend import Blend
from jaxdgp._fitting.fit import Fit
from jaxdgp._fitting.journal import Journal, Note
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.state import FitState
from jaxdgp._runtime.devices import leads
from jaxdgp._storage import atomic, files, notes
from jaxdgp._storage.format import OPTIONS, VERSION
from jaxdgp._storage.migrations import UNKNOWN_ORIGIN

_SECONDS = 2.0  # between saves, at the least
_MOST_SHARE = 0.05  # of the time that goes into saving


class Checkpoint(Journal):
    """A context that is told of each state and note of a fit, and saves them however it ends."""

    def __init__(
        self, path: str | os.PathLike | None, runs: Runs, options: Options, start: Blend | None
    ) -> None:
        """``start`` is the fit that this one goes on from.

        With no path, nothing is found and nothing is saved.
        """
        if path is not None:
            atomic.require_writable(path)
        self._path = path
        self._runs = runs
        self._options = options
        self._origin = None if path is None else _digest(runs, options, start)
        self._unsaved: FitState | Blend | None = None
        self._due = 0.0
        self._folder = Path(f"{path}.parts")
        self._found = set() if path is None else notes.names(self._folder)
        self._notes: dict[str, Note] = {}
        self._lock = threading.RLock()
        self._is_open = path is not None

    def found(self) -> Blend | None:
        """The fit as the same call left it, or None if it has not been made before."""
        if self._path is None or not _is_written(self._path):
            return None
        fit, origin = files.load(self._path)
        if origin == self._origin and _same_lower(fit.runs, self._runs):
            return fit.blends[0]
        if origin == UNKNOWN_ORIGIN and _alike(fit.members[0], self._runs, self._options):
            return fit.blends[0]
        raise _of_another_call(self._path)

    def name(self, state: FitState, *step: object) -> str:
        if self._path is None:
            return ""
        words = self._origin, VERSION, state.candidate.name, state.parts_off, state.schedule, step
        digest, lower = hashlib.sha256(repr(words).encode()), self._runs.low_fidelity
        drawn = state.pooled[-1:], lower and (lower.mean, lower.var)
        for array in jax.tree.leaves((state.data, state.used, drawn)):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    def recalled(self, name: str) -> Note | None:
        return notes.read(self._folder / name, self._runs) if name in self._found else None

    def note(self, name: str, note: Note) -> None:
        with self._lock:
            if self._is_open and leads():
                self._notes[name] = note
                self._save(self._due)

    def __call__(self, state: FitState | Blend) -> None:
        with self._lock:
            self._unsaved = state
            self._save(self._due)

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, error: type | None, *_: object) -> None:
        with self._lock:
            if error is None:
                self._notes.clear()
            self._save()
            if error is None and self._is_open and leads():
                notes.remove(self._folder, set() if self._unsaved else notes.names(self._folder))
            self._is_open = False

    def _save(self, due: float = 0.0) -> None:
        began = time.monotonic()
        if self._path is None or not self._is_open or began < due:
            return
        with _only_warning(self._path):
            for name in list(self._notes):
                notes.write(self._folder / name, self._notes.pop(name))
        with _only_warning(self._path):
            if self._unsaved is not None:
                files.save(Fit.of(self._unsaved), self._path, self._origin)
                self._unsaved = None
        now = time.monotonic()
        self._due = now + max(_SECONDS, (now - began) / _MOST_SHARE)


class MemberCheckpoints:
    """For a table with several models. Each has a checkpoint beside the path until all are done."""

    def __init__(self, path: str | os.PathLike | None, runs: Runs, options: Options) -> None:
        if path is not None:
            atomic.require_writable(path)
        self._path = path
        self._runs = runs
        self._origin = None if path is None else _digest(runs, options, None)
        self._of_members: list[Path] = []

    def found(self) -> Fit | None:
        """The finished fit, if the same call has made it."""
        if self._path is None or not _is_written(self._path):
            return None
        fit, origin = files.load(self._path)
        if origin != self._origin or not _same_lower(fit.runs, self._runs):
            raise _of_another_call(self._path)
        return fit

    def path_of(self, member: int) -> Path | None:
        if self._path is None:
            return None
        path = Path(f"{os.fspath(self._path)}.{member}.part")
        self._of_members.append(path)
        return path

    def finish(self, fit: Fit) -> None:
        if self._path is not None and leads():
            with _only_warning(self._path):
                files.save(fit, self._path, self._origin)
                for path in self._of_members:
                    path.unlink(missing_ok=True)


def holds_one_model(path: str | os.PathLike | None) -> bool:
    """Whether this is a checkpoint of a single model, as earlier releases made of all outputs."""
    return path is not None and _is_written(path) and files.load(path).fit.is_one_model


def _is_written(path: str | os.PathLike) -> bool:
    return Path(path).exists() and bool(Path(path).stat().st_size)


def _of_another_call(path: str | os.PathLike) -> ValueError:
    return ValueError(
        f"The checkpoint {path} was made from other data or settings. "
        "Repeat the call that made it, or give another path."
    )


@contextlib.contextmanager
def _only_warning(path: str | os.PathLike) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        message = f"The checkpoint {path} was not updated, and the fit goes on: {error}"
        warnings.warn(message, stacklevel=2)


def _digest(runs: Runs, options: Options, start: Blend | None) -> str:
    """Of all that decides a fit. A file holds its cheaper fit whole: see `_same_lower`."""
    columns = [runs.inputs.names, runs.inputs.levels, runs.outputs.names]
    described = [OPTIONS.write(options, "", {}), runs.x.shape, *columns]
    digest = hashlib.sha256(json.dumps(described, sort_keys=True).encode())
    earlier = None if start is None else [member.pooled for member in start.members]
    extras = runs.gradients, runs.low_fidelity and runs.low_fidelity.responses
    declared = runs.outputs.limits[:, runs.outputs.is_declared]
    if (said := runs.inputs.space.keywords()).keys() - {"categorical"}:
        digest.update(json.dumps(said).encode())
    for array in jax.tree.leaves((runs.x, runs.y, runs.noise, earlier, extras, declared)):
        digest.update(array.tobytes())
    return digest.hexdigest()


def _same_lower(saved: Runs, given: Runs) -> bool:
    """Whether both have no cheaper fit, or one with the same runs, draws and calibration."""
    if saved.low_fidelity is None or given.low_fidelity is None:
        return saved.low_fidelity is given.low_fidelity

    def contents(fit: Fit) -> list[bytes]:
        members = [(each.runs.x, each.runs.y, each.pooled, each.inflation) for each in fit.members]
        return [np.asarray(array).tobytes() for array in jax.tree.leaves(members)]

    old, new = saved.low_fidelity.fit, given.low_fidelity.fit
    return contents(old) == contents(new) and _same_lower(old.runs, new.runs)


def _alike(saved: FitState, runs: Runs, wanted: Options) -> bool:
    """For a checkpoint with no digest: whether it has these runs, and every option now given."""
    if runs.has_extras:
        return False
    arrays = [(each.x, each.y, each.noise) for each in (saved.runs, runs)]
    if not all(np.array_equal(old, new) for old, new in zip(*arrays, strict=True)):  # pyright: ignore
        return False
    usual = Options()
    used = vars(saved.options) | {"burn": saved.schedule.burn, "thin": saved.schedule.thin}
    used |= {"calibrate": saved.schedule.validation != "none", "backend": wanted.backend}
    used["priors"] = {name: saved.options.priors.get(name) for name in wanted.priors}
    for name in (field.name for field in dataclasses.fields(Options)):
        given = getattr(wanted, name) != getattr(usual, name) or name in (
            "method",
            "seed",
            "nugget",
        )
        if given and getattr(wanted, name) != used[name]:
            return False
    return True
