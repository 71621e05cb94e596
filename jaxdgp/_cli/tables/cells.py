"""From columns of text to numbers."""

import re
from collections.abc import Iterable

import numpy as np

from jaxdgp._cli.tables.lines import SPACED_NUMBER, is_number

_GROUPED = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+"
_FORTRAN = re.compile(r"([-+]?\d*\.?\d*)[dD]([-+]?\d+)|([-+]?\d*\.\d+)([-+]\d{3})")


def ambiguous(columns: Iterable[np.ndarray], separator: str) -> tuple[int, str] | None:
    """The row and the text of a cell whose comma may be a decimal mark or a thousands separator."""
    columns = list(columns)
    texts = ["".join(column) for column in columns]
    with_commas = [column for column, text in zip(columns, texts, strict=True) if "," in text]
    commas = [(row, cell) for each in with_commas for row, cell in enumerate(each) if "," in cell]
    commas = [(row, cell) for row, cell in commas if is_number(cell)]
    if not commas:
        return None
    grouped = all(re.fullmatch(_GROUPED % ",", cell) for _, cell in commas)
    is_mixed = any("." in text for text in texts)
    return commas[0] if is_mixed or (grouped and separator != ";") else None


def parse(column: np.ndarray, decimal: str | None) -> np.ndarray:
    """Floats, with NaN for what is no finite number. With no ``decimal``, either mark is one."""
    try:
        if decimal or "_" in "".join(column):  # Python would read 1_000 as a number.
            raise ValueError
        found = column.astype(float)
    except ValueError:
        found = np.array([_number(cell, decimal) for cell in column])
    return np.where(np.isfinite(found), found, np.nan)


def _number(cell: str, decimal: str | None) -> float:
    text = cell.replace("−", "-")
    if SPACED_NUMBER.fullmatch(text):
        text = re.sub("[ '’]", "", text)
    if decimal:
        thousands = "." if decimal == "comma" else ","
        if grouped := re.match(_GROUPED % re.escape(thousands) + r"(?!\d)", text):
            text = grouped[0].replace(thousands, "") + text[grouped.end() :]
        if thousands in text:
            return np.nan
    text = text.replace(",", ".")
    if fortran := _FORTRAN.fullmatch(text):  # It writes 1.0D+03, and 1.0+100 for three digits.
        text = "e".join(part for part in fortran.groups() if part is not None)
    try:
        return np.nan if "_" in text else float(text)
    except ValueError:
        return np.nan
