"""Between the user's units and the model's."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from jaxdgp._arrays import by_name, listed, numbers
from jaxdgp._model.state import Data
from jaxdgp.vecchia._neighbors import tree

# Coded data are rounded to this, so that a change of units gives the chain the same bits.
RESOLUTION = 2.0**-32
# Inputs beyond this many training ranges are all equally far away, and their squares are finite.
_FARTHEST = 1e12


@dataclasses.dataclass(frozen=True)
class Coding:
    """Inputs go to a box with these ``sides``, and responses are standardized.

    Attributes:
        span: The training range of each column. A constant column has zero, and is dropped.
        vector: Whether ``y`` had one dimension.
        names: The columns of ``x``, if it was a frame.
        table: What the command line noted about the training table.
        outputs: The names of ``y``'s columns, if it had any.
    """

    low: np.ndarray
    span: np.ndarray
    sides: np.ndarray
    center: np.ndarray
    unit: np.ndarray
    vector: bool
    names: tuple[str, ...] | None
    table: dict[str, Any] | None = None
    outputs: tuple[str, ...] | None = None

    @property
    def varying(self) -> np.ndarray:
        return np.flatnonzero(self.span)

    def unit_cube(self, x: Any) -> Any:
        return (x[:, self.varying] - self.low[None, self.varying]) / self.span[None, self.varying]

    def inputs(self, x: Any) -> Any:
        """Codes a NumPy or a JAX matrix."""
        return self.unit_cube(x).clip(-_FARTHEST, _FARTHEST) * self.sides[None]

    def shaped(self, outputs: Any) -> Any:
        """Drops the last axis if ``y`` had none."""
        return outputs[..., 0] if self.vector else outputs

    def means(self, coded: np.ndarray) -> np.ndarray:
        return self.shaped(self.center + self.unit * coded)

    def variances(self, coded: np.ndarray) -> np.ndarray:
        return self.shaped(self.unit**2 * coded)

    def labels(self, columns: Any) -> str:
        return listed(self.names[j] if self.names else j for j in columns)

    def matrix(self, x: Any, name: str) -> np.ndarray:
        """New rows, checked, with the training columns in their order."""
        points, d = numbers(by_name(x, self.names, name), name), len(self.low)
        if not len(points):
            raise ValueError(f"{name} has no rows. Give at least one point.")
        if points.shape[1:] != (d,) and not (points.ndim == 1 == d):
            raise ValueError(
                f"{name} has shape {points.shape}, and the fit had {d} columns. "
                f"Give it the shape (rows, {d}); one point is (1, {d})."
            )
        return points.reshape(-1, d)

    def moved_constants(self, x: np.ndarray) -> np.ndarray:
        """The columns that were constant in training, and have another value in ``x``."""
        same = np.isclose(x, self.low, rtol=1e-6, atol=0).all(axis=0)
        return np.flatnonzero((self.span == 0) & ~same)

    def new_inputs(self, x: Any, name: str = "x_new") -> np.ndarray:
        points = self.matrix(x, name)
        if len(moved := self.moved_constants(points)):
            warnings.warn(
                f"Column {self.labels(moved)} was constant in training, and has other values in "
                f"{name}. The fit knows nothing of its effect, and ignores it.",
                stacklevel=4,
            )
        return self.inputs(points)


def capacity(rows: int) -> int:
    """A round number of rows, at most an eighth more, so that similar sizes share a program."""
    step = max(32, 2 ** (rows.bit_length() - 4))
    return -(-rows // step) * step


def padded(array: np.ndarray, rows: int, fill: Any = 0) -> np.ndarray:
    widths = [(0, rows - len(array))] + [(0, 0)] * (array.ndim - 1)
    return np.pad(array, widths, constant_values=fill)


def rounded(coded: np.ndarray) -> np.ndarray:
    return np.round(coded / RESOLUTION) * RESOLUTION + 0.0  # Adding zero turns −0 into 0.


def pool(coding: Coding, x: np.ndarray, y: np.ndarray, noise: np.ndarray | None) -> Data:
    """Codes the runs, and pools those with the same input. Near rows end up near in memory."""
    distinct, row = np.unique(rounded(coding.unit_cube(x)), axis=0, return_inverse=True)
    order = tree(distinct).indices
    row, size = np.argsort(order)[row.ravel()], capacity(len(distinct))
    coded = rounded((y - coding.center) / coding.unit)

    def total(values: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(row, column, size) for column in values.T], axis=1)

    count = np.bincount(row, minlength=size).astype(float)
    weight = np.ones_like(y) if noise is None else 1 / _variances(noise / coding.unit**2)[:, None]
    precision = np.where(count[:, None] > 0, total(weight), np.inf)
    mean, inputs = total(weight * coded) / precision, padded(distinct[order] * coding.sides, size)
    if noise is None:
        return Data(inputs, mean, count, total((coded - mean[row]) ** 2), np.zeros(size))
    # With known noise the scatter within an input says nothing more, so each row is one run.
    return Data(inputs, mean, np.minimum(count, 1), np.zeros_like(mean), 1 / precision[:, 0])


def _variances(coded: np.ndarray) -> np.ndarray:
    """Positive, and rounded as the data are."""
    return np.exp(rounded(np.log(np.maximum(coded, RESOLUTION**2))))
