"""CSV text that a spreadsheet can safely open."""

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

_ACTIVE = r"""'*[\s"]*(?:[-=+@#%!]|//|[\d.]+$)"""  # how a formula, a comment or a number starts


def as_csv(columns: Iterable[tuple[str, Any]]) -> str:
    """Named columns of numbers or of text. A column of None is left empty."""
    names, values = zip(*columns, strict=True)
    frame = pd.DataFrame(dict(enumerate(values)))
    for k in frame.select_dtypes(exclude=["number", "bool"]):
        frame[k] = frame[k].map(_as_text, na_action="ignore")
    header = ",".join(_quoted(_as_text(name, is_value=False)) for name in names)
    return header + "\n" + frame.to_csv(index=False, header=False, lineterminator="\n")


def _as_text(cell: str, is_value: bool = True) -> str:
    """An apostrophe keeps a spreadsheet from taking text for a formula, or us for a comment."""
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", cell) and is_value:
        return cell
    cell = re.sub(r"[\t\r\n]", " ", cell)
    # Where semicolons separate the cells, a formula can also start after one.
    return re.sub(rf"(^|;)(?={_ACTIVE})", r"\1'", cell)


def as_meant(name: str) -> str:
    """The inverse of `_as_text`."""
    return re.sub(rf"(^|;)'(?={_ACTIVE})", r"\1", name)


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"' if re.search(r'[,;|"]', name) else name
