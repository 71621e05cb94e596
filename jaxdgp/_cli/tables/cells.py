"""From columns of text to numbers."""

from collections.abc import Iterable

import numpy as np

from jaxdgp._common import number_text


def ambiguous(columns: Iterable[np.ndarray], separator: str) -> tuple[int, str] | None:
    """The row and the text of a cell whose comma may be a decimal mark or a thousands separator."""
    columns = list(columns)
    texts = ["".join(column) for column in columns]
    with_commas = [column for column, text in zip(columns, texts, strict=True) if "," in text]
    commas = [(row, cell) for each in with_commas for row, cell in enumerate(each) if "," in cell]
    commas = [(row, cell) for row, cell in commas if number_text.is_number(cell)]
    if not commas:
        return None
    grouped = all(number_text.may_have_thousands(cell) for _, cell in commas)
    is_mixed = any("." in text for text in texts)
    return commas[0] if is_mixed or (grouped and separator != ";") else None


def parse(column: np.ndarray, decimal: str | None) -> np.ndarray:
    """Floats, with NaN for what is no finite number. With no ``decimal``, either mark is one."""
    try:
        if decimal or "_" in "".join(column):  # Python would read 1_000 as a number.
            raise ValueError
        found = column.astype(float)
    except ValueError:
        found = np.array([number_text.value(cell, decimal) for cell in column])
    return np.where(np.isfinite(found), found, np.nan)
