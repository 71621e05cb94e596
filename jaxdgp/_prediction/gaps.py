"""The variance of what a design cannot show, and so no validation on its runs can vouch for.

A model that is smooth along one input is smooth along all, and is then sure of itself between three
values of an input, or about an interaction when no run changes two inputs at once.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxdgp._data import grids
from jaxdgp._data.pooling import Data

# Interactions that no run has seen are taken to be this large, beside the main effects.
_INTERACTIONS = 0.5


class Gaps(NamedTuple):
    """All is in coded units, in the unit cube.

    Attributes:
        between: For each input with few values: its place, those values, and the variance of each
            output halfway between two of them.
        baseline: If the runs change one input at a time, the point from which they do.
        held: The place and the value of each coded input that no run has changed, such as a level
            that has only been declared. A whole range from there adds the response's own variance.
    """

    between: tuple[tuple[int, np.ndarray, np.ndarray], ...] = ()
    baseline: np.ndarray | None = None
    held: tuple[tuple[int, float], ...] = ()

    @classmethod
    def of_held(cls, data: Data) -> "Gaps":
        x = data.x[data.real]
        axes = np.flatnonzero(np.ptp(x, axis=0) == 0).tolist()
        return cls(held=tuple((axis, x[0, axis] / data.sides[axis]) for axis in axes))

    @classmethod
    def of(cls, data: Data, axes: np.ndarray, excess: np.ndarray) -> "Gaps":
        """``excess`` is each unseen row's squared error, less the variance that it was given.

        ``axes`` has the input whose value was hidden with each row, or −1.
        """
        cube, between = grids.snapped((data.x / data.sides)[data.real]), []
        for axis in np.unique(axes[axes >= 0]).tolist():
            squares = np.maximum(excess[axes == axis].mean(axis=0), 0)
            # A hidden value leaves twice the usual gap. Halving it gains more, the smoother the
            # response has proved: its spread is 1, and the first halvings gained this much.
            gain = np.minimum(np.sqrt(squares), 1 / 6)
            between.append((axis, np.unique(cube[:, axis]), squares * gain))
        baseline = np.median(cube, axis=0)
        is_one_at_a_time = cube.shape[1] > 1 and np.sum(cube != baseline, axis=1).max() <= 1
        return cls(tuple(between), baseline if is_one_at_a_time else None, cls.of_held(data).held)

    def variance(self, cube: Any) -> Any:
        """(r, #q), at rows of NumPy's or JAX's."""
        xp = cube.__array_namespace__()
        total = xp.zeros((len(cube), 1))
        for axis, values, halfway in self.between:
            share = (cube[:, axis][:, None] - values[None, :-1]) / xp.diff(values)[None]
            height = xp.maximum(4 * share * (1 - share), 0).sum(axis=1, keepdims=True)
            total = total + height**2 * halfway[None]
        for axis, value in self.held:
            total = total + (cube[:, axis][:, None] - value) ** 2
        if self.baseline is not None:
            # In the box each of these terms averages to about 1 over the number of inputs.
            each = (
                12 * (cube[:, : len(self.baseline)] - self.baseline[None]) ** 2 / len(self.baseline)
            )
            pairs = (each.sum(axis=1) ** 2 - (each**2).sum(axis=1)) / 2
            total = total + _INTERACTIONS**2 * len(self.baseline) * pairs[:, None]
        return total
