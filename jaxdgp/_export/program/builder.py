"""Collects the steps of a program. What depends on constants alone is worked out at once."""

import contextlib
import hashlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxdgp._export.program import interpreter
from jaxdgp._export.program.steps import (
    IDENTITIES,
    Apply,
    Call,
    Lookup,
    Loop,
    Step,
    Store,
    View,
    views,
)
from jaxdgp._export.program.tensors import Shape, Tensor, replaced, strides_of

_MOST_VIEWS = 24  # in one expression, which keeps it within what every compiler can nest
_FEW = 64  # A constant of so few numbers is always worth keeping.
# With this second operand, each of these gives its first.
_NEUTRAL = IDENTITIES | {"subtract": 0.0, "divide": 1.0}


class Builder:
    """Its tensors begin with an axis for each open loop.

    Attributes:
        loops: The turns of each open loop.
        constants: By name, a column of numbers.
        sizes: By name, how many numbers each variable holds.
    """

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.loops: Shape = ()
        self.constants: dict[str, np.ndarray] = {}
        self.sizes: dict[str, int] = {}

    @property
    def depth(self) -> int:
        return len(self.loops)

    @contextlib.contextmanager
    def loop(self, turns: int) -> Iterator[None]:
        outer, self.steps, self.loops = self.steps, [], (*self.loops, turns)
        yield
        self.steps, self.loops = [*outer, Loop(turns, tuple(self.steps))], self.loops[:-1]

    def literal(self, array: Any) -> Tensor:
        """An array that is the same in every turn."""
        array = np.asarray(array, float)
        return self.constant(np.broadcast_to(array, (*self.loops, *array.shape)))

    def constant(self, array: np.ndarray, block: int = 0) -> Tensor:
        """Equal constants are held once. ``block`` is as for `strides_of`."""
        shape = array.shape
        if not array.size:
            return Tensor(shape, 0.0)
        for axis in range(array.ndim - block):
            first = array[(slice(None),) * axis + (slice(1),)]
            array = first if not array.strides[axis] or (array == first).all() else array
        if array.size == 1 and not block:
            return Tensor(shape, float(array.item()))
        strides = strides_of(array.shape, block)
        numbers = np.ravel(array.transpose(np.argsort(strides)[::-1])).astype(float)
        name = "c" + hashlib.sha256(numbers.data).hexdigest()
        self.constants.setdefault(name, numbers[:, None])
        return Tensor(shape, View(name, 0, strides))

    def is_constant(self, *tensors: Tensor) -> bool:
        return all(view.memory in self.constants for each in tensors for view in views(each.value))

    def numbers(self, tensor: Tensor) -> np.ndarray:
        """Those of a constant tensor."""
        if not math.prod(tensor.shape):
            return np.zeros(tensor.shape)
        with np.errstate(all="ignore"):
            found = interpreter.evaluate(tensor.value, tensor.shape, (), self.constants)
        return np.broadcast_to(found[..., 0], tensor.shape)

    def variable(self, shape: Shape, block: int = 0) -> Tensor:
        """New memory, which every turn of the open loops uses again."""
        name, inner = f"w{len(self.sizes)}", shape[self.depth :]
        self.sizes[name] = math.prod(inner)
        return Tensor(shape, View(name, 0, (0,) * self.depth + strides_of(inner, block)))

    def write(self, target: Tensor, source: Tensor, reduction: str | None = None) -> None:
        assert isinstance(target.value, View)
        if math.prod(source.shape):
            self.steps.append(Store(source.shape, target.value, source.value, reduction))

    def copy(self, tensor: Tensor, block: int = 0) -> Tensor:
        target = self.variable(tensor.shape, block)
        self.write(target, tensor)
        return target

    def stored(self, tensor: Tensor) -> Tensor:
        """The tensor, in a form that is cheap to read many times."""
        if tensor.is_plain:
            return tensor
        compact = (*self.loops, *tensor.compact_shape[self.depth :])
        return self.copy(tensor.broadcast(compact)).broadcast(tensor.shape)

    def in_blocks(self, tensor: Tensor, block: int) -> Tensor:
        """A view whose last ``block`` axes are row-major."""
        value, wanted = tensor.value, strides_of(tensor.shape, block)[-block:]
        if isinstance(value, View) and tensor.is_plain and value.strides[-block:] == wanted:
            return tensor
        if self.is_constant(tensor) and tensor.is_plain:
            return self.constant(self.numbers(tensor), block)
        return self.copy(tensor, block)

    def reshaped(self, tensor: Tensor, shape: Shape) -> Tensor:
        found = tensor.reshaped(shape)
        found = found or self.in_blocks(tensor, len(tensor.shape) - self.depth).reshaped(shape)
        assert found is not None
        return found

    def apply(self, name: str, *given: Tensor | float) -> Tensor:
        """The NumPy function of this name. Operands that lack axes gain them last."""
        tensors = [each if isinstance(each, Tensor) else self.literal(each) for each in given]
        rank = max(len(each.shape) for each in tensors)
        shape = np.broadcast_shapes(*((*t.shape, *[1] * (rank - len(t.shape))) for t in tensors))
        first, *others = tensors = [each.broadcast(shape) for each in tensors]
        if name == "where" and isinstance(first.value, float):
            return others[not first.value]
        if name in _NEUTRAL and others[0].value == _NEUTRAL[name]:
            return first
        if name in IDENTITIES and first.value == IDENTITIES[name]:
            return others[0]
        if name == "multiply" and 0.0 in (first.value, others[0].value):
            return Tensor(shape, 0.0)  # An unused part of a model then costs nothing.

        whole = Tensor(shape, Apply(name, tuple(each.value for each in tensors)))
        if self._is_worth_keeping(whole):
            return self.constant(self.numbers(whole))
        # An operand that repeats along an axis would otherwise be computed again and again.
        inner, is_long = whole.compact_shape[self.depth :], len([*views(whole.value)]) > _MOST_VIEWS
        tensors = [
            self.stored(each) if is_long or each.compact_shape[self.depth :] != inner else each
            for each in tensors
        ]
        return Tensor(shape, Apply(name, tuple(each.value for each in tensors)))

    def _is_worth_keeping(self, tensor: Tensor) -> bool:
        """Whether it is constant, and no larger than the constants that it comes from."""
        if not self.is_constant(tensor):
            return False
        each = (Tensor(tensor.shape, view._replace(lookups=())) for view in views(tensor.value))
        sources = sum(math.prod(own.compact_shape) for own in each)
        return math.prod(tensor.compact_shape) <= max(sources, _FEW)

    def reduce(self, name: str, tensor: Tensor, axes: Sequence[int]) -> Tensor:
        for axis in axes:
            tensor = self._folded(name, tensor, axis)
        kept = [axis for axis in range(len(tensor.shape)) if axis not in axes]
        shape = tuple(tensor.shape[k] for k in kept)
        count = math.prod(tensor.shape[k] for k in axes)
        if count <= 1:
            return tensor.with_axes(shape, kept) if count else Tensor(shape, IDENTITIES[name])
        if self.is_constant(tensor):
            found = getattr(np, name).reduce(self.numbers(tensor), (*axes,))
            return self.constant(np.asarray(found))
        target = self.variable(shape)
        sources = [kept.index(k) if k in kept else None for k in range(len(tensor.shape))]
        self.write(target.with_axes(tensor.shape, sources), tensor, name)
        return target

    def _folded(self, name: str, tensor: Tensor, axis: int) -> Tensor:
        """Joins equal pieces of an axis in one expression, so that fewer steps wait for others."""
        size, reads = tensor.shape[axis], len([*views(tensor.value)])
        is_large = math.prod(tensor.shape[self.depth :]) > _FEW
        if not is_large or not reads or self.is_constant(tensor):
            return tensor
        pieces = max(k for k in range(1, max(_MOST_VIEWS // reads, 1) + 1) if not size % k)
        length = size // pieces
        first, *others = (tensor.sliced(axis, k * length, length) for k in range(pieces))
        for other in others:
            first = Tensor(first.shape, Apply(name, (first.value, other.value)))
        return first

    def concatenate(self, pieces: Sequence[Tensor], axis: int) -> Tensor:
        pieces = [each for each in pieces if each.shape[axis]] or pieces[:1]
        if len(pieces) == 1:
            return pieces[0]
        if self.is_constant(*pieces):
            return self.constant(np.concatenate([self.numbers(each) for each in pieces], axis))
        starts = np.cumsum([0, *(each.shape[axis] for each in pieces)]).tolist()
        target = self.variable(replaced(pieces[0].shape, axis, starts[-1]))
        for start, each in zip(starts, pieces, strict=False):
            self.write(target.sliced(axis, start, each.shape[axis]), each)
        return target

    def look_up(
        self,
        table: Tensor,
        shape: Shape,
        sources: Sequence[int | None],
        starts: Sequence[tuple[int, Tensor, int]],
    ) -> Tensor:
        """`Tensor.with_axes`, with some of the table's axes read from a start that is computed.

        Args:
            starts: For each such axis: its number, its start in the new shape, and the last start.
        """
        table = self.stored(table)
        view = table.with_axes(shape, sources).value
        if not isinstance(view, View) or not isinstance(table.value, View):
            return Tensor(shape, view)
        for axis, start, last in starts:
            if stride := table.value.strides[axis] * bool(last):
                lookup = Lookup(self.stored(start.broadcast(shape)).value, stride, last)
                view = view._replace(lookups=(*view.lookups, lookup))
        found = Tensor(shape, view)
        return self.constant(self.numbers(found)) if self._is_worth_keeping(found) else found

    def call(self, name: str, operands: Sequence[tuple[Tensor, int]], *sizes: int) -> None:
        """Each operand comes with the number of axes of its blocks."""
        shape, found = operands[0][0].shape[: -operands[0][1]], []
        for tensor, block in operands:
            assert isinstance(tensor.value, View)
            found.append(tensor.value._replace(strides=tensor.value.strides[:-block]))
        self.steps.append(Call(shape, name, tuple(found), sizes))
