"""Writes a file so that nothing is lost: never in part, over another's, or by two writers at once.

It needs no JAX, so that the command line can refuse a path at once.
"""

import contextlib
import errno
import hashlib
import io
import os
import re
import stat
import sys
import time
import uuid
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

_WINDOWS = os.name == "nt"
_STANDARD_STREAMS = {"/dev/stdout": 1, "/dev/stderr": 2}
_ANY_WRITER = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
# On Windows a virus scanner or a reader holds a file for a moment, and Excel until it is closed.
_PAUSES = (0.05, 0.2, 0.5, 1.0)  # seconds
_IN_USE = "it is open in another program, such as Excel, or is protected. Close it, and try again"
_MODEL_MARK = b'"format": "jaxdgp"'
EXPORT_MARK = "This file was exported by jaxdgp"
_HEAD = 1024  # bytes, which reach past a mark


class FileKind(NamedTuple):
    """What a writer makes, and so may replace. ``matches`` says whether an open file is one."""

    name: str
    matches: Callable[[IO[bytes]], bool]


def _is_model(file: IO[bytes]) -> bool:
    """A model that is cut short counts too, since the cure for it is to fit again."""
    head = file.read(_HEAD)
    if head.startswith(b"PK") and _MODEL_MARK in head:
        return True
    with zipfile.ZipFile(file) as archive, archive.open("header.npy") as header:
        return _MODEL_MARK in header.read(_HEAD)


def _is_export(file: IO[bytes]) -> bool:
    head = file.read(_HEAD)
    if head.startswith(b"PK"):
        with zipfile.ZipFile(file) as archive, archive.open("modelDescription.xml") as description:
            head = description.read(_HEAD)
    return EXPORT_MARK.encode() in head


def _is_report(file: IO[bytes]) -> bool:
    head = file.read(2 * _HEAD)
    return head.startswith(b"<!DOCTYPE html>") and b"<title>The surrogate of " in head


MODEL = FileKind("a jaxdgp model", _is_model)
REPORT = FileKind("a jaxdgp report", _is_report)
_EXPORT = FileKind("an export from jaxdgp", _is_export)


def export_paths(path: str | os.PathLike) -> tuple[Path, ...]:
    """The files that an export to this path writes, once it is clear that they may be written."""
    path = Path(path)
    if path.suffix not in (".c", ".py", ".fmu"):
        raise ValueError(f"{path} cannot be exported to. End its name in .c, .py or .fmu.")
    if path.suffix == ".c" and not re.fullmatch(r"[\w .,+=()-]+", path.stem):
        raise ValueError(f"C cannot include a header named for {path}. Use letters and digits.")
    if path.suffix == ".py" and path.stem in {*sys.stdlib_module_names, "numpy"}:
        raise ValueError(
            f"{path} has the name of Python's module {path.stem}, and one would hide the other. "
            f"Give another name, such as {path.stem}_surrogate.py."
        )
    beside = path.with_suffix(".h"), path.with_name(f"{path.stem}_interface.f90")
    paths = (path, *beside) if path.suffix == ".c" else (path,)
    for each in paths:
        require_replaceable(each, _EXPORT)
    return paths


def require_replaceable(path: str | os.PathLike, kind: FileKind | None) -> None:
    """Refuses a path that cannot be written, or that holds anything but a file of this kind.

    A table of runs gets its responses by hand, and they may exist nowhere else.
    """
    require_writable(path)
    if _is_stream(path) or not Path(path).exists() or not Path(path).stat().st_size:
        return
    if kind is not None:
        # Readers of other people's files fail in a dozen ways, and each means the same.
        with open(path, "rb") as file, contextlib.suppress(Exception):
            if kind.matches(file):
                return
    unlike = "" if kind is None else f" It is not {kind.name}."
    raise ValueError(
        f"{path} exists, and may hold results.{unlike} Remove it, or give another name."
    )


def require_writable(path: str | os.PathLike) -> None:
    """Refuses a path that could not be written, before any long work is spent on it."""
    if _is_stream(path):
        return
    target = Path(path).resolve()
    if target.is_dir():
        raise ValueError(f"{path} is a folder. Give the name of a file.")
    if not (target.parent.is_dir() and os.access(target.parent, os.W_OK)):
        raise ValueError(f"{path} cannot be written: {target.parent} is missing or read-only.")
    if not target.exists():
        return
    read_only = f"{path} is read-only. Make it writable, or give another name."
    if not target.stat().st_mode & _ANY_WRITER:  # The system would let root write to it.
        raise ValueError(read_only)
    try:
        os.close(os.open(path, os.O_WRONLY))  # A rename asks only for the folder's permission.
    except PermissionError:
        in_use = f"{path} cannot be written: {_IN_USE}."
        raise ValueError(in_use if _WINDOWS else read_only) from None


def write_whole(path: str | os.PathLike, fill: Callable[[IO[bytes]], object]) -> None:
    """The file at ``path`` is at all times either the old one or the whole new one."""
    require_writable(path)
    with _blaming(path):
        if _is_stream(path):
            _write_stream(path, fill)
        else:
            _write_file(Path(path).resolve(), fill)


@contextlib.contextmanager
def locked(path: str | os.PathLike) -> Iterator[None]:
    """Keeps other writers of ``path`` waiting. A thread that holds the lock may take it again.

    The system holds the lock, on a hidden file beside the path, and frees it if the process dies.
    """
    import filelock  # Only the commands that write a model need it.

    if _is_stream(path):
        yield
        return
    target = Path(path).resolve()
    # A digest is never too long for a name. Some systems take two letter cases for one file.
    digest = hashlib.sha256(os.fsencode(target.name.casefold())).hexdigest()
    # The file stays, so whoever else may write in the folder must be able to open it.
    lock = filelock.FileLock(
        target.with_name(f".{digest[:16]}.lock"), mode=0o666, is_singleton=True
    )
    with _blaming(path):
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            print(f"jaxdgp: waiting for another command that is writing {path}", file=sys.stderr)
            lock.acquire()
    try:
        yield
    finally:
        lock.release()


@contextlib.contextmanager
def _blaming(path: str | os.PathLike) -> Iterator[None]:
    """The system's errors name a hidden file of ours, or none. The user knows only ``path``."""
    try:
        yield
    except OSError as error:
        cause = f"cannot be written: {error.strerror or error}"
        raise OSError(error.errno, cause, os.fspath(path)) from None


def _descriptor(path: str | os.PathLike) -> int | None:
    """That of a name such as /dev/stdout, which the shell may have pointed at a file."""
    name = os.fspath(path)
    numbered = re.fullmatch(r"/(?:dev|proc/self)/fd/(\d+)", name)
    return int(numbered[1]) if numbered else _STANDARD_STREAMS.get(name)


def _is_stream(path: str | os.PathLike) -> bool:
    """A pipe or a device is written to, and never replaced."""
    if _descriptor(path) is not None:
        return True
    return Path(path).exists() and not (Path(path).is_file() or Path(path).is_dir())


def _write_stream(path: str | os.PathLike, fill: Callable[[IO[bytes]], object]) -> None:
    contents = io.BytesIO()  # An archive's writer goes back in its file.
    fill(contents)
    descriptor = _descriptor(path)
    with open(path if descriptor is None else os.dup(descriptor), "wb") as stream:
        stream.write(contents.getbuffer())


def _write_file(target: Path, fill: Callable[[IO[bytes]], object]) -> None:
    old = target.stat() if target.exists() else None
    mode = 0o666 if old is None else 0o600  # The old file may be private.
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            fill(file)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _copy_access(old, partial)
        _rename(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _copy_access(old: os.stat_result, new: Path) -> None:
    """If the old file's group cannot be kept, its rights do not pass to another group."""
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(new, owner, group)
    if new.stat().st_gid != old.st_gid:
        as_others = (mode & stat.S_IRWXO) << 3
        mode = mode & ~stat.S_IRWXG | as_others
    new.chmod(mode)


def _rename(partial: Path, target: Path) -> None:
    if not _WINDOWS:
        return os.replace(partial, target)
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            return os.replace(partial, target)
        time.sleep(pause)
    raise PermissionError(errno.EACCES, f"{_IN_USE}.")
