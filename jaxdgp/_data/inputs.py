"""The columns of ``x``."""

import dataclasses
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from jaxdgp._arrays import TableLike, caller_level, numbers
from jaxdgp._data import frames
from jaxdgp._data.columns import Columns, distinct_names, span_of

# Inputs beyond this many ranges are all equally far away, and their squares are finite.
_FARTHEST = 1e12
# Past this share of the range outside it, a prediction is mostly the prior's.
_FAR = 0.25
# An input was sampled in its logarithm if it spans at least this ratio, if its values stray this
# far from even, and if their logarithms stray by less than this share of that.
_LEAST_RATIO = 10
_UNEVEN = 0.12
_MORE_EVEN = 0.6


@dataclasses.dataclass(frozen=True, eq=False)
class Inputs(Columns):
    """The columns of ``x``. The range of the first fit's runs is coded to the unit cube."""

    word = "input"

    @classmethod
    def of(cls, x: np.ndarray, names: tuple[str, ...] | None) -> "Inputs":
        """Describes the columns of a checked matrix."""
        span = span_of(x)
        if not span.any():
            raise ValueError("Every row of x is the same. A fit needs at least 2 distinct inputs.")
        return cls(
            names=distinct_names(names, "x"),
            kinds=tuple("linear" if width else "constant" for width in span),
            low=x.min(axis=0),
            high=x.max(axis=0),
            pole=np.zeros(len(span)),
            origin=x.min(axis=0),
            unit=span,
        )

    def read(self, table: TableLike, argument: str) -> np.ndarray:
        """New rows as a checked matrix, with these columns in their order."""
        points = numbers(frames.select(table, self.names, argument), argument)
        count = len(self)
        if not len(points):
            raise ValueError(f"{argument} has no rows. Give at least one point.")
        if points.shape[1:] != (count,) and not (points.ndim == 1 == count):
            raise ValueError(
                f"{argument} has shape {points.shape}, and the fit had {count} columns. "
                f"Give it the shape (rows, {count}); one point is (1, {count})."
            )
        return points.reshape(-1, count)

    def with_logs(self, x: np.ndarray) -> "Inputs":
        """The columns of ``x``, with those that were sampled evenly in their logarithm coded so."""
        kinds = [
            "log" if _even_in_log(column) else kind
            for kind, column in zip(self.kinds, x.T, strict=True)
        ]
        logged = replace(self, kinds=tuple(kinds))
        straight = logged.straighten(x)
        return replace(logged, origin=straight.min(axis=0), unit=span_of(straight))

    def encode(self, values: Any) -> Any:
        return super().encode(values).clip(-_FARTHEST, _FARTHEST)

    def moved_constants(self, x: np.ndarray) -> np.ndarray:
        """The columns that were constant in the runs, and have another value in ``x``."""
        same = np.isclose(x, self.origin, rtol=1e-6, atol=0).all(axis=0)
        return np.setdiff1d(np.flatnonzero(~same), self.varying)

    def warn_of_unseen(self, x: np.ndarray, argument: str) -> None:
        """Warns of values in ``x`` about which the runs say nothing."""
        moved = self.moved_constants(x)
        if len(moved):
            warnings.warn(
                f"Column {self.labels(moved)} was constant in training, and has other values in "
                f"{argument}. The fit knows nothing of its effect, and ignores it.",
                stacklevel=caller_level(),
            )
        low, high = self.encode(np.stack([self.low, self.high]))
        coded = self.encode(x)
        outside = np.maximum(low - coded.min(axis=0), coded.max(axis=0) - high)
        far = self.varying[outside > _FAR * (high - low)]
        if len(far):
            ranges = (f"{self.labels([j])} ({self.low[j]:.4g} to {self.high[j]:.4g})" for j in far)
            warnings.warn(
                f"{argument} lies far outside the range of the runs in column {', '.join(ranges)}. "
                "Predictions there are guesses. Check the units, or add runs there.",
                stacklevel=caller_level(),
            )


def _even_in_log(column: np.ndarray) -> bool:
    if not 0 < _LEAST_RATIO * column.min() <= column.max():
        return False
    values = np.unique(column)
    as_given = _unevenness(values)
    return as_given > _UNEVEN and _unevenness(np.log(values)) < _MORE_EVEN * as_given


def _unevenness(values: np.ndarray) -> float:
    """How far sorted values lie from evenly spaced ones on average, as a share of their range."""
    shares = (values - values[0]) / (values[-1] - values[0])
    return float(np.abs(shares - np.linspace(0, 1, len(values))).mean())
