"""The Gibbs sweep: which moves a model takes, and how the burn-in tunes them."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxdgp._model import layers, likelihood, metric, moves
from jaxdgp._model.coordinates import Space, field_name
from jaxdgp._model.state import Chain, Data, Draw, Model, replace

_DOUBLING = math.log(math.log(2))  # the paper's Metropolis window, from θ/2 to 2θ
_FIRST_LEAPFROG = math.log(0.05)
# Wider than a factor of e^e, a Metropolis window wastes its proposals.
_WIDEST_STEP = 1.0


class Move(NamedTuple):
    """A move, its first step sizes, and whether the burn-in tunes them."""

    take: Callable[[PRNGKeyArray, Space, Array], moves.Moved]
    first: np.ndarray
    tuned: bool = True


def plan(model: Model, draw: Draw, mass: Any = None) -> dict[str, Move]:
    """The moves of one sweep, in order."""
    auto, ellipse = model.method == "auto", math.log(2 * math.pi)
    directions = len(moves.outer_directions(model, len(draw.theta)))
    chosen = {"outer": Move(moves.outer, np.full(directions, _DOUBLING), auto)}
    if auto:
        take = functools.partial(moves.hamiltonian, metric=mass)
        chosen = {"hamiltonian": Move(take, np.array(_FIRST_LEAPFROG))} | chosen
    elif model.warped:
        chosen["warp"] = Move(moves.warp, np.array(ellipse))
    for k, field in enumerate(draw.fields):
        take = functools.partial(moves.field_theta, k=k)
        chosen[f"theta{k}"] = Move(take, np.full(len(field.theta), _DOUBLING), auto)
        if model.slices:
            take = functools.partial(moves.field_values, k=k)
            chosen[f"slice{k}"] = Move(take, np.full(len(field.amplitude), ellipse))
    return chosen


def first_steps(model: Model, draw: Draw) -> dict[str, np.ndarray]:
    return {name: move.first for name, move in plan(model, draw).items()}


def enter(model: Model, chain: Chain, data: Data) -> Space:
    """Computes what the moves keep between them: the fields' factors, and the likelihood."""
    draw, graphs = chain.draw, chain.graphs
    factors = {
        k: layers.columns(
            model, field.theta, layers.source(model, k, data.x, layers.values(draw)), graphs[k]
        )
        for k, field in enumerate(draw.fields)
    }
    return Space(model, data, likelihood.evaluate(model, data, draw, graphs[-1]), graphs, factors)


def advance(
    model: Model, chain: Chain, key: PRNGKeyArray, data: Data, span: tuple, gain: Array
) -> tuple[Draw, dict[str, Array]]:
    """The draw and the step sizes after the sweeps in ``span``. A zero ``gain`` tunes nothing."""
    start, chosen = enter(model, chain, data), plan(model, chain.draw, chain.metric)

    def sweep(number: Array, carry: tuple) -> tuple:
        draw, factors, steps = carry
        space, steps = start._replace(draw=draw, factors=factors), dict(steps)
        keys = jax.random.split(jax.random.fold_in(key, number), len(chosen))
        for move_key, (name, move) in zip(keys, chosen.items(), strict=True):
            space, advice = move.take(move_key, space, steps[name])
            if move.tuned:
                steps[name] = jnp.minimum(
                    steps[name] + gain * advice, np.maximum(move.first, _WIDEST_STEP)
                )
        return space.draw, space.factors, steps

    draw, _, steps = lax.fori_loop(
        span[0], span[1], sweep, (start.draw, start.factors, chain.steps)
    )
    return draw, steps


def tune(
    model: Model, chain: Chain, key: PRNGKeyArray, data: Data, scatter: Array
) -> tuple[Draw, metric.Metric]:
    """The metric at the chain's draw, and that draw with ``scatter`` sds of noise in its fields.

    A field that starts at its prior mean lies far from any typical draw, and needs the noise.
    """
    space = enter(model, chain, data)
    point, (key, noise_key) = space.whitened(), jax.random.split(key)
    mass, blocks = metric.estimate(key, space, point), dict(point.blocks)
    for k in range(model.fields):
        scale = mass.scales.blocks[field_name(k)]
        noise = jax.random.normal(jax.random.fold_in(noise_key, k), scale.shape)
        blocks[field_name(k)] += scatter * scale * noise
    return replace(space.draw, fields=space.build(point._replace(blocks=blocks)).fields), mass
