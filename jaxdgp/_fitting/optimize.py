"""Finds a posterior mode of a model with no fields, by Optax's L-BFGS."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import Array

from jaxdgp._devices import Devices
from jaxdgp._model import coordinates, likelihood
from jaxdgp._model.coordinates import Point, Space
from jaxdgp._model.state import Data, Draw, Model
from jaxdgp.vecchia import Neighbors

_LBFGS = optax.scale_by_lbfgs()
# A gain in log density that no prediction would notice.
_TOLERANCE = 0.01
# The most that one step may change a logarithm. Beyond this a covariance can overflow.
_LONGEST_STEP = 2.0
_HALVINGS = 12


def _objective(model: Model, data: Data, draw: Draw, graph: Neighbors, point: Point) -> tuple:
    """Minus the log posterior with the scale integrated out, its gradient, and the draw."""
    space = Space(model, data, draw, (graph,), {})
    draw = likelihood.evaluate(model, data, space.build(point), graph)

    def at_best_scale(point: Point) -> Array:  # Its gradient is that of the integral.
        moved = space._replace(draw=draw).build(point)
        return -likelihood.at_scale(model, data, moved, graph) - coordinates.log_prior(model, point)

    value = -draw.log_likelihood - coordinates.log_prior(model, point)
    return value, jax.grad(at_best_scale)(point), draw


def _whitened(model: Model, data: Data, draw: Draw) -> Point:
    return Space(model, data, draw, (), {}).whitened()


def maximize(
    model: Model,
    data: Data,
    draw: Draw,
    graph: Neighbors,
    scales: Callable[[Point], Point],
    steps: int,
    devices: Devices,
) -> Draw:
    """``scales`` gives each coordinate's typical change, or zero to hold it still."""
    start = devices.call(_whitened, model, data, draw)
    leaves, structure = jax.tree.flatten(start)
    cuts = np.cumsum([leaf.size for leaf in leaves])[:-1]
    origin, scale = _flat(start), _flat(scales(start))

    def evaluate(shift: np.ndarray) -> tuple[float, np.ndarray, Draw]:
        parts = zip(np.split(origin + scale * shift, cuts), leaves, strict=True)
        point = structure.unflatten([part.reshape(leaf.shape) for part, leaf in parts])
        value, gradient, moved = devices.call(_objective, model, data, draw, graph, point)
        gradient = scale * _flat(gradient)
        return float(value) if np.isfinite(gradient).all() else np.inf, gradient, moved

    shift = np.zeros_like(origin)
    memory, (value, gradient, best) = _remember(shift), evaluate(shift)
    idle = 0
    for _ in range(steps):
        uphill, memory = _direction(gradient, memory, shift)
        uphill = np.asarray(uphill)
        # Optax's line searches run inside the compiled program, and would triple its size.
        step = -np.sign(uphill @ gradient) * uphill
        step /= max(1, np.abs(scale * step).max() / _LONGEST_STEP)
        for _ in range(_HALVINGS):
            trial = evaluate(shift + step)
            if trial[0] <= value + 1e-4 * step @ gradient:  # Armijo's condition
                break
            step /= 2
        else:
            break
        idle = idle + 1 if value - trial[0] < _TOLERANCE else 0
        shift, (value, gradient, best) = shift + step, trial
        if idle == 2:
            break
    return best


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


_remember, _direction = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)
