"""Sobol indices: the share of the response's variance that each input causes."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from jaxdgp._common import formatting
from jaxdgp._data.region import RegionLike
from jaxdgp._fitted import Fitted
from jaxdgp.analysis._sampling import BATCHES, JOINT_POINTS, OutputsLike, Sampler, half_width

_PREDICTIONS = 50_000  # about as many as are made, unless there are very many inputs
_LEAST_BATCH = 256
_PATH_POINTS = 128
_NOTABLE_NOISE = 0.01


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Sobol:
    """Shares of the response's variance. With q outputs, each array has a last axis of q.

    Attributes:
        names, outputs: What the inputs and the outputs are called.
        first: (d,), the share that each input causes by itself.
        total: (d,), the share that it causes by itself and together with others.
        first_interval, total_interval: The lower and the upper ends of their 95% intervals.
        noise: The share of a run's variance that is noise. The indices are shares of the rest.
    """

    names: tuple[str, ...]
    outputs: tuple[str, ...]
    first: np.ndarray
    total: np.ndarray
    first_interval: tuple[np.ndarray, np.ndarray]
    total_interval: tuple[np.ndarray, np.ndarray]
    noise: np.ndarray

    def to_frame(self) -> pd.DataFrame:
        """A row for each output and input."""
        frame = pd.MultiIndex.from_product([self.outputs, self.names], names=["output", "input"])
        columns = {}
        for kind, index, (lower, upper) in (
            ("first", self.first, self.first_interval),
            ("total", self.total, self.total_interval),
        ):
            columns |= {kind: index, f"{kind}_lower": lower, f"{kind}_upper": upper}
        flat = {name: values.T.ravel() for name, values in columns.items()}
        return pd.DataFrame(flat, index=frame).reset_index()

    def __repr__(self) -> str:
        frame = self.to_frame()
        return "\n\n".join(
            f"The share of the variation in {output} that each input causes, with 95% intervals:\n"
            + formatting.table(ranking(frame, output))
            + f"\nNoise causes {noise:.0%} of a run's variation. These are shares of the rest."
            * bool(noise >= _NOTABLE_NOISE)
            for output, noise in zip(self.outputs, np.ravel(self.noise), strict=True)
        )


def ranking(frame: pd.DataFrame, output: str) -> list[tuple[str, ...]]:
    """One output's part of `Sobol.to_frame` as a table of words, largest first."""
    own = [row for row in frame.to_dict("records") if row["output"] == output]
    rows: list[tuple[str, ...]] = [("Input", "By itself (first order)", "With the others (total)")]
    for row in sorted(own, key=lambda row: -row["total"]):
        cells = (
            f"{row[kind]:.1%} ({row[f'{kind}_lower']:.1%} to {row[f'{kind}_upper']:.1%})"
            for kind in ("first", "total")
        )
        rows.append((row["input"], *cells))
    return rows


def sobol(
    posterior: Fitted,
    inputs: RegionLike = None,
    *,
    correlation: Any = None,
    output: OutputsLike = None,
    seed: int = 0,
) -> Sobol:
    """Which inputs matter: first-order and total Sobol indices of the response without its noise.

    Args:
        inputs: How the inputs vary; see `jaxdgp.analysis`. A fixed input has indices of zero.
        correlation: It is refused unless it is zero, since the indices need independent inputs.
        output: The name or the number of one output, or a list of them. By default, all.

    Returns:
        The indices, with 95% intervals.

    Raises:
        ValueError: If every input is fixed, or if the inputs depend on each other.

    Example:
        >>> print(sobol(posterior).total.round(1))
        [1.]
    """
    return estimated(Sampler(posterior, inputs, output, seed, correlation))


def estimated(sampler: Sampler, effort: float = 1) -> Sobol:
    """``effort`` is the share of the usual number of predictions. Less widens the intervals."""
    region = sampler.region
    region.require_freedom("inputs")
    region.require_independence("Sobol indices")
    free = region.free
    wanted = effort * _PREDICTIONS / BATCHES / (len(free) + 2)
    size = max(_LEAST_BATCH, 2 ** int(np.log2(1 + wanted)))
    a, b = (region.at(half) for half in np.split(sampler.batches(size, copies=2), 2, axis=-1))

    # The axes are the design's matrices, the batches, the points and the outputs.
    means = np.stack([sampler.mean(matrix) for matrix in _design(a, b, free)])
    each_batch = _indices(means)
    estimate = _indices(means.reshape(len(means), 1, BATCHES * size, -1))[0]

    moves = []
    at_once = JOINT_POINTS // _PATH_POINTS - 2
    for columns in np.array_split(free, -(-len(free) // at_once)):
        x = _design(a[0, :_PATH_POINTS], b[0, :_PATH_POINTS], columns)
        paths, center = sampler.paths(x), sampler.mean(x)
        moves.append(_indices(paths.swapaxes(0, 1)) - _indices(center[:, None]))
    each_path = np.concatenate(moves, axis=2)
    # The mean is smoother than the response, and the paths say what that leaves out.
    estimate += each_path.mean(axis=0)
    reach = half_width(each_batch, each_path)

    found = np.zeros((3, 2, len(sampler.inputs), len(sampler.outputs)))
    found[:, :, free] = np.clip([estimate, estimate - reach, estimate + reach], 0, 1)
    # No first-order index exceeds its total, whose estimate is the steadier one when it is small.
    found[:, 0] = np.minimum(found[:, 0], found[:, 1])
    (first, total), lower, upper = sampler.outputs.shaped(found)
    noise = sampler.noise(a[0, :_LEAST_BATCH]).mean(axis=0)
    whole = noise + means[:2].var(axis=(0, 1, 2))
    return Sobol(
        names=sampler.inputs.titles,
        outputs=sampler.outputs.titles,
        first=first,
        total=total,
        first_interval=(lower[0], upper[0]),
        total_interval=(lower[1], upper[1]),
        noise=sampler.outputs.shaped(noise / np.where(whole > 0, whole, 1)),
    )


def _design(a: np.ndarray, b: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Saltelli's matrices: A, B, and for each column A with that column from B."""
    mixed = [np.where(np.arange(a.shape[-1]) == j, b, a) for j in columns]
    return np.stack([a, b, *mixed])


def _indices(values: np.ndarray) -> np.ndarray:
    """From (matrices, samples, points, q) to (samples, first or total, columns, q)."""
    matrices, samples, points, outputs = values.shape
    f = values.swapaxes(2, 3).reshape(matrices, samples * outputs, points)
    f = np.concatenate([f, f[:, :1]], axis=1)  # SciPy fails on a single index, so one is spare.
    with np.errstate(invalid="ignore"):  # SciPy gives zeros for a constant output.
        found = stats.sobol_indices(func={"f_A": f[0], "f_B": f[1], "f_AB": f[2:]}, n=points)
    both = np.array([found.first_order, found.total_order])[:, :-1]
    return both.reshape(2, samples, outputs, -1).transpose(1, 0, 3, 2)
