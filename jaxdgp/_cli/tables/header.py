"""Finds the columns' names and units among the lines above the runs.

A header is the nearest line that can be split into as many names as there are columns. A line of
units may follow it. Titles and settings are passed over.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxdgp._cli.tables import kinds
from jaxdgp._cli.tables.lines import BLANKS, Line, split, values
from jaxdgp._common import units

_SETTING = re.compile(r"\w+\s*=|\w:(\s|$)")  # as in ZONE I=30, or Model: wing
_DECLARATION = re.compile(r"\s*(variables|columns|fields|names)\s*[=:]", re.IGNORECASE)
_WORD_WITH_UNIT = re.compile(r'"[^"]*"|[^\s(\[]+(?:\s*(?:\[[^\]]*\]|\([^)]*\)))?\S*')
_DECLARED_NAME = re.compile(r""""[^"]*"|'[^']*'|[^\s,;]+(?: \[[^\]]*\]| \([^)]*\))?""")
_LEGEND = re.compile(r"(\w+) - (.+)")  # as in P1 - mach
_NEXT_IN_LEGEND = re.compile(r"[\s,;]+(?=P\d+ - )")
# COMSOL leaves one blank after a long name, such as "Heat flux (W), Point: 2" or "T (K) @ t=1".
_PHRASE_WITH_UNIT = re.compile(
    r"\S.*? \((?:[^()]|\([^()]*\))*\)(?:, \w+: (?:\([^)]*\)|\S+)| @ (?:\d+: )?\S+(?:(?<=,) \S+)*)?"
    r"(?= |$)|\S.*"
)
_LONGEST = 20_000  # characters of a line that are searched for such names


class Header(NamedTuple):
    """For each column its name, and its unit and another name for it, which may be empty."""

    names: list[str]
    units: list[str]
    aliases: list[str]


def find(
    above: list[Line], separator: str, width: int, chosen: int | None, has_settings: bool = True
) -> Header | None:
    """``above`` has the lines before the first run. ``chosen`` is the user's number for one.

    Without ``has_settings``, a colon or an equals sign in a line is part of a name.
    """
    if chosen == 0:
        return None
    rows = [
        _names(line, separator, width, sure=line.number == chosen or not has_settings)
        for line in above
    ]
    if chosen is not None:
        k = next((k for k, line in enumerate(above) if line.number == chosen and rows[k]), None)
        if k is None:
            raise ValueError(f"line {chosen} does not have a name for each of the {width} columns.")
        below = rows[k + 1] if k + 1 < len(rows) and above[k + 1].comment is None else None
        return _header(rows[k] or [], below, above, separator)
    if declared := next((each for each in declarations(above) if len(each) == width), None):
        return _header(declared, None, above, separator)

    # Comments hold prose too, so only those just above the runs can be a header.
    plain = [k for k, line in enumerate(above) if line.comment is None]
    for k in [*reversed(plain), len(above) - 1] if above else []:
        names, before = rows[k], rows[k - 1] if k else None
        if names is None:
            continue
        is_prose = above[k - 1].comment is not None and above[k].comment is None
        if before is not None and _are_units(names, before, sure=is_prose):
            return _header(before, names, above, separator)
        if all(map(units.is_marked, names)):
            continue
        is_like_a_run = 2 * values(names) >= len(names) or all(map(kinds.is_quantity, names))
        if before is not None and not is_prose and is_like_a_run:
            raise ValueError(
                f"line {above[k].number} may be a run or a header. Mend it, or give the header's "
                "line with --header."
            )
        return _header(names, None, above, separator)
    _refuse_a_misfit(above, separator, width)
    return None


def _names(line: Line, separator: str, width: int, sure: bool) -> list[str] | None:
    """The line as one name for each column, if there is a way to split it so."""
    text = line.text if line.comment is None else line.comment
    if not sure and (separator == BLANKS or width == 1):
        aligned = len(re.split(r"\s{2,}|\t", text.strip())) == width > 2
        if _SETTING.search(text) and not (aligned and ":" not in text):
            return None
    for cells in _splittings(text, separator):
        while len(cells) > width and not cells[-1]:
            cells = cells[:-1]
        named = sum(map(bool, cells))
        # A title fills one cell, and a spreadsheet pads it.
        has_names = named > 1 or (named and any(cells[1:])) or named == width == 1
        if len(cells) == width and has_names:
            return cells
    # R writes no name for its row names, and a separator may end each run.
    cells = split(text, separator)
    if line.comment is None and len(cells) == width - 1 and sum(map(bool, cells)) > 1:
        return cells
    return None


def _splittings(text: str, separator: str) -> Iterator[list[str]]:
    if separator != BLANKS:
        yield split(text, separator)
        if separator == "," and "(" in text:  # A name may have commas, as in "u, Point: (0, 1)".
            yield [cell.strip() for cell in re.split(r",(?! |[^()]*\))", text)]
        return
    words = split(text, BLANKS)
    if all(map(units.is_marked, words)) or not any(map(units.is_marked, words)):
        yield words
    yield [word.strip('"') for word in _WORD_WITH_UNIT.findall(text)]
    aligned = re.split(r"\s{2,}|\t", text.strip())
    yield aligned
    yield [name for piece in aligned for name in _PHRASE_WITH_UNIT.findall(piece[:_LONGEST])]
    yield words


def declarations(above: list[Line]) -> Iterator[list[str]]:
    """The names after a word such as VARIABLES =. They may run on over lines of quoted names."""
    texts = [line.text if line.comment is None else line.comment for line in above]
    for k, text in enumerate(texts):
        if start := _DECLARATION.match(text):
            text = text[start.end() :]
            for later in texts[k + 1 :]:
                if not (later.lstrip().startswith(('"', "'")) or _goes_on(text, later)):
                    break
                text += " " + later
            names = _DECLARED_NAME.findall(text)
            yield [name[1:-1] if name[0] == name[-1] in "\"'" else name for name in names]


def _goes_on(text: str, later: str) -> bool:
    return text.rstrip().endswith((",", "=")) and bool(re.fullmatch(r"\s*[^\W\d][^=]*", later))


def _are_units(cells: list[str], names: list[str], sure: bool) -> bool:
    """Whether ``cells`` are the units of the ``names`` above them, and not names themselves."""
    if all(map(units.is_marked, cells)):
        return True
    if sure or len(cells) != len(names) or not all(names[1:]) or len(set(names)) < len(names):
        return False
    cannot_be_names = len(set(cells)) < len(cells) or any(map(units.is_marked, cells[1:]))
    alike = sum(units.is_marked(cell) or units.is_known(cell) for cell in cells)
    return 2 * alike >= len(cells) or (cannot_be_names and not values(cells)) or cells[0] == "-"


def _header(names: list[str], row: list[str] | None, above: list[Line], separator: str) -> Header:
    cells = (cell for line in above if line.comment for cell in split(line.comment, separator))
    entries = (_LEGEND.fullmatch(entry) for cell in cells for entry in _NEXT_IN_LEGEND.split(cell))
    legend = {entry[1]: entry[2] for entry in entries if entry}
    found = Header([], [], [])
    for k, written in enumerate(names):
        stem, unit = units.apart(legend.get(written, written))
        below = row[k] if row and len(row) == len(names) else ""
        # Between separators the name stays whole, as pandas would read it.
        name = stem if separator == BLANKS or written in legend else written
        found.names.append(name)
        found.units.append(unit or units.bare(below))
        found.aliases.append(written if written != name else stem if stem != name else "")
    return found


def refuse_other_names(header: Header, comments: list[Line], separator: str) -> None:
    """Where two studies were joined, the header of the second is among the runs' ``comments``."""
    for line in comments:
        names = _names(line, separator, len(header.names), sure=False)
        later = _header(names, None, [], separator) if names else header
        own = later.names
        if own == header.names and any(map(units.differ, later.units, header.units)):
            raise ValueError(
                f"line {line.number} gives other units than the first header. Convert the runs "
                "below it, and remove that line."
            )
        if own != header.names and 2 * len(set(own) & set(header.names)) > len(own):
            raise ValueError(
                f"line {line.number} names the columns differently from the first header. Give all "
                "runs the same columns in the same order, and remove that line."
            )


def _refuse_a_misfit(above: list[Line], separator: str, width: int) -> None:
    plain = [line for line in above if line.comment is None]
    cells = split(plain[-1].text, separator) if plain else []
    if separator != BLANKS and sum(map(bool, cells)) > max(2, width / 2):
        raise ValueError(
            f"line {plain[-1].number} has {len(cells)} names for {width} columns. Mend it, or give "
            "--header 0 to do without names."
        )
