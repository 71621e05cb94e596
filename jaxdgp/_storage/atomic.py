"""Writes a file so that its name never holds half of one."""

import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import IO


def _is_stream(path: str | os.PathLike) -> bool:
    return Path(path).exists() and not (Path(path).is_file() or Path(path).is_dir())


def require_writable(path: str | os.PathLike) -> None:
    """Refuses a path that could not be written, before any long work is spent on it."""
    folder = Path(path).resolve().parent
    if _is_stream(path):
        return
    if Path(path).is_dir():
        raise ValueError(f"{path} is a folder. Give the name of a file.")
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise ValueError(f"{path} cannot be written: {folder} is missing or read-only.")


def write_whole(path: str | os.PathLike, fill: Callable[[IO[bytes]], object]) -> None:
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
