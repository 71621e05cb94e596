"""The lines of a text table, their separator, and what their cells look like."""

import csv
import re
from collections import Counter
from typing import NamedTuple

from jaxdgp._arrays import is_gap

BLANKS = " "
SAMPLE = 200  # lines that decide how all are read
_SEPARATORS = ("\t", ";", "|", ",", BLANKS)
_NUMBER = re.compile(r"[-+−]?(\d[\d.,]*|[.,]\d+)([eEdD]?[-+−]\d+|[eEdD]\d+)?")
_COMMENT = re.compile(r"\s*\"?(#+(?!N/A|[A-Z]+(/0)?[!?])|%+|!|//)")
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
    """All but rules and hints for a spreadsheet."""
    text = re.sub(r"\r+\n|\r", "\n", text)
    if '"' in text:
        text = _TWO_LINE_NAME.sub(lambda name: name[0].replace("\n", " "), text)
    found = []
    for number, line in enumerate(text.split("\n"), 1):
        if mark := _COMMENT.match(line):
            found.append(Line(number, line, '"' * mark[0].count('"') + line[mark.end() :]))
        elif not (_DECORATION.fullmatch(line) and line.strip(" \t|")):
            bare = re.sub(r"(?<=[\d.])\s+#\s.*", "", line) if "#" in line else line
            found.append(Line(number, bare, None))
    return found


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


def is_number(cell: str) -> bool:
    """In any convention. Which one holds is decided later."""
    return bool(_NUMBER.fullmatch(cell))


def values(cells: list[str]) -> int:
    """How many cells hold a number, or say that one is missing."""
    return sum(bool(cell) and (is_number(cell) or is_gap(cell)) for cell in cells)


def separator_of(texts: list[str]) -> str:
    """The one that leaves least text outside numbers. The first wins a tie."""
    sample = [text[:20_000] for text in texts[-SAMPLE:]]

    def merit(separator: str) -> tuple:
        rows = [split(text, separator) for text in sample]
        width = Counter(map(len, rows)).most_common(1)[0][0]
        shares = sorted(values(row) / max(1, sum(map(bool, row))) for row in rows)
        return round(shares[len(rows) // 2], 2), width > 1

    return max(_SEPARATORS, key=merit)
