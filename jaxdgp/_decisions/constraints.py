"""Constraints from text or functions, each as a margin that is positive where it holds."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdgp._common.checks import listed
from jaxdgp._data import categories, formula
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.outputs import Outputs

ConstraintsLike = str | Callable | Sequence[str | Callable] | None
# From inputs, (r, d), and the outputs by their number, each (r,).
Margin = Callable[[np.ndarray, Mapping[int, np.ndarray]], np.ndarray]

UNDEFINED = 1e100  # A margin that is NaN, such as one with the root of a negative, is this far off.


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """It holds where its margin is at least zero. An equality holds where that is zero.

    Attributes:
        outputs: The numbers of those that it reads. With none, it is known exactly.
    """

    text: str
    margin: Margin
    outputs: tuple[int, ...] = ()
    is_equality: bool = False

    def __call__(self, x: np.ndarray, y: Mapping[int, np.ndarray] | None = None) -> np.ndarray:
        found = np.broadcast_to(self.margin(x, y or {}), len(x))
        return np.nan_to_num(found, nan=-UNDEFINED).clip(-UNDEFINED, UNDEFINED)


class Formula(NamedTuple):
    """A number that is worked out from the columns, as a `Margin` is.

    Attributes:
        usual: What stands in where a doubtful prediction leaves it without a value.
    """

    text: str
    function: Margin
    outputs: tuple[int, ...]
    usual: float = np.nan

    def __call__(self, x: np.ndarray, y: Mapping[int, np.ndarray]) -> np.ndarray:
        found = np.broadcast_to(np.asarray(self.function(x, y), float), len(x))
        is_known = ~np.isnan([x[:, 0] * 0, *(y[k] for k in self.outputs)]).any(axis=0)
        return np.where(np.isfinite(found) | ~is_known, found, self.usual)

    def past(self, limit: float, side: int) -> Constraint:
        """That ``side × (value − limit) > 0``."""
        relation = "<" if side < 0 else ">"

        def margin(x: np.ndarray, y: Any) -> np.ndarray:
            return _Verdict.of(self(x, y), relation, limit).margin

        return Constraint(f"{self.text} {relation} {limit:.8g}", margin, self.outputs)


def read_formula(text: str, inputs: Inputs, outputs: Outputs) -> Formula:
    steps = formula.quantity(text, {**outputs.levels, **inputs.space.known})
    columns = _at_two_points(inputs, outputs, f"The formula {text!r}")
    if not [columns[name] for name in formula.names(steps)]:
        raise ValueError(f"The formula {text!r} is one number. Name a column in it.")

    def function(x: np.ndarray, y: Any) -> np.ndarray:
        return formula.evaluate(steps, _InCodes(inputs, outputs, text, x, y))

    return Formula(text, function, tuple(sorted(columns.read)))


def read(given: ConstraintsLike, inputs: Inputs, outputs: Outputs) -> list[Constraint]:
    entries = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    found = []
    for number, entry in enumerate([] if given is None else entries):
        if isinstance(entry, str):
            found += _of_text(entry, inputs, outputs)
        elif callable(entry):
            name = getattr(entry, "__name__", "<lambda>")
            name = f"constraints[{number}]" if name == "<lambda>" else name
            found.append(_of_function(entry, name, inputs, outputs))
        else:
            raise ValueError(
                f"constraints has {entry!r}. Give text such as 'stress <= 200', or a function."
            )
    for each in found:
        if each.is_equality and each.outputs:
            raise ValueError(
                f"The constraint {each.text!r} asks for an exact value of an output, and no fit is "
                "sure of one. Give a range, as in 0.49 <= lift <= 0.51."
            )
    return found


class _ByName(Mapping[str, np.ndarray]):
    """Inputs and outputs by name, with NaN for a blank. It notes the outputs that are read."""

    has_labels = True

    def __init__(
        self, inputs: Inputs, outputs: Outputs, text: str, x: np.ndarray, y: Mapping[int, Any]
    ) -> None:
        self.inputs, self.outputs, self.text, self.y = inputs, outputs, text, y
        self.x = inputs.space.blanked(x)
        self.read: set[int] = set()

    def __iter__(self) -> Iterator[str]:
        return iter((*self.inputs.titles, *self.outputs.levels))

    def __len__(self) -> int:
        return len(self.inputs) + len(self.outputs.levels)

    def __getitem__(self, name: str) -> np.ndarray:
        if (name in self.inputs.titles) == (name in self.outputs.levels):
            fault = "both an input and an output" if name in list(self) else "unknown"
            raise ValueError(
                f"{self.text} names {name!r}, which is {fault}. The inputs are "
                f"{listed(self.inputs.titles)}."
                + f" The outputs are {listed(self.outputs.titles)}."
                * bool(len(self.outputs))
            )
        if places := self.outputs.labeled.get(name):
            self.read.update(places.values())
            likeliest = np.argmax([self.y[k] for k in places.values()], axis=0)
            return (np.array([*places]) if self.has_labels else categories.codes((*places,)))[
                likeliest
            ]
        if name in self.outputs.titles:
            self.read.add(k := self.outputs.titles.index(name))
            return self.y[k].view(_Compared)
        j = self.inputs.titles.index(name)
        if self.has_labels and categories.has_words(self.inputs.levels[j]):
            return categories.labels(self.inputs.levels[j], self.x[:, j])
        return self.x[:, j].copy().view(_Compared)


def _at_two_points(inputs: Inputs, outputs: Outputs, text: str) -> _ByName:
    y = dict(enumerate(np.column_stack([outputs.low, outputs.high])))
    return _ByName(inputs, outputs, text, np.stack([inputs.low, inputs.high]), y)


class _InCodes(_ByName):
    has_labels = False


def _of_text(text: str, inputs: Inputs, outputs: Outputs) -> Iterator[Constraint]:
    known = {**outputs.levels, **inputs.space.known}
    return (_of_steps(own, text, inputs, outputs) for own in formula.conditions(text, known))


def _of_steps(steps: formula.Steps, text: str, inputs: Inputs, outputs: Outputs) -> Constraint:
    """One that names only inputs of one condition asks nothing where they do not apply."""
    space = inputs.space
    columns = _at_two_points(inputs, outputs, f"The constraint {text!r}")
    names = formula.names(steps)
    if not [columns[name] for name in names]:
        raise ValueError(f"The constraint {text!r} compares two numbers. Name a column in it.")
    optional = [j for j in space.parents(steps) if j in space.conditions]
    is_optional = len({space.conditions[j] for j in optional}) == 1 and len(optional) == len(names)
    if optional and not (is_optional or formula.Operation("or") in steps):
        raise ValueError(
            f"The constraint {text!r} does not say what holds where {inputs.titles[optional[0]]!r} "
            "does not apply. To ask nothing there, write: "
            f"not ({space.inputs[optional[0]].only_if}) or {text}"
        )
    is_equality = steps[-1] == formula.Operation("==")

    def margin(x: np.ndarray, y: Any) -> np.ndarray:
        found = formula.evaluate(steps, _InCodes(inputs, outputs, text, x, y), np, _Verdict.of)
        if is_optional:
            return np.where(space.applies(x)[:, optional[0]], found.margin, 1.0 - is_equality)
        return found.margin

    return Constraint(text, margin, tuple(sorted(columns.read)), is_equality)


def _of_function(function: Callable, name: str, inputs: Inputs, outputs: Outputs) -> Constraint:
    def verdict(columns: _ByName) -> _Verdict:
        try:
            with np.errstate(all="ignore"):
                return _Verdict.from_any(function(columns))
        except TypeError as error:
            raise ValueError(
                f"The constraint {name} cannot be used: {error}. It gets the columns by name, as "
                "arrays, and returns a comparison, as in lambda v: v['depth'] <= 3 * v['width']."
            ) from error

    columns = _at_two_points(inputs, outputs, f"The constraint {name!r}")
    is_equality = verdict(columns).is_equality

    def margin(x: np.ndarray, y: Mapping[int, np.ndarray]) -> np.ndarray:
        return verdict(_ByName(inputs, outputs, name, x, y)).margin

    return Constraint(name, margin, tuple(sorted(columns.read)), is_equality)


@dataclasses.dataclass(frozen=True)
class _Verdict:
    """A comparison that knows by how much it holds. A search cannot follow a truth value."""

    margin: np.ndarray
    is_equality: bool = False

    __array_priority__ = 1  # NumPy's arrays leave & and | to it.

    @classmethod
    def of(cls, left: Any, relation: str, right: Any) -> "_Verdict":
        with np.errstate(all="ignore"):
            excess = np.asarray(left, float) - np.asarray(right, float)
        if relation == "is":
            return cls.from_any(excess == 0)
        margin = np.where(np.isnan(excess), -UNDEFINED, -excess if "<" in relation else excess)
        if relation in ("<", ">"):
            margin = np.where(margin == 0, -np.finfo(float).tiny, margin)
        return cls(margin, relation == "==")

    @classmethod
    def from_any(cls, result: Any) -> "_Verdict":
        if isinstance(result, _Verdict):
            return result
        if np.asarray(result).dtype != bool:
            raise TypeError("it returns numbers, which do not say on which side it holds")
        return cls(np.where(result, 1.0, -1.0))

    def _inequality(self) -> np.ndarray:
        return np.where(self.margin == 0, 1.0, -1.0) if self.is_equality else self.margin

    def __and__(self, other: Any) -> "_Verdict":
        return _Verdict(np.minimum(self._inequality(), self.from_any(other)._inequality()))

    def __or__(self, other: Any) -> "_Verdict":
        return _Verdict(np.maximum(self._inequality(), self.from_any(other)._inequality()))

    __rand__, __ror__ = __and__, __or__

    def __invert__(self) -> "_Verdict":
        return _Verdict.of(self._inequality(), "<", 0)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self._inequality() >= 0, dtype)

    def __bool__(self) -> bool:
        raise TypeError("it asks for one truth value. Join comparisons with & and |")


def _comparing(relation: str) -> Any:
    return lambda left, right: _Verdict.of(left, relation, right)


class _Compared(np.ndarray):
    """An array whose comparisons give a `_Verdict`."""

    __le__, __lt__, __ge__, __gt__, __eq__ = map(_comparing, ("<=", "<", ">=", ">", "=="))
