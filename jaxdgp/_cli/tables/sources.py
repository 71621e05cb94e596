"""From a file to text, or to a frame. Its first bytes say what it is, and not its name."""

import bz2
import codecs
import contextlib
import gzip
import importlib
import io
import lzma
import re
import sys
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd

from jaxdgp._arrays import listed
from jaxdgp._process import memory_limit

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMPRESSED = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_BINARY = (b"\x93NUMPY", b"MATLAB ", b"\x89HDF", b"CDF\1", b"CDF\2", b"%PDF")
_CONTROL = re.compile(r"[\x01-\x08]")
_HEAD = 4000
_SAVE = "Save it as CSV, Excel or Parquet."

# Reading takes about this many bytes of memory for each byte of a file, and for each cell.
_PER_BYTE = 25
_PER_CELL = 250
# No table of real runs is packed this tightly, once it is of some size.
_MOST_PACKING = 200
_SOME_SIZE = 2**25


def read(path: str) -> str | pd.DataFrame | dict[str, str]:
    """Text; a frame, for Parquet; or for a workbook, each sheet as comma-separated text."""
    limit = memory_limit() // _PER_BYTE
    if path == "-":
        contents = _at_most(sys.stdin.buffer, limit)
    else:
        _require_room(Path(path).stat().st_size, limit)
        with open(path, "rb") as file:
            contents = _at_most(file, limit)
    limit = min(limit, max(_SOME_SIZE, _MOST_PACKING * len(contents)))
    for mark, unpack in _COMPRESSED.items():
        if contents.startswith(mark):
            with _damaged("compressed file"), unpack(io.BytesIO(contents)) as unpacked:
                contents = _at_most(unpacked, limit)  # pyright: ignore[reportArgumentType]
            break
    if contents.startswith(b"PAR1"):
        return _parquet(contents)
    if contents.startswith(b"PK\3\4"):
        _check_workbook(contents, limit)
        return _sheets(contents, "openpyxl")
    if contents.startswith(b"\xd0\xcf\x11\xe0"):
        return _sheets(contents, "xlrd")
    if contents.startswith(_BINARY):
        raise ValueError(f"it is a binary file. {_SAVE}")
    return _decode(contents)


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
        _require_room(sizes.num_rows * sizes.num_columns, memory_limit() // _PER_CELL, "cells")
        unpacked = sum(sizes.row_group(k).total_byte_size for k in range(sizes.num_row_groups))
        _require_room(unpacked, memory_limit() // _PER_BYTE)
        frame = pd.read_parquet(io.BytesIO(contents))
        return frame.reset_index(drop=not any(frame.index.names))


def _check_workbook(contents: bytes, limit: int) -> None:
    with _damaged("workbook"):
        entries = zipfile.ZipFile(io.BytesIO(contents)).infolist()
    if not any(entry.filename.startswith("xl/") for entry in entries):
        names = listed(entry.filename for entry in entries)
        raise ValueError(f"it is an archive of {names}. Unpack the table. {_SAVE}")
    _require_room(sum(entry.file_size for entry in entries), limit)
    openpyxl = library("openpyxl", "Excel")
    with _damaged("workbook"):  # One far cell makes a huge rectangle.
        for sheet in openpyxl.load_workbook(io.BytesIO(contents), read_only=True).worksheets:
            cells = (sheet.max_row or 0) * (sheet.max_column or 0)
            _require_room(cells, memory_limit() // _PER_CELL, "cells")


def _sheets(contents: bytes, engine: Any) -> dict[str, str]:
    library(engine, "Excel")
    with _damaged("workbook"):
        sheets = pd.read_excel(
            io.BytesIO(contents), None, header=None, dtype=object, na_filter=False, engine=engine
        )
    return {
        str(name): sheet.map(_one_line).to_csv(header=False, index=False, lineterminator="\n")
        for name, sheet in sheets.items()
    }


def _one_line(cell: Any) -> str:
    return " ".join(str(cell).split())


def _decode(contents: bytes) -> str:
    head = contents[:400]
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), "utf-8")
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = contents.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError(f"it is a binary file, or broken {encoding} text. {_SAVE}") from None
        text = contents.decode("cp1252", "replace")  # Digits are the same in every code page.
    if _CONTROL.search(text[:_HEAD]) or "\0" in text:
        raise ValueError(f"it is a binary file. {_SAVE}")
    return text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a")
