"""The columns of ``x``."""

import dataclasses
import functools
from dataclasses import replace
from typing import Any

import numpy as np

from jaxdgp._common.checks import TableLike, listed, numbers, warn
from jaxdgp._common.formatting import span
from jaxdgp._data import categories, frames
from jaxdgp._data.categories import Levels
from jaxdgp._data.columns import Columns, Kind, distinct_names, span_of
from jaxdgp._data.space import Input, Space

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
    Where an input does not apply, it is coded as the middle of its range, or as no level. A *flag*
    column says whether a condition on numbers holds, since the response may jump there.
    """

    word = "input"

    space: Space

    @classmethod
    def of(
        cls, x: np.ndarray, names: tuple[str, ...] | None, space: Space | None = None
    ) -> "Inputs":
        """Describes the columns of a checked matrix."""
        if not span_of(x).any():
            raise ValueError("Every row of x is the same. A fit needs at least 2 distinct inputs.")
        space = space or Space(cls.titles_of(names, x.shape[1]), (Input(),) * x.shape[1])
        ends = np.stack([x.min(axis=0), x.max(axis=0)])
        seen, kinds = ends.copy(), []
        for j, (own, width) in enumerate(zip(space.inputs, span_of(x), strict=True)):
            if own.levels:
                seen[:, j] = ends[:, j] = categories.codes(own.levels)[[0, -1]]
            elif own.ends and not width:  # It will have other values, though no run has yet.
                seen[:, j] = min(own.ends[0], x[0, j]), max(own.ends[1], x[0, j])
            kinds.append(_kind(own, x[:, j]) if span_of(seen[:, [j]]) else "constant")
        arrays = {"low": ends[0], "high": ends[1], "pole": 0 * ends[0], "origin": seen[0]}
        inputs = cls(distinct_names(names, "x"), tuple(kinds), **arrays, unit=seen[1], space=space)
        straight = inputs.straighten(seen)
        return replace(inputs, origin=straight[0], unit=span_of(straight))

    @classmethod
    def of_space(cls, space: Space) -> "Inputs":
        """Those of runs that have yet to be made."""
        return cls.of(space.corners, space.names, space)

    def anew(self, x: np.ndarray) -> "Inputs":
        """Describes other rows of the same columns."""
        self.space.check_runs(x)
        return Inputs.of(x, self.names, self.space)

    @functools.cached_property
    def levels(self) -> tuple[Levels, ...]:
        """Those of each column. See `jaxdgp._data.categories`."""
        return tuple(own.levels for own in self.space.inputs)

    @functools.cached_property
    def periods(self) -> np.ndarray:
        return np.array([own.period for own in self.space.inputs])

    @functools.cached_property
    def coding(self) -> tuple:
        """All but the arrays that decides how points are coded. Like tables have the same."""
        each = (
            Input(own.levels, period=own.period, only_if=own.only_if) for own in self.space.inputs
        )
        names = self.space.names if self.space.conditions else ("",) * len(self)
        return self.kinds, names, tuple(each)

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
    def _flagged(self) -> list[int]:
        """An input for each of the conditions that have a flag."""
        first = {steps: j for j, steps in reversed(self.space.conditions.items())}
        parents = self.space.parents
        return sorted(
            j for own, j in first.items() if not all(self.levels[k] for k in parents(own))
        )

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """For each coded column, the number of its input."""
        indicators = ([j] * len(self.levels[j]) for j in self.indicated)
        each = self._single, self.circles, self.circles, self._flagged, *indicators
        return np.concatenate(each).astype(int)

    @property
    def quantities(self) -> np.ndarray:
        """Whether each coded column is a number by itself, and no category, circle or flag."""
        is_number = [self.kinds[j] in ("linear", "log") for j in self.owners]
        return is_number & (np.arange(self.width) < len(self._single))

    @property
    def width(self) -> int:
        """The number of coded columns."""
        return len(self.owners)

    def labeled(self, x: np.ndarray) -> np.ndarray:
        """A copy of a matrix as users see it, with NaN for an input that does not apply.

        If any level is a word, it is an array of objects.
        """
        x = self.space.blanked(x)
        worded = [j for j, own in enumerate(self.levels) if categories.has_words(own)]
        shown = x.astype(object if worded else float)
        for j in worded:
            shown[..., j] = categories.labels(self.levels[j], x[..., j])
        return shown

    def read(self, table: TableLike, argument: str) -> np.ndarray:
        """New rows as a checked matrix, with these columns in their order."""
        table, conditions = frames.select(table, self.names, argument), self.space.conditions
        if any(self.levels):
            table = categories.with_codes(table, self.levels, self.titles, argument, conditions)
        points = numbers(table, argument, gaps=bool(conditions))
        count = len(self)
        if not len(points):
            raise ValueError(f"{argument} has no rows. Give at least one point.")
        if points.shape[1:] != (count,) and not (points.ndim == 1 == count):
            raise ValueError(
                f"{argument} has shape {points.shape}, and the fit had {count} columns. "
                f"Give it the shape (rows, {count}); one point is (1, {count})."
            )
        if conditions:
            advice = "Give each input a number or a known level wherever it applies."
            numbers(table, argument, gaps=~self.space.applies(points), advice=advice)
        return self.space.rested(points.reshape(-1, count))

    def with_logs(self, x: np.ndarray) -> "Inputs":
        """The columns of ``x``, with those that were sampled evenly in their logarithm coded so."""
        # A logarithm could not reach a bound that was declared at zero or below.
        found = [
            kind == "linear"
            and not (own.period or (own.ends or [1])[0] <= 0)
            and _even_in_log(column)
            for kind, own, column in zip(self.kinds, self.space.inputs, x.T, strict=True)
        ]
        logged = replace(self, kinds=tuple(np.where(found, "log", self.kinds).tolist()))
        straight = logged.straighten(x)
        origin, unit = np.where(
            found, [straight.min(0), span_of(straight)], [self.origin, self.unit]
        )
        return replace(logged, origin=origin, unit=unit)

    def encode(self, values: Any) -> Any:
        xp, applies = values.__array_namespace__(), None
        if self.space.conditions:
            applies = self.space.applies(values)
            values = xp.where(applies, values, self.low[None])  # It may be NaN there.
        cube = super().encode(self.wrapped(values)).clip(-_FARTHEST, _FARTHEST)
        if len(self._single) < len(self.varying):
            cube = cube[:, np.isin(self.varying, self._single)]
        if len(self.circles):
            angles = values[:, self.circles] * (2 * np.pi / self.periods[None, self.circles])
            cube = xp.concat([cube, (1 + xp.cos(angles)) / 2, (1 + xp.sin(angles)) / 2], axis=1)
        if applies is not None:
            cube = xp.where(applies[:, self.owners[: cube.shape[1]]], cube, 0.5)
            cube = xp.concat([cube, *(1.0 * applies[:, j, None] for j in self._flagged)], axis=1)
        if not any(self.levels):
            return cube
        matches = {
            j: values[:, j, None] == categories.codes(own)[None]
            for j, own in enumerate(self.levels)
            if own
        }
        own = (
            matches[j] if applies is None else matches[j] & applies[:, j, None]
            for j in self.indicated
        )
        cube = xp.concat([cube, *(1.0 * each for each in own)], axis=1)
        # A traced function cannot refuse a code that is no level's.
        known = xp.stack([each.any(axis=1) for each in matches.values()]).all(axis=0)
        return xp.where(known[:, None], cube, np.nan)

    def wrapped(self, values: Any) -> Any:
        """The same points, with each periodic input in the turn that is nearest to the runs."""
        period = self.periods[None]
        if not period.any():
            return values
        turns = (values - (self.origin + self.unit / 2)[None]) / np.where(period, period, np.inf)
        return values - period * turns.round()

    def moved_constants(self, x: np.ndarray) -> np.ndarray:
        """The columns that were constant in the runs, and have another value in ``x``."""
        same = np.isclose(x, self.origin, rtol=1e-6, atol=0).all(axis=0)
        return np.setdiff1d(np.flatnonzero(~same), self.varying)

    def codes_like(self, other: "Inputs", x: np.ndarray) -> bool:
        """Whether this coding can serve for the other columns, whose runs are ``x``."""
        is_declared_log = np.array([own.log for own in other.space.inputs])
        return (
            self.coding[2] == other.coding[2]
            and np.array_equal(self.owners, other.owners)
            and np.array_equal(self.circles, other.circles)
            and not (is_declared_log & other.logged & ~self.logged).any()
            and not len(self.moved_constants(x))
        )

    def are_outside(self, x: Any) -> Any:
        """Whether each row has a value beyond the range of the runs, or a code of no level."""
        slack = _SLACK * np.where(self.low < self.high, self.high - self.low, np.abs(self.low))
        is_circle = np.isin(np.arange(len(self)), self.circles)
        values = self.wrapped(x)
        within = (values >= (self.low - slack)[None]) & (values <= (self.high + slack)[None])
        within = within | ~self.space.applies(x) if self.space.conditions else within
        cube = self.encode(x)
        return ~((within | is_circle[None]).all(axis=1) & (cube == cube).all(axis=1))

    @functools.cached_property
    def _near(self) -> tuple[np.ndarray, np.ndarray]:
        """Ends within which no value gets a warning."""
        reach = _FAR * (self.high - self.low) * [kind == "linear" for kind in self.kinds]
        return self.low - reach, self.high + reach

    def check_unseen(self, x: np.ndarray, argument: str, decides: bool = False) -> None:
        """Warns of values in ``x`` about which the runs say nothing, and refuses impossible ones.

        A table to predict may have a few rows with a rare setting, and the others must not be lost.
        An answer that ``decides`` would rest on that setting alone.
        """
        if ((self._near[0] <= x) & (x <= self._near[1])).all():
            return
        if len(moved := self.moved_constants(x)):
            words = (
                f"Column {self.labels(moved)} was constant in the runs, so the fit knows nothing "
                f"of its effect, and ignores it. Keep it at {listed(self.low[moved].tolist())} in "
                f"{argument}, add runs at other values, or declare its bounds when you fit, for "
                "wide error bars."
            )
            if decides:
                raise ValueError(words)
            warn(words)
        if (below := self.logged & (x.min(axis=0) <= 0)).any():
            raise ValueError(
                f"{argument} reaches down to {x[:, below].min():g} in column "
                f"{self.labels(np.flatnonzero(below))}, and the fit took that input's logarithm. "
                "Keep it positive."
            )
        low, high = super().encode(np.stack([self.low, self.high]))
        coded = super().encode(self.wrapped(x))
        outside = np.maximum(low - coded.min(axis=0), coded.max(axis=0) - high)
        far = self.varying[(outside > _FAR * (high - low)) & (high > low)]
        if len(far):
            ends = zip(far, self.low[far], self.high[far], strict=True)
            ranges = (f"{self.labels([j])} ({span(least, most)})" for j, least, most in ends)
            warn(
                f"{argument} lies far outside the range of the runs in column {', '.join(ranges)}. "
                "Predictions there are guesses. Check the units, or add runs there."
            )


def _kind(own: Input, column: np.ndarray) -> Kind:
    # Two angles, or a narrow arc, show no circle.
    is_wide = 0 < own.period < 2 * np.ptp(column)
    if is_wide and len(np.unique((column / own.period).round(8) % 1)) > 2:
        return "circle"
    return "category" if own.levels else "log" if own.log else "linear"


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
