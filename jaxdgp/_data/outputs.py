"""The columns of ``y``, and the way from the model's normal predictions back to them.

A normal prediction of a logarithm is a log-normal one of the response.
"""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxdgp._common.checks import TableLike, listed, numbers
from jaxdgp._data import frames, limits
from jaxdgp._data.columns import Columns, along, distinct_names, span_of

# The square of a response's range must be a float64 too.
_WIDEST = 1e150
# The exponential of a doubtful logarithm explodes. So its median, and as far as it can the top of
# its interval, stay within this many times the farthest run's distance from the pole.
_REACH = 10.0
_LOG_VARIANCES = 0.25, 4.0  # The variance is never cut below the first, nor left above the second.
_STEP = 1e-5  # of a finite difference, in coded units


@dataclasses.dataclass(frozen=True, eq=False)
class Outputs(Columns):
    """The columns of ``y``, which are standardized.

    Attributes:
        flat: Whether ``y`` had one dimension. Results then have no axis for the outputs.
        limits: See `jaxdgp._data.limits`. Coding and decoding ignore them.
        is_declared: Whether the user gave each output's limits. Otherwise the runs show them.
        taken_log_units: The `log_units` of the logarithms that `in_units_of` has taken already.
    """

    word = "output"

    flat: bool
    limits: np.ndarray
    is_declared: np.ndarray
    taken_log_units: np.ndarray | float = 0.0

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
        return cls(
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
        )

    def anew(self, y: np.ndarray) -> "Outputs":
        """Describes other rows of the same columns."""
        own = {int(k): self.limits[:, k] for k in np.flatnonzero(self.is_declared)}
        return Outputs.of(y, self.names, self.flat).with_limits(y, own)

    def with_limits(self, y: np.ndarray, declared: dict[int, np.ndarray]) -> "Outputs":
        ends = self.limits.copy()
        for k, own in declared.items():
            ends[:, k] = own
        limits.require_within(y, ends, self.titles)
        return replace(self, limits=ends, is_declared=np.isin(range(len(self)), list(declared)))

    def remarks_on_limits(self) -> list[str]:
        """A clause for each floor and ceiling that the runs show."""
        words = "a floor", "a ceiling"
        ends = np.argwhere(~np.isnan(self.limits.T) & ~self.is_declared[:, None])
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

    def only(self, columns: np.ndarray) -> "Outputs":
        """Some of the outputs, under the titles that they have here."""
        titles = self.titles
        return Outputs(
            names=tuple(titles[j] for j in columns),
            kinds=tuple(self.kinds[j] for j in columns),
            low=self.low[columns],
            high=self.high[columns],
            pole=self.pole[columns],
            origin=self.origin[columns],
            unit=self.unit[columns],
            limits=self.limits[:, columns],
            is_declared=self.is_declared[columns],
            flat=False,
        )

    def with_poles(self, y: np.ndarray, poles: np.ndarray) -> "Outputs":
        """The columns of ``y``, coded as logarithms about these poles, or plainly for NaN."""
        kinds = tuple("linear" if np.isnan(pole) else "log" for pole in poles)
        columns = replace(self.spanning(y), kinds=kinds, pole=np.nan_to_num(poles))
        straight = columns.straighten(y)
        return replace(columns, origin=straight.mean(axis=0), unit=straight.std(axis=0))

    def in_units_of(self, coding: "Outputs") -> "Outputs":
        """The same transforms, for responses that ``coding`` has coded. It leaves out the limits.

        Where ``coding`` takes a logarithm, these columns must take the same one.
        """
        stays = self.logged & ~coding.logged
        low, high = coding.encode(np.stack([self.low, self.high]))
        shifted = (self.origin - coding.origin) / coding.unit
        return replace(
            self,
            kinds=tuple("log" if each else "linear" for each in stays),
            low=low,
            high=high,
            pole=np.where(stays, (self.pole - coding.origin) / coding.unit, 0),
            origin=np.where(stays, self.origin - self.side * np.log(coding.unit), shifted),
            unit=np.where(stays, self.unit, self.unit / coding.unit),
            limits=self.limits * np.nan,
            taken_log_units=self.log_units * ~stays,
            flat=False,
        )

    @property
    def poles(self) -> np.ndarray:
        """Each log column's pole, and NaN for the others."""
        return np.where(self.logged, self.pole, np.nan)

    @property
    def log_units(self) -> np.ndarray:
        """How far each log column's logarithm moves in a coded unit, and zero for the others."""
        return self.logged * self.side * self.unit + self.taken_log_units

    @functools.cached_property
    def titles(self) -> tuple[str, ...]:
        if self.names is None and len(self) == 1:
            return ("the response",)
        return self.names or tuple(f"output {j}" for j in range(len(self)))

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

    @property
    def most_variance(self) -> np.ndarray:
        """The largest coded variance that a prediction of each output is given."""
        with np.errstate(divide="ignore"):
            return _LOG_VARIANCES[1] / self.log_units**2

    def coded_errors(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """From coded responses and predictions. One that passes a limit predicts a run on it."""
        return y - limits.clip(mean, self.encode(self.limits))

    def decode(self, coded: Any) -> Any:
        """Responses, or their quantiles, in the user's units. The outputs are the last axis."""
        return self.decode_moments(coded, 0 * coded)[0]

    def decode_moments(self, mean: Any, var: Any) -> tuple[Any, Any]:
        """The mean and the variance of the response, from those of a coded normal one."""
        mean, var = self._straight_moments(mean, var)
        if not self.logged.any():
            return mean, var
        xp = mean.__array_namespace__()
        logged, side, pole = (along(each, mean) for each in (self.logged, self.side, self.pole))
        log_mean, log_var = xp.where(logged, side * mean, 0), xp.where(logged, var, 0)
        distance = xp.exp(log_mean + log_var / 2)
        return (
            xp.where(logged, pole + side * distance, mean),
            xp.where(logged, distance**2 * xp.expm1(log_var), var),
        )

    def within_reach(self, mean: np.ndarray, var: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coded moments, with a logarithm's kept as `decode_moments` keeps them."""
        own_mean, own_var = self._straight_moments(mean, var)
        return (
            np.where(self.logged, (own_mean - self.origin) / self.unit, mean),
            np.where(self.logged, own_var / self.unit**2, var),
        )

    def _straight_moments(self, mean: Any, var: Any) -> tuple[Any, Any]:
        """Those of the response, or of its increasing logarithm, which is kept within reach."""
        unit, xp = along(self.unit, mean), mean.__array_namespace__()
        mean, var = along(self.origin, mean) + unit * mean, unit**2 * var
        if not self.logged.any():
            return mean, var
        farthest = np.where(self.logged, np.abs([self.low, self.high] - self.pole).max(axis=0), 1)
        top, side, logged = (
            along(each, mean) for each in (np.log(_REACH * farthest), self.side, self.logged)
        )
        most_var = (xp.maximum(top - side * mean, 0) ** 2 / 4).clip(*_LOG_VARIANCES)
        mean = xp.where(logged, side * xp.minimum(side * mean, top), mean)
        return mean, xp.where(logged, xp.minimum(var, most_var), var)

    def mean_slopes(self, mean: np.ndarray, var: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the response's mean in a coded normal's mean, and in its variance."""
        about_poles = replace(
            self, low=self.low - self.pole, high=self.high - self.pole, pole=0 * self.pole
        )

        def slope(of_mean: float, of_var: float) -> np.ndarray:
            after, before = (
                about_poles.decode_moments(mean + s * of_mean, var + s * of_var)[0] for s in (1, -1)
            )
            return (after - before) / (2 * _STEP)

        return np.where(self.logged, slope(_STEP, 0), self.unit), slope(0, _STEP)

    def decode_covariance(
        self, mean: np.ndarray, var: np.ndarray, correlation: np.ndarray
    ) -> np.ndarray:
        """(r, r, q), from the (r, q) moments of coded normals and their (r, r) correlation."""
        std = np.sqrt(self._straight_moments(mean, var)[1])
        covariance = correlation[:, :, None] * std[:, None] * std[None]
        distance = np.abs(self.decode_moments(mean, var)[0] - self.pole)[:, self.logged]
        of_logs = covariance[..., self.logged]
        covariance[..., self.logged] = distance[:, None] * distance[None] * np.expm1(of_logs)
        return covariance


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
