"""The columns of ``y``."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxdgp._common.checks import TableLike, listed, numbers
from jaxdgp._data import frames, limits, outcomes
from jaxdgp._data.categories import Levels
from jaxdgp._data.columns import Columns, Kind, distinct_names, span_of
from jaxdgp._data.scales import REACH, Scale

# The square of a response's range must be a float64 too.
_WIDEST = 1e150
_DECADES = 100  # An output of one sign that spans this ratio keeps its sign.


@dataclasses.dataclass(frozen=True, eq=False)
class Outputs(Columns):
    """The columns of ``y``, which are standardized.

    Attributes:
        flat: Whether ``y`` had one dimension. Results then have no axis for the outputs.
        limits: See `jaxdgp._data.limits`. Coding and decoding ignore them.
        is_declared: Whether the user gave each output's limits. Otherwise the runs show them.
        is_log: Whether the user asked for each one's logarithm.
    """

    word = "output"

    flat: bool
    limits: np.ndarray
    is_declared: np.ndarray
    is_log: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, names: tuple[str, ...] | None, flat: bool) -> "Outputs":
        """Describes the columns of a checked matrix, which may have gaps."""
        scarce = np.flatnonzero(np.sum(~np.isnan(y), axis=0) < 2)
        if len(scarce):
            raise ValueError(
                f"Column {listed(names[j] if names else j for j in scarce)} of y has fewer than 2 "
                "responses. Fill it in, or leave it out."
            )
        span = span_of(y)
        if not span.any():
            raise ValueError(
                "y is constant, so there is no variation to size error bars by. "
                "Predict that constant, or add runs where the response differs."
            )
        if not 1 / _WIDEST <= span.max() <= _WIDEST:
            raise ValueError("The variance of y is beyond what float64 holds. Change its units.")
        varies = span >= 1 / _WIDEST
        origin = np.nanmean(y, axis=0)
        found = cls(
            names=distinct_names(names, "y"),
            kinds=("linear",) * y.shape[1],
            low=np.nanmin(y, axis=0),
            high=np.where(varies, np.nanmax(y, axis=0), np.nanmin(y, axis=0)),
            pole=np.zeros(len(span)),
            origin=np.where(varies, origin, np.nanmin(y, axis=0)),
            unit=np.where(varies, np.nanstd(y, axis=0), 1),
            flat=flat,
            limits=limits.noticed(y),
            is_declared=np.zeros(len(span), bool),
            is_log=np.zeros(len(span), bool),
        )
        is_zero = np.isnan(found.limits) & found.is_wide & [found.low > 0, found.low < 0]
        return replace(found, limits=np.where(is_zero, 0.0, found.limits))

    def anew(self, y: np.ndarray) -> "Outputs":
        """Describes other rows of the same columns."""
        own = {
            int(k): self.limits[:, k] for k in np.flatnonzero(self.is_declared & ~self.is_chance)
        }
        found = Outputs.of(y, self.names, self.flat).with_limits(y, own)
        return found.with_kinds(y, self.kinds, self.is_log)

    def with_kinds(self, y: np.ndarray, kinds: Sequence[Kind], is_log: np.ndarray) -> "Outputs":
        """With these logarithms, and the chances among these kinds whose runs are all 1 or 0."""
        if len(wrong := np.flatnonzero(is_log & (np.sign(self.low) * np.sign(self.high) <= 0))):
            raise ValueError(
                f"log names {self.titles[wrong[0]]!r}, which is zero or changes its sign in the "
                "runs. Mend those runs, or fit without its logarithm."
            )
        own = np.isin(kinds, ["chance", "label"]) & ~np.any(np.nan_to_num(y * (1 - y)), axis=0)
        return replace(
            self,
            kinds=tuple(np.where(own, kinds, self.kinds).tolist()),
            origin=np.where(own, 0, self.origin),
            unit=np.where(own, 1, self.unit),
            limits=np.where(own, [[0], [1]], self.limits),
            is_declared=self.is_declared | own,
            is_log=is_log,
        )

    @functools.cached_property
    def is_chance(self) -> np.ndarray:
        """Whether each output is 1 or 0, so that what is predicted is a chance."""
        return np.isin(self.kinds, ["chance", "label"])

    @functools.cached_property
    def labeled(self) -> dict[str, dict[str, int]]:
        """For each output of labels, the place of each label's column."""
        found: dict[str, dict[str, int]] = {}
        for k in np.flatnonzero(np.isin(self.kinds, ["label"])).tolist():
            name, _, label = self.titles[k].partition("=")
            found.setdefault(name, {})[label] = k
        return found

    @property
    def given(self) -> tuple[str, ...]:
        """The titles of the user's columns, in which an output of labels is one."""
        of_labels = {k: name for name, own in self.labeled.items() for k in own.values()}
        return tuple(dict.fromkeys(of_labels.get(k, own) for k, own in enumerate(self.titles)))

    @functools.cached_property
    def levels(self) -> dict[str, Levels]:
        """Those of each name that a formula may have. A number has none."""
        pairs = zip(self.titles, self.is_chance, strict=True)
        found: dict[str, Levels] = {title: ("False", "True") * int(own) for title, own in pairs}
        return found | {name: tuple(own) for name, own in self.labeled.items()}

    @property
    def is_sat_on(self) -> np.ndarray:
        """(2, q): whether runs of a number lie exactly on each limit."""
        return (self.limits == [self.low, self.high]) & ~self.is_chance

    def with_limits(self, y: np.ndarray, declared: dict[int, np.ndarray]) -> "Outputs":
        ends = self.limits.copy()
        for k, own in declared.items():
            ends[:, k] = own
        limits.require_within(y, ends, self.titles)
        return replace(self, limits=ends, is_declared=np.isin(range(len(self)), list(declared)))

    def remarks_on_limits(self) -> list[str]:
        """A clause for each floor and ceiling that the runs show."""
        words = "a floor", "a ceiling"
        ends = np.argwhere(self.is_sat_on.T & ~self.is_declared[:, None])
        return [
            f"{self.titles[k]} has {words[end]} of {self.limits[end, k]:.8g}" for k, end in ends
        ]

    @property
    def constant(self) -> np.ndarray:
        """Whether each output had one value in all the runs."""
        return self.low == self.high

    @property
    def span_ratios(self) -> np.ndarray:
        """For each output of one sign, its largest size over its smallest. For the others, 1."""
        sizes = np.abs([self.low, self.high])
        one_sign = np.sign(self.low) * np.sign(self.high) > 0
        with np.errstate(over="ignore"):
            return np.divide(sizes.max(0), sizes.min(0), out=np.ones(len(self)), where=one_sign)

    @property
    def is_wide(self) -> np.ndarray:
        """Whether each output has one sign, and spans decades."""
        return self.span_ratios > _DECADES

    def only(self, columns: np.ndarray) -> "Outputs":
        """Some of the outputs, under the titles that they have here."""
        arrays = "low", "high", "pole", "origin", "unit", "limits", "is_declared", "is_log"
        own = {name: getattr(self, name)[..., columns] for name in arrays}
        names, kinds = (tuple(each[j] for j in columns) for each in (self.titles, self.kinds))
        return Outputs(names, kinds, **own, flat=False)

    def with_poles(self, y: np.ndarray, poles: np.ndarray) -> "Outputs":
        """The columns of ``y``, coded as logarithms about these poles, or plainly for NaN."""
        kinds = tuple("linear" if np.isnan(pole) else "log" for pole in poles)
        low, high = np.nanmin(y, 0), np.nanmax(y, 0)
        columns = replace(self, low=low, high=high, kinds=kinds, pole=np.nan_to_num(poles))
        straight = columns.straighten(y)
        return columns.coded_by(origin=straight.mean(axis=0), unit=straight.std(axis=0))

    def coded_by(self, **coding: Any) -> "Outputs":
        """With another coding. A plain logarithm keeps the sign, and needs no limit for that."""
        found = replace(self, **coding)
        is_spare = (self.limits == 0) & (found.poles == 0) & ~self.is_declared
        return replace(found, limits=np.where(is_spare, np.nan, self.limits))

    def coded(self) -> "Outputs":
        """The columns of the coded responses. They have no limits, and always have their axis."""
        (low, high), zeros = self.encode(np.stack([self.low, self.high])), np.zeros(len(self))
        kinds = tuple(own if own != "log" else "linear" for own in self.kinds)
        plain = {"kinds": kinds, "pole": zeros, "origin": zeros, "unit": 1 + zeros}
        return replace(self, low=low, high=high, limits=self.limits * np.nan, flat=False, **plain)

    @property
    def poles(self) -> np.ndarray:
        """Each log column's pole, and NaN for the others."""
        return np.where(self.logged, self.pole, np.nan)

    @functools.cached_property
    def scale(self) -> Scale:
        farthest = np.where(self.logged, np.abs([self.low, self.high] - self.pole).max(axis=0), 1)
        side = self.side * self.logged + 0.0
        return Scale(self.origin, self.unit, side, self.pole, top=np.log(REACH * farthest))

    @functools.cached_property
    def titles(self) -> tuple[str, ...]:
        if self.names is None and len(self) == 1:
            return ("the response",)
        return self.titles_of(self.names, len(self))

    def number(self, column: object, argument: str) -> int:
        if own := self.labeled.get(str(column)):
            raise ValueError(
                f"{argument} names {column!r}, which has labels. Name the chance of one of them: "
                f"{listed(self.titles[k] for k in own.values())}."
            )
        return super().number(column, argument)

    def chosen(self, output: object) -> int:
        """The place of the one output that a question is about."""
        if output is not None:
            return self.number(output, "output")
        if len(self) > 1:
            raise ValueError(
                f"The fit has {len(self)} outputs. Give output, one of {listed(self.titles)}."
            )
        return 0

    def select(self, table: TableLike, argument: str) -> TableLike:
        """A frame's columns in this order. What has no names is left as it is."""
        known = {name: tuple(own) for name, own in self.labeled.items()}
        table = outcomes.as_numbers(table, known)[0] if self.is_chance.any() else table
        return frames.select_outputs(table, self.names, argument)

    def read(self, table: TableLike, rows: int, argument: str, gaps: bool = False) -> np.ndarray:
        """The responses of so many new runs as a checked matrix, with these columns in order."""
        values = responses(self.select(table, argument), rows, argument, gaps).reshape(rows, -1)
        if values.shape[1] != len(self):
            raise ValueError(
                f"{argument} has {values.shape[1]} outputs, and the fit had {len(self)}."
            )
        return values

    def read_level(self, value: Any, argument: str) -> np.ndarray:
        """One number for all outputs, or one for each, by place or by name."""
        by_name: Mapping[str, Any] = {}
        if hasattr(value, "keys"):  # a dictionary, a series, or a frame of one row
            by_name = {str(key): value[key] for key in value.keys()}  # noqa: SIM118
        if self.names and set(self.names) & set(by_name):
            if missing := [name for name in self.names if name not in by_name]:
                raise ValueError(f"{argument} has no value for {listed(missing)}. Give one.")
            value = [by_name[name] for name in self.names]
        level = numbers(np.ravel(value), argument)
        if len(level) not in (1, len(self)):
            raise ValueError(
                f"{argument} has {len(level)} values. Give one, or one for each output."
            )
        return level

    def shaped(self, values: Any) -> Any:
        """Drops the last axis if ``y`` had none."""
        return values[..., 0] if self.flat else values

    def coded_errors(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """From coded responses and predictions. One that passes a limit predicts a run on it."""
        return y - limits.clip(mean, self.encode(self.limits))

    def decode(self, coded: Any) -> Any:
        """Responses, or their quantiles, in the user's units. The outputs are the last axis."""
        return self.scale.decode(coded)

    def decode_moments(self, mean: Any, var: Any) -> tuple[Any, Any]:
        """The mean and the variance of the response, from those of a coded normal one."""
        return self.scale.moments(mean, var)


def responses(y: TableLike, rows: int, argument: str, gaps: bool = False) -> np.ndarray:
    """Checked numbers, of which there is a row for each run. With ``gaps``, some may be NaN."""
    advice = "Fill them in. If the runs failed, leave them as NaN and give missing='drop'."
    values = numbers(y, argument, gaps=gaps, advice=advice)
    if len(values) != rows:
        raise ValueError(
            f"{argument} has {len(values)} rows and the inputs have {rows}. Give one for each run."
        )
    if not values.size:
        raise ValueError(f"{argument} is empty. Give a response for each run.")
    return values
