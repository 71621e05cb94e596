"""Arrays that are not yet computed. Moving their axes only changes the strides of their views."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxdgp._export.program.steps import Expression, View, views, with_views

Shape = tuple[int, ...]


class Tensor(NamedTuple):
    shape: Shape
    value: Expression

    @property
    def compact_shape(self) -> Shape:
        """It has a length of 1 for each axis along which the value does not change."""
        strides = [view.strides for view in views(self.value)]
        return tuple(
            size if any(each[axis] for each in strides) else min(size, 1)
            for axis, size in enumerate(self.shape)
        )

    @property
    def is_plain(self) -> bool:
        """Whether reading it takes no arithmetic."""
        value = self.value
        return isinstance(value, float) or (isinstance(value, View) and not value.lookups)

    def with_axes(self, shape: Sequence[int], sources: Sequence[int | None]) -> "Tensor":
        """``sources`` names the old axis of each new one. Along the others the value repeats."""
        kept = [None if old is None or self.shape[old] == 1 else old for old in sources]
        return self._restrided(shape, lambda own: [0 if k is None else own[k] for k in kept])

    def transposed(self, order: Sequence[int]) -> "Tensor":
        return self.with_axes([self.shape[axis] for axis in order], order)

    def last_swapped(self) -> "Tensor":
        rank = len(self.shape)
        return self.transposed([*range(rank - 2), rank - 1, rank - 2])

    def broadcast(self, shape: Shape) -> "Tensor":
        """Axes that it lacks are added last."""
        return self.with_axes(
            shape, [k if k < len(self.shape) else None for k in range(len(shape))]
        )

    def sliced(self, axis: int, start: int, size: int, step: int = 1) -> "Tensor":
        def change(view: View) -> View:
            stride = view.strides[axis]
            strides = replaced(view.strides, axis, stride * step * (size > 1))
            return view._replace(offset=view.offset + start * stride, strides=strides)

        return Tensor(replaced(self.shape, axis, size), with_views(self.value, change))

    def flipped(self, axis: int) -> "Tensor":
        return self.sliced(axis, self.shape[axis] - 1, self.shape[axis], -1)

    def reshaped(self, shape: Shape) -> "Tensor | None":
        """None if that would take a copy."""
        if not math.prod(shape):
            return Tensor(shape, 0.0)
        if any(_regrouped(self.shape, view.strides, shape) is None for view in views(self.value)):
            return None
        return self._restrided(shape, lambda own: _regrouped(self.shape, own, shape) or ())

    def _restrided(self, shape: Sequence[int], new: Callable[[Shape], Sequence[int]]) -> "Tensor":
        value = with_views(self.value, lambda view: view._replace(strides=tuple(new(view.strides))))
        return Tensor(tuple(shape), value)


def replaced(entries: Shape, axis: int, entry: int) -> Shape:
    return (*entries[:axis], entry, *entries[axis + 1 :])


def strides_of(shape: Shape, block: int = 0) -> Shape:
    """Those of a new array. Its last ``block`` axes are row-major, and lie closest together.

    Of the others, the longest lies closest, since the writers make it their innermost loop.
    """
    free = len(shape) - block
    strides, size = [0] * len(shape), 1
    for axis in reversed([*sorted(range(free), key=shape.__getitem__), *range(free, len(shape))]):
        strides[axis] = size * (shape[axis] > 1)
        size *= shape[axis]
    return tuple(strides)


def _regrouped(old: Shape, strides: Shape, new: Shape) -> Shape | None:
    """The strides that read the same numbers, in row-major order, in another shape."""
    stretches: list[tuple[int, int]] = []  # of evenly spaced numbers: how many, and how far apart
    for size, stride in zip(old, strides, strict=True):
        if stretches and stretches[-1][1] == size * stride:
            stretches[-1] = stretches[-1][0] * size, stride
        elif size > 1:
            stretches.append((size, stride))
    found, (left, stride) = [], (1, 0)
    for size in reversed(new):
        if left == 1 and stretches:
            left, stride = stretches.pop()
        if left % size:
            return None
        found.append(stride * (size > 1))
        left, stride = left // size, stride * size
    return tuple(reversed(found))
