"""JAX's primitives that move, pick or combine the elements of arrays.

JAX's axes do not count the open loops, so each rule adds the builder's ``depth`` to them.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxdgp._export.program.builder import Builder
from jaxdgp._export.program.tensors import Shape, Tensor, replaced


def _own(b: Builder, axes: Sequence[int]) -> list[int]:
    return [b.depth + int(axis) for axis in axes]


def _placed(b: Builder, x: Tensor, shape: Shape, places: Sequence[int]) -> Tensor:
    """The tensor with each of JAX's axes at its place in the new shape."""
    places = [*range(b.depth), *places]
    return x.with_axes(shape, [places.index(k) if k in places else None for k in range(len(shape))])


def _broadcast(
    b: Builder, x: Tensor, *, shape: Shape, broadcast_dimensions: Any, **_: Any
) -> Tensor:
    return _placed(b, x, (*b.loops, *shape), _own(b, broadcast_dimensions))


def _transpose(b: Builder, x: Tensor, *, permutation: Sequence[int]) -> Tensor:
    return x.transposed([*range(b.depth), *_own(b, permutation)])


def _reshape(b: Builder, x: Tensor, *, new_sizes: Shape, dimensions: Any, **_: Any) -> Tensor:
    x = x if dimensions is None else _transpose(b, x, permutation=dimensions)
    return b.reshaped(x, (*b.loops, *new_sizes))


def _squeeze(b: Builder, x: Tensor, *, dimensions: Sequence[int]) -> Tensor:
    return x.transposed([k for k in range(len(x.shape)) if k not in _own(b, dimensions)])


def _slice(
    b: Builder, x: Tensor, *, start_indices: Any, limit_indices: Any, strides: Any
) -> Tensor:
    ends = zip(start_indices, limit_indices, strides or [1] * len(start_indices), strict=True)
    for axis, (start, limit, step) in enumerate(ends, b.depth):
        x = x.sliced(axis, int(start), len(range(start, limit, step)), int(step))
    return x


def _split(b: Builder, x: Tensor, *, sizes: Sequence[int], axis: int) -> list[Tensor]:
    pairs = zip(np.cumsum([0, *sizes]), sizes, strict=False)
    return [x.sliced(b.depth + axis, int(start), int(size)) for start, size in pairs]


def _stack(b: Builder, *pieces: Tensor, axis: int) -> Tensor:
    shape, at = pieces[0].shape, b.depth + axis
    return b.concatenate([b.reshaped(each, (*shape[:at], 1, *shape[at:])) for each in pieces], at)


def _unstack(b: Builder, x: Tensor, *, axis: int) -> list[Tensor]:
    pieces = _split(b, x, sizes=[1] * x.shape[b.depth + axis], axis=axis)
    return [_squeeze(b, each, dimensions=[axis]) for each in pieces]


def _pad(b: Builder, x: Tensor, value: Tensor, *, padding_config: Any) -> Tensor:
    for axis, (before, after, between) in enumerate(padding_config, b.depth):
        if between or min(before, after) < 0:
            raise NotImplementedError("padding between elements")
        ends = [value.broadcast(replaced(x.shape, axis, int(size))) for size in (before, after)]
        x = b.concatenate([ends[0], x, ends[1]], axis)
    return x


def _iota(b: Builder, *, shape: Shape, dimension: int, **_: Any) -> Tensor:
    counts = b.literal(np.arange(shape[dimension]))
    return _broadcast(b, counts, shape=shape, broadcast_dimensions=[dimension])


def _reduction(name: str) -> Callable[..., Tensor]:
    return lambda b, x, *, axes, **_: b.reduce(name, x, _own(b, axes))


def _dot(b: Builder, left: Tensor, right: Tensor, *, dimension_numbers: Any, **_: Any) -> Tensor:
    summed, shared = ([_own(b, own) for own in pair] for pair in dimension_numbers)
    free = [
        [k for k in range(b.depth, len(x.shape)) if k not in summed[side] + shared[side]]
        for side, x in enumerate((left, right))
    ]
    of_left = [*range(b.depth), *shared[0], *free[0], *[None] * len(free[1]), *summed[0]]
    of_right = [*range(b.depth), *shared[1], *[None] * len(free[0]), *free[1], *summed[1]]
    pairs = zip(of_left, of_right, strict=True)
    shape = [right.shape[r or 0] if k is None else left.shape[k] for k, r in pairs]
    terms = b.apply("multiply", left.with_axes(shape, of_left), right.with_axes(shape, of_right))
    return b.reduce("add", terms, range(len(shape) - len(summed[0]), len(shape)))


def _cumsum(b: Builder, x: Tensor, *, axis: int, reverse: bool) -> Tensor:
    at, last = b.depth + axis, len(x.shape)
    shape, counted = (*x.shape, x.shape[at]), np.tri(x.shape[at])
    is_counted = _placed(b, b.literal(counted.T if reverse else counted), shape, [at, last])
    terms = x.with_axes(shape, [*(None if k == at else k for k in range(last)), at])
    return b.reduce("add", b.apply("where", is_counted, terms, 0), [last])


def _dynamic_slice(b: Builder, x: Tensor, *starts: Tensor, slice_sizes: Shape) -> Tensor:
    shape = (*b.loops, *slice_sizes)
    each = [(k, start, x.shape[k] - shape[k]) for k, start in enumerate(starts, b.depth)]
    return b.look_up(x, shape, range(len(shape)), each)


def _gather(
    b: Builder, x: Tensor, index: Tensor, *, dimension_numbers: Any, slice_sizes: Shape, **more: Any
) -> Tensor:
    numbers, sizes = dimension_numbers, (*b.loops, *slice_sizes)
    dropped = _own(b, [*numbers.collapsed_slice_dims, *numbers.operand_batching_dims])
    sliced = [k for k in range(b.depth, len(x.shape)) if k not in dropped]
    of_slices = dict(zip(_own(b, numbers.offset_dims), sliced, strict=True))
    rank = len(index.shape) - 1 + len(sliced)
    others = [k for k in range(rank) if k not in of_slices]
    shape = tuple(
        sizes[of_slices[k]] if k in of_slices else index.shape[others.index(k)] for k in range(rank)
    )
    batches = (others[k] for k in _own(b, numbers.start_indices_batching_dims))
    sources = {k: k for k in range(b.depth)} | of_slices
    sources |= zip(batches, _own(b, numbers.operand_batching_dims), strict=True)

    index, starts = b.stored(index), []
    for place, axis in enumerate(_own(b, numbers.start_index_map)):
        start = _placed(b, index.sliced(len(others), place, 1), shape, others[b.depth :])
        starts.append((axis, start, x.shape[axis] - sizes[axis]))
    found = b.look_up(x, shape, [sources.get(k) for k in range(rank)], starts)
    if more["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        for _, start, last in starts:
            is_outside = b.apply(
                "maximum", b.apply("less", start, 0), b.apply("greater", start, last)
            )
            found = b.apply("where", is_outside, float(more["fill_value"]), found)
    return found


def _scatter(
    name: str | None, b: Builder, x: Tensor, index: Tensor, updates: Tensor, **more: Any
) -> Tensor:
    """JAX says where each update lands, and each element then looks up its own."""
    if not b.is_constant(index) or math.prod(index.compact_shape[: b.depth]) > 1:
        raise NotImplementedError("writing to places that depend on the point")
    shape, count = updates.shape[b.depth :], math.prod(updates.shape[b.depth :])
    places = b.numbers(index)[(0,) * b.depth].astype(int)
    landed = np.asarray(
        lax.scatter(
            np.full(x.shape[b.depth :], -1),
            places,
            np.arange(count).reshape(shape),
            more["dimension_numbers"],
            mode=more["mode"],
        )
    )
    if name and np.sum(landed >= 0) < count:
        raise NotImplementedError("adding twice to one place")
    if not count:
        return x
    flat = b.reshaped(updates, (*b.loops, count))
    sources = [k if k < b.depth else None for k in range(len(x.shape))]
    own = b.look_up(flat, x.shape, sources, [(b.depth, b.literal(landed), count - 1)])
    x = b.stored(x)
    return b.apply("where", b.literal(landed >= 0), b.apply(name, x, own) if name else own, x)


def _top_k(b: Builder, x: Tensor, *, k: int, axis: int = -1, **_: Any) -> list[Tensor]:
    last = len(x.shape) - 1
    if axis not in (-1, last - b.depth):
        raise NotImplementedError("ranking along an axis that is not the last")
    x, places = b.in_blocks(x, 1), b.variable((*x.shape[:-1], k), 1)
    b.call("rank", [(places, 1), (x, 1)], k, x.shape[-1])
    values = b.look_up(x, places.shape, [*range(last), None], [(last, places, x.shape[-1] - 1)])
    return [values, places]


def sort(b: Builder, x: Tensor, *, dimension: int, **_: Any) -> Tensor:
    axis = b.depth + dimension
    order = [*(k for k in range(len(x.shape)) if k != axis), axis]
    falling = _top_k(b, x.transposed(order), k=x.shape[axis])[0]
    return falling.transposed(np.argsort(order).tolist()).flipped(axis)


def _argmax(b: Builder, x: Tensor, *, axes: Sequence[int], **_: Any) -> Tensor:
    (axis,) = _own(b, axes)
    others = [k for k in range(len(x.shape)) if k != axis]
    places = _top_k(b, x.transposed([*others, axis]), k=1)[1]
    return places.transposed(range(len(x.shape) - 1))


def _cholesky(b: Builder, k: Tensor) -> Tensor:
    upper, size = b.copy(k.last_swapped(), 2), k.shape[-1]
    b.call("factorize", [(upper, 2)], size)
    is_lower = _placed(b, b.literal(np.tri(size)), k.shape, range(len(k.shape))[-2:])
    b.write(upper, b.apply("where", is_lower.last_swapped(), upper, 0))
    return upper.last_swapped()


def _solve_lower(b: Builder, lower: Tensor, right: Tensor, *, transpose: bool) -> Tensor:
    found, upper = b.copy(right.last_swapped(), 1), b.in_blocks(lower.last_swapped(), 2)
    rank, size = len(upper.shape), upper.shape[-1]
    for_each_column = upper.with_axes(
        (*found.shape, size), [*range(rank - 2), None, rank - 2, rank - 1]
    )
    b.call("backward" if transpose else "forward", [(found, 1), (for_each_column, 2)], size)
    return found.last_swapped()


RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "transpose": _transpose,
    "reshape": _reshape,
    "squeeze": _squeeze,
    "slice": _slice,
    "split": _split,
    "stack": _stack,
    "unstack": _unstack,
    "rev": lambda b, x, *, dimensions: functools.reduce(Tensor.flipped, _own(b, dimensions), x),
    "concatenate": lambda b, *pieces, dimension: b.concatenate(pieces, b.depth + dimension),
    "pad": _pad,
    "iota": _iota,
    "reduce_sum": _reduction("add"),
    "reduce_prod": _reduction("multiply"),
    "reduce_max": _reduction("maximum"),
    "reduce_min": _reduction("minimum"),
    "reduce_or": _reduction("maximum"),
    "reduce_and": _reduction("minimum"),
    "dot_general": _dot,
    "cumsum": _cumsum,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "scatter": functools.partial(_scatter, None),
    "scatter-add": functools.partial(_scatter, "add"),
    "top_k": _top_k,
    "argmax": _argmax,
    "argmin": lambda b, x, **settings: _argmax(b, b.apply("negative", x), **settings),
    "jaxdgp_cholesky": _cholesky,
    "jaxdgp_solve_lower": _solve_lower,
}
