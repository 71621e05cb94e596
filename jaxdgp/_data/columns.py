"""The columns of a table of runs. They alone match by name, and convert to and from user units.

`jaxdgp._data.inputs` and `jaxdgp._data.outputs` add what is special to each side.
"""

import dataclasses
import functools
from collections import Counter
from collections.abc import Iterable
from typing import Any, ClassVar, Literal, get_args

import numpy as np

from jaxdgp._common.checks import listed

# The model sees a column's value, the logarithm of its distance from a pole, nothing of it,
# which of its levels it has, or its place on a circle. For the last two, see `outcomes`.
Kind = Literal["linear", "log", "constant", "category", "circle", "chance", "label"]
KINDS: tuple[Kind, ...] = get_args(Kind)

# A range this small beside the values themselves is rounding error.
_ROUNDING = 4 * np.finfo(float).eps
_TINY = np.finfo(float).tiny


@dataclasses.dataclass(frozen=True, eq=False)
class Columns:
    """What inputs and outputs share. Each array has one entry for each column.

    Methods that take ``Any`` work on NumPy's arrays and on JAX's.

    Attributes:
        names: None if the table had none. Such columns are matched by place.
        low, high: The range of the runs, in the user's units.
        pole: For a column of the kind "log", a value beyond one end of that range. Often it is 0.
        origin, unit: The model sees ``(straightened value − origin) / unit``.
    """

    word: ClassVar[str] = "column"

    names: tuple[str, ...] | None
    kinds: tuple[Kind, ...]
    low: np.ndarray
    high: np.ndarray
    pole: np.ndarray
    origin: np.ndarray
    unit: np.ndarray

    def __len__(self) -> int:
        return len(self.kinds)

    @functools.cached_property
    def varying(self) -> np.ndarray:
        """The numbers of the columns that the model sees."""
        return np.flatnonzero([kind != "constant" for kind in self.kinds])

    @functools.cached_property
    def logged(self) -> np.ndarray:
        """Whether the model sees each column's logarithm."""
        return np.array([kind == "log" for kind in self.kinds])

    @property
    def side(self) -> np.ndarray:
        """1 where the runs lie above the pole, and −1 where they lie below it."""
        return 2.0 * (self.high > self.pole) - 1

    @functools.cached_property
    def titles(self) -> tuple[str, ...]:
        """What results call the columns: their names, or else their numbers."""
        return self.titles_of(self.names, len(self))

    @classmethod
    def titles_of(cls, names: tuple[str, ...] | None, count: int) -> tuple[str, ...]:
        return names or tuple(f"{cls.word} {j}" for j in range(count))

    def number(self, column: object, argument: str) -> int:
        return place(column, self.titles, argument)

    def labels(self, columns: Iterable[int]) -> str:
        """Names these columns in a message."""
        return listed(self.names[j] if self.names else j for j in columns)

    def straighten(self, values: Any) -> Any:
        """A matrix with its log columns replaced by an increasing logarithm."""
        if not self.logged.any():
            return values
        xp = values.__array_namespace__()
        distance = xp.maximum(self.side[None] * (values - self.pole[None]), _TINY)
        return xp.where(self.logged[None], self.side[None] * xp.log(distance), values)

    def encode(self, values: Any) -> Any:
        """The varying columns of a matrix, in the model's units."""
        seen = self.varying
        return (self.straighten(values)[:, seen] - self.origin[None, seen]) / self.unit[None, seen]

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """The derivative of `encode` at each entry."""
        distance = np.where(self.logged, np.abs(values - self.pole), 1)[:, self.varying]
        return 1 / np.maximum(distance * self.unit[self.varying], _TINY)

    def holds(self, values: np.ndarray) -> bool:
        """Whether all these rows lie on the runs' side of each pole."""
        return bool((self.side * (values - self.pole) > 0)[:, self.logged].all())


def span_of(columns: np.ndarray) -> np.ndarray:
    """Each column's range, or zero if that is mere rounding."""
    span = np.nanmax(columns, axis=0) - np.nanmin(columns, axis=0)
    return np.where(span > _ROUNDING * np.nanmax(np.abs(columns), axis=0), span, 0)


def distinct_names(names: tuple[str, ...] | None, argument: str) -> tuple[str, ...] | None:
    if names and len(set(names)) < len(names):
        twice = listed(name for name, count in Counter(names).items() if count > 1)
        raise ValueError(f"{argument} has more than one column named {twice}. Rename them.")
    return names


def place(column: object, titles: tuple[str, ...], argument: str) -> int:
    """That of a column which is given by its title, or by its number."""
    # A frame's labels may be integers, and then they come before the places.
    if str(column) in titles:
        return titles.index(str(column))
    if isinstance(column, int | np.integer) and -len(titles) <= column < len(titles):
        return int(column) % len(titles)
    raise ValueError(f"{argument} names {column!r}, and the fit has only {listed(titles)}.")


def along(each_output: Any, values: Any) -> Any:
    """It gains the leading axes of ``values``, since JAX may be set to refuse to add them."""
    return each_output[(None,) * (values.ndim - each_output.ndim)]
