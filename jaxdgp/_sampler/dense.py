"""The sweep of a model with no fields: one Hamiltonian trajectory, with a dense mass.

The trajectory is one call of a compiled loop. With a single step that loop only evaluates the log
posterior, so the search for the mode uses the same program.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxdgp._data.pooling import Data
from jaxdgp._model.state import Model
from jaxdgp._runtime.programs import seldom_run
from jaxdgp._sampler import coordinates
from jaxdgp._sampler.moves import HAMILTONIAN_RATE
from jaxdgp._sampler.state import SweepState
from jaxdgp.vecchia._blocks import Graph
from jaxdgp.vecchia._gradient_sets import GradientGraph

# With a dense mass the posterior is nearly a unit ball, which a few steps cross.
_LEAPFROGS = 7
_FIRST_STEP = math.log(0.6)
_WIDEST_STEP = 1.0
# With more coordinates, as some 150 inputs have, the mass is dense only in the stiffest directions.
_MOST_DENSE = 2000
_STIFFEST = 128

# `leapfrogs` with all its arguments but the last.
Program = Callable[[np.ndarray], np.ndarray]


class Evaluation(NamedTuple):
    """The log posterior at some flat coordinates, with the scale integrated out.

    Where a covariance cannot be factorized, the value is −∞ and the rest means nothing.
    """

    flat: np.ndarray
    value: float
    gradient: np.ndarray
    scale: np.ndarray
    log_likelihood: np.ndarray


def first_steps(free_coordinates: int) -> dict[str, np.ndarray]:
    """The best step falls with the fourth root of the free coordinates."""
    return {"hamiltonian": np.asarray(_FIRST_STEP - math.log(free_coordinates) / 4)}


def root_shape(count: int) -> tuple[int, int]:
    """That of a *root*, which turns standard normal deviates into changes of the coordinates.

    A square one is that matrix. Any other has the rows s and W of ``diag(s) (I − WᵀW)``.
    """
    return count if count <= _MOST_DENSE else 1 + _STIFFEST, count


def _change(root: Any, momentum: Any) -> Any:
    if root.shape[0] == root.shape[1]:
        return root @ momentum
    return root[0] * (momentum - (root[1:] @ momentum) @ root[1:])


def _force(root: Any, gradient: Any) -> Any:
    """The transpose of `_change`."""
    if root.shape[0] == root.shape[1]:
        return gradient @ root
    scaled = root[0] * gradient
    return scaled - (root[1:] @ scaled) @ root[1:]


def evaluate(program: Program, flat: np.ndarray) -> Evaluation:
    return _follow(program, flat, np.zeros_like(flat), steps=1, size=0)[0]


def sweep(
    rng: np.random.Generator,
    program: Program,
    start: Evaluation,
    root: np.ndarray,
    step: float,
    gain: float,
) -> tuple[Evaluation, float]:
    """The next position, and the next logarithm of the step size. A zero ``gain`` tunes nothing."""
    # A step size that varies breaks cycles, and lets the chain out of places that are stiff.
    size = math.exp(step + rng.uniform(-0.4, 0.2))
    momentum = rng.normal(size=len(start.flat))
    energy = momentum @ momentum / 2 - start.value

    momentum = momentum + size / 2 * _force(root, start.gradient)
    first = start.flat + size * _change(root, momentum)
    end, momentum = _follow(program, first, momentum, _LEAPFROGS, size)
    with np.errstate(over="ignore", invalid="ignore"):  # The trajectory may have diverged.
        momentum = momentum + size / 2 * _force(root, end.gradient)
        rise = momentum @ momentum / 2 - end.value - energy

    acceptance = math.exp(-max(rise, 0)) if math.isfinite(rise) else 0.0
    tuned = min(step + gain * (acceptance - HAMILTONIAN_RATE), _WIDEST_STEP)
    return end if rng.random() < acceptance else start, tuned


def _follow(
    program: Program, flat: np.ndarray, momentum: np.ndarray, steps: int, size: float
) -> tuple[Evaluation, np.ndarray]:
    """The last point of a trajectory, and the momentum with which it arrived."""
    packed = program(np.concatenate([[steps, size], flat, momentum]))
    end, momentum, gradient = packed[: 3 * len(flat)].reshape(3, -1)
    value, log_likelihood, *scale = packed[3 * len(flat) :]
    if not np.isfinite(packed).all():
        value, gradient = -np.inf, np.zeros_like(flat)
    found = Evaluation(end, float(value), gradient, np.array(scale), np.asarray(log_likelihood))
    return found, momentum


def leapfrogs(
    model: Model,
    data: Data,
    graph: Graph | GradientGraph,
    kernel: Array,
    nugget: Array,
    root: Array,
    packed: Array,
) -> Array:
    """Evaluates so many points, with a leapfrog step from each to the next.

    The argument and the result of `_follow` are each one vector, since every array costs time.
    """
    steps, size, (flat, momentum) = packed[0], packed[1], packed[2:].reshape(2, -1)
    draw = replace(model.first_draw(), kernel=kernel, nugget=nugget)
    state = SweepState(model=model, data=data, draw=draw, graphs=(graph,), factors={})
    log_posterior = functools.partial(coordinates.flat_log_posterior, state)

    def leap(flat: Array, momentum: Array, gradient: Array) -> tuple[Array, Array]:
        momentum += size * _force(root, gradient)
        return flat + size * _change(root, momentum), momentum

    def visit(carry: tuple) -> tuple:
        left, flat, momentum, *_ = carry
        (value, draw), gradient = jax.value_and_grad(log_posterior, has_aux=True)(flat)
        left = jnp.where(jnp.isfinite(value), left - 1, 0)
        flat, momentum = lax.cond(left > 0, leap, lambda *own: own[:2], flat, momentum, gradient)
        return left, flat, momentum, gradient, value[None], draw.log_likelihood[None], draw.scale

    blanks = jnp.zeros_like(flat), jnp.zeros(1), jnp.zeros(1), jnp.zeros(model.sizes.outputs)
    _, *found = lax.while_loop(lambda carry: carry[0] > 0, visit, (steps, flat, momentum, *blanks))
    return jnp.concatenate(found)


@seldom_run
def seldom_leapfrogs(*arguments: Any) -> Array:
    """The same, for a model of which only a rough mode is sought."""
    return leapfrogs(*arguments)
