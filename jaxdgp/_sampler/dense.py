"""The one program of a model with no fields. It climbs to a mode, takes gradients, or samples.

All three are loops around the gradient of the log posterior. That is most of what takes time to
compile, so they share one loop, and the task is a number. The position is a standard normal
deviate z, and the flat coordinates are ``origin + root z``.
"""

import enum
import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdgp._data.pooling import Data
from jaxdgp._model.state import Model
from jaxdgp._runtime.programs import seldom_run
from jaxdgp._sampler import coordinates
from jaxdgp._sampler.lbfgs import Ascent
from jaxdgp._sampler.moves import HAMILTONIAN_RATE
from jaxdgp._sampler.state import SweepState
from jaxdgp.mcmc._chain import State, accept, select
from jaxdgp.mcmc._hamiltonian import Phase, leapfrogs
from jaxdgp.vecchia._blocks import Graph
from jaxdgp.vecchia._gradient_sets import GradientGraph

TURNS = 128  # the rows of a table, and so the most sweeps or gradients of one call
# With a dense mass the posterior is nearly a unit ball, which a few steps cross.
_LEAPFROGS = 7
_FIRST_STEP = math.log(0.6)
_WIDEST_STEP = 1.0
# With more coordinates, as some 150 inputs have, the mass is dense only in the stiffest directions.
_MOST_DENSE = 2000


class Task(enum.IntEnum):
    """What each turn of the loop does with its row of the table."""

    CLIMB = 0  # It tries a step of L-BFGS, and reads no row.
    SAMPLE = 1  # It takes a trajectory, whose first momentum is in the row.
    PROBE = 2  # It takes the gradient at the row's position.


class Orders(NamedTuple):
    """What a call is to do.

    Attributes:
        scales, root: The scales are a diagonal root. If they are all zero, the other one serves.
        step: The logarithm of the first trajectory's step size.
        chances: For each trajectory: a change of that logarithm, the uniform deviate that accepts
            it, and how fast the step size adapts.
    """

    task: Any
    turns: Any
    origin: Float[Any, " p"]
    scales: Float[Any, " p"]
    root: Float[Any, "_ p"]
    table: Float[Any, "turns p"]
    step: Any
    chances: Float[Any, "turns 3"]


def first_steps(free_coordinates: int) -> dict[str, np.ndarray]:
    """The best step falls with the fourth root of the free coordinates."""
    return {"hamiltonian": np.asarray(_FIRST_STEP - math.log(free_coordinates) / 4)}


def root_shape(count: int) -> tuple[int, int]:
    """That of a *root*, which turns standard normal deviates into changes of the coordinates.

    A square one is that matrix, and a vector is its diagonal. Any other has the rows s and W of
    ``diag(s) (I − WᵀW)``.
    """
    return count if count <= _MOST_DENSE else 1 + TURNS, count


def change(root: Any, z: Any) -> Any:
    """That of the flat coordinates."""
    if root.ndim == 1:
        return root * z
    if root.shape[0] == root.shape[1]:
        return root @ z
    return root[0] * (z - (root[1:] @ z) @ root[1:])


def walk(
    model: Model,
    data: Data,
    graph: Graph | GradientGraph,
    kernel: Array,
    nugget: Array,
    orders: Orders,
) -> Float[Array, "turns _"]:
    """A row for each turn, or for a climb one row for its end.

    It has the position, or a probe's gradient. The log posterior follows, with the scale integrated
    out, and then the next logarithm of the step size, the log likelihood and the scales.
    """
    draw = replace(model.first_draw(), kernel=kernel, nugget=nugget)
    state = SweepState(model=model, data=data, draw=draw, graphs=(graph,), factors={})
    climbs, samples, probes = (orders.task == int(task) for task in Task)

    def log_posterior(z: Array) -> tuple[Array, Array]:
        roots = (functools.partial(change, root) for root in (orders.scales, orders.root))
        flat = orders.origin + lax.cond(orders.scales.any(), *roots, z)
        value, draw = coordinates.flat_log_posterior(state, flat)
        return value, jnp.append(draw.log_likelihood, draw.scale)

    def turn(carry: tuple) -> tuple:
        number, here, search, step, found = carry
        row = jnp.maximum(number, 0) * ~climbs
        given, (jitter, uniform, gain) = orders.table[row], orders.chances[row]
        only_looks = probes | (number < 0)  # The first turn finds the density at the origin.

        # A step of a search is a trajectory of one step that feels no force.
        start = here._replace(
            position=jnp.where(probes, given, here.position),
            momentum=jnp.where(samples, given, search.step(here.gradient)),
            gradient=jnp.where(samples, here.gradient, 0),
        )
        size = jnp.where(samples, jnp.exp(step + jitter), 1)
        steps = jnp.where(samples, _LEAPFROGS, 1) * ~only_looks
        end, energy, _ = leapfrogs(log_posterior, start, size, steps, only_looks)

        is_finite = jnp.isfinite(end.energy)
        rise = jnp.where(is_finite, end.log_density - here.log_density, -jnp.inf)
        slope, fall = here.gradient @ start.momentum, here.gradient - end.gradient
        told, is_better = search.told(start.momentum, slope, jnp.where(only_looks, -1, rise), fall)
        told = told._replace(reach=jnp.where(only_looks, 1, told.reach))
        choices = State(True, rise), State(False, rise)
        moved, chance = accept(uniform, jnp.where(is_finite, energy - end.energy, rise), *choices)
        tuned = jnp.minimum(step + gain * (chance - HAMILTONIAN_RATE) * ~only_looks, _WIDEST_STEP)

        # Where a covariance cannot be factorized, the density is −∞ and there is no force.
        end = end._replace(
            log_density=jnp.where(is_finite, end.log_density, -jnp.inf),
            gradient=jnp.where(is_finite, end.gradient, 0),
        )
        here = select(only_looks | jnp.where(samples, moved.position, is_better), end, here)
        first = jnp.where(probes, here.gradient, here.position)
        result = jnp.concatenate([first, here.log_density[None], tuned[None], here.aux])
        return number + 1, here, told, tuned, lax.dynamic_update_index_in_dim(found, result, row, 0)

    def going(carry: tuple) -> Array:
        return (carry[0] < orders.turns) & ~(climbs & carry[2].is_idle)

    zeros, aux = jnp.zeros_like(orders.origin), jnp.zeros(1 + model.sizes.outputs)
    here, search = Phase(zeros, zeros, jnp.zeros(()), zeros, aux), Ascent.fresh(len(zeros))
    found = jnp.zeros((TURNS, len(zeros) + 2 + len(aux)))
    return lax.while_loop(going, turn, (probes - 1, here, search, orders.step, found))[-1]


@seldom_run
def seldom_walk(*arguments: Any) -> Array:
    """The same, for a model of which only a rough mode is sought."""
    return walk(*arguments)
