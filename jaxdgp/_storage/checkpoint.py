"""Saves a fit as it goes, and takes it up again."""

import dataclasses
import hashlib
import json
import os
import time
import warnings
from pathlib import Path

import jax
import numpy as np

from jaxdgp._fitting.options import Options
from jaxdgp._fitting.state import FitState
from jaxdgp._storage import atomic, files
from jaxdgp._storage.format import OPTIONS
from jaxdgp._storage.migrations import UNKNOWN_ORIGIN

_SECONDS = 2.0  # between saves, at the least
_MOST_SHARE = 0.05  # of the time that goes into saving


class Checkpoint:
    """A context that is told of each state of a fit, and saves the last one however it ends."""

    def __init__(
        self, path: str | os.PathLike | None, prepared: FitState, start: FitState | None
    ) -> None:
        """``prepared`` is the fit before it has chains, and ``start`` the one it goes on from.

        With no path, nothing is found and nothing is saved.
        """
        if path is not None:
            atomic.require_writable(path)
        self._path = path
        self._prepared = prepared
        self._origin = None if path is None else _digest(prepared, start)
        self._unsaved: FitState | None = None
        self._due = 0.0

    def found(self) -> FitState | None:
        """The fit as the same call left it, or None if it has not been made before."""
        if (
            self._path is None
            or not Path(self._path).exists()
            or not Path(self._path).stat().st_size
        ):
            return None
        state, origin = files.load(self._path)
        if origin == self._origin or (origin == UNKNOWN_ORIGIN and _alike(state, self._prepared)):
            return state
        raise ValueError(
            f"The checkpoint {self._path} was made from other data or settings. "
            "Repeat the call that made it, or give another path."
        )

    def __call__(self, state: FitState) -> None:
        self._unsaved = state
        if time.monotonic() >= self._due:
            self._save()

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, *error: object) -> None:
        self._save()

    def _save(self) -> None:
        if self._path is None or self._unsaved is None:
            return
        began = time.monotonic()
        try:
            files.save(self._unsaved, self._path, self._origin)
            self._unsaved = None
        except (OSError, ValueError) as error:
            message = f"The checkpoint {self._path} was not updated, and the fit goes on: {error}"
            warnings.warn(message, stacklevel=2)
        now = time.monotonic()
        self._due = now + max(_SECONDS, (now - began) / _MOST_SHARE)


def _digest(prepared: FitState, start: FitState | None) -> str:
    """Of all that decides a fit."""
    runs = prepared.runs
    options = OPTIONS.write(prepared.options, "", {})
    described = [options, runs.x.shape, runs.inputs.names, runs.outputs.names]
    digest = hashlib.sha256(json.dumps(described, sort_keys=True).encode())
    earlier = None if start is None else start.pooled
    for array in jax.tree.leaves((runs.x, runs.y, runs.noise, earlier)):
        digest.update(array.tobytes())
    return digest.hexdigest()


def _alike(saved: FitState, prepared: FitState) -> bool:
    """For a checkpoint with no digest: whether it has these runs, and every option now given."""
    arrays = [(state.runs.x, state.runs.y, state.runs.noise) for state in (saved, prepared)]
    if not all(np.array_equal(old, new) for old, new in zip(*arrays, strict=True)):  # pyright: ignore
        return False
    wanted, usual = prepared.options, Options()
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
