"""Reads and writes a fit as one ``.npz`` file of plain arrays and JSON."""

import json
import os
from typing import IO, Any, NamedTuple

import numpy as np

from jaxdgp._common.sizes import MOST_NESTING
from jaxdgp._fitting.fit import Fit
from jaxdgp._model.part import UndefinedError
from jaxdgp._runtime.devices import leads
from jaxdgp._storage import atomic, consistency
from jaxdgp._storage.archive import Archive, TooLargeError
from jaxdgp._storage.format import BLEND, VERSION, WHOLE
from jaxdgp._storage.migrations import MIGRATIONS
from jaxdgp._storage.schema import Arrays, SavedArrays

_FORMAT = "jaxdgp"


class Contents(NamedTuple):
    """A fit and, if the file is a checkpoint, the digest of the call that made it."""

    fit: Fit
    origin: str | None


def write(fit: Fit, file: IO[bytes], origin: str | None = None) -> None:
    arrays: Arrays = {}
    described = _written(fit, "", arrays)
    marks = {"format": _FORMAT, "version": VERSION} | ({"origin": origin} if origin else {})
    header = json.dumps(marks | described)
    np.savez(file, allow_pickle=False, header=np.frombuffer(header.encode(), np.uint8), **arrays)


def read(file: IO[bytes], name: object) -> Contents:
    """``name`` stands for the file in messages."""
    try:
        return _contents(file, name)
    except TooLargeError as error:
        raise ValueError(f"{name} is too large to open: {error}") from None


def _contents(file: IO[bytes], name: object) -> Contents:
    try:
        archive = Archive(file)
        header = json.loads(archive["header"].tobytes())
        foreign = header["format"] != _FORMAT
        version = int(header["version"])
    except TooLargeError:
        raise
    except Exception as error:  # Readers of zip, npy and JSON fail in a dozen ways.
        raise ValueError(
            f"{name} is not a jaxdgp file, or is damaged or cut short. "
            "Give a file that posterior.save() wrote."
        ) from error
    if foreign:
        raise ValueError(f"{name} is not a jaxdgp file. Give one that posterior.save() wrote.")
    if version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, which is newer than this jaxdgp's {VERSION}. "
            "Upgrade jaxdgp."
        )
    try:
        arrays: Any = archive
        for old_version in range(version, VERSION):
            header, arrays = MIGRATIONS[old_version](header, dict(arrays))
        fit = _read(header, "", SavedArrays(arrays))
        return Contents(fit, header.get("origin") or None)
    except TooLargeError:
        raise
    except UndefinedError as error:
        raise ValueError(
            f"{name} has {error}, which is not defined here. First import its module."
        ) from None
    except Exception as error:
        raise ValueError(f"{name} is damaged: {error}. Restore it, or fit again.") from error


def _written(fit: Fit, name: str, arrays: Arrays) -> dict[str, Any]:
    """The JSON of a fit, and of the cheaper ones below it. Their arrays' names start so."""
    if fit.is_one_model:
        described = BLEND.write(fit.blends[0], name, arrays)
    else:
        described = WHOLE.write(fit, name, arrays)
    if fit.runs.low_fidelity is not None:
        described["lower"] = _written(fit.runs.low_fidelity.fit, _below(name), arrays)
    return described


def _read(described: dict[str, Any], name: str, arrays: SavedArrays) -> Fit:
    if name.count("lower") > MOST_NESTING:
        raise TooLargeError(f"its cheaper fits are nested past the limit of {MOST_NESTING} levels.")
    if "blends" in described:
        fit = WHOLE.read(described, name, arrays)
    else:
        fit = Fit.of(BLEND.read(described, name, arrays))
    if fit.runs.low_fidelity is not None:
        fit = fit.with_lower(_read(described["lower"], _below(name), arrays))
    consistency.check(fit)
    return fit


def _below(name: str) -> str:
    return f"{name}.lower" if name else "lower"


def load(path: str | os.PathLike) -> Contents:
    with open(path, "rb") as file:
        return read(file, path)


def save(fit: Fit, path: str | os.PathLike, origin: str | None = None) -> None:
    """Of several processes, only the first writes."""
    if leads():
        atomic.require_replaceable(path, atomic.MODEL)
        atomic.write_whole(path, lambda file: write(fit, file, origin))
