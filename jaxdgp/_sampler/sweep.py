"""The Gibbs sweep: which moves a model takes, and how the burn-in tunes them.

A model with no latent values may have the sweep of `jaxdgp._sampler.dense` instead.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxdgp._data.pooling import Data
from jaxdgp._model.state import Draw, Model
from jaxdgp._sampler import coordinates, mass, moves
from jaxdgp._sampler.state import Chain, Mass, SweepState

# The logarithms of the first step sizes.
_DOUBLING = math.log(math.log(2))  # the paper's Metropolis window, from θ/2 to 2θ
_WHOLE_ELLIPSE = math.log(2 * math.pi)
_FIRST_LEAPFROG = math.log(0.05)
# Wider than a factor of e^e, a Metropolis window wastes its proposals.
_WIDEST_STEP = 1.0

Steps = dict[str, Array]
_Carry = tuple[Draw, dict[int, Array], Steps]


class Move(NamedTuple):
    """A move, its first step sizes, and whether the burn-in tunes them."""

    take: Callable[..., moves.Moved]
    first: np.ndarray
    tuned: bool = True


def plan(model: Model, chain: Chain | None = None) -> dict[str, Move]:
    """The moves of one sweep, in order. Their names are part of the file format."""
    chosen = {}
    if model.hamiltonian:
        take = functools.partial(moves.hamiltonian, mass=chain and chain.mass)  # pyright: ignore
        chosen["hamiltonian"] = Move(take, np.array(_FIRST_LEAPFROG))
    directions = len(moves.outer_directions(model))
    chosen["outer"] = Move(moves.outer, np.full(directions, _DOUBLING), tuned=model.hamiltonian)
    if model.blocks and not model.hamiltonian:
        chosen["parts"] = Move(moves.part_weights, np.array(_WHOLE_ELLIPSE))
    for k in range(model.fields):
        take = functools.partial(moves.field_theta, k=k)
        chosen[f"theta{k}"] = Move(
            take, np.full(model.theta_groups(k), _DOUBLING), tuned=model.hamiltonian
        )
        if model.slices:
            take = functools.partial(moves.field_values, k=k)
            chosen[f"slice{k}"] = Move(take, np.full(model.nodes(k), _WHOLE_ELLIPSE))
    return chosen


def first_steps(model: Model) -> dict[str, np.ndarray]:
    return {name: np.asarray(move.first) for name, move in plan(model).items()}


def advance(
    model: Model,
    chain: Chain,
    key: PRNGKeyArray,
    data: Data,
    span: tuple[int, int],
    gain: float,
) -> tuple[Draw, Steps]:
    """The draw and the step sizes after the sweeps in ``span``. A zero ``gain`` tunes nothing."""
    start = SweepState.of(model, chain, data)
    chosen = plan(model, chain)

    def sweep(number: Array, carry: _Carry) -> _Carry:
        draw, factors, steps = carry
        state = start._replace(draw=draw, factors=factors)
        steps = dict(steps)
        keys = jax.random.split(jax.random.fold_in(key, number), len(chosen))
        for move_key, (name, move) in zip(keys, chosen.items(), strict=True):
            state, advice = move.take(move_key, state, steps[name])
            if move.tuned:
                widest = np.maximum(move.first, _WIDEST_STEP)
                steps[name] = jnp.minimum(steps[name] + gain * advice, widest)
        return state.draw, state.factors, steps

    first, stop = span
    draw, _, steps = lax.fori_loop(first, stop, sweep, (start.draw, start.factors, chain.steps))
    return draw, steps


def tune(
    model: Model, chain: Chain, key: PRNGKeyArray, data: Data, jolt: float
) -> tuple[Draw, Mass]:
    """The mass at the chain's draw, and that draw with ``jolt`` sds of noise in its fields.

    A field that starts at its prior mean lies far from any typical draw, and needs the noise.
    """
    state = SweepState.of(model, chain, data)
    point = coordinates.to_point(state)
    mass_key, noise_key = jax.random.split(key)
    found = mass.estimate(mass_key, state, point)
    blocks = dict(point.blocks)
    for k in range(model.fields):
        name = coordinates.field_name(k)
        scale = found.scales.blocks[name]
        noise = jax.random.normal(jax.random.fold_in(noise_key, k), scale.shape)
        blocks[name] += jolt * scale * noise
    jolted = coordinates.to_draw(state, point._replace(blocks=blocks))
    return replace(state.draw, fields=jolted.fields), found
