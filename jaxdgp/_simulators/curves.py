"""Reads a curve from a file of two columns, at abscissas that all the runs share."""

import functools
import re
from typing import NamedTuple

import numpy as np

from jaxdgp._simulators.simulator import FailedRun

_ROUNDING = 1e-5  # of an abscissa, by which it may lie past an end that was printed with few digits
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"


class CurvePoint(NamedTuple):
    """An output that is the curve's value ``at`` an abscissa. It is read as a `Locator` is.

    Attributes:
        log: Whether the curve is taken to be straight in the logarithm of the abscissa.
    """

    file: str
    at: float
    log: bool

    def read(self, text: str, unit: str = "") -> tuple[float, str]:
        x, y = _columns(text, self.file)
        slack = _ROUNDING * (abs(self.at) if self.log else x[-1] - x[0])
        if not x[0] - slack <= self.at <= x[-1] + slack:
            raise FailedRun(f"its {self.file} goes only from {x[0]:g} to {x[-1]:g}")
        if self.log:
            return float(np.interp(np.log(self.at), np.log(x[x > 0]), y[x > 0])), ""
        return float(np.interp(self.at, x, y)), ""


def named(name: str, at: float) -> str:
    """That of the curve's output at an abscissa."""
    return f"{name}_{np.format_float_positional(at, 6, fractional=False, trim='-')}"


@functools.lru_cache(maxsize=4)
def _columns(text: str, file: str) -> tuple[np.ndarray, np.ndarray]:
    """By rising abscissa. A line that starts with no number is a header or a comment."""
    rows = []
    for number, line in enumerate(text.splitlines(), 1):
        cells = re.split(r"\s*[,;]\s*|\s+", line.replace('"', "").strip().rstrip(",; \t"))
        if not re.fullmatch(_NUMBER, cells[0]):
            continue
        if len(cells) != 2 or not re.fullmatch(_NUMBER, cells[1]):
            raise FailedRun(f"line {number} of its {file} is not two numbers with decimal points")
        rows.append([float(re.sub("[dD]", "e", cell)) for cell in cells])
    x, y = np.reshape(rows, (-1, 2)).T
    if len(x) < 2:
        raise FailedRun(f"its {file} has no curve of two columns")
    if (np.diff(x) < 0).any() and (np.diff(x) > 0).any():
        raise FailedRun(f"the first column of its {file} both rises and falls")
    return (x, y) if x[0] < x[-1] else (x[::-1], y[::-1])
