"""The columns of a table of runs. They alone match by name, and convert to and from user units."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, Literal, Self, TypeVar, get_args

import numpy as np

from jaxdgp._arrays import TableLike, listed, numbers
from jaxdgp._data import frames

# A constant column tells the model nothing, and is left out of what it sees.
Kind = Literal["linear", "constant"]
KINDS: tuple[Kind, ...] = get_args(Kind)

# A range this small beside the values themselves is rounding error.
_ROUNDING = 4 * np.finfo(float).eps
# Inputs beyond this many ranges are all equally far away, and their squares are finite.
_FARTHEST = 1e12
# The square of a response's range must be a float64 too.
_WIDEST = 1e150

_Array = TypeVar("_Array", bound=Any)  # NumPy's or JAX's


@dataclasses.dataclass(frozen=True, eq=False)
class Columns:
    """What inputs and outputs share. Each array has one entry for each column.

    Attributes:
        names: None if the table had none. Such columns are matched by place.
        low, high: The range of the runs, in the user's units.
        origin, unit: The model sees ``(value − origin) / unit``.
    """

    names: tuple[str, ...] | None
    kinds: tuple[Kind, ...]
    low: np.ndarray
    high: np.ndarray
    origin: np.ndarray
    unit: np.ndarray

    def __len__(self) -> int:
        return len(self.kinds)

    @property
    def varying(self) -> np.ndarray:
        """The numbers of the columns that the model sees."""
        return np.flatnonzero([kind != "constant" for kind in self.kinds])

    def labels(self, columns: Iterable[int]) -> str:
        """Names these columns in a message."""
        return listed(self.names[j] if self.names else j for j in columns)

    def encode(self, values: _Array) -> _Array:
        """The varying columns of a NumPy or JAX matrix, in the model's units."""
        seen = self.varying
        return (values[:, seen] - self.origin[None, seen]) / self.unit[None, seen]

    def spanning(self, values: np.ndarray) -> Self:
        """The same columns and units, with the range of these rows."""
        return dataclasses.replace(self, low=values.min(axis=0), high=values.max(axis=0))


@dataclasses.dataclass(frozen=True, eq=False)
class Inputs(Columns):
    """The columns of ``x``. The range of the first fit's runs is coded to the unit cube."""

    @classmethod
    def of(cls, x: np.ndarray, names: tuple[str, ...] | None) -> "Inputs":
        """Describes the columns of a checked matrix."""
        span = _span(x)
        if not span.any():
            raise ValueError("Every row of x is the same. A fit needs at least 2 distinct inputs.")
        return cls(
            names=_distinct(names, "x"),
            kinds=tuple("linear" if width else "constant" for width in span),
            low=x.min(axis=0),
            high=x.max(axis=0),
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

    def encode(self, values: _Array) -> _Array:
        return super().encode(values).clip(-_FARTHEST, _FARTHEST)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """The derivative of `encode` at each row of ``x``, for each varying column."""
        return np.broadcast_to(1 / self.unit[self.varying], (len(x), len(self.varying)))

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
                stacklevel=5,
            )


@dataclasses.dataclass(frozen=True, eq=False)
class Outputs(Columns):
    """The columns of ``y``, which are standardized.

    Attributes:
        flat: Whether ``y`` had one dimension. Results then have no axis for the outputs.
    """

    flat: bool

    @classmethod
    def of(cls, y: np.ndarray, names: tuple[str, ...] | None, flat: bool) -> "Outputs":
        """Describes the columns of a checked matrix."""
        span = _span(y)
        if not span.all():
            where = f" in column {listed(np.flatnonzero(span == 0))}" if y.shape[1] > 1 else ""
            raise ValueError(
                f"y is constant{where}, so there is no variation to size error bars by. "
                "Predict that constant, or add runs where the response differs."
            )
        if (span > _WIDEST).any() or (span < 1 / _WIDEST).any():
            raise ValueError("The variance of y is beyond what float64 holds. Change its units.")
        return cls(
            names=_distinct(names, "y"),
            kinds=("linear",) * y.shape[1],
            low=y.min(axis=0),
            high=y.max(axis=0),
            origin=y.mean(axis=0),
            unit=y.std(axis=0),
            flat=flat,
        )

    def select(self, table: TableLike, argument: str) -> TableLike:
        """A frame's columns in this order. What has no names is left as it is."""
        return frames.select_outputs(table, self.names, argument)

    def read(self, table: TableLike, rows: int, argument: str) -> np.ndarray:
        """The responses of so many new runs as a checked matrix, with these columns in order."""
        values = responses(self.select(table, argument), rows, argument).reshape(rows, -1)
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

    def shaped(self, values: _Array) -> _Array:
        """Drops the last axis if ``y`` had none."""
        return values[..., 0] if self.flat else values

    def decode(self, coded: Any) -> Any:
        """Responses in the user's units and shape."""
        axes = tuple(range(coded.ndim - 1))
        origin, unit = np.expand_dims(self.origin, axes), np.expand_dims(self.unit, axes)
        return self.shaped(origin + unit * coded)

    def decode_variance(self, coded: Any) -> Any:
        """Variances or covariances in the user's units and shape."""
        unit = np.expand_dims(self.unit, tuple(range(coded.ndim - 1)))
        return self.shaped(unit**2 * coded)


def responses(y: TableLike, rows: int, argument: str) -> np.ndarray:
    """Checked numbers, of which there is a row for each run."""
    values = numbers(y, argument)
    if len(values) != rows:
        raise ValueError(
            f"{argument} has {len(values)} rows and the inputs have {rows}. Give one for each run."
        )
    if not values.size:
        raise ValueError(f"{argument} is empty. Give a response for each run.")
    return values


def _span(columns: np.ndarray) -> np.ndarray:
    span = np.ptp(columns, axis=0)
    return np.where(span > _ROUNDING * np.abs(columns).max(axis=0), span, 0)


def _distinct(names: tuple[str, ...] | None, argument: str) -> tuple[str, ...] | None:
    if names and len(set(names)) < len(names):
        twice = listed(dict.fromkeys(name for name in names if names.count(name) > 1))
        raise ValueError(f"{argument} has more than one column named {twice}. Rename them.")
    return names
