"""The counts that a file declares above its runs, and the preamble in which COMSOL gives them."""

import re
from typing import NamedTuple

import numpy as np

from jaxdgp._cli.tables.lines import Line

_COMSOL_SETTING = re.compile(
    r'\s*%\s*"?(Model|Version|Date|Table|Dimension|Nodes|Elements|Expressions|Description'
    r'|Length unit)"?[:,;\t]\s*(.*?)[\s,;]*'
)
_COMSOL_SECTION = re.compile(r"\s*%\s*(Coordinates|Grid)\s*")


class Count(NamedTuple):
    """What ``line`` declares of the runs that follow it, up to the line ``end``."""

    line: int
    rows: int | None = None
    columns: int | None = None
    end: float = np.inf


def check(counts: list[Count], lines: np.ndarray, width: int) -> None:
    """``lines`` has the number of each run's line, and ``width`` is the number of columns."""
    for count in counts:
        rows = np.count_nonzero((count.line < lines) & (lines <= count.end))
        for what, declared, found in ("columns", count.columns, width), ("rows", count.rows, rows):
            if declared not in (None, found):
                raise ValueError(
                    f"line {count.line} declares {declared:,} {what}, and there are {found:,}. "
                    "Export it again or, if you changed it on purpose, mend that line."
                )


def comsol(above: list[Line]) -> tuple[frozenset[int], list[Count]]:
    """At the top of a COMSOL export, the numbers of the lines of settings, and their counts."""
    settings: dict[str, tuple[int, str]] = {}
    for line in above:
        if setting := _COMSOL_SETTING.fullmatch(line.text):
            settings.setdefault(setting[1], (line.number, setting[2]))
    if len(settings) < 2:
        return frozenset(), []
    if section := next((line for line in above if _COMSOL_SECTION.fullmatch(line.text)), None):
        raise ValueError(
            f"line {section.number} starts a section of coordinates, apart from their values. "
            "Export it from COMSOL with the data format Spreadsheet."
        )
    sizes = {key: int(value) for key, (_, value) in settings.items() if value.isdecimal()}
    counts = []
    if "Nodes" in sizes:
        counts.append(Count(settings["Nodes"][0], rows=sizes["Nodes"]))
    if "Dimension" in sizes and "Expressions" in sizes:
        columns = sizes["Dimension"] + sizes["Expressions"]
        counts.append(Count(settings["Expressions"][0], columns=columns))
    return frozenset(number for number, _ in settings.values()), counts
