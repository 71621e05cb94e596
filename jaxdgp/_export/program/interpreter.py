"""Runs a program with NumPy alone. Exported Python files hold a copy of this code.

A program comes as nested sequences. Each memory is a matrix, with a column for each point or one
column for all of them. It keeps to what Python 3.6 and NumPy 1.17 have.
"""

# ruff: noqa: B905

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

_MOST_NUMBERS = 2**23  # that a step may hold at once, for all the points together


def run(routine: Any, constants: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The results of a routine, with a row for each row of ``x``."""
    steps, results, work = routine
    size = max(1, _MOST_NUMBERS // max(work, _largest(steps, 0)))
    found = np.empty((len(x), results))
    for start in range(0, len(x), size):
        points = np.ascontiguousarray(x[start : start + size].T)
        memory = {"c": constants[:, None], "x": points, "w": np.empty((work, points.shape[1]))}
        with np.errstate(all="ignore"):
            _take(steps, (), memory)
        found[start : start + size] = memory["w"][:results].T
    return found


def evaluate(value: Any, shape: Any, turns: tuple, memory: dict) -> np.ndarray:
    """An expression over the axes that follow the loops' ``turns``. It broadcasts to them."""
    if isinstance(value, float):
        return np.full((1,) * (len(shape) - len(turns) + 1), value)
    if len(value) == 4:
        return _view(value, shape, turns, memory)
    name, operands = value
    found = getattr(np, name)(*(evaluate(each, shape, turns, memory) for each in operands))
    return np.asarray(found, float)


def _largest(steps: Any, depth: int) -> int:
    return max(
        _largest(step[1], depth + 1) if len(step) == 2 else int(np.prod(step[0][depth:]))
        for step in steps
    )


def _view(view: Any, shape: Any, turns: tuple, memory: dict, block: tuple = ()) -> np.ndarray:
    name, offset, strides, lookups = view
    numbers = memory[name]
    offset += sum(turn * stride for turn, stride in zip(turns, strides))
    strides = [*strides[len(turns) :], *(int(np.prod(block[k + 1 :])) for k in range(len(block)))]
    sizes = [n if each else 1 for n, each in zip([*shape[len(turns) :], *block], strides)]
    if not lookups:
        in_bytes = [each * numbers.shape[1] * numbers.itemsize for each in strides]
        return as_strided(
            numbers[offset:], (*sizes, numbers.shape[1]), (*in_bytes, numbers.itemsize)
        )
    rows = offset
    for along, stride in zip(np.indices(sizes, sparse=True), strides):
        rows = rows + along[..., None] * stride
    for position, stride, last in lookups:
        place = np.fmin(np.fmax(evaluate(position, shape, turns, memory), 0), last)
        rows = rows + place.astype(int) * stride
    return numbers[rows, np.arange(numbers.shape[1])]


def _take(steps: Any, turns: tuple, memory: dict) -> None:
    for step in steps:
        if len(step) == 2:
            for turn in range(step[0]):
                _take(step[1], (*turns, turn), memory)
        elif isinstance(step[1], str):
            shape, name, operands, sizes = step
            routine, blocks = _ROUTINES[name]
            pairs = zip(operands, blocks(*sizes))
            routine(*(_view(each, shape, turns, memory, block) for each, block in pairs))
        else:
            shape, target, value, reduction = step
            into, found = _view(target, shape, turns, memory), evaluate(value, shape, turns, memory)
            if reduction:
                found = np.broadcast_to(found, (*shape[len(turns) :], found.shape[-1]))
                axes = tuple(k for k, size in enumerate(into.shape[:-1]) if size == 1)
                found = getattr(np, reduction).reduce(found, axes, keepdims=True)
            into[...] = found


def _factorize(k: np.ndarray) -> None:
    """Overwrites the upper triangle of K with U, where K = UᵀU."""
    for j in range(k.shape[-2]):
        k[..., j, j:, :] -= np.einsum("...ir,...ijr->...jr", k[..., :j, j, :], k[..., :j, j:, :])
        k[..., j, j:, :] /= np.sqrt(k[..., j, j : j + 1, :])


def _forward(b: np.ndarray, u: np.ndarray) -> None:
    """Overwrites b with U⁻ᵀb."""
    for j in range(b.shape[-2]):
        b[..., j, :] -= np.einsum("...ir,...ir->...r", u[..., :j, j, :], b[..., :j, :])
        b[..., j, :] /= u[..., j, j, :]


def _backward(b: np.ndarray, u: np.ndarray) -> None:
    """Overwrites b with U⁻¹b."""
    _forward(b[..., ::-1, :], u[..., ::-1, ::-1, :].swapaxes(-2, -3))


def _rank(places: np.ndarray, values: np.ndarray) -> None:
    """Writes the places of the largest values. Of equal ones, the first comes first."""
    places[...] = np.argsort(-values, axis=-2, kind="stable")[..., : places.shape[-2], :]


# Each with the shapes of its operands' blocks.
_ROUTINES: Any = {
    "factorize": (_factorize, lambda n: [(n, n)]),
    "forward": (_forward, lambda n: [(n,), (n, n)]),
    "backward": (_backward, lambda n: [(n,), (n, n)]),
    "rank": (_rank, lambda k, n: [(k,), (n,)]),
}
