"""The columns of ``x``."""

import dataclasses
import functools
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from jaxdgp._common.checks import TableLike, caller_level, numbers
from jaxdgp._common.formatting import span
from jaxdgp._data import categories, frames
from jaxdgp._data.categories import Levels
from jaxdgp._data.columns import Columns, Kind, distinct_names, span_of
from jaxdgp._data.declarations import Declarations

# Inputs beyond this many ranges are all equally far away, and their squares are finite.
_FARTHEST = 1e12
# Past this share of the range outside it, a prediction is mostly the prior's.
_FAR = 0.25
_SLACK = 1e-6  # of a range, by which a value that was rounded may pass its end
# An input was sampled in its logarithm if it spans at least this ratio, if its values stray this
# far from even, and if their logarithms stray by less than this share of that.
_LEAST_RATIO = 10
_UNEVEN = 0.12
_MORE_EVEN = 0.6


@dataclasses.dataclass(frozen=True, eq=False)
class Inputs(Columns):
    """The columns of ``x``. The range of the first fit's runs is coded to the unit cube.

    A category of two levels is coded as 0 or 1. One of more becomes an *indicator* column for each
    level, and those follow all the other columns. A periodic input becomes a cosine and a sine.

    Attributes:
        levels: Those of each column. See `jaxdgp._data.categories`.
        declared: What the user has said of them, if anything. `declarations` is never None.
    """

    word = "input"

    levels: tuple[Levels, ...]
    declared: Declarations | None = None

    @classmethod
    def of(
        cls,
        x: np.ndarray,
        names: tuple[str, ...] | None,
        levels: tuple[Levels, ...] = (),
        declared: Declarations | None = None,
    ) -> "Inputs":
        """Describes the columns of a checked matrix."""
        span = span_of(x)
        if not span.any():
            raise ValueError("Every row of x is the same. A fit needs at least 2 distinct inputs.")
        levels = levels or ((),) * len(span)
        kinds: list[Kind] = ["category" if own else "linear" for own in levels]
        for j, period in enumerate(declared.period if declared else ()):
            # Two angles, or a narrow arc, show no circle.
            if 0 < period < 2 * span[j] and len(np.unique((x[:, j] / period).round(8) % 1)) > 2:
                kinds[j] = "circle"
        return cls(
            declared=None if declared is None or declared.are_empty else declared,
            names=distinct_names(names, "x"),
            kinds=tuple(kinds[j] if width else "constant" for j, width in enumerate(span)),
            levels=levels,
            low=x.min(axis=0),
            high=x.max(axis=0),
            pole=np.zeros(len(span)),
            origin=x.min(axis=0),
            unit=span,
        )

    def anew(self, x: np.ndarray) -> "Inputs":
        """Describes other rows of the same columns."""
        self.declarations.check(x, self.titles)
        return Inputs.of(x, self.names, self.levels, self.declared)

    @property
    def declarations(self) -> Declarations:
        return self.declared or Declarations.of_none(len(self))

    @functools.cached_property
    def circles(self) -> np.ndarray:
        """The numbers of the inputs that have a cosine and a sine."""
        return np.flatnonzero([kind == "circle" for kind in self.kinds])

    @functools.cached_property
    def _single(self) -> np.ndarray:
        """The numbers of the inputs that have one coded column each. Those come first."""
        return np.setdiff1d(self.varying, [*self.indicated, *self.circles])

    @functools.cached_property
    def indicated(self) -> list[int]:
        """The numbers of the categories that have indicator columns."""
        return [int(j) for j in self.varying if len(self.levels[j]) > 2]

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """For each coded column, the number of its input."""
        indicators = ([j] * len(self.levels[j]) for j in self.indicated)
        return np.concatenate([self._single, self.circles, self.circles, *indicators]).astype(int)

    @property
    def quantities(self) -> np.ndarray:
        """Whether each coded column is a number by itself, and no part of a category or circle."""
        return np.array([self.kinds[j] in ("linear", "log") for j in self.owners])

    @property
    def width(self) -> int:
        """The number of coded columns."""
        return len(self.owners)

    def labeled(self, x: np.ndarray) -> np.ndarray:
        """A copy of a matrix as users see it. If any level is a word, it is an array of objects."""
        worded = [j for j, own in enumerate(self.levels) if categories.has_words(own)]
        shown = x.astype(object if worded else float)
        for j in worded:
            shown[..., j] = categories.labels(self.levels[j], x[..., j])
        return shown

    def read(self, table: TableLike, argument: str) -> np.ndarray:
        """New rows as a checked matrix, with these columns in their order."""
        table = frames.select(table, self.names, argument)
        if any(self.levels):
            table = categories.with_codes(table, self.levels, self.titles, argument)
        points = numbers(table, argument)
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
        # A logarithm could not reach a bound that was declared at zero or below.
        may_log = (self.declarations.period == 0) & ~(self.declarations.bounds[0] <= 0)
        kinds = [
            "log" if kind == "linear" and may and _even_in_log(column) else kind
            for kind, column, may in zip(self.kinds, x.T, may_log, strict=True)
        ]
        logged = replace(self, kinds=tuple(kinds))
        straight = logged.straighten(x)
        return replace(logged, origin=straight.min(axis=0), unit=span_of(straight))

    def encode(self, values: Any) -> Any:
        cube = super().encode(self.wrapped(values)).clip(-_FARTHEST, _FARTHEST)
        xp = values.__array_namespace__()
        if len(self._single) < len(self.varying):
            cube = cube[:, np.isin(self.varying, self._single)]
        if len(self.circles):
            angles = self._angles(values)
            cube = xp.concat([cube, (1 + xp.cos(angles)) / 2, (1 + xp.sin(angles)) / 2], axis=1)
        if not any(self.levels):
            return cube
        matches = {
            j: values[:, j, None] == categories.codes(own)[None]
            for j, own in enumerate(self.levels)
            if own
        }
        cube = xp.concat([cube, *(1.0 * matches[j] for j in self.indicated)], axis=1)
        # A traced function cannot refuse a code that is no level's.
        known = xp.stack([each.any(axis=1) for each in matches.values()]).all(axis=0)
        return xp.where(known[:, None], cube, np.nan)

    def _angles(self, values: Any) -> Any:
        return values[:, self.circles] * self._frequencies

    @property
    def _frequencies(self) -> np.ndarray:
        return 2 * np.pi / self.declarations.period[None, self.circles]

    def wrapped(self, values: Any) -> Any:
        """The same points, with each periodic input in the turn that is nearest to the runs."""
        period = self.declarations.period[None]
        if not period.any():
            return values
        turns = (values - (self.origin + self.unit / 2)[None]) / np.where(period, period, np.inf)
        return values - period * turns.round()

    def moved_constants(self, x: np.ndarray) -> np.ndarray:
        """The columns that were constant in the runs, and have another value in ``x``."""
        same = np.isclose(x, self.origin, rtol=1e-6, atol=0).all(axis=0)
        return np.setdiff1d(np.flatnonzero(~same), self.varying)

    def are_outside(self, x: Any) -> Any:
        """Whether each row has a value beyond the range of the runs, or a code of no level."""
        slack = _SLACK * np.where(self.low < self.high, self.high - self.low, np.abs(self.low))
        is_circle = np.isin(np.arange(len(self)), self.circles)
        values = self.wrapped(x)
        within = (values >= (self.low - slack)[None]) & (values <= (self.high + slack)[None])
        cube = self.encode(x)
        return ~((within | is_circle[None]).all(axis=1) & (cube == cube).all(axis=1))

    @functools.cached_property
    def _near(self) -> tuple[np.ndarray, np.ndarray]:
        """Ends within which no value gets a warning."""
        reach = _FAR * (self.high - self.low) * [kind == "linear" for kind in self.kinds]
        return self.low - reach, self.high + reach

    def warn_of_unseen(self, x: np.ndarray, argument: str) -> None:
        """Warns of values in ``x`` about which the runs say nothing."""
        if ((self._near[0] <= x) & (x <= self._near[1])).all():
            return
        moved = self.moved_constants(x)
        if len(moved):
            warnings.warn(
                f"Column {self.labels(moved)} was constant in training, and has other values in "
                f"{argument}. The fit knows nothing of its effect, and ignores it.",
                stacklevel=caller_level(),
            )
        low, high = super().encode(np.stack([self.low, self.high]))
        coded = super().encode(self.wrapped(x))
        outside = np.maximum(low - coded.min(axis=0), coded.max(axis=0) - high)
        far = self.varying[outside > _FAR * (high - low)]
        if len(far):
            ends = zip(far, self.low[far], self.high[far], strict=True)
            ranges = (f"{self.labels([j])} ({span(least, most)})" for j, least, most in ends)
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
