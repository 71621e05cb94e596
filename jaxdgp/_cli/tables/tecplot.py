"""Rewrites the zones of a Tecplot text file with one point to a line.

A zone's numbers are a stream in which line ends mean nothing. They come point by point, or variable
by variable, and the corners of any elements follow them.
"""

import math
import re
from typing import NamedTuple

from jaxdgp._cli.tables import header
from jaxdgp._cli.tables.declared import Count
from jaxdgp._cli.tables.lines import SAMPLE, Line, separator_of, split, values

_RECORD = re.compile(
    r"\s*(?:(ZONE|TEXT|GEOMETRY)(?=[\s,]+\w+\s*=|\s*$)|(TITLE|VARIABLES|FILETYPE)\s*="
    r"|(DATASETAUXDATA|VARAUXDATA|CUSTOMLABELS)\s)",
    re.IGNORECASE,
)
_SETTING = re.compile(r'(AUXDATA\s+)?([\w.]+)\s*=\s*("(?:\\.|[^"])*"|\([^)]*\)|[^\s,]*)')
_TOKEN = re.compile(r"[^\s,]+")
_REPEATED = re.compile(r"(\d{1,9})\*(.+)")
_OLD_NAMES = {"N": "NODES", "E": "ELEMENTS", "F": "DATAPACKING", "ET": "ZONETYPE"}
_CORNERS = {"LINESEG": 2, "TRIANGLE": 3, "QUADRILATERAL": 4, "TETRAHEDRON": 4, "BRICK": 8}
_SHARING = ("VARSHARELIST", "PASSIVEVARLIST", "D", "NV")
# A few characters can repeat a number without end, so what they unpack to has a limit.
_MOST_REPEATED = 10**7


class _Record(NamedTuple):
    """``top`` has the line with its keyword, and those that continue it. ``data`` has the rest."""

    kind: str
    top: list[Line]
    data: list[Line]


def unpacked(lines: list[Line]) -> tuple[list[Line], list[Count], int]:
    """The lines, their counts and the number of zones. Any other file's lines stay as they are."""
    if not any(_RECORD.match(line.text) for line in lines[:SAMPLE]):
        return lines, [], 0
    records = _records(lines)
    declarations = [record for record in records if record.kind == "VARIABLES"]
    names = [next(header.declarations(record.top), []) for record in declarations]
    # The first zone needs no keyword.
    zones = [each for each in records if each.kind in ("ZONE", "VARIABLES") and each.data]
    has_zone = any(zone.kind == "ZONE" for zone in zones)
    has_names = bool(zones and names) and len(names[0]) > 1 and not values(names[0])
    if not (has_zone or (has_names and not records[0].data and _ends_in_names(zones[0]))):
        return lines, [], 0
    for record, own in zip(declarations, names, strict=True):
        if own != names[0]:
            raise ValueError(
                f"line {record.top[0].number} declares other variables than the first. Save each "
                "table in a file of its own."
            )

    width = len(names[0]) if names else None
    # A line of names or units may stand among the first zone's settings.
    plain = [line for line in zones[0].top if "=" not in line.text]
    above: list[Line] = records[0].top + records[0].data + plain
    above += declarations[0].top if names else []
    found = sorted(set(above))
    counts = [Count(declarations[0].top[0].number, columns=width)] if names else []
    for zone in (each for each in records if each.kind == "ZONE" or each in zones):
        start = zone.top[0].number
        try:
            settings = _settings(zone)
            found += _points(zone.data, settings, width)
        except ValueError as error:
            raise ValueError(f"the zone of line {start} {error}") from None
        end = zone.data[-1].number if zone.data else start
        counts.append(Count(start, rows=_size(settings), end=end))
    return found, counts, len(zones)


def _ends_in_names(record: _Record) -> bool:
    last = [line.text for line in record.top if line.comment is None][-1]
    return bool(_RECORD.match(last)) or last.lstrip().startswith('"')


def _records(lines: list[Line]) -> list[_Record]:
    """The first has what comes before any keyword."""
    records = [_Record("", [], [])]
    for line in (line for line in lines if not line.is_blank):
        if start := _RECORD.match(line.text):
            records.append(_Record(start[start.lastindex or 0].upper(), [line], []))
        elif records[-1].data or _has_numbers(line):
            records[-1].data.append(line)
        else:
            records[-1].top.append(line)
    # Numbers after a title or auxiliary data go on with the zone or the variables before them.
    owner = records[0]
    for record in records[1:]:
        if record.kind in ("ZONE", "VARIABLES", "GEOMETRY", "TEXT"):
            owner = record
        else:
            owner.data.extend(record.data)
    return records


def _has_numbers(line: Line) -> bool:
    if "=" in line.text or line.text.lstrip().startswith("# "):
        return False
    cells = re.findall(r"[^\s,;*]+", re.sub(r'"[^"]*"', "name", line.text))
    return values(cells) >= (1 if line.comment is None else max(1, len(cells) / 4))


def _settings(zone: _Record) -> dict[str, str]:
    text = " ".join(line.text for line in zone.top if line.comment is None).upper()
    pairs = ((key, value) for auxiliary, key, value in _SETTING.findall(text) if not auxiliary)
    settings = {_OLD_NAMES.get(key) or key: value.strip('"') for key, value in pairs}
    for key in ("I", "J", "K", "NODES", "ELEMENTS"):
        if not settings.get(key, "0").isdecimal():
            raise ValueError(f"has {key}={settings[key]}, which is no count. Mend it.")
    if "CELLCENTERED" in settings.get("VARLOCATION", ""):
        raise ValueError("has values at the cells' centers. Save all variables at the nodes.")
    if shared := next((key for key in _SHARING if key in settings), None):
        raise ValueError(f"leaves out or reorders values with {shared}. Save it without sharing.")
    return settings


def _has_elements(settings: dict[str, str]) -> bool:
    kinds = settings.get("DATAPACKING", ""), settings.get("ZONETYPE", "")
    return "ELEMENTS" in settings or any(kind.startswith("FE") for kind in kinds)


def _size(settings: dict[str, str]) -> int | None:
    """The number of points. Old files count the nodes of elements with I."""
    keys = ["NODES"] if "NODES" in settings else ["I"] if _has_elements(settings) else "IJK"
    sizes = [int(settings[key]) for key in keys if key in settings]
    return math.prod(sizes) if sizes else None


def _points(data: list[Line], settings: dict[str, str], width: int | None) -> list[Line]:
    """A line for each point. It has the number of the line with the point's last value."""
    plain = [line for line in data if line.comment is None]
    if not plain:
        return data
    packing, size = settings.get("DATAPACKING", ""), _size(settings)
    is_block, has_elements = packing.endswith("BLOCK"), _has_elements(settings)
    is_by_line = not is_block and _is_one_point_to_a_line(plain[:size][:SAMPLE], width)
    tokens = [(line.number, token) for line in plain for token in _TOKEN.findall(line.text)]
    is_packed = any(_REPEATED.fullmatch(token) for _, token in tokens)
    if not (has_elements or is_block or is_packed) and (is_by_line or size in (None, len(plain))):
        return data
    if size is None or (is_block and width is None):
        raise ValueError("does not say how many points and variables it has. Declare both.")

    width = width or len(_TOKEN.findall(plain[0].text))
    tokens = _expanded(tokens) if is_packed else tokens
    _check_length(tokens, size, width, settings)
    # The packing that Tecplot assumes has changed between its versions.
    if not (packing or is_by_line):
        raise ValueError("may be packed in two ways. Add DATAPACKING=POINT or DATAPACKING=BLOCK.")
    tokens = tokens[: size * width]
    points = (
        tokens[k::size] if is_block else tokens[k * width : (k + 1) * width] for k in range(size)
    )
    return [Line(point[-1][0], " ".join(token for _, token in point), None) for point in points]


def _is_one_point_to_a_line(lines: list[Line], width: int | None) -> bool:
    if not lines:
        return False
    separator = separator_of([line.text for line in lines])
    fitting = sum(width in (None, len(split(line.text, separator))) for line in lines)
    return 2 * fitting > len(lines)


def _expanded(tokens: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """3*0.5 stands for 0.5 three times."""
    found: list[tuple[int, str]] = []
    for number, token in tokens:
        repeated = _REPEATED.fullmatch(token)
        times, value = (int(repeated[1]), repeated[2]) if repeated else (1, token)
        if len(found) + times > _MOST_REPEATED:
            raise ValueError("is too large to read. Keep only the runs that you need.")
        found += [(number, value)] * times
    return found


def _check_length(
    tokens: list[tuple[int, str]], size: int, width: int, settings: dict[str, str]
) -> None:
    rest = [token for _, token in tokens[size * width :]]
    declared, expected = f"{size:,} points of {width} variables", 0
    if _has_elements(settings) and "CONNECTIVITYSHAREZONE" not in settings:
        corners = _CORNERS.get(settings.get("ZONETYPE", "").removeprefix("FE"))
        elements = settings.get("ELEMENTS", settings.get("J"))
        # Polygons have no set number of corners, so only whole numbers can be asked of them.
        expected = corners * int(elements) if corners and elements else len(rest)
        declared += " and their elements"
    is_complete = len(tokens) == size * width + expected
    if not (is_complete and all(re.fullmatch(r"-?\d+", token) for token in rest)):
        raise ValueError(
            f"declares {declared}, which its {len(tokens):,} numbers do not match. Export it again "
            "or, if you changed it on purpose, mend its counts."
        )
