"""Saves a fit as it goes, and takes it up again."""

import hashlib
import json
import os
import time
import warnings
from pathlib import Path
from typing import Any

from jaxdgp._draws import layout, storage
from jaxdgp._draws.run import Run

_SECONDS = 2.0  # between saves, at the least
_MOST_SHARE = 0.05  # of the time that goes into saving


def origin(run: Run, start: Run | None, *options: Any) -> str:
    """A digest of all that decides a fit."""
    digest = hashlib.sha256(json.dumps([layout.settings(run), run.x.shape, options]).encode())
    seed = () if start is None else layout.unpack(start)[1].values()
    for array in (run.x, run.y, run.noise, *seed):
        digest.update(b"" if array is None else array.tobytes())
    return digest.hexdigest()


class Checkpoint:
    """A context that is told of each state, and saves the last one however it ends."""

    def __init__(self, path: str | os.PathLike, origin: str) -> None:
        storage.require_writable(path)
        self.path, self.origin = path, origin
        self.unsaved: Run | None = None
        self.due = 0.0

    def found(self) -> Run | None:
        if not Path(self.path).exists() or not Path(self.path).stat().st_size:
            return None
        run, origin = storage.load(self.path)
        if origin != self.origin:
            raise ValueError(
                f"The checkpoint {self.path} was made from other data or settings. "
                "Repeat the call that made it, or give another path."
            )
        return run

    def __call__(self, run: Run) -> None:
        self.unsaved = run
        if time.monotonic() >= self.due:
            self.save()

    def save(self) -> None:
        if self.unsaved is None:
            return
        began = time.monotonic()
        try:
            storage.save(self.unsaved, self.path, self.origin)
            self.unsaved = None
        except (OSError, ValueError) as error:
            message = f"The checkpoint {self.path} was not updated, and the fit goes on: {error}"
            warnings.warn(message, stacklevel=2)
        now = time.monotonic()
        self.due = now + max(_SECONDS, (now - began) / _MOST_SHARE)

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, *error: object) -> None:
        self.save()
