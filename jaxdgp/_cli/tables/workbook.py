"""The sheets of an Excel workbook as text, with what their values alone do not show."""

import io
import posixpath
import zipfile
from dataclasses import dataclass, field
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree

import pandas as pd

# It reads as a spreadsheet's error, so that its row is still found among the runs.
UNCALCULATED = "#UNCALCULATED!"
_TRUE = ("1", "true")
_RELATION = "{*}Relationship"


class Sheet(NamedTuple):
    """Comma-separated text. Its hidden rows and columns are numbered from 1."""

    text: str
    hidden_rows: frozenset[int] = frozenset()
    hidden_columns: frozenset[int] = frozenset()


@dataclass
class SheetMarks:
    """What a sheet's XML says besides its values. Rows and columns are numbered from 1.

    Attributes:
        height: The last row with something in it. A cell that has only a format does not count.
        merged: The column, the first row and the last row of each merged range.
        uncalculated: The row and the column of each formula that has no saved result.
    """

    height: int = 0
    width: int = 0
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)
    merged: list[tuple[int, int, int]] = field(default_factory=list)
    uncalculated: list[tuple[int, int]] = field(default_factory=list)


def layouts(archive: zipfile.ZipFile) -> dict[str, SheetMarks]:
    """The layout of each sheet, by its name."""
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    relations = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {each.get("Id"): each.get("Target", "") for each in relations.iterfind(_RELATION)}
    is_stale = any(each.get("fullCalcOnLoad") in _TRUE for each in book.iterfind("{*}calcPr"))
    found = {}
    for sheet in book.iterfind("{*}sheets/{*}sheet"):
        key = next((value for name, value in sheet.items() if name.endswith("}id")), None)
        if key in targets:
            path = posixpath.normpath(posixpath.join("/xl", targets[key]))
            with archive.open(path.lstrip("/")) as xml:
                found[sheet.get("name", "")] = _layout(xml, is_stale)
    return found


def _layout(xml: IO[bytes], is_stale: bool) -> SheetMarks:
    """``is_stale`` says that the workbook asks to be calculated when it is opened."""
    from openpyxl.utils import cell as references  # It is an optional dependency.

    layout, row = SheetMarks(), 0
    results: dict[tuple[int, int], str | None] = {}
    for _, element in ElementTree.iterparse(xml):
        tag, is_hidden = element.tag.rpartition("}")[2], element.get("hidden") in _TRUE
        if tag == "col" and is_hidden:
            last = min(int(element.attrib["max"]), 2**14)
            layout.hidden_columns.update(range(int(element.attrib["min"]), last + 1))
        elif tag == "mergeCell":
            left, top, _, bottom = references.range_boundaries(element.attrib["ref"])
            if left and top and bottom:
                layout.merged.append((left, top, bottom))
        elif tag == "row":
            row, column = int(element.get("r", row + 1)), 0
            if is_hidden:
                layout.hidden_rows.add(row)
            for cell in element:
                name = cell.get("r")
                column = references.coordinate_to_tuple(name)[1] if name else column + 1
                if len(cell):
                    layout.height, layout.width = row, max(layout.width, column)
                # A formula may have calculated empty text, which is a result too.
                if cell.find("{*}f") is not None and cell.get("t") != "str":
                    results[row, column] = cell.findtext("{*}v")
            element.clear()
    # XlsxWriter saves 0 for every result, and leaves the calculation to Excel.
    are_placeholders = is_stale and set(results.values()) == {"0"}
    layout.uncalculated = [at for at, result in results.items() if are_placeholders or not result]
    return layout


def sheets(contents: bytes, engine: Any, known: dict[str, SheetMarks]) -> dict[str, Sheet]:
    """Each sheet by its name. The old binary format has no ``known`` layouts."""
    found = {}
    with pd.ExcelFile(io.BytesIO(contents), engine=engine) as book:
        for name in map(str, book.sheet_names):
            height = known[name].height if name in known else None
            frame = pd.read_excel(
                book, name, header=None, dtype=object, na_filter=False, nrows=height
            )
            found[name] = _sheet(frame, known.get(name, SheetMarks()))
    return found


def _sheet(frame: pd.DataFrame, layout: SheetMarks) -> Sheet:
    height, width = max(len(frame), layout.height), max(frame.shape[1], layout.width)
    frame = frame.reindex(index=range(height), columns=range(width), fill_value="")
    cells = frame.map(lambda cell: " ".join(str(cell).split())).to_numpy(object, copy=True)
    for row, column in layout.uncalculated:
        cells[row - 1, column - 1] = UNCALCULATED
    # A merged cell holds for each of its rows. One that spans columns is a title, and stays one.
    for column, top, bottom in layout.merged:
        if top <= height and column <= width:
            cells[top:bottom, column - 1] = cells[top - 1, column - 1]
    text = pd.DataFrame(cells).to_csv(header=False, index=False, lineterminator="\n")
    return Sheet(text, frozenset(layout.hidden_rows), frozenset(layout.hidden_columns))
