"""From a file to text, or to a frame. Its first bytes say what it is, and not its name."""

import contextlib
import importlib
import io
import re
import sys
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd
from xopen import xopen

from jaxdgp._cli.tables import workbook
from jaxdgp._common.checks import listed
from jaxdgp._common.decoding import decoded
from jaxdgp._common.sizes import MOST_RUNS, require_at_most
from jaxdgp._runtime.process import memory_limit

_BINARY = (b"\x93NUMPY", b"MATLAB ", b"\x89HDF", b"CDF\1", b"CDF\2", b"%PDF", b"#!TDV")
_CONTROL = re.compile(r"[\x01-\x08]")
_HEAD = 4000
_SPARE_LINES = 1000  # for titles and comments
_SAVE = "Save it as CSV in UTF-8, Excel or Parquet."

# Reading takes about this many bytes of memory for each byte of a file, and for each cell.
_PER_BYTE = 25
_PER_CELL = 250
# No table of real runs is packed this tightly, once it is of some size.
_MOST_PACKING = 200
_SOME_SIZE = 2**25


def read(path: str) -> str | pd.DataFrame | dict[str, workbook.Sheet]:
    """Text; a frame, for Parquet; or for a workbook, each sheet by its name."""
    limit = memory_limit() // _PER_BYTE
    if path == "-":
        contents = _at_most(sys.stdin.buffer, limit)
    else:
        _require_room(Path(path).stat().st_size, limit)
        with open(path, "rb") as file:
            contents = _at_most(file, limit)
    limit = min(limit, max(_SOME_SIZE, _MOST_PACKING * len(contents)))
    with _damaged("compressed file"), xopen(io.BytesIO(contents), "rb", threads=0) as unpacked:
        contents = _at_most(unpacked, limit)
    if contents.startswith(b"PAR1"):
        return _parquet(contents)
    if contents.startswith(b"PK\3\4"):
        return _sheets(contents, "openpyxl", _layouts(contents, limit))
    if contents.startswith(b"\xd0\xcf\x11\xe0"):
        return _sheets(contents, "xlrd", {})
    text = None if contents.startswith(_BINARY) else decoded(contents)
    if text is None or _CONTROL.search(text[:_HEAD]) or "\0" in text:
        raise ValueError(f"it is a binary file. {_SAVE}")
    if (lines := max(text.count("\n"), text.count("\r"))) > MOST_RUNS + _SPARE_LINES:
        require_at_most(lines, MOST_RUNS, "rows", "it", "Take a sample of them.")
    return text.rstrip("\x1a")


class _TooLargeError(ValueError):
    pass


def _require_room(size: int, limit: int, unit: str = "bytes") -> None:
    if size > limit:
        raise _TooLargeError(
            f"it holds over {limit:,} {unit}, which is too large to read. Keep only the runs and "
            "columns that you need, in a plain file, or load it in Python."
        )


def _at_most(file: IO[bytes], limit: int) -> bytes:
    contents = io.BytesIO()
    while contents.write(file.read(2**22)):
        _require_room(contents.tell(), limit)
    return contents.getvalue()


@contextlib.contextmanager
def _damaged(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about styles, which are not read.
            yield
    except _TooLargeError:
        raise
    except Exception as error:  # Each reader fails in ways of its own.
        raise ValueError(f"it is a damaged {kind}, or is cut short. Save it as CSV.") from error


def library(module: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ValueError(f"{kind} needs {package}: pip install {package}") from None


def _parquet(contents: bytes) -> pd.DataFrame:
    parquet = library("pyarrow.parquet", "Parquet")
    with _damaged("Parquet file"):
        sizes = parquet.read_metadata(io.BytesIO(contents))
    require_at_most(sizes.num_rows, MOST_RUNS, "rows", "it", "Take a sample of them.")
    with _damaged("Parquet file"):
        _require_room(sizes.num_rows * sizes.num_columns, memory_limit() // _PER_CELL, "cells")
        unpacked = sum(sizes.row_group(k).total_byte_size for k in range(sizes.num_row_groups))
        _require_room(unpacked, memory_limit() // _PER_BYTE)
        frame = pd.read_parquet(io.BytesIO(contents))
        # An index that is a column too is there already.
        levels = [name for name in frame.index.names if name not in frame.columns]
        frame = frame.reset_index(levels) if any(levels) else frame
        return frame.reset_index(drop=True)


def _layouts(contents: bytes, limit: int) -> dict[str, workbook.SheetMarks]:
    """It refuses what is no workbook, or is too large, before any cell is kept."""
    with _damaged("workbook"):
        archive = zipfile.ZipFile(io.BytesIO(contents))
    entries = archive.infolist()
    if not any(entry.filename.startswith("xl/") for entry in entries):
        names = listed(entry.filename for entry in entries)
        raise ValueError(f"it is an archive of {names}. Unpack the table. {_SAVE}")
    _require_room(sum(entry.file_size for entry in entries), limit)
    library("openpyxl", "Excel")
    with _damaged("workbook"):
        layouts = workbook.layouts(archive)
    for layout in layouts.values():  # One far value makes a huge rectangle.
        _require_room(layout.height * layout.width, memory_limit() // _PER_CELL, "cells")
    return layouts


def _sheets(
    contents: bytes, engine: str, layouts: dict[str, workbook.SheetMarks]
) -> dict[str, workbook.Sheet]:
    library(engine, "Excel")
    with _damaged("workbook"):
        return workbook.sheets(contents, engine, layouts)
