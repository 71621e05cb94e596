"""A number as people and programs write it, in a table's cell or in a simulator's output."""

import math
import re

NARROW_SPACES = "\xa0\u2007\u2009\u202f"
SPACED = re.compile(r"[-+−]?[1-9]\d{0,2}([ '’]\d{3})+([.,]\d+)?")  # as in 1 503,80
_NUMBER = re.compile(r"[-+−]?(\d[\d.,]*(?<!,)|[.,]\d+)([eEdDqQ]?[-+−]\d+|[eEdDqQ]\d+)?")
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+"
_FORTRAN = re.compile(r"([-+]?\d*\.?\d*)[dDqQ]([-+]?\d+)|([-+]?\d*\.\d+)([-+]\d{3})")


def is_number(text: str) -> bool:
    """In any convention. Which one holds is decided later."""
    return bool(_NUMBER.fullmatch(text) or SPACED.fullmatch(text))


def is_not_finite(text: str) -> bool:
    """Whether it spells NaN or an infinity."""
    return bool(re.fullmatch(r"[-+]?(nan|inf(inity)?)", text, re.IGNORECASE))


def may_have_thousands(text: str) -> bool:
    """Whether its commas all stand where they could separate thousands."""
    return bool(re.fullmatch(_GROUPED % ",", text))


def value(text: str, decimal: str | None = None) -> float:
    """NaN if it is no number. ``decimal`` is "point" or "comma". Without it, either mark is one."""
    text = text.replace("−", "-")
    if SPACED.fullmatch(text):
        text = re.sub("[ '’]", "", text)
    if decimal:
        thousands = "." if decimal == "comma" else ","
        if grouped := re.match(_GROUPED % re.escape(thousands) + r"(?!\d)", text):
            text = grouped[0].replace(thousands, "") + text[grouped.end() :]
        if thousands in text:
            return math.nan
    text = text.replace(",", ".")
    if fortran := _FORTRAN.fullmatch(text):  # It writes 1.0D+03, and 1.0+100 for three digits.
        text = "e".join(part for part in fortran.groups() if part is not None)
    try:
        return math.nan if "_" in text else float(text)
    except ValueError:
        return math.nan


def readings(text: str) -> set[float]:
    """What a number by itself may mean: none if it is no number, and two if it is ambiguous."""
    text = re.sub(f"[{NARROW_SPACES}]", "'", text.strip())
    # A lone point is a decimal point, as in every programming language.
    marks = ("point", "comma") if "," in text or text.count(".") > 1 else ("point",)
    return {found for mark in marks if not math.isnan(found := value(text, mark))}
