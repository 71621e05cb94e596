"""What each input is. Designs, fits, answers, campaigns and exports all obey it."""

import contextlib
import dataclasses
import functools
import graphlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdgp._common.checks import finite, listed
from jaxdgp._data import categories, formula, ladders
from jaxdgp._data.categories import Levels
from jaxdgp._data.columns import place
from jaxdgp._data.formula import Operation, Steps
from jaxdgp._data.ladders import Ladder, Spacing

KEYWORDS = "bounds", "integer", "periodic", "log", "steps", "only_if"
ALWAYS = "always"  # the condition of an input that only seems to have one
_APPLIES = "\0"  # Before a name, it stands for whether that input applies.

# One run's inputs by name, with None for each that does not apply.
Values = dict[str, Any]


class Input(NamedTuple):
    """What has been said of one input. The defaults say nothing.

    Attributes:
        levels: Of a category, all that a run has or that were declared.
        allowed: The declared ones, as they were given. Answers keep to those.
        bounds: The range that answers keep to. Without it, that is the range of the runs.
        period: The change after which it means the same again.
        steps, start: The sizes that answers keep to, and where a step is counted from.
        only_if: The condition under which it applies.
        rest: What a matrix of inputs holds where it does not apply.
    """

    levels: Levels = ()
    allowed: tuple[Any, ...] = ()
    bounds: tuple[float, float] | None = None
    integer: bool = False
    period: float = 0.0
    log: bool = False
    steps: Spacing | None = None
    start: float = 0.0
    only_if: str = ""
    rest: float = 0.0

    @property
    def codes(self) -> np.ndarray:
        """Those of the levels that answers may have, in the order in which they were given."""
        return categories.codes_of(self.levels, self.allowed or self.levels)

    @property
    def ends(self) -> tuple[float, float] | None:
        """The least and the most that was declared, if anything was."""
        if self.levels:
            return self.codes.min(), self.codes.max()
        listed = isinstance(self.steps, tuple) and (self.steps[0], self.steps[-1])
        return self.bounds or listed or None

    @property
    def is_stepped(self) -> bool:
        return self.integer or self.steps is not None

    @property
    def has_condition(self) -> bool:
        return self.only_if not in ("", ALWAYS)

    @property
    def least(self) -> float:
        """The first value within its ends."""
        low, high = self.ends or (0, 0)
        return self.ladder(low, high, "bounds").values[0] if self.is_stepped else low

    def remarks(self) -> list[str]:
        """Its sizes and its condition, in words."""
        said = ["in whole numbers"] * (self.integer and not self.steps)
        if isinstance(self.steps, tuple):
            said.append(f"in the sizes {' '.join(f'{own:.12g}' for own in self.steps)}")
        elif self.steps:
            said.append(f"in steps of {self.steps}".removesuffix(".0"))
        return said + [f"only if {self.only_if}"] * self.has_condition

    def ladder(self, low: float, high: float, where: str) -> Ladder:
        """Its sizes between these ends. Without steps, they are the whole numbers."""
        if isinstance(self.steps, str) and low <= 0:
            raise ValueError(
                f"{where} reaches down to {low:g}. An E series has only positive sizes."
            )
        if found := Ladder.within(self.steps or 1.0, self.start, low, high):
            return found
        if self.steps is None:
            raise ValueError(
                f"{where} holds no whole number, and that input is an integer. Widen it."
            )
        raise ValueError(
            f"{where} holds none of that input's steps. Widen it, or give one of them."
        )


@dataclasses.dataclass(frozen=True)
class Space:
    """``names`` are the titles of the inputs. Matrices have a column for each, in that order."""

    names: tuple[str, ...]
    inputs: tuple[Input, ...]

    @classmethod
    def of(cls, bounds: Mapping[str, Any], **keywords: Any) -> "Space":
        """That of inputs with no runs yet. Each has its range or its levels in ``bounds``."""
        if not isinstance(bounds, Mapping) or not bounds:
            raise ValueError(f"bounds is {bounds!r}. Give them by name, as in {{'wall': (2, 30)}}.")
        space = cls(tuple(bounds), (Input(),) * len(bounds)).amended(bounds=bounds, **keywords)
        if unbounded := [name for name, own in space.items() if own.ends is None]:
            raise ValueError(f"bounds has nothing for {listed(unbounded)}. Give (low, high).")
        if not space.free:
            raise ValueError("Every input is fixed. Give at least one a low and a high end.")
        return space.resting_in(space.corners[:0])

    def items(self) -> Iterable[tuple[str, Input]]:
        return zip(self.names, self.inputs, strict=True)

    def with_input(self, j: int, **changes: Any) -> "Space":
        own = self.inputs[j]._replace(**changes)
        return Space(self.names, (*self.inputs[:j], own, *self.inputs[j + 1 :]))

    # Declarations.

    def amended(self, x: np.ndarray | None = None, **given: Any) -> "Space":
        """With those of `jaxdgp.fit`'s `KEYWORDS` that are given. ``x`` has the runs, if any."""
        space = self
        for j, entry in self._entries(self._by_name(given.get("bounds")), "bounds", "(2, 30)"):
            space = space.with_input(j, **self._ends_or_levels(j, entry))
        for keyword in ("integer", "log"):
            for column in marked_columns(given.get(keyword), keyword):
                space = space.with_input(space._number(column, keyword), **{keyword: True})
        for j, period in self._entries(given.get("periodic"), "periodic", "360"):
            if finite(period, f"The period of {self.names[j]!r}") <= 0:
                raise ValueError(
                    f"The period of {self.names[j]!r} is {period!r}. Give a positive one."
                )
            space = space.with_input(space._number(self.names[j], "periodic"), period=float(period))
        for j, entry in self._entries(given.get("steps"), "steps", "0.5"):
            steps, start = ladders.read(entry, f"steps for {self.names[j]!r}"), 0.0
            ends = space.inputs[j].bounds or (x is not None and _ends_of(x[:, j]))
            if isinstance(steps, float) and ends:
                start = ladders.start_of(steps, *ends)
            space = space.with_input(
                space._number(self.names[j], "steps"), steps=steps, start=start
            )
        for j, text in self._entries(given.get("only_if"), "only_if", "\"cooling == 'fan'\""):
            if not isinstance(text, str):
                raise ValueError(f"only_if has {text!r} for {self.names[j]!r}. Give text.")
            space = space.with_input(j, only_if=text)
        space.check()
        return space

    def _by_name(self, bounds: Any) -> Any:
        is_list = np.iterable(bounds) and not hasattr(bounds, "keys")
        if is_list and len([*bounds]) == len(self.names):
            return dict(zip(self.names, bounds, strict=True))
        return bounds

    def _entries(self, given: Any, keyword: str, example: str) -> list[tuple[int, Any]]:
        if given is None:
            return []
        if not hasattr(given, "keys"):
            raise ValueError(
                f"{keyword} is {given!r}. Give a dictionary by name, such as "
                f"{{{self.names[-1]!r}: {example}}}."
            )
        keys = [key for key in given.keys() if given[key] is not None]  # noqa: SIM118  A series?
        return [(place(key, self.names, keyword), given[key]) for key in keys]

    def _number(self, column: object, keyword: str) -> int:
        j = place(column, self.names, keyword)
        if self.inputs[j].levels:
            raise ValueError(f"{keyword} names {self.names[j]!r}, which is a category. Drop it.")
        return j

    def _ends_or_levels(self, j: int, entry: Any) -> dict[str, Any]:
        if not (self.inputs[j].levels or are_levels(entry)):
            return {"bounds": read_ends(entry, f"bounds for {self.names[j]!r}")}
        cells = [own.item() if isinstance(own, np.generic) else own for own in _cells(entry)]
        allowed = tuple({categories.meaning(own): own for own in cells}.values())
        is_range = isinstance(entry, tuple) and not are_levels(entry)
        if is_range or not allowed or any(map(categories.is_missing, allowed)):
            raise ValueError(
                f"bounds for {self.names[j]!r} is {entry!r}, and that input is a category. Give a "
                "list of its levels."
            )
        return {"levels": categories.in_order([*self.inputs[j].levels, *cells]), "allowed": allowed}

    def check(self) -> None:
        """Refuses declarations that contradict each other."""
        for name, own in self.items():
            if own.log and (own.period or (own.ends and own.ends[0] <= 0)):
                raise ValueError(
                    f"{name!r} has a logarithm only if its bounds are positive, with no period."
                )
            steps = own.integer and own.steps
            if steps and (isinstance(steps, str) or np.any(np.append(steps, own.start) % 1)):
                raise ValueError(
                    f"{name!r} is an integer, and its steps are not. Give only one of the two."
                )
            if own.is_stepped and own.ends:
                own.ladder(*own.ends, f"bounds for {name!r}")
        self.conditions  # noqa: B018  It refuses those that cannot be read.

    def check_runs(self, x: np.ndarray) -> None:
        """Refuses runs that cannot be of this space. They need not keep to its bounds or steps."""
        for (name, own), column in zip(self.items(), x.T, strict=True):
            if own.integer and len(fractions := column[column != column.round()]):
                raise ValueError(
                    f"{name!r} is declared an integer, and has the value "
                    f"{listed(fractions.tolist())}. Round those runs as the simulator did, or fit "
                    "without that declaration."
                )
            if own.log and column.min() <= 0:
                raise ValueError(
                    f"{name!r} is declared logarithmic, and has the value {column.min():g}. Give "
                    "it only positive ones, or fit without that declaration."
                )

    def keywords(self) -> dict[str, Any]:
        """Those of `jaxdgp.fit` that declare it."""

        def each(read: Any) -> dict[str, Any]:
            return {name: value for name, own in self.items() if (value := read(own))}

        found = {
            "categorical": list(each(lambda own: own.levels)),
            "bounds": each(lambda own: list(own.allowed) or own.bounds),
            "integer": list(each(lambda own: own.integer)),
            "periodic": each(lambda own: own.period),
            "log": list(each(lambda own: own.log)),
            "steps": each(lambda own: own.steps),
            "only_if": each(lambda own: own.only_if),
        }
        return {keyword: own for keyword, own in found.items() if own}

    # Conditions.

    @functools.cached_property
    def known(self) -> formula.Known:
        return {name: own.levels for name, own in self.items()}

    @functools.cached_property
    def conditions(self) -> dict[int, Steps]:
        """By the number of an input that has one. Each follows those that it depends on."""
        found = {j: self._condition(j) for j, own in enumerate(self.inputs) if own.has_condition}
        graph = {j: self.parents(steps) for j, steps in found.items()}
        try:
            order = [j for j in graphlib.TopologicalSorter(graph).static_order() if j in found]
        except graphlib.CycleError as error:
            names = listed(dict.fromkeys(self.names[j] for j in error.args[1]))
            raise ValueError(f"only_if makes {names} depend on itself. Drop a condition.") from None
        return {j: found[j] for j in order}

    def parents(self, steps: Steps) -> list[int]:
        return [self.names.index(name) for name in formula.names(steps) if name in self.known]

    def _condition(self, j: int) -> Steps:
        """A comparison holds only if the inputs in it apply."""
        text, steps, named = self.inputs[j].only_if, [], []
        first, *others = formula.conditions(text, self.known, "The condition")
        for step in (*first, *(own for each in others for own in (*each, Operation("and")))):
            steps.append(step)
            named += [step] if isinstance(step, str) else []
            if isinstance(step, Operation) and step.name in formula.COMPARISONS:
                if not named or not set(named) <= set(self.names):
                    raise ValueError(
                        f"The condition {text!r} must compare inputs, and those are "
                        f"{listed(self.names)}."
                    )
                steps += [own for name in named for own in (_APPLIES + name, Operation("and"))]
                named = []
        return tuple(steps)

    def applies(self, x: Any) -> Any:
        """Whether each entry of a matrix of NumPy's or JAX's has any effect."""
        xp, values = x.__array_namespace__(), {}
        always = xp.ones(len(x), bool)
        for j, steps in self.conditions.items():
            for k in self.parents(steps):
                values[self.names[k]] = x[:, k]
                values.setdefault(_APPLIES + self.names[k], always)
            values[_APPLIES + self.names[j]] = formula.evaluate(steps, values, xp)
        return xp.stack([values.get(_APPLIES + name, always) for name in self.names], axis=1)

    def blanked(self, x: np.ndarray) -> np.ndarray:
        """With NaN where an input does not apply."""
        return np.where(self.applies(x), x, np.nan) if self.conditions else x

    def rested(self, x: np.ndarray) -> np.ndarray:
        """With its one ``rest`` there, so that runs which are the same are equal."""
        rests = [own.rest for own in self.inputs]
        return np.where(self.applies(x), x, rests) if self.conditions else x

    def resting_in(self, x: np.ndarray) -> "Space":
        """Each input with a condition rests at a value that it has in these rows."""
        space = self
        for j in self.conditions:
            values = np.sort(x[~np.isnan(x[:, j]), j])
            if not (len(values) or self.inputs[j].ends):
                raise ValueError(
                    f"{self.names[j]!r} applies in no run. Mend its condition, give its bounds, or "
                    "leave it out."
                )
            rest = values[len(values) // 2] if len(values) else self.inputs[j].least
            space = space.with_input(j, rest=float(rest))
        return space

    # Runs as a simulator gets them.

    @property
    def corners(self) -> np.ndarray:
        """(2, d), the declared ends."""
        return np.transpose([own.ends or (np.nan, np.nan) for own in self.inputs])

    @property
    def free(self) -> list[str]:
        """The inputs that are not fixed."""
        return [name for name, own in self.items() if not own.ends or own.ends[0] < own.ends[1]]

    def values(self, cells: Iterable[Any]) -> Values:
        """With floats, integers, levels as they were given, and None for a blank."""
        return {
            name: _value(name, own, cell)
            for (name, own), cell in zip(self.items(), cells, strict=True)
        }


def _value(name: str, own: Input, cell: Any) -> Any:
    if own.has_condition and categories.is_missing(cell):
        return None
    if own.levels:
        same = (
            each for each in own.allowed if categories.meaning(each) == categories.meaning(cell)
        )
        return next(same, str(cell))
    with contextlib.suppress(TypeError, ValueError):
        if np.isfinite(number := float(cell)) and not (own.integer and number % 1):
            return int(number) if own.integer else number
    kind = "a whole number" if own.integer else "a number"
    raise ValueError(f"A run has {cell!r} for {name}, which must be {kind}.")


def _cells(entry: Any) -> list[Any]:
    return np.ravel(np.array(entry, object)).tolist()


def _ends_of(column: np.ndarray) -> tuple[float, float] | None:
    values = column[~np.isnan(column)]
    return (values.min(), values.max()) if len(values) else None


def are_levels(entry: Any) -> bool:
    """Two numbers are the ends of a range, and any other list has levels."""
    cells = _cells(entry)
    has_words = any(isinstance(each, str | bool) for each in cells)
    return has_words or (len(cells) > 2 and type(entry) is list)


def marked_columns(given: Any, argument: str) -> Sequence[Any]:
    """The names or numbers in an argument that takes one of them, or a list."""
    marked = [] if given is None else _cells(given)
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
