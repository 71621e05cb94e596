"""The lines of a text table, their separator, and what their cells look like."""

import csv
import re
from collections import Counter
from typing import NamedTuple

from jaxdgp._common import checks
from jaxdgp._common.number_text import NARROW_SPACES, is_number

BLANKS = " "
SAMPLE = 200  # lines that decide how all are read
_SEPARATORS = ("\t", ";", "|", ",", BLANKS)
_NARROWLY_SPACED = re.compile(rf"(?<![\w.])[1-9]\d{{0,2}}([{NARROW_SPACES}]\d{{3}})+(?!\d)")
# A spreadsheet's errors, in any language. Those that stand for #N/A have no mark at their end.
_ERROR = re.compile(
    r"#[¡¿]?[^\W\d][\w/.]*[!?]|#(NV|N/[ABD]|I/T|Н/Д|Δ/Υ|YOK|HIÁNYZIK|NENÍ_K_DISPOZICI|NEDOSTUPN\w)"
    r"|(Fehler|Err|Errore|Erro|Fout) ?:\d+"
)
_COMMENT = re.compile(rf"\s*\"?(?!(?:{_ERROR.pattern})(?!\w))(#+|%+|!|//)")
_REMARK = re.compile(r"(?<=[\d.])\s+#\s.*")
_DECORATION = re.compile(r'"?sep=."?\s*|[-=\s|:+]{3,}')
_TWO_LINE_NAME = re.compile(r'(?m)(?:^|(?<=[,;\t]))"[^"\n]+\n[^"\n]+"(?=[,;\t]|$)')


class Line(NamedTuple):
    """A line, with its ``number`` from 1. After a comment's mark, ``comment`` is the rest."""

    number: int
    text: str
    comment: str | None

    @property
    def is_blank(self) -> bool:
        return not self.text.strip(' \t\f,;|"')


def lines_of(text: str) -> list[Line]:
    """All but rules and hints for a spreadsheet, less the remarks at their ends."""
    text = re.sub(r"\r+\n|\r", "\n", text)
    if any(space in text for space in NARROW_SPACES):
        # Inside a number they group its digits, even where blanks separate the cells.
        text = _NARROWLY_SPACED.sub(lambda number: "".join(number[0].split()), text)
        text = re.sub(f"[{NARROW_SPACES}]", " ", text)
    if '"' in text:
        text = _TWO_LINE_NAME.sub(lambda name: name[0].replace("\n", " "), text)
    found = []
    for number, line in enumerate(text.split("\n"), 1):
        if mark := _COMMENT.match(line):
            found.append(Line(number, line, '"' * mark[0].count('"') + line[mark.end() :]))
        elif not (_DECORATION.fullmatch(line) and line.strip(" \t|")):
            found.append(Line(number, line, None))
    return _without_remarks(found)


def _without_remarks(lines: list[Line]) -> list[Line]:
    """Cuts off what follows a # after a number, unless the line needs it to have all its cells."""
    plain = [line for line in lines if line.comment is None and not line.is_blank]
    cut = {line: _REMARK.sub("", line.text) for line in plain if "#" in line.text}
    cut = {line: text for line, text in cut.items() if text != line.text}
    if not cut:
        return lines
    others = [line.text for line in plain if line not in cut][-SAMPLE:]
    separator = separator_of([cut.get(line, line.text) for line in plain])
    width = _usual_width([split(text, separator) for text in reversed(others)])

    def is_in_a_cell(line: Line) -> bool:
        if separator == BLANKS:
            return cut[line].count('"') % 2 == 1
        return len(split(line.text, separator)) == width != len(split(cut[line], separator))

    kept = {line: line._replace(text=cut[line]) for line in cut if not is_in_a_cell(line)}
    return [kept.get(line, line) for line in lines]


def split(text: str, separator: str) -> list[str]:
    if '"' not in text:
        return text.split() if separator == BLANKS else [c.strip() for c in text.split(separator)]
    if separator == BLANKS:
        text = text.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        raise ValueError("it has a cell that is far too long. Mend its quotation marks.") from None
    return [cell.strip() for cell in cells]


def is_gap(cell: str) -> bool:
    """Whether it is empty, or says that a number is missing."""
    return checks.is_gap(cell) or bool(_ERROR.fullmatch(cell))


def values(cells: list[str]) -> int:
    """How many cells hold a number, or say that one is missing."""
    return sum(bool(cell) and (is_number(cell) or is_gap(cell)) for cell in cells)


def separator_of(texts: list[str]) -> str:
    """The one that leaves least text outside numbers. The first wins a tie.

    Those that split the line above the runs as they split the runs come before the others.
    """
    first, last = ([text[:20_000] for text in part] for part in (texts[:SAMPLE], texts[-SAMPLE:]))

    def merit(separator: str) -> tuple:
        rows = [split(text, separator) for text in last]
        width = _usual_width(rows)
        fits = _fits_a_header(first, separator, width)
        if separator == "," and not fits:  # Cut there, "0,5 123,4" seems to hold the number 5 123.
            rows = [[cell.replace(" ", "_") for cell in row] for row in rows]
        shares = sorted(values(row) / max(1, sum(map(bool, row))) for row in rows)
        usual = round(shares[len(rows) // 2], 2)
        return fits and usual > 0, usual, width > 1

    return max(_SEPARATORS, key=merit)


def _fits_a_header(texts: list[str], separator: str, width: int) -> bool:
    """Whether the line before the first with numbers has a cell for each column."""
    above: list[str] = []
    for row in (split(text, separator) for text in texts):
        if len(row) == width and values(row):
            # Any title would fit a lone column, so that counts only for a number such as 1 503.
            return len(above) == width and (width > 1 or " " in row[0])
        above = row
    return False


def _usual_width(rows: list[list[str]]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
