"""Checks the training data, and chooses their coding."""

from typing import Any

import numpy as np

from jaxdgp._arrays import column_names, listed, numbers, output_names
from jaxdgp._draws.coding import Coding
from jaxdgp._model.likelihood import LEAST_NUGGET
from jaxdgp._model.state import replace
from jaxdgp.vecchia._neighbors import query, tree

# A range this small beside the values themselves is rounding error.
_ROUNDING = 4 * np.finfo(float).eps
# Two responses conflict if they differ by this many standard deviations of the fixed noise,
_CONFLICT = 30
# and by more than a function this steep, in coded units, would between their inputs.
_STEEPEST = 1e5


def responses(y: Any, rows: int, name: str = "y") -> np.ndarray:
    values = numbers(y, name)
    if len(values) != rows:
        raise ValueError(
            f"{name} has {len(values)} rows and the inputs have {rows}. Give one for each run."
        )
    if not values.size:
        raise ValueError(f"{name} is empty. Give a response for each run.")
    return values


def variances(noise: Any, y: np.ndarray) -> np.ndarray | None:
    if noise is None:
        return None
    values = responses(np.full(len(y), noise) if np.ndim(noise) == 0 else noise, len(y), "noise")
    if y.size != len(y) or values.size != len(y):
        raise ValueError("Known noise is one variance per row, for one output. Fit each by itself.")
    if (values < 0).any():
        rows = listed(np.flatnonzero(values < 0))
        raise ValueError(f"noise is negative in row {rows}. Give variances.")
    return values.ravel()


def read(x: Any, y: Any) -> tuple[np.ndarray, np.ndarray, Coding]:
    """``x`` and ``y`` as matrices, and their coding."""
    names, x = column_names(x), numbers(x, "x")
    if len(x) < 2 or not x.size:
        raise ValueError(f"x has shape {x.shape}. A fit needs an input, and at least 2 runs.")
    y_names = output_names(y)
    for name, labels in (("x", names), ("y", y_names)):
        if labels and len(set(labels)) < len(labels):
            twice = listed(dict.fromkeys(label for label in labels if labels.count(label) > 1))
            raise ValueError(f"{name} has more than one column named {twice}. Rename them.")
    x, y = x.reshape(len(x), -1), responses(y, len(x))
    span = _span(x)
    if not span.any():
        raise ValueError("Every row of x is the same. A fit needs at least 2 distinct inputs.")
    outputs = y.reshape(len(y), -1)
    sides = np.ones(np.count_nonzero(span))
    coding = Coding(x.min(axis=0), span, sides, *standards(outputs), y.ndim == 1, names)
    return x, outputs, replace(coding, outputs=y_names)


def standards(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each output's mean and standard deviation."""
    span = _span(y)
    if not span.all():
        where = f" in column {listed(np.flatnonzero(span == 0))}" if y.shape[1] > 1 else ""
        raise ValueError(
            f"y is constant{where}, so there is no variation to size error bars by. "
            "Predict that constant, or add runs where the response differs."
        )
    if (span > 1e150).any() or (span < 1e-150).any():
        raise ValueError("The variance of y is beyond what float64 holds. Change its units.")
    return y.mean(axis=0), y.std(axis=0)


def _span(columns: np.ndarray) -> np.ndarray:
    span = np.ptp(columns, axis=0)
    return np.where(span > _ROUNDING * np.abs(columns).max(axis=0), span, 0)


def check_conflicts(coding: Coding, x: np.ndarray, y: np.ndarray, nuggets: np.ndarray) -> None:
    """Refuses runs with one input, or nearly, whose responses the fixed noise cannot reconcile."""
    points, rows = coding.unit_cube(x), np.arange(len(x))
    distinct, first, group = np.unique(points, axis=0, return_index=True, return_inverse=True)
    nearest, group = query(tree(distinct), distinct, 2)[:, 1], group.ravel()
    other = np.where(first[group] == rows, first[nearest[group]], first[group])
    allowed = _CONFLICT * np.sqrt(nuggets + nuggets[other] + LEAST_NUGGET)
    allowed += _STEEPEST * np.linalg.norm(points - points[other], axis=1)
    bad = np.flatnonzero((np.abs(y - y[other]) / coding.unit).max(axis=1) > allowed)
    if len(bad):
        pairs = sorted({(int(min(i, other[i])), int(max(i, other[i]))) for i in bad})
        raise ValueError(
            f"The rows {listed(pairs)} have the same inputs, or nearly, and responses that differ "
            "by far more than the fixed noise allows. Use nugget='estimate', or drop one of each."
        )
