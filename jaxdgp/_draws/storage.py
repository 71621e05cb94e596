"""One ``.npz`` file of plain arrays and JSON, written atomically."""

import io
import json
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxdgp._devices import leads
from jaxdgp._draws import layout
from jaxdgp._draws.run import Run

FORMAT, VERSION = "jaxdgp", 1


def write(run: Run, file: IO[bytes], origin: str | None = None) -> None:
    """``origin`` is a checkpoint's digest of the call that made it."""
    settings, arrays = layout.unpack(run)
    header = json.dumps({"format": FORMAT, "version": VERSION, "origin": origin, **settings})
    np.savez(file, allow_pickle=False, header=np.frombuffer(header.encode(), np.uint8), **arrays)


def read(file: IO[bytes], name: Any) -> tuple[Run, str | None]:
    try:
        archive = np.load(file, allow_pickle=False)
        header = json.loads(archive["header"].tobytes())
        foreign, version = header["format"] != FORMAT, int(header["version"])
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
        return layout.pack(header, dict(archive)), header["origin"]
    except Exception as error:
        raise ValueError(f"{name} is damaged: {error}. Restore it, or fit again.") from error


def to_bytes(run: Run) -> bytes:
    write(run, file := io.BytesIO())
    return file.getvalue()


def load(path: str | os.PathLike) -> tuple[Run, str | None]:
    with open(path, "rb") as file:
        return read(file, path)


def save(run: Run, path: str | os.PathLike, origin: str | None = None) -> None:
    if leads():
        write_whole(path, lambda file: write(run, file, origin))


def _is_stream(path: str | os.PathLike) -> bool:
    return Path(path).exists() and not (Path(path).is_file() or Path(path).is_dir())


def require_writable(path: str | os.PathLike) -> None:
    folder = Path(path).resolve().parent
    if _is_stream(path):
        return
    if Path(path).is_dir():
        raise ValueError(f"{path} is a folder. Give the name of a file.")
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise ValueError(f"{path} cannot be written: {folder} is missing or read-only.")


def write_whole(path: str | os.PathLike, fill: Callable[[IO[bytes]], Any]) -> None:
    """The file at ``path`` is at all times either the old one or the whole new one."""
    if _is_stream(path):
        with open(path, "wb") as stream:  # A pipe or a device must not be replaced.
            fill(stream)
        return
    require_writable(path)
    target = Path(path).resolve()
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as file:
            fill(file)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)
