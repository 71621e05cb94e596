"""A campaign's inputs, and the runs that fill their bounds."""

import contextlib
import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxdgp._common.checks import listed
from jaxdgp._data import categories
from jaxdgp._data.declarations import read_ends
from jaxdgp._decisions import space_filling

RESERVED = "run", "remark"  # the table's own columns
Values = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Space:
    """``bounds`` has a pair for each number, and a list of levels for each category."""

    bounds: dict[str, Any]
    integer: tuple[str, ...]
    periodic: dict[str, float]
    logged: tuple[str, ...]

    @classmethod
    def of(
        cls,
        bounds: Mapping[str, Any],
        integer: Sequence[str] = (),
        periodic: Mapping[str, float] | None = None,
        logged: Sequence[str] = (),
    ) -> "Space":
        if not isinstance(bounds, Mapping) or not bounds:
            raise ValueError(f"bounds is {bounds!r}. Give them by name, as in {{'wall': (2, 30)}}.")
        require_names(bounds)
        integer, logged = ((own,) if isinstance(own, str) else (*own,) for own in (integer, logged))
        named = *integer, *logged, *(periodic or {})
        if unknown := [name for name in named if name not in bounds]:
            raise ValueError(f"{unknown[0]!r} is no input. The inputs are {listed(bounds)}.")
        entries = {name: _entry(entry, name) for name, entry in bounds.items()}
        return cls(entries, integer, dict(periodic or {}), logged)

    @property
    def names(self) -> list[str]:
        return list(self.bounds)

    @property
    def categories(self) -> list[str]:
        return [name for name, entry in self.bounds.items() if isinstance(entry, list)]

    @property
    def labeled(self) -> dict[str, Any]:
        """The bounds, with each level as text."""
        return self.bounds | {name: [*map(str, self.bounds[name])] for name in self.categories}

    @property
    def free(self) -> list[str]:
        return [name for name, entry in self.bounds.items() if len(set(entry)) > 1]

    def values(self, cells: Iterable[Any]) -> Values:
        """A row as the simulator gets it: with floats, integers, and levels as they were given."""
        return {
            name: self._value(name, cell) for name, cell in zip(self.bounds, cells, strict=True)
        }

    def _value(self, name: str, cell: Any) -> Any:
        if name in self.categories:
            same = (own for own in self.bounds[name] if _is_same(own, cell))
            return next(same, str(cell))
        with contextlib.suppress(TypeError, ValueError):
            if np.isfinite(number := float(cell)) and not (name in self.integer and number % 1):
                return int(number) if name in self.integer else number
        kind = "a whole number" if name in self.integer else "a number"
        raise ValueError(f"A run has {cell!r} for {name}, which must be {kind}.")

    def design(self, runs: int, constraints: Sequence[Any], seed: int) -> list[Values]:
        """Runs that fill the bounds, and keep to those constraints that name only inputs."""
        kinds: Any = {"logged": self.logged, "integer": self.integer, "periodic": self.periodic}
        columns = space_filling.design(
            self.labeled,
            min(runs, self.size),
            constraints=space_filling.on_inputs(self.labeled, constraints),
            seed=seed,
            **kinds,
        )
        return [self.values(row) for row in zip(*columns.values(), strict=True)]

    def without_nearest(self, runs: Sequence[Values], others: Sequence[Values]) -> list[Values]:
        """Each of the others takes the place of the run that is most like it."""
        kept = list(runs)
        for other in others[: len(runs)]:
            del kept[int(np.argmin([self._distance(each, other) for each in kept]))]
        return kept

    def _distance(self, run: Values, other: Values) -> float:
        """A whole range counts as much as a change of level."""
        levels = sum(run[name] != other[name] for name in self.categories)
        numbers = (name for name in self.free if name not in self.categories)
        return levels + sum(abs(run[n] - other[n]) / np.ptp(self.bounds[n]) for n in numbers)

    @property
    def size(self) -> Any:
        """How many different runs there are. It is infinite if an input is continuous."""
        total = 1
        for name in self.free:
            entry = self.bounds[name]
            if name not in (*self.categories, *self.integer):
                return np.inf
            total *= len(entry) if name in self.categories else int(entry[1] - entry[0]) + 1
        return total


def require_names(names: Iterable[Any]) -> None:
    seen: set[str] = set(RESERVED)
    for name in names:
        if not isinstance(name, str) or not name.isprintable() or not name or name in seen:
            raise ValueError(
                f"{name!r} cannot name a column. Give each input and output a name of its own, "
                f"other than {listed(RESERVED)}."
            )
        seen.add(name)


def _is_same(level: Any, cell: Any) -> bool:
    return categories.meaning(level) == categories.meaning(cell)


def _entry(entry: Any, name: str) -> tuple[float, float] | list:
    """Two numbers are the ends of a range, and any other list has levels."""
    cells = np.ravel(np.array(entry, object)).tolist()
    has_words = any(isinstance(each, str | bool) for each in cells)
    if has_words or (len(cells) > 2 and type(entry) is list):
        return [each.item() if isinstance(each, np.generic) else each for each in cells]
    return read_ends(entry, f"bounds for {name!r}")
