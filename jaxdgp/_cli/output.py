"""Where a command's results go, and which files they may replace."""

import itertools
import os
import sys
from collections.abc import Callable, Iterable
from typing import IO, Any

from jaxdgp._cli.tables.writing import as_named, format_of, written_rows
from jaxdgp._common.csv_text import as_csv, as_meant
from jaxdgp._storage import atomic

_RESULTS = ("mean", "std", "lower", "upper")
_INDICES = [kind + end for kind in ("first", "total") for end in ("", "_lower", "_upper")]
_SENSITIVITY = ("output", "input", *_INDICES)
_VALIDATION = ("output", "run", "observed", *_RESULTS)
_EXCEEDANCE = ("output", "limit", "below", "probability", "lower", "upper")
_DISTRIBUTION = ("output", "statistic", "value", "lower", "upper")
_PICTURE_HEAD = 2048  # bytes, which reach past the name of its maker


def _is_prediction(file: IO[bytes]) -> bool:
    """The results come last, so a column after them was added by the user."""
    *names, last = next(written_rows(file))
    names = (*names, last) if last != "failure_probability" else tuple(names)
    # There is a column of each kind for each output, and the outputs' names end theirs.
    uppers = itertools.takewhile(lambda name: name.startswith("upper"), reversed(names))
    suffixes = [name.removeprefix("upper") for name in uppers][::-1]
    results = tuple(word + suffix for word in _RESULTS for suffix in suffixes)
    return bool(results) and names[-len(results) :] == results and names != _VALIDATION


def _is_optimum(file: IO[bytes]) -> bool:
    names, *points = itertools.islice(written_rows(file), 3)
    results = tuple(names[names.index("upper") - 3 :])
    is_ours = results == _RESULTS or (results[:4] == _RESULTS and results[-1] == "reliability")
    return is_ours and len(points) == 1


def _is_front(file: IO[bytes]) -> bool:
    """It ends with the objectives, and then their standard deviations."""
    names = list(next(written_rows(file)))
    return any(
        [f"std_{as_meant(name)}" for name in names[-2 * count : -count]] == names[-count:]
        for count in (2, 3)
    )


def _is_picture(file: IO[bytes]) -> bool:
    head = file.read(_PICTURE_HEAD)
    return head.startswith(b"\x89PNG") and b"Software\0jaxdgp" in head


def _has_columns(names: tuple[str, ...]) -> Callable[[IO[bytes]], bool]:
    return lambda file: tuple(next(written_rows(file))) == names


def _is_draws(file: IO[bytes]) -> bool:
    """Draws are numbered in the first column."""
    names, *rows = itertools.islice(written_rows(file), 3)
    return names[0] == "draw" and [str(row[0]) for row in rows] == ["1", "2"][: len(rows)]


_DRAWS = atomic.FileKind("a table of draws", _is_draws)
_PICTURE = atomic.FileKind("a picture from jaxdgp", _is_picture)
# What each command may replace. A table of runs to make is filled in, so those replace nothing.
_KINDS: dict[str, atomic.FileKind | None] = {
    "fit": atomic.MODEL,
    "update": atomic.MODEL,
    "report": atomic.REPORT,
    "demo": atomic.REPORT,
    "predict": atomic.FileKind("a table from 'predict'", _is_prediction),
    "optimum": atomic.FileKind("a table from 'optimum'", _is_optimum),
    "validate": atomic.FileKind("a table from 'validate'", _has_columns(_VALIDATION)),
    "sensitivity": atomic.FileKind("a table from 'sensitivity'", _has_columns(_SENSITIVITY)),
    "pareto": atomic.FileKind("a table from 'pareto'", _is_front),
    "exceedance": atomic.FileKind("a table from 'exceedance'", _has_columns(_EXCEEDANCE)),
    "distribution": atomic.FileKind("a table from 'distribution'", _has_columns(_DISTRIBUTION)),
    "calibrate": _DRAWS,
    "history-match": _DRAWS,
    "plot": _PICTURE,
    "design": None,
    "suggest": None,
}


def check(command: str, path: str, *sources: str) -> None:
    """Refuses a file that cannot be written, that the command reads, or that it did not make."""
    files = filter(os.path.isfile, sources)
    if os.path.isfile(path) and any(os.path.samefile(path, source) for source in files):
        raise ValueError(f"{path} is also an input, and would be lost. Give another name.")
    if command == "export":
        atomic.export_paths(path)
        return
    kind = _KINDS[command]
    if kind is _PICTURE and not path.lower().endswith(".png"):
        raise ValueError(f"{path} cannot be drawn. End its name in .png.")
    if kind not in (atomic.MODEL, atomic.REPORT, _PICTURE):
        format_of(path)
    atomic.require_replaceable(path, kind)


def write_picture(path: str, draw: Callable[[Any], object]) -> None:
    """``draw`` gets a Matplotlib figure."""
    from matplotlib.figure import Figure  # It is slow to import.

    draw(figure := Figure(layout="constrained"))
    settings: Any = {"format": "png", "dpi": 150, "metadata": {"Software": "jaxdgp"}}
    atomic.write_whole(path, lambda file: figure.savefig(file, **settings))


def write_table(path: str | None, columns: Iterable[tuple[str, Any]]) -> None:
    """Named columns, to a file whose name says its format, or else to standard output."""
    if path:
        contents = as_named(path, columns)
        atomic.write_whole(path, lambda file: file.write(contents))
    else:
        sys.stdout.write(as_csv(columns))
