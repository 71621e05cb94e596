"""Where a command's results go."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxdgp._cli.tables import as_csv, as_named
from jaxdgp._storage import atomic


def check(path: str, *sources: str) -> None:
    """Refuses a file that cannot be written, or that the command also reads."""
    if any(Path(path).resolve() == Path(source).resolve() for source in sources):
        raise ValueError(f"{path} is also an input, and would be lost. Give another name.")
    atomic.require_writable(path)


def write(path: str, contents: bytes) -> None:
    """Whole, or not at all."""
    atomic.write_whole(path, lambda file: file.write(contents))


def write_table(path: str | None, columns: Iterable[tuple[str, Any]]) -> None:
    """Named columns, to a file whose name says its format, or else to standard output."""
    if path:
        write(path, as_named(path, columns))
    else:
        sys.stdout.write(as_csv(columns))


def refuse_to_replace(path: str | None, unless_header: str | None = None) -> None:
    """A table of runs gets its responses by hand, and they may exist nowhere else.

    A file that starts with ``unless_header`` is an earlier answer to the same question.
    """
    if not (path and Path(path).is_file()):
        return
    with Path(path).open(encoding="utf-8", errors="replace") as file:
        first_line = file.readline()
    if first_line and first_line.rstrip("\n") != unless_header:
        raise ValueError(f"{path} exists, and may hold results. Remove it, or give another name.")
