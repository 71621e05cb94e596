"""The fit of a cheaper simulator, as the runs of a dearer one see it."""

import dataclasses
import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxdgp._common.checks import listed
from jaxdgp._data import categories
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.outputs import Outputs

# A prediction may come out beyond zero. Its logarithm stops at this share of the smallest run.
_LEAST_SHARE = 0.1


class FeatureCoding(NamedTuple):
    """How a model sees these ``outputs`` of a cheaper fit. The other arrays are (1, q).

    A logarithm is that of ``side`` times the response, and at least ``least``'s.
    """

    outputs: Any
    logged: Any
    side: Any
    least: Any
    origin: Any
    unit: Any

    def features(self, mean: Any, var: Any) -> tuple[Any, Any]:
        """The coded means of those outputs, and their variances. Arrays are of any kind."""
        xp = mean.__array_namespace__()
        distance = xp.where(self.logged, xp.maximum(self.side * mean, self.least), 1)
        straight = xp.where(self.logged, self.side * xp.log(distance), mean)
        var = xp.where(self.logged, xp.log1p(var / distance**2), var)
        return (straight - self.origin) / self.unit, var / self.unit**2


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class LowFidelity:
    """The arrays of (n, q) are for the dear runs and their outputs, in the cheap fit's own units.

    Attributes:
        fit: The cheap fit, a `Fit`. A file holds it once, and attaches it after the rest
            is read.
        inputs: For each of its inputs, the dear runs' column.
        outputs: For each dear output, its own.
        logged: Whether the model sees the logarithm of each of those.
        mean, var: (n, q), its predictions, without noise.
        error, error_var: (n, q). At a point where it has a run of its own, it is better than
            anywhere else. There these are an error that it made on an unseen run nearby, and the
            variance that it gave that. Elsewhere they are zero.
    """

    fit: Any = None
    inputs: np.ndarray
    outputs: np.ndarray
    logged: np.ndarray
    mean: np.ndarray
    var: np.ndarray
    error: np.ndarray
    error_var: np.ndarray

    def only(self, rows: np.ndarray, outputs: np.ndarray) -> "LowFidelity":
        cells = np.ix_(rows, outputs)
        own = {name: getattr(self, name)[cells] for name in ("mean", "var", "error", "error_var")}
        return replace(self, outputs=self.outputs[outputs], logged=self.logged[outputs], **own)

    @property
    def responses(self) -> np.ndarray:
        """Those of the cheap runs."""
        return self.fit.runs.y[:, self.outputs]

    def with_logs(self, wanted: np.ndarray) -> "LowFidelity":
        """Takes the logarithms of these outputs, where they keep to one side of zero."""
        signs = np.sign([np.nanmin(self.responses, axis=0), np.nanmax(self.responses, axis=0)])
        return replace(self, logged=wanted & (signs.prod(axis=0) > 0))

    @functools.cached_property
    def coding(self) -> FeatureCoding:
        y = self.responses
        side = np.sign(np.nanmean(y, axis=0, keepdims=True))
        sizes = np.where(self.logged, np.abs(y), 1)
        straight = np.where(self.logged, side * np.log(sizes), y)
        spread = np.nanstd(straight, axis=0, keepdims=True)
        return FeatureCoding(
            outputs=self.outputs,
            logged=self.logged[None],
            side=side,
            least=_LEAST_SHARE * np.nanmin(sizes, axis=0, keepdims=True),
            origin=np.nanmean(straight, axis=0, keepdims=True),
            unit=np.where(self.fit.runs.outputs.constant[self.outputs], 1, spread),
        )


def points(x: Any, dear: Inputs, lower: Inputs, columns: Iterable[int]) -> Any:
    """A NumPy or JAX matrix of dear inputs as the cheap fit takes them, levels included."""
    xp = x.__array_namespace__()
    found = []
    for j, levels in zip(columns, lower.levels, strict=True):
        column = x[:, j]
        if levels:
            codes = categories.codes_of(levels, dear.levels[j])
            column = (1.0 * (column[:, None] == categories.codes(dear.levels[j])[None])) @ codes
        found.append(column)
    return xp.stack(found, axis=1)


def matched_inputs(dear: Inputs, lower: Inputs) -> np.ndarray:
    """The dear column of each cheap input. By name, the cheap simulator may have fewer."""
    if dear.names and lower.names:
        if missing := [name for name in lower.names if name not in dear.names]:
            raise ValueError(
                f"lower needs the input {listed(missing)}, and x has only {listed(dear.names)}. "
                "Give the columns the same names, or fit lower without that one."
            )
        columns = [dear.names.index(name) for name in lower.names]
    elif len(dear) == len(lower):
        columns = list(range(len(dear)))
    else:
        raise ValueError(
            f"lower has {len(lower)} inputs, and x has {len(dear)}. Give both the same columns, or "
            "give both as frames, whose columns are matched by name."
        )
    for j, levels in zip(columns, lower.levels, strict=True):
        if bool(levels) != bool(dear.levels[j]):
            raise ValueError(
                f"Column {dear.labels([j])} is a category in only one of x and lower. Give both "
                "fits the same categorical."
            )
        known = set(map(categories.meaning, levels))
        if unseen := [each for each in dear.levels[j] if categories.meaning(each) not in known]:
            raise ValueError(
                f"x has {listed(unseen)} in column {dear.labels([j])}, and lower has no run of "
                "that level. Add some cheap runs of it."
            )
    return np.array(columns, np.int32)


def matched_outputs(dear: Outputs, lower: Outputs) -> np.ndarray:
    """The cheap output of each dear one: by name if it has them all, and otherwise by place."""
    shared = set(dear.names or ()) & set(lower.names or ())
    if dear.names and lower.names and len(shared) == len(dear):
        return np.array([lower.names.index(name) for name in dear.names], np.int32)
    misplaced = any(dear.titles.index(name) != lower.titles.index(name) for name in shared)
    if misplaced or len(dear) != len(lower):
        raise ValueError(
            f"lower predicts {listed(lower.titles)}, and y has {listed(dear.titles)}. Give lower "
            "an output for each of y's, under the same names or in the same order."
        )
    return np.arange(len(dear), dtype=np.int32)
