"""What a user has said of the inputs: which are whole numbers, which repeat, and their bounds."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdgp._common.checks import finite, listed
from jaxdgp._data.categories import Levels
from jaxdgp._data.columns import place


class Declarations(NamedTuple):
    """Each array has an entry for each input on its last axis.

    Attributes:
        integer: Whether it takes only whole numbers.
        period: The change after which it means the same again, or zero.
        bounds: (2, d), the range that answers keep to by default, or NaN.
    """

    integer: np.ndarray
    period: np.ndarray
    bounds: np.ndarray

    @classmethod
    def of_none(cls, inputs: int) -> "Declarations":
        return cls(np.zeros(inputs, bool), np.zeros(inputs), np.full((2, inputs), np.nan))

    @property
    def are_empty(self) -> bool:
        return not (self.integer.any() or self.period.any() or np.isfinite(self.bounds).any())

    def amended(
        self,
        titles: tuple[str, ...],
        levels: tuple[Levels, ...],
        integer: Sequence[int | str] | None = None,
        periodic: Mapping[Any, float] | None = None,
        bounds: Mapping[Any, Any] | None = None,
    ) -> "Declarations":
        """These, with the arguments of `jaxdgp.fit` that are given."""
        found = Declarations(*(each.copy() for each in self))

        def number(column: object, argument: str) -> int:
            j = place(column, titles, argument)
            if levels[j]:
                raise ValueError(f"{argument} names {titles[j]!r}, which is a category. Drop it.")
            return j

        for column in marked_columns(integer, "integer"):
            found.integer[number(column, "integer")] = True
        for column, period in _entries(periodic, "periodic", "{'angle': 360}"):
            j = number(column, "periodic")
            found.period[j] = finite(period, f"The period of {titles[j]!r}")
            if found.period[j] <= 0:
                raise ValueError(f"The period of {titles[j]!r} is {period!r}. Give a positive one.")
        if np.iterable(bounds) and not hasattr(bounds, "keys") and len(bounds) == len(titles):
            bounds = {titles[j]: ends for j, ends in enumerate(bounds) if ends is not None}
        for column, ends in _entries(bounds, "bounds", "{'wall': (2, 30)}"):
            j = number(column, "bounds")
            found.bounds[:, j] = read_ends(ends, f"bounds for {titles[j]!r}")
        return found

    def check(self, x: np.ndarray, titles: tuple[str, ...]) -> None:
        """Refuses runs that have a fraction where a whole number is due."""
        for j in np.flatnonzero(self.integer):
            if len(fractions := x[x[:, j] != x[:, j].round(), j]):
                raise ValueError(
                    f"{titles[j]!r} is declared an integer, and has the value "
                    f"{listed(fractions.tolist())}. Round those runs as the simulator did, or fit "
                    "without that declaration."
                )


def marked_columns(given: Any, argument: str) -> list[Any]:
    """The names or numbers in an argument that takes one of them, or a list."""
    marked = [] if given is None else np.ravel(np.array(given, object)).tolist()
    if marked and all(isinstance(each, bool) for each in marked):
        raise ValueError(f"{argument} is a mask. Give the columns' names or numbers.")
    return marked


def read_ends(entry: Any, where: str) -> tuple[float, float]:
    """A pair of bounds. One number is both."""
    try:
        ends = np.asarray(entry, float)
    except (TypeError, ValueError):
        ends = np.zeros(0)
    if ends.shape not in ((), (2,)) or not np.isfinite(ends).all():
        raise ValueError(
            f"{where} is {entry!r}. Give two finite numbers, (low, high), or one to fix it."
        )
    low, high = np.broadcast_to(ends, 2)
    if low > high:
        raise ValueError(f"{where} runs from {low:g} down to {high:g}. Give the lower end first.")
    return float(low), float(high)


def _entries(given: Any, argument: str, example: str) -> list[tuple[Any, Any]]:
    if given is None:
        return []
    if not hasattr(given, "keys"):
        raise ValueError(f"{argument} is {given!r}. Give a dictionary by name, such as {example}.")
    return [(key, given[key]) for key in given.keys()]  # noqa: SIM118  It may be a series.
