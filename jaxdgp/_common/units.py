"""Tells units from names. It converts nothing."""

import re
import unicodedata
from collections import Counter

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
# Each line has the spellings of one unit. All but the first may be in any letter case.
_SPELLINGS = """
deg ° degree degrees
degC °c degc celsius
degF °f degf fahrenheit
K °k degk kelvin
rad radian radians
s sec second seconds
min minute minutes
h hr hour hours
m meter meters metre metres
mm millimeter millimeters millimetre millimetres
μm um micron microns
in inch inches
ft foot feet
lb lbs lbm
L l liter litre
N newton newtons
Pa pascal
W watt
J joule
V volt
Ω ohm ohms
rpm rpm
% percent pct
"""
_ALIKE = {
    word: first for first, *rest in map(str.split, _SPELLINGS.strip().split("\n")) for word in rest
}
_PRODUCTS = {"Nm": "N m", "kNm": "kN m", "Nmm": "N mm", "Pas": "Pa s", "kgK": "kg K"}
_FACTOR = re.compile(r"(°?[^\W\d]+|\d[\d.]*|[^\w\s*·⋅.()^])(?:\^?\(?(-?\d+)\)?)?")
_NONE = ("-", "–", "1", "none", "nd", "dimensionless", "unitless")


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
    return bool(one and other) and _powers(one) != _powers(other)


def root(unit: str) -> str:
    """The unit whose square this is, or empty text."""
    powers = _powers(unit)
    is_square = not any(power % 2 for power in powers.values())
    return " ".join(f"{word}^{power // 2}" for word, power in powers.items()) * is_square


def _powers(unit: str) -> dict[str, int]:
    """The power of each factor, so that m/s² and m s^-2 are alike."""
    unit = unicodedata.normalize("NFKC", unit.replace("º", "°"))
    unit = unit.replace("−", "-").replace("**", "^")
    unit = re.sub(r"(?i)(?:°|deg(?:rees?)?)[ _]?([CFK])\b", r"°\1", unit)
    unit = re.sub(r"(?<=[^\W\d])-(?=[^\W\d])", " ", unit)  # as in N-m
    found: Counter[str] = Counter()
    for place, part in enumerate(unit.split("/")):
        if place:  # Above the stroke, mK is a millikelvin.
            part = part.replace("mK", "m K")
        for word, power in _FACTOR.findall(part):
            for each in (_PRODUCTS.get(word) or word).split():
                found[_ALIKE.get(each.casefold(), each)] += int(power or 1) * (-1 if place else 1)
    return {word: power for word, power in found.items() if word.casefold() not in _NONE}
