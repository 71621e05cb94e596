"""The variance of what a design cannot show, and so no validation on its runs can vouch for.

A model that is smooth along one input is smooth along all, and is then sure of itself between three
values of an input, or about an interaction when no run changes two inputs at once.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxdgp._data import grids
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.pooling import Data

# With this factor, interactions that no run has seen are about as large as the main effects.
_INTERACTIONS = 2.5
# A hidden value leaves twice the usual gap. The usual one keeps this share of the variance.
_HALVED = 1 / 4
# A bump that no run has touched has the response's own variance halfway across a gap of this share
# of the range. It goes as the cube of a narrow gap's width, and as the width itself of a wide one.
_BUMP_WIDTH, _BUMP_SLOPE = 0.25, 1.5


class Gaps(NamedTuple):
    """All is in coded units, in the unit cube.

    Attributes:
        between: For each input with few values: its place, those values, and the variance halfway
            between each two of them, (gaps, #q).
        baseline: If the runs change one input at a time, the point from which they do.
        interactions: The factor on the variance off their lines.
        crossed: The few runs that lie off those lines, if any do. It vanishes at them too.
        held: The place and the value of each coded input that no run has changed, such as a level
            that has only been declared. A whole range from there adds the response's own variance.
    """

    between: tuple[tuple[int, np.ndarray, np.ndarray], ...] = ()
    baseline: np.ndarray | None = None
    interactions: Any = None
    crossed: np.ndarray | None = None
    held: tuple[tuple[int, float], ...] = ()

    @classmethod
    def of_held(cls, data: Data) -> "Gaps":
        x = data.x[data.real]
        axes = np.flatnonzero(np.ptp(x, axis=0) == 0).tolist()
        return cls(held=tuple((axis, x[0, axis] / data.sides[axis]) for axis in axes))

    @classmethod
    def of(cls, data: Data, inputs: Inputs, axes: np.ndarray, excess: np.ndarray) -> "Gaps":
        """``excess`` is each unseen row's squared error, less the variance that it was given.

        ``axes`` has the input whose value was hidden with each row, or −1.
        """
        cube = grids.snapped((data.x / data.sides)[data.real])
        between = [(*own, _HALVED * squares) for *own, squares in _missed(cube, axes, excess)]
        coarse = grids.coarse(cube, inputs)
        for axis, values in coarse.items():
            widths = np.diff(values)[:, None] / np.ptp(values) / _BUMP_WIDTH
            bumps = np.minimum(widths**3, _BUMP_SLOPE * widths)
            between.append((axis, values, bumps / len(coarse)))
        found = cls.of_held(data)._replace(between=tuple(between))
        if (baseline := grids.baseline(cube, inputs)) is None:
            return found
        crossed = cube[np.sum(cube != baseline, axis=1) > 1]
        crossed = crossed if len(crossed) else None
        return found._replace(baseline=baseline, interactions=_INTERACTIONS, crossed=crossed)

    @classmethod
    def narrow(cls, data: Data, axes: np.ndarray, excess: np.ndarray) -> "Gaps":
        """Those of a model without `widens_gaps`. Saved ones must go on predicting as they did."""
        cube = grids.snapped((data.x / data.sides)[data.real])
        between = tuple(
            (*own, squares * np.minimum(np.sqrt(squares), 1 / 6))
            for *own, squares in _missed(cube, axes, excess)
        )
        found, baseline = cls.of_held(data)._replace(between=between), np.median(cube, axis=0)
        if cube.shape[1] > 1 and np.sum(cube != baseline, axis=1).max() <= 1:
            return found._replace(baseline=baseline, interactions=0.25)
        return found

    def variance(self, cube: Any) -> Any:
        """(r, #q), at rows of NumPy's or JAX's."""
        xp = cube.__array_namespace__()
        total = xp.zeros((len(cube), 1))
        for axis, values, halfway in self.between:
            share = (cube[:, axis][:, None] - values[None, :-1]) / xp.diff(values)[None]
            heights = xp.maximum(4 * share * (1 - share), 0)
            total = total + (heights[:, :, None] ** 2 * halfway[None]).sum(axis=1)
        for axis, value in self.held:
            total = total + (cube[:, axis][:, None] - value) ** 2
        if self.baseline is not None:
            count = len(self.baseline)
            # In the box each of these terms averages to about 1 over the number of inputs.
            each = 12 * (cube[:, :count] - self.baseline[None]) ** 2 / count
            pairs = (each.sum(axis=1) ** 2 - (each**2).sum(axis=1)) / 2
            if self.crossed is not None:
                squares = ((cube[:, None, :count] - self.crossed[None]) ** 2).sum(axis=2)
                pairs = pairs * xp.minimum(12 * squares.min(axis=1) / count, 1)
            total = total + self.interactions * count * pairs[:, None]
        return total


def _missed(cube: np.ndarray, axes: np.ndarray, excess: np.ndarray) -> Iterator[tuple]:
    """Each input of which values were hidden, all its values, and the mean excess there, (1, q)."""
    for axis in np.unique(axes[axes >= 0]).tolist():
        yield axis, np.unique(cube[:, axis]), np.maximum(excess[axes == axis].mean(axis=0), 0)[None]
