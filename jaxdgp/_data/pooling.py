"""The runs as the model sees them: coded, with replicates pooled, and padded to a round size."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxdgp._data.runs import Runs
from jaxdgp._runtime.pytrees import pytree
from jaxdgp.vecchia._neighbors import tree

# Coded data are rounded to this, so that a change of units gives the chain the same bits.
RESOLUTION = 2.0**-32


@pytree
class Gradients:
    """The coded derivatives of one output, along k of the coded inputs.

    Attributes:
        values: Those of each row of the data, and zero where they are not ``known``.
        directions: Each is a row of the identity.
    """

    values: Float[Any, "n k"]
    known: Bool[Any, "n k"]
    directions: Float[Any, "k d"]

    @property
    def rows(self) -> Any:
        """Whether each row has any."""
        return self.known.any(axis=1)


class Features(NamedTuple):
    """What another model predicts at each row, in coded units: networks, or a cheaper fit."""

    mean: Float[Any, "n q"]
    var: Float[Any, "n #q"]


class Sites(NamedTuple):
    """Normal stand-ins for the rows on a limit, of which only the side is known.

    Attributes:
        shift: From the limit to the stand-in's value. It and ``nugget`` are zero in other rows.
        nugget: The stand-in's variance, as a share of the scale.
        unseen: How much less than one run it says about the scale.
    """

    shift: Float[Any, " n"]
    nugget: Float[Any, " n"]
    unseen: Float[Any, " n"]


class Points(NamedTuple):
    """Coded inputs, the sides of their box, and their features, which may have no columns."""

    x: Float[Any, "n d"]
    sides: Float[Any, " d"]
    feature_mean: Float[Any, "n _"]
    feature_var: Float[Any, "n _"]


@pytree
class Data:
    """One row for each distinct input, followed by padding. The arrays are NumPy's or JAX's.

    Attributes:
        x: The inputs, in a box that starts at zero.
        sides: The sides of that box. They are longer for inputs that matter more.
        y: The mean response at each input, standardized.
        count: The runs pooled in each row, which is zero for padding.
        scatter: The sum of their squared differences from the mean.
        noise: The known variance of ``y``, or zero.
        gradients, features, sites: These are there if the model learns from them.
    """

    x: Float[Any, "n d"]
    sides: Float[Any, " d"]
    y: Float[Any, "n q"]
    count: Float[Any, " n"]
    scatter: Float[Any, "n q"]
    noise: Float[Any, " n"]
    gradients: Gradients | None = None
    features: Features | None = None
    sites: Sites | None = None

    @property
    def real(self) -> Any:
        """Whether each row holds a run, and is not padding."""
        return self.count > 0

    @property
    def limits(self) -> Any:
        """(2, q): bounds on the response of every single run. The padding's zeros lie within."""
        reach = self.scatter**0.5
        xp = self.y.__array_namespace__()
        return xp.stack([(self.y - reach).min(axis=0), (self.y + reach).max(axis=0)])

    @property
    def extreme_rows(self) -> np.ndarray:
        """The numbers of the rows that set the `limits`."""
        reach = self.scatter**0.5
        return np.append((self.y - reach).argmin(axis=0), (self.y + reach).argmax(axis=0))

    def of_rows(self, rows: np.ndarray) -> "Data":
        """Those rows, for data that have no gradients."""
        chosen = jax.tree.map(lambda array: array[rows], replace(self, sides=None))
        return replace(chosen, sides=self.sides)

    @property
    def points(self) -> Any:
        """The inputs beside their features, in one matrix, as new points are given to a model."""
        if self.features is None:
            return self.x
        return self.x.__array_namespace__().concat([self.x, *self.features], axis=1)

    def split(self, points: Any) -> Points:
        """The columns of such a matrix, by name."""
        inputs = len(self.sides)
        means = inputs + self.y.shape[1]
        return Points(points[:, :inputs], self.sides, points[:, inputs:means], points[:, means:])

    def rows_at(self, x: np.ndarray) -> np.ndarray:
        """The number of the row that is nearest to each of these coded inputs."""
        return np.asarray(tree(self.x[self.real]).query(x)[1], np.int32)

    def with_sides(self, sides: np.ndarray) -> "Data":
        """The same rows in a box of these proportions, whose longest side is 1."""
        sides = sides / sides.max()
        return replace(self, x=rounded(self.x / self.sides) * sides, sides=sides)


def pool(runs: Runs, sides: np.ndarray | None = None) -> Data:
    """Codes the runs, and pools those with the same input. Near rows end up near in memory."""
    cube = rounded(runs.inputs.encode(runs.x))
    distinct, group = np.unique(cube, axis=0, return_inverse=True)
    order = tree(distinct).indices
    row_of_run = np.argsort(order)[group.ravel()]
    size = capacity(len(distinct))
    sides = np.ones(cube.shape[1]) if sides is None else sides
    y = rounded(runs.outputs.encode(runs.y))

    def total(values: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(row_of_run, column, size) for column in values.T], axis=1)

    count = np.bincount(row_of_run, minlength=size).astype(float)
    weight = np.ones_like(y)
    if (noise := runs.coded_noise) is not None:
        weight = 1 / _rounded_variances(noise)[:, None]
    precision = np.where(count[:, None] > 0, total(weight), np.inf)
    mean = total(weight * y) / precision
    data = Data(
        x=padded(distinct[order] * sides, size),
        sides=sides,
        y=mean,
        count=count,
        scatter=total((y - mean[row_of_run]) ** 2),
        noise=np.zeros(size),
    )
    if runs.noise is None:
        return _without_copies(data)
    # With known noise the scatter within an input says nothing more, so each row is one run.
    return replace(
        data, count=np.minimum(count, 1), scatter=np.zeros_like(mean), noise=1 / precision[:, 0]
    )


def rows_of(runs: Runs, data: Data) -> np.ndarray:
    """The row of ``data`` into which each run was pooled."""
    return data.rows_at(rounded(runs.inputs.encode(runs.x)) * data.sides)


def with_gradients(data: Data, runs: Runs, rejected: np.ndarray | None) -> Data:
    """The data in the unit cube, with the runs' derivatives but for the ``rejected`` ones."""
    assert runs.gradients is not None
    coded, rows = runs.coded_gradients(runs.gradients[:, :, 0]), rows_of(runs, data)
    # A doubted input keeps its direction, so that the same program serves.
    along = np.flatnonzero(~np.isnan(coded).all(axis=0))
    if rejected is not None:
        coded = np.where(rejected[:, runs.inputs.owners], np.nan, coded)
    totals, counts = np.zeros((2, len(data.x), len(along)))
    np.add.at(totals, rows, np.nan_to_num(coded[:, along]))
    np.add.at(counts, rows, ~np.isnan(coded[:, along]))
    values = rounded(totals / np.maximum(counts, 1))
    return replace(data, gradients=Gradients(values, counts > 0, np.eye(runs.inputs.width)[along]))


def _without_copies(data: Data) -> Data:
    """Counts exact copies of a run once, if most replicates are such copies.

    They come from a row that was pasted twice, or from a simulator with no randomness. Taken as
    replicates they would force the nugget to zero, and it also holds what the runs cannot resolve.
    """
    repeated = data.count > 1
    copies = repeated & np.all(np.sqrt(data.scatter) < RESOLUTION, axis=1)
    if 2 * copies.sum() <= repeated.sum():
        return data
    return replace(data, count=np.where(copies, 1.0, data.count))


def capacity(rows: int) -> int:
    """A round number of rows, at most an eighth more, so that similar sizes share a program."""
    step = max(32, 2 ** (rows.bit_length() - 4))
    return -(-rows // step) * step


def padded(array: np.ndarray, rows: int, fill: float = 0) -> np.ndarray:
    return np.concatenate(
        [array, np.full((rows - len(array), *array.shape[1:]), fill, array.dtype)]
    )


def rounded(coded: np.ndarray) -> np.ndarray:
    return np.round(coded / RESOLUTION) * RESOLUTION + 0.0  # Adding zero turns −0 into 0.


def _rounded_variances(coded: np.ndarray) -> np.ndarray:
    """Positive, and rounded as the data are."""
    return np.exp(rounded(np.log(np.maximum(coded, RESOLUTION**2))))
