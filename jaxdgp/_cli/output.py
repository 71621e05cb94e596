"""Where a command's results go."""

import sys
from pathlib import Path

from jaxdgp._storage import atomic


def check(path: str, *sources: str) -> None:
    """Refuses a file that cannot be written, or that the command also reads."""
    if any(Path(path).resolve() == Path(source).resolve() for source in sources):
        raise ValueError(f"{path} is also an input, and would be lost. Give another name.")
    atomic.require_writable(path)


def write(path: str | None, text: str) -> None:
    """To a file, whole or not at all, or else to standard output."""
    if path:
        atomic.write_whole(path, lambda file: file.write(text.encode()))
    else:
        sys.stdout.write(text)


def refuse_to_replace(path: str | None) -> None:
    """A table of runs to make gets its responses by hand, and they exist nowhere else."""
    if path and Path(path).is_file() and Path(path).stat().st_size:
        raise ValueError(f"{path} exists, and may hold results. Remove it, or give another name.")
