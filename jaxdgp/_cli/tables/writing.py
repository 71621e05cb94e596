"""Tables as spreadsheets can safely open them."""

import codecs
import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import pandas as pd

from jaxdgp._cli.tables.sources import library
from jaxdgp._common.csv_text import as_csv

_NOT_WRITTEN = (".xls", ".xlsm", ".xlsb", ".ods", ".gz", ".bz2", ".xz", ".zip")
_LIBRARIES = {".xlsx": ("openpyxl", "Excel"), ".parquet": ("pyarrow", "Parquet")}
_LONGEST_LINE = 2**26  # bytes, which are enough for a field of a million outputs


def format_of(path: str) -> str:
    """The suffix of the format that a name promises, if that can be written. Most names get CSV."""
    suffix = Path(path).suffix.lower()
    if suffix in _NOT_WRITTEN:
        raise ValueError(f"{path} cannot be written. End its name in .csv, .xlsx or .parquet.")
    if suffix not in _LIBRARIES:
        return ".csv"
    library(*_LIBRARIES[suffix])
    return suffix


def written_rows(file: IO[bytes]) -> Iterator[Sequence[Any]]:
    """The names and then the rows of a file from `as_named`. Other files may raise anything."""
    mark = file.read(4)
    file.seek(0)
    if mark == b"PAR1":
        table = library("pyarrow.parquet", "Parquet").ParquetFile(file)
        yield table.schema_arrow.names
        for batch in table.iter_batches():
            yield from zip(*batch.columns, strict=True)
    elif mark == b"PK\3\4":
        # A second sheet is the user's own work.
        (sheet,) = library("openpyxl", "Excel").load_workbook(file, read_only=True).worksheets
        yield from sheet.values
    else:
        lines = iter(lambda: file.readline(_LONGEST_LINE), b"")
        yield from csv.reader(codecs.iterdecode(lines, "utf-8-sig"))


def as_named(path: str, columns: Iterable[tuple[str, Any]]) -> bytes:
    """The contents of a file in the format that its name promises."""
    suffix = format_of(path)
    if suffix == ".csv":
        return as_csv(columns).encode()
    names, values = zip(*columns, strict=True)
    frame = pd.DataFrame(dict(enumerate(values))).set_axis(list(names), axis=1)
    if suffix == ".xlsx":
        return _as_workbook(frame)
    return frame.to_parquet(index=False)


def _as_workbook(frame: pd.DataFrame) -> bytes:
    workbook, contents = library("openpyxl", "Excel").Workbook(), io.BytesIO()
    sheet = workbook.active
    sheet.append(list(frame.columns))
    for row in frame.itertuples(index=False):
        sheet.append([None if pd.isna(cell) else cell for cell in row])
    for row in sheet.iter_rows():
        for cell in row:
            if cell.data_type == "f":  # Text that starts with "=" must not become a formula.
                cell.data_type = "s"
    workbook.save(contents)
    return contents.getvalue()
