"""Tells units from names. It converts nothing."""

import re

_SYMBOLS = "m g s A K mol cd Hz N Pa J W C V F S T H L l t Ω ohm bar eV Wh Nm rad P St Gy"
_WORDS = (
    "deg degree degrees degc degf degk degr radian radians sec second seconds min minute minutes h "
    "hr hour hours day days yr year years in inch inches ft feet foot mi mile miles lb lbs lbf lbm "
    "slug psi psia psf ksi atm torr rpm kt kts knot knots mph kph db dba ppm ppb hp btu cal kcal "
    "meter meters metre metres kelvin celsius newton newtons pascal watt joule volt percent pct "
    "count counts none nd dimensionless unitless % ° °c °f °k 1"
)
_ATOM = (
    rf"(?:[pnuµμmcdhkMGT]?(?:{'|'.join(_SYMBOLS.split())})|(?i:{'|'.join(_WORDS.split())}))"
    r"(?:(?:\^|\*\*)?-?[1-4]|[²³])?"
)
_UNIT = re.compile(rf"{_ATOM}(?:[/*·. -]\(?{_ATOM}\)?)*")
_BRACKETED = re.compile(r"\[.*\]|\(.*\)")
_AFTER_A_NAME = re.compile(r"(.*\S)\s*(?:\[([^\[\]]*)\]|(?<=\s)\((.*)\)|\(([^()]*)\))")
_ALIKE = {"°": "deg", "degree": "deg", "degrees": "deg", "radian": "rad", "radians": "rad"}
_NONE = ("-", "1", "none", "nd", "dimensionless", "unitless")


def is_marked(cell: str) -> bool:
    """Whether a cell can only be a unit, or the lack of one."""
    return cell in ("", "-", "–") or bool(_BRACKETED.fullmatch(cell))


def is_known(cell: str) -> bool:
    """Whether a cell reads as a unit. Many, such as T, are names as well."""
    return len(cell) < 30 and " (" not in cell and bool(_UNIT.fullmatch(cell))


def bare(unit: str) -> str:
    return unit[1:-1].strip() if _BRACKETED.fullmatch(unit) else unit


def apart(name: str) -> tuple[str, str]:
    """The name and the unit in "alpha [deg]". What is in the brackets of "u(2)" is no unit."""
    match = _AFTER_A_NAME.fullmatch(name)
    if not match:
        return name, ""
    stem, square, spaced, joined = match.groups()
    unit = next(each for each in (square, spaced, joined) if each is not None).strip()
    set_off = name[len(stem)].isspace()
    if re.search(r"^-?\d|=", unit) and not (set_off and is_known(unit)):
        return name, ""
    return (stem, unit) if set_off or square is not None or is_known(unit) else (name, "")


def differ(one: str, other: str) -> bool:
    """Whether both are given, and are not two spellings of one unit. Letter case matters."""

    def plain(unit: str) -> str:
        unit = re.sub(r"[\s^*·]", "", unit)
        return "-" if unit.casefold() in _NONE else _ALIKE.get(unit.casefold(), unit)

    return bool(one and other) and plain(one) != plain(other)
