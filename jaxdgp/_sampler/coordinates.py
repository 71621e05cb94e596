"""A draw as unconstrained coordinates with a simple prior, for methods that follow gradients.

Most unknowns are a standard normal block ``z`` times a positive spread ``s``: the weights of the
parts, and each field once whitened. Where the data say little about an entry, ``z``
is independent of ``s``; where they say much, ``s z`` is. So the coordinate is ``z (s/s₀)^w``, with
``w`` between 0 and 1 by the data's share of the entry's precision (Papaspiliopoulos, Roberts and
Sköld's partial centering). Any fixed ``w`` and ``s₀`` give the same posterior.
"""

import functools
import itertools
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdgp._model import layers, likelihood
from jaxdgp._model.priors import Prior
from jaxdgp._model.state import Draw, Model
from jaxdgp._sampler.state import Mass, Point, SweepState


def field_name(k: int) -> str:
    """The name of the block that holds field ``k``."""
    return f"field{k}"


def to_point(state: SweepState) -> Point:
    """The coordinates of the state's draw, with ``w = 0``."""
    model, draw = state.model, state.draw
    xp = draw.theta.__array_namespace__()  # Without fields, this also runs on the host.
    products = dict(draw.weights)
    spreads = dict(draw.spreads)
    for k, field in enumerate(draw.fields):
        f = layers.deviation(model, state.data, draw, k)
        factors = state.field_factors(draw, k)
        products[field_name(k)] = layers.whiten(model, factors, state.graphs[k], f)
        spreads[field_name(k)] = field.amplitude
    return Point(
        blocks={name: each / expand(model, name, spreads[name]) for name, each in products.items()},
        spreads={name: xp.log(spread) for name, spread in spreads.items()},
        theta=xp.log(draw.theta),
        nugget=xp.log(draw.nugget),
    )


def to_draw(state: SweepState, point: Point) -> Draw:
    """The inverse of `to_point`. What has no coordinate is taken from the state's draw."""
    model, data = state.model, state.data
    xp = point.theta.__array_namespace__()
    spreads = {name: xp.exp(log) for name, log in point.spreads.items()}
    products = {name: z * expand(model, name, spreads[name]) for name, z in point.blocks.items()}
    draw = replace(
        state.draw,
        weights={name: products[name] for name in model.blocks},
        spreads={name: spreads[name] for name in model.blocks},
        theta=xp.exp(point.theta),
        nugget=state.draw.nugget if model.noise == "fixed" else xp.exp(point.nugget),
    )
    for k in range(model.fields):
        name = field_name(k)
        points = layers.field_inputs(model, k, data.x, draw.field_values)
        f = layers.color(model, state.field_factors(draw, k), state.graphs[k], products[name])
        values = layers.prior_mean(model, data, draw, k, points) + f
        draw = draw.with_field(k, values=values, amplitude=spreads[name])
    return draw


def expand(model: Model, name: str, spread: Array) -> Array:
    """The spreads of a part's block or of a field, shaped to multiply it."""
    blocks = model.blocks
    return blocks[name].expand(spread) if name in blocks else jnp.atleast_2d(spread)


def spread_priors(model: Model) -> dict[str, Prior]:
    """The priors of the spreads that are inferred."""
    priors = {name: block.prior for name, block in model.blocks.items() if block.prior}
    for k in range(model.fields):
        if model.infers_amplitude(k):
            _, priors[field_name(k)] = model.field_priors(k)
    return priors


def outer_log_prior(model: Model, theta: Array, nugget: Array) -> Array:
    """The log density of the logarithms of the outer layer's parameters."""
    value = model.priors.theta.of_log(theta)
    if model.noise != "fixed":
        value += model.priors.nugget.of_log(nugget)
    return value


def log_prior(model: Model, point: Point) -> Array:
    """The prior log density of coordinates with ``w = 0``."""
    value = outer_log_prior(model, jnp.exp(point.theta), jnp.exp(point.nugget))
    value -= sum(jnp.sum(z**2) for z in point.blocks.values()) / 2
    for name, prior in spread_priors(model).items():
        value += prior.of_log(jnp.exp(point.spreads[name]))
    return value


def recenter(model: Model, point: Point, mass: Mass, sign: int) -> tuple[Point, Array]:
    """Multiplies each block by ``(s/s₀)^(sign w)``. Returns also the log of the Jacobian."""
    logs = {
        name: sign * w * expand(model, name, point.spreads[name] - mass.origins[name])
        for name, w in mass.centering.items()
    }
    blocks = {name: z * jnp.exp(logs[name]) for name, z in point.blocks.items()}
    log_jacobian = jnp.asarray(sum(log.sum() for log in logs.values()))
    return point._replace(blocks=blocks), log_jacobian


# A model with no fields has so few coordinates that they are handled as one flat vector.


@functools.lru_cache
def prior_stds(model: Model) -> Point:
    """About the prior's standard deviation of each coordinate of a model with no fields."""
    blocks = model.blocks.items()
    return Point(
        blocks={name: np.ones(block.shape) for name, block in blocks},
        spreads={
            name: np.full(block.spread_shape, block.prior.log_spread if block.prior else 1.0)
            for name, block in blocks
        },
        theta=np.full(model.lengthscales, model.priors.theta.log_spread),
        nugget=np.array(model.priors.nugget.log_spread),
    )


def typical_steps(
    model: Model, parts_off: Collection[str] = (), detail: int = 0, moves_spreads: bool = True
) -> Point:
    """Each coordinate's typical change while it is optimized. Zero holds it still.

    The spreads of a deep model's parts are too many to move, and would collapse.
    """
    steps = jax.tree.map(np.zeros_like, prior_stds(model))
    for part in (part for part in model.parts if part.name not in parts_off):
        for name, block in part.blocks(model.sizes).items():
            steps.blocks[name] += part.start_steps(name, detail)
            steps.spreads[name] += moves_spreads and block.prior is not None
    return steps._replace(
        theta=steps.theta + (not model.parts_set_lengthscales),
        nugget=steps.nugget + 2 * (model.noise != "fixed"),
    )


def flatten(point: Point) -> Any:
    xp = point.theta.__array_namespace__()
    return xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(point)])


def unflatten(model: Model, flat: Any) -> Point:
    leaves, structure = jax.tree.flatten(prior_stds(model))
    ends = itertools.accumulate(leaf.size for leaf in leaves)
    pairs = zip(leaves, ends, strict=True)
    return structure.unflatten(
        [flat[end - leaf.size : end].reshape(leaf.shape) for leaf, end in pairs]
    )


def flat_log_posterior(state: SweepState, flat: Array) -> tuple[Array, Draw]:
    """With the scale integrated out. Returns also the evaluated draw."""
    point = unflatten(state.model, flat)
    draw = to_draw(state, point)
    value, draw = likelihood.marginal(state.model, state.data, draw, state.graphs[-1])
    return value + log_prior(state.model, point), draw
