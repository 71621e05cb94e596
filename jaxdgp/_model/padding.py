"""Gives a small table idle inputs, up to a round number, so that like tables share a program.

An idle input is zero in every row, its side of the box is zero, and so are its weights.
"""

import functools
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxdgp._data.inputs import Inputs
from jaxdgp._data.pooling import Data
from jaxdgp._data.space import Input, Space
from jaxdgp._model.state import Draw, Model

_ROUND = 4
_MOST_ROWS = 2048  # With more, the idle inputs would take longer than compiling does.


@functools.lru_cache
def of_model(model: Model, rows: int) -> Model:
    """It stays as it is unless all its parts ignore idle inputs."""
    if model.fields or rows > _MOST_ROWS or not all(part.ignores_idle for part in model.parts):
        return model
    width = -(-model.sizes.inputs // _ROUND) * _ROUND
    return replace(model, sizes=model.sizes._replace(inputs=width, nodes=width, levels=()))


def of_inputs(inputs: Inputs, width: int) -> Inputs:
    ends = {"low": 0, "high": 1, "pole": 0, "origin": 0, "unit": 1}
    arrays = {name: filled(getattr(inputs, name), (width,), end) for name, end in ends.items()}
    idle = width - len(inputs)
    space = Space(inputs.space.names + ("",) * idle, inputs.space.inputs + (Input(),) * idle)
    return Inputs(None, inputs.kinds + ("linear",) * idle, **arrays, space=space)


def to_width(x: Any, width: int) -> Any:
    """NumPy's or JAX's rows of inputs, with idle ones added or dropped."""
    if x.shape[1] >= width:
        return x[:, :width]
    xp = x.__array_namespace__()
    return xp.concat([x, xp.zeros((len(x), width - x.shape[1]))], axis=1)


def of_data(data: Data, padded: Model) -> Data:
    return replace(data, x=columns(data.x, padded), sides=columns(data.sides, padded))


def columns(x: np.ndarray, padded: Model, fill: float = 0) -> np.ndarray:
    """An array whose last axis has the inputs. One with features too needs no padding."""
    return filled(x, (*x.shape[:-1], max(x.shape[-1], padded.sizes.inputs)), fill)


def of_draws(draws: Draw, padded: Model) -> Draw:
    """Their arrays have a first axis."""

    def like(fill: float) -> Any:
        return lambda own, first: filled(own, (len(own), *first.shape), fill)

    first = padded.first_draw()
    return replace(
        draws,
        weights=jax.tree.map(like(0), draws.weights, first.weights),
        spreads=jax.tree.map(like(1), draws.spreads, first.spreads),
        theta=like(1)(draws.theta, first.theta),
    )


def filled(array: np.ndarray, shape: tuple[int, ...], fill: float = 0) -> np.ndarray:
    if array.shape == shape:
        return array
    larger = np.full(shape, fill, array.dtype)
    larger[tuple(map(slice, array.shape))] = array
    return larger
