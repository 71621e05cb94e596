"""Finds a posterior mode of a model with no fields, by Optax's L-BFGS."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Array

from jaxdgp._data.pooling import Data
from jaxdgp._devices import Devices
from jaxdgp._model import likelihood
from jaxdgp._model.state import Draw, Model
from jaxdgp._sampler import coordinates
from jaxdgp._sampler.state import Point, SweepState
from jaxdgp.vecchia import Neighbors

_LBFGS = optax.scale_by_lbfgs()
# A gain in log density that no prediction would notice.
_TOLERANCE = 0.01
# The most that one step may change a logarithm. Beyond this a covariance can overflow.
_LONGEST_STEP = 2.0
_HALVINGS = 12
_ARMIJO = 1e-4  # the share of the promised gain that a step must bring

_empty_memory = jax.jit(_LBFGS.init)
_direction = jax.jit(_LBFGS.update)


class _Trial(NamedTuple):
    """Minus the log posterior at a draw, and its gradient."""

    value: float
    gradient: np.ndarray
    draw: Draw


def maximize(
    model: Model,
    data: Data,
    draw: Draw,
    graph: Neighbors,
    *,
    scales: Callable[[Point], Point],
    steps: int,
    devices: Devices,
) -> Draw:
    """``scales`` gives each coordinate's typical change, or zero to hold it still."""
    start = devices.call(_to_point, model, data, draw)
    origin = _flat(start)
    scale = _flat(scales(start))

    def evaluate(shift: np.ndarray) -> _Trial:
        point = _shaped_like(start, origin + scale * shift)
        value, gradient, moved = devices.call(_objective, model, data, draw, graph, point)
        gradient = scale * _flat(gradient)
        return _Trial(float(value) if np.isfinite(gradient).all() else np.inf, gradient, moved)

    shift = np.zeros_like(origin)
    memory = _empty_memory(shift)
    best = evaluate(shift)
    idle_steps = 0
    for _ in range(steps):
        uphill, memory = _direction(best.gradient, memory, shift)
        uphill = np.asarray(uphill)
        step = -np.sign(uphill @ best.gradient) * uphill
        step /= max(1, np.abs(scale * step).max() / _LONGEST_STEP)
        # Optax's line searches run inside the compiled program, and would triple its size.
        for _ in range(_HALVINGS):
            trial = evaluate(shift + step)
            if trial.value <= best.value + _ARMIJO * step @ best.gradient:
                break
            step /= 2
        else:
            break
        idle_steps = idle_steps + 1 if best.value - trial.value < _TOLERANCE else 0
        shift = shift + step
        best = trial
        if idle_steps == 2:
            break
    return best.draw


def _objective(
    model: Model, data: Data, draw: Draw, graph: Neighbors, point: Point
) -> tuple[Array, Point, Draw]:
    """Minus the log posterior with the scale integrated out, its gradient, and the draw."""
    state = SweepState(model=model, data=data, draw=draw, graphs=(graph,), factors={})
    draw = state.evaluate(coordinates.to_draw(state, point))

    def at_best_scale(point: Point) -> Array:  # Its gradient is that of the integral.
        moved = coordinates.to_draw(state._replace(draw=draw), point)
        return -likelihood.at_scale(model, data, moved, graph) - coordinates.log_prior(model, point)

    value = -draw.log_likelihood - coordinates.log_prior(model, point)
    return value, jax.grad(at_best_scale)(point), draw


def _to_point(model: Model, data: Data, draw: Draw) -> Point:
    return coordinates.to_point(
        SweepState(model=model, data=data, draw=draw, graphs=(), factors={})
    )


def _flat(point: Point) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(point)])


def _shaped_like(like: Point, flat: np.ndarray) -> Point:
    """The inverse of `_flat`."""
    leaves, structure = jax.tree.flatten(like)
    pieces = np.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = [piece.reshape(leaf.shape) for piece, leaf in zip(pieces, leaves, strict=True)]
    return structure.unflatten(shaped)
