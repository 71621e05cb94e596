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

import charset_normalizer
import pandas as pd
from xopen import xopen

from jaxdgp._cli.tables import workbook
from jaxdgp._common.checks import listed
from jaxdgp._common.sizes import MOST_RUNS, require_at_most
from jaxdgp._runtime.process import memory_limit

# What spreadsheets save in, other than UTF-8 and Windows-1252. The first wins a tie.
_ENCODINGS = ["cp1251", "cp1253", "gb18030", "cp932", "cp949", "cp950"]
_ENCODINGS += ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]
# It starts with three bytes beyond ASCII, or is two letters, as no Western word or unit does.
_TELLING_WORD = re.compile(rb"(?<![\w\x80-\xff])(?:[\x80-\xff]{3}[^\s,;]*|[\xc0-\xff]{2}(?!\w))")
_TELLING_WORDS = 200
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
    if contents.startswith(_BINARY):
        raise ValueError(f"it is a binary file. {_SAVE}")
    text = _decode(contents)
    if (lines := max(text.count("\n"), text.count("\r"))) > MOST_RUNS + _SPARE_LINES:
        require_at_most(lines, MOST_RUNS, "rows", "it", "Take a sample of them.")
    return text


class _TooLargeError(ValueError):
    pass


def _require_room(size: int, limit: int, unit: str = "bytes") -> None:
    if size > limit:
        raise _TooLargeError(
            f"it holds over {limit:,} {unit}, which is too large to read. Keep only the runs and "
            "columns that you need, in a plain file, or load it in Python."
        )


def _at_most(file: IO[bytes], limit: int) -> bytes:
    pieces, size = [], 0
    while piece := file.read(2**22):
        size += len(piece)
        _require_room(size, limit)
        pieces.append(piece)
    return b"".join(pieces)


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


def _layouts(contents: bytes, limit: int) -> dict[str, workbook.Layout]:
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
    contents: bytes, engine: str, layouts: dict[str, workbook.Layout]
) -> dict[str, workbook.Sheet]:
    library(engine, "Excel")
    with _damaged("workbook"):
        return workbook.sheets(contents, engine, layouts)


def _decode(contents: bytes) -> str:
    text = contents.decode(_encoding(contents), "replace")
    if _CONTROL.search(text[:_HEAD]) or "\0" in text:
        raise ValueError(f"it is a binary file. {_SAVE}")
    return text.replace("\ufeff", "").rstrip("\x1a")


def _encoding(contents: bytes) -> str:
    """The library judges prose. Given a whole table, it takes "T [°C]" for Chinese."""
    if b"\0" not in contents:
        with contextlib.suppress(UnicodeDecodeError):
            contents.decode()
            return "utf_8"
        if not (contents := b" ".join(_TELLING_WORD.findall(contents)[:_TELLING_WORDS])):
            return "cp1252"
    matches = charset_normalizer.from_bytes(contents, cp_isolation=_ENCODINGS)
    mess = {
        name: round(match.chaos, 1) for match in matches for name in match.could_be_from_charset
    }
    if not mess:
        raise ValueError(f"it is a binary file, or text in an unknown encoding. {_SAVE}")
    return min(mess, key=lambda name: (mess[name], _ENCODINGS.index(name)))
