"""What a program is made of: loops over strided views of flat arrays of doubles.

Integers and truth values are doubles too. Inside a `Loop`, every shape and every list of strides
begins with one entry for each enclosing loop.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np


class View(NamedTuple):
    """The number at ``offset``, plus each axis's position times its stride, plus the lookups."""

    memory: str
    offset: int
    strides: tuple[int, ...]
    lookups: tuple["Lookup", ...] = ()


class Lookup(NamedTuple):
    """A position that is computed. It is held between 0 and ``last``, whatever its value."""

    position: "Expression"
    stride: int
    last: int


class Apply(NamedTuple):
    """The NumPy function of this name, element by element."""

    name: str
    operands: tuple["Expression", ...]


Expression: TypeAlias = float | View | Apply


class Store(NamedTuple):
    """Writes a value. A ``reduction`` joins the values along the target's axes of stride zero."""

    shape: tuple[int, ...]
    target: View
    value: Expression
    reduction: str | None = None


class Call(NamedTuple):
    """Runs a routine of the runtime at each place of ``shape``. It may change its first operand.

    Each view gives the start of a row-major block.
    """

    shape: tuple[int, ...]
    name: str
    operands: tuple[View, ...]
    sizes: tuple[int, ...]


class Loop(NamedTuple):
    turns: int
    steps: tuple["Step", ...]


Step: TypeAlias = Store | Call | Loop
IDENTITIES = {"add": 0.0, "multiply": 1.0, "maximum": -np.inf, "minimum": np.inf}


class Routine(NamedTuple):
    """It reads a point from the memory "x" and constants from "c", and works in "w".

    Attributes:
        results: How many numbers it leaves at the start of "w".
        work: How many numbers "w" must hold.
    """

    steps: tuple[Step, ...]
    results: int
    work: int


class Program(NamedTuple):
    routines: dict[str, Routine]
    constants: np.ndarray

    @property
    def work(self) -> int:
        return max(each.work for each in self.routines.values())


def views(item: Expression | Step) -> Iterator[View]:
    """All that it reads or writes."""
    match item:
        case View():
            yield item
            parts = [each.position for each in item.lookups]
        case Apply() | Call():
            parts = item.operands
        case Store():
            parts = item.target, item.value
        case Loop():
            parts = item.steps
        case _:
            parts = ()
    for each in parts:
        yield from views(each)


def with_views(item: Any, change: Callable[[View], View]) -> Any:
    """An expression or a step, with each of its `views` changed."""
    match item:
        case View():
            lookups = (Lookup(with_views(at, change), *rest) for at, *rest in item.lookups)
            return change(item._replace(lookups=tuple(lookups)))
        case Apply() | Call():
            return item._replace(operands=tuple(with_views(each, change) for each in item.operands))
        case Store(shape, target, value, reduction):
            return Store(shape, with_views(target, change), with_views(value, change), reduction)
        case Loop():
            return Loop(item.turns, tuple(with_views(each, change) for each in item.steps))
    return item
