"""From a file's bytes to a grid of text cells: the encoding, the separator and the header."""

import codecs
import csv
import io
import re
from collections import Counter
from typing import Any, NamedTuple

import pandas as pd

BLANKS = r"\s+"
_SEPARATORS = ("\t", ";", "|", ",", BLANKS)
_SAMPLE = 200  # lines that decide the separator
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[-+−]?(\d[\d.,]*|[.,]\d+)([eEdD]?[-+−]\d+|[eEdD]\d+)?")
_MISSING = re.compile(r"[-+]?(nan|na|n/a|inf|infinity|null|#n/a|#\w+(/0)?[!?])", re.IGNORECASE)
_COMMENT = re.compile(r"\s*\"?(#+(?!N/A|[A-Z]+(/0)?[!?])|%+|!|//)")
_UNIT = re.compile(r"\[.*\]|\(.*\)|-?")


class Grid(NamedTuple):
    """The cells, indexed by their line in the file, and the header if there is one."""

    cells: pd.DataFrame
    header: list[str] | None
    separator: str


def decode(contents: bytes) -> str:
    head = contents[:400]
    if head.startswith((b"PK\3\4", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"\x93NUMPY", b"PAR1")):
        raise ValueError("it is a workbook, an archive or a binary file. Save it as CSV.")
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), "utf-8")
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = contents.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError(f"it is broken {encoding} text. Save it again.") from None
        text = contents.decode("cp1252", "replace")  # Digits are the same in every code page.
    if "\0" in text:
        raise ValueError("it is not a text table. Save it as CSV.")
    return text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a")


def _split(line: str, separator: str) -> list[str]:
    if separator == BLANKS:
        line, separator = line.replace("\t", " ").strip(), " "
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    ]


def _values(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell)) for cell in cells)


def _separator(lines: list[str]) -> str:
    """The one that leaves least text outside numbers. The first wins a tie."""
    sample = lines[-_SAMPLE:]

    def merit(separator: str) -> tuple:
        rows = [_split(line, separator) for line in sample]
        width = Counter(map(len, rows)).most_common(1)[0][0]
        parsed = sorted(_values(row) / max(1, sum(map(bool, row))) for row in rows)
        return round(parsed[len(rows) // 2], 2), width > 1

    return max(_SEPARATORS, key=merit)


def _lines(text: str) -> tuple[dict[int, str], dict[int, str]]:
    """The lines that hold something, and the comments, by their numbers."""
    text = re.sub(r"\r+\n|\r", "\n", text)
    # A quoted name may run over two lines.
    text = re.sub(
        r'(?m)(?:^|(?<=[,;\t]))"[^"\n]+\n[^"\n]+"(?=[,;\t]|$)',
        lambda m: m[0].replace("\n", " "),
        text,
    )
    lines, comments = {}, {}
    for number, line in enumerate(text.split("\n"), 1):
        if mark := _COMMENT.match(line):
            comments[number] = '"' * mark[0].count('"') + line[mark.end() :]
        elif line.strip(' \t\f,;|"') and not re.fullmatch(r'"?sep=."?\s*|[-=\s|:+]{3,}', line):
            lines[number] = re.sub(r"(?<=[\d.])\s+#\s.*", "", line) if "#" in line else line
    return lines, comments


def _header(above: list[list[str]], width: int) -> list[str] | None:
    """The last line above the data that can name the columns, and is not a row of units."""
    for cells in reversed(above):
        while len(cells) > width and not cells[-1]:
            cells = cells[:-1]
        named = sum(map(bool, cells))
        # R writes no name for its row names. A title fills one cell, and a spreadsheet pads it.
        fits = len(cells) in (width, width - 1) and (
            named > 1 or (cells[-1] and len(cells) == width)
        )
        if fits and not all(_UNIT.fullmatch(cell) for cell in cells):
            return cells
    return None


def _counts_columns(cells: list[str], later: list[list[str]]) -> bool:
    """Whether a row is the 0, 1, 2, ... that pandas writes for columns without names."""
    names = cells[1:] if cells[0] == "" else cells
    whole = all(re.fullmatch(r"-?\d*", cell) for row in later for cell in row)
    return names == [str(k) for k in range(len(names))] and (
        cells[0] == "" or (len(names) > 1 and not whole)
    )


def grid(text: str) -> Grid:
    lines, comments = _lines(text)
    if not lines:
        raise ValueError("it has no rows.")
    numbers, separator = list(lines), _separator(list(lines.values()))
    rows = [_split(lines[number], separator) for number in numbers[:_SAMPLE]]
    usual = max(map(_values, rows[len(rows) // 2 :]))
    if not usual:
        raise ValueError("it has no rows of numbers.")
    first = next(
        k for k, row in enumerate(rows) if 2 * _values(row) >= usual and not _titles(row, rows[-1])
    )
    while first and _is_unfinished_run(rows[first - 1], len(rows[first])):
        first -= 1
    if first + 1 < len(rows) and _counts_columns(rows[first], rows[first + 1 :]):
        first += 1
    width = len(rows[first])
    if separator == "," and first and len(rows[first - 1]) == 1 and _pairs(rows[first:]):
        separator, width = ";", 1  # One name, over one column with decimal commas.
        rows = [[lines[number].strip()] for number in numbers[:_SAMPLE]]
    elif separator == "," and not first and _pairs(rows):
        raise ValueError("its rows may be two whole numbers or one decimal. Add a header line.")
    header = _header(rows[:first], width)
    if header is None and not first:
        nearest = [line for number, line in comments.items() if number < numbers[0]][-1:]
        header = _header([_split(line, separator) for line in nearest if line.strip()], width)
        header = header if header and len(header) == width else None
    if (
        header is None
        and first
        and separator != BLANKS
        and sum(map(bool, rows[first - 1])) > max(2, width / 2)
    ):
        raise ValueError(
            f"line {numbers[first - 1]} has {len(rows[first - 1])} names for {width} columns."
        )
    return Grid(
        _body({number: lines[number] for number in numbers[first:]}, separator), header, separator
    )


def _titles(row: list[str], last: list[str]) -> bool:
    """Whether a line with a number in it is a title, being of another width and partly words."""
    return len(row) != len(last) and _values(row) < sum(map(bool, row))


def _is_unfinished_run(row: list[str], width: int) -> bool:
    """Whether a row has the width of the data, and a number in each cell that is not empty."""
    return len(row) == width and _values(row) == sum(map(bool, row))


def _pairs(rows: list[list[str]]) -> bool:
    pattern = re.compile(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?")
    return max(map(len, rows)) == 2 and all(pattern.fullmatch(",".join(row)) for row in rows)


def _body(lines: dict[int, str], separator: str) -> Any:
    text = "\n".join(lines.values())
    widths = {number: len(_split(line, separator)) for number, line in lines.items()}
    usual = Counter(widths.values()).most_common(1)[0][0]
    for number, width in widths.items():
        if width != usual:
            raise ValueError(
                f"line {number} has {width} cells, and most have {usual}. Mend or remove it."
            )
    cells = pd.read_csv(
        io.StringIO(text),
        sep=separator,
        header=None,
        dtype=str,
        na_filter=False,
        skipinitialspace=True,
    )
    if len(cells) != len(lines):
        raise ValueError("a quotation mark is never closed. Mend it.")
    return cells.set_axis(list(lines)).apply(lambda column: column.str.strip())
