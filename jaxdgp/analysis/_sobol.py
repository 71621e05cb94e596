"""Sobol indices: the share of the response's variance that each input causes."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from jaxdgp._common import formatting
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.region import RegionLike
from jaxdgp._data.space import marked_columns
from jaxdgp._fitted import Fitted
from jaxdgp.analysis._sampling import BATCHES, JOINT_POINTS, OutputsLike, Sampler, half_width

_PREDICTIONS = 50_000  # about as many as are made, unless there are very many inputs
_LEAST_BATCH = 256
_PATH_POINTS = 128
_NOTABLE_NOISE = 0.01
_MOST_PAIRS = 10  # in print
_EFFORT_FOR_PAIRS = 4


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sobol(formatting.Account):
    """Shares of the response's variance. With q outputs, each array has a last axis of q.

    Attributes:
        names, outputs: What the inputs and the outputs are called. A group counts as one input.
        first: (d,), the share that each input causes by itself.
        total: (d,), the share that it causes by itself and together with others.
        first_interval, total_interval: The lower and the upper ends of their 95% intervals.
        noise: The share of a run's variance that is noise. The indices are shares of the rest.
        second: With ``pairs``, (d, d): the share that two inputs cause only together. Else None.
        second_interval: The ends of its 95% interval.
    """

    names: tuple[str, ...]
    outputs: tuple[str, ...]
    first: np.ndarray
    total: np.ndarray
    first_interval: tuple[np.ndarray, np.ndarray]
    total_interval: tuple[np.ndarray, np.ndarray]
    noise: np.ndarray
    second: np.ndarray | None = None
    second_interval: tuple[np.ndarray, np.ndarray] | None = None

    def to_frame(self) -> pd.DataFrame:
        """A row for each output and input."""
        index = pd.MultiIndex.from_product([self.outputs, self.names], names=["output", "input"])
        every = self.first, *self.first_interval, self.total, *self.total_interval
        names = [kind + end for kind in ("first", "total") for end in ("", "_lower", "_upper")]
        values = np.column_stack([each.T.ravel() for each in every])
        return pd.DataFrame(values, index, names).reset_index()

    def _parts(self) -> list[formatting.Part]:
        frame, parts = self.to_frame(), []
        for k, (name, noise) in enumerate(zip(self.outputs, np.ravel(self.noise), strict=True)):
            said = (
                f"The share of the variation in {name} that each input causes, with 95% intervals:"
            )
            rest = f"Noise causes {noise:.0%} of a run's variation. These are shares of the rest."
            parts += [said, ranking(frame, name), *[rest] * bool(noise >= _NOTABLE_NOISE)]
            parts += [*self._pairs(k), ""]
        return parts

    def _pairs(self, k: int) -> list[formatting.Part]:
        if self.second is None or self.second_interval is None or len(self.names) < 2:
            return []
        i, j = np.triu_indices(len(self.names), 1)
        every = np.reshape([self.second, *self.second_interval], (3, *self.second.shape[:2], -1))
        each = every[:, i, j, k].T
        rows = [
            (
                f"{self.names[i[p]]} and {self.names[j[p]]}",
                "{:.1%} ({:.1%} to {:.1%})".format(*each[p]),
            )
            for p in np.argsort(-each[:, 0], kind="stable")[:_MOST_PAIRS]
        ]
        return [[formatting.Heading(("Pair", "Only together (second order)")), *rows]]


def ranking(frame: pd.DataFrame, output: str) -> list[tuple[str, ...]]:
    """One output's part of `Sobol.to_frame` as a table of words, largest first."""
    own = [row for row in frame.to_dict("records") if row["output"] == output]
    names = "Input", "By itself (first order)", "With the others (total)"
    rows: list[tuple[str, ...]] = [formatting.Heading(names)]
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
    groups: Mapping[str, Sequence[int | str]] | None = None,
    pairs: bool = False,
    seed: int = 0,
) -> Sobol:
    """Which inputs matter: first-order and total Sobol indices of the response without its noise.

    Args:
        inputs: How the inputs vary; see `jaxdgp.analysis`. A fixed input has indices of zero.
        correlation: It is refused unless it is zero, since the indices need independent inputs.
        output: An output's name or number, a formula, or a list of those. By default, all.
        groups: By a name of yours, inputs that count as one, as in ``{"shape": ["a", "b"]}``.
        pairs: Adds the second-order indices.

    Returns:
        The indices, with 95% intervals.

    Raises:
        ValueError: If every input is fixed, or if the inputs depend on each other.

    Example:
        >>> print(sobol(posterior).total.round(1))
        [1.]
    """
    sampler = Sampler(posterior, inputs, output, seed, correlation)
    return estimated(sampler, _EFFORT_FOR_PAIRS if pairs else 1, groups, bool(pairs))


def estimated(
    sampler: Sampler, effort: float = 1, groups: Any = None, pairs: bool = False
) -> Sobol:
    """``effort`` is the share of the usual number of predictions. Less widens the intervals."""
    region = sampler.region
    region.require_freedom("inputs")
    region.require_independence("Sobol indices")
    factors = _factors(sampler.inputs, groups)
    masks = np.array([np.isin(range(len(sampler.inputs)), own) for own in factors.values()])
    free = np.flatnonzero(masks[:, region.free].any(axis=1))
    wanted = effort * _PREDICTIONS / BATCHES / (len(free) + 2)
    size = max(_LEAST_BATCH, 2 ** int(np.log2(1 + wanted)))
    a, b = (region.at(half) for half in np.split(sampler.batches(size, copies=2), 2, axis=-1))

    # The axes are the design's matrices, the batches, the points and the outputs.
    means = np.stack([sampler.mean(matrix) for matrix in _design(a, b, masks[free])])
    each_batch = _indices(means)
    estimate = _indices(means.reshape(len(means), 1, BATCHES * size, -1))[0]

    moves = []
    at_once = JOINT_POINTS // _PATH_POINTS - 2
    for columns in np.array_split(free, -(-len(free) // at_once)):
        x = _design(a[0, :_PATH_POINTS], b[0, :_PATH_POINTS], masks[columns])
        paths, center = sampler.paths(x), sampler.mean(x)
        moves.append(_indices(paths.swapaxes(0, 1)) - _indices(center[:, None]))
    each_path = np.concatenate(moves, axis=2)
    # The mean is smoother than the response, and the paths say what that leaves out.
    estimate += each_path.mean(axis=0)
    reach = half_width(each_batch, each_path)

    found = np.zeros((3, 2, len(factors), len(sampler.outputs)))
    found[:, :, free] = np.clip([estimate, estimate - reach, estimate + reach], 0, 1)
    # No first-order index exceeds its total, whose estimate is the steadier one when it is small.
    found[:, 0] = np.minimum(found[:, 0], found[:, 1])
    (first, total), lower, upper = sampler.outputs.shaped(found)
    noise = sampler.noise(a[0, :_LEAST_BATCH]).mean(axis=0)
    whole = noise + means[:2].var(axis=(0, 1, 2))
    return Sobol(
        names=tuple(factors),
        outputs=sampler.outputs.titles,
        first=first,
        total=total,
        first_interval=(lower[0], upper[0]),
        total_interval=(lower[1], upper[1]),
        noise=sampler.outputs.shaped(noise / np.where(whole > 0, whole, 1)),
        **_of_pairs(sampler, a, b, masks, means, free) if pairs else {},
    )


def _factors(inputs: Inputs, groups: Any) -> dict[str, list[int]]:
    """By name, the columns of each group, and of each input that is in none."""
    if not isinstance(groups := {} if groups is None else groups, Mapping):
        raise ValueError(f"groups is {groups!r}. Give a dictionary, like {{'shape': ['a', 'b']}}.")
    found = {
        str(name): [inputs.number(each, "groups") for each in marked_columns(own, "groups")]
        for name, own in groups.items()
    }
    taken = [j for own in found.values() for j in own]
    others = {name: [j] for j, name in enumerate(inputs.titles) if j not in taken}
    if len(set(taken)) < len(taken) or found.keys() & others or not all(found.values()):
        raise ValueError("Each group needs inputs that are in no other, and a name of its own.")
    return found | others


def _of_pairs(
    sampler: Sampler,
    a: np.ndarray,
    b: np.ndarray,
    masks: np.ndarray,
    means: np.ndarray,
    free: np.ndarray,
) -> dict[str, Any]:
    """By Saltelli's (2002) further matrices, which are B with each factor from A."""

    def second(f: np.ndarray) -> np.ndarray:
        """From (matrices, samples, points, q) to (samples, factors, factors, q)."""
        from_b, from_a = np.split(f[2:], 2)
        # Only what i and j do together is left in the product of these two differences.
        found = np.einsum("isrq,jsrq->sijq", from_b - f[0], from_a - f[1]) / f.shape[2]
        var = np.concatenate(f[:2], axis=1).var(axis=1)[:, None, None]
        return (found + found.swapaxes(1, 2)) / np.where(var > 0, 2 * var, np.inf)

    more = [sampler.mean(matrix) for matrix in _design(b, a, masks[free])[2:]]
    each_batch = second(np.concatenate([means, more]))
    a, b = (each[0, : max(JOINT_POINTS // (2 * len(free) + 2), 16)] for each in (a, b))
    x = np.concatenate([_design(a, b, masks[free]), _design(b, a, masks[free])[2:]])
    each_path = second(sampler.paths(x).swapaxes(0, 1)) - second(sampler.mean(x)[:, None])
    estimate = each_batch.mean(axis=0) + each_path.mean(axis=0)
    reach = half_width(each_batch, each_path)
    found = np.zeros((3, len(masks), len(masks), len(sampler.outputs)))
    found[:, free[:, None], free] = np.clip([estimate, estimate - reach, estimate + reach], 0, 1)
    found[:, free, free] = 0
    value, lower, upper = sampler.outputs.shaped(found)
    return {"second": value, "second_interval": (lower, upper)}


def _design(a: np.ndarray, b: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """Saltelli's matrices: A, B, and for each mask A with its columns from B."""
    return np.stack([a, b, *(np.where(own, b, a) for own in masks)])


def _indices(values: np.ndarray) -> np.ndarray:
    """From (matrices, samples, points, q) to (samples, first or total, columns, q)."""
    matrices, samples, points, outputs = values.shape
    f = values.swapaxes(2, 3).reshape(matrices, samples * outputs, points)
    f = np.concatenate([f, f[:, :1]], axis=1)  # SciPy fails on a single index, so one is spare.
    with np.errstate(invalid="ignore"):  # SciPy gives zeros for a constant output.
        found = stats.sobol_indices(func={"f_A": f[0], "f_B": f[1], "f_AB": f[2:]}, n=points)
    both = np.array([found.first_order, found.total_order])[:, :-1]
    return both.reshape(2, samples, outputs, -1).transpose(1, 0, 3, 2)
