"""The Hamiltonian step's diagonal mass: the prior's precision plus the Fisher information."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxdgp._model import likelihood
from jaxdgp._model.coordinates import Point, Space, expand, field_name, spread_priors
from jaxdgp._model.state import replace

# Responses simulated for the information. The root of the mass is then good to about a fifth.
_SIMULATIONS = 12


class Metric(NamedTuple):
    """Each coordinate's scale, and the ``w`` and ``log s₀`` of `coordinates`."""

    scales: Point
    weights: dict[str, Any]
    origins: dict[str, Any]


def information(key: PRNGKeyArray, space: Space, point: Point) -> Point:
    """The mean squared gradient of the log likelihood, over responses drawn from the model."""
    model, data, draw, graph = space.model, space.data, space.draw, space.graphs[-1]
    simulate = likelihood.simulator(model, data, draw, graph)
    single = likelihood.run_nuggets(model, draw, [f.values for f in draw.fields], len(data.x))
    freedom = jnp.maximum(data.count - 1, 0)[:, None]

    def add(total: Point, key: PRNGKeyArray) -> tuple[Point, None]:
        z, other = jax.random.normal(key, (2, *data.y.shape))
        # A χ²'s mean and variance are all that the gradient's square depends on.
        spread = draw.scale[None] * single[:, None] * (freedom + jnp.sqrt(2 * freedom) * other)
        simulated = replace(data, y=simulate(z), spread=spread)
        slope = jax.grad(lambda p: likelihood.at_scale(model, simulated, space.build(p), graph))(
            point
        )
        return jax.tree.map(lambda sum, g: sum + g**2 / _SIMULATIONS, total, slope), None

    zeros = jax.tree.map(jnp.zeros_like, point)
    return lax.scan(add, zeros, jax.random.split(key, _SIMULATIONS))[0]


def estimate(key: PRNGKeyArray, space: Space, point: Point) -> Metric:
    model = space.model
    fisher = jax.tree.map(jnp.nan_to_num, information(key, space, point))
    weights = {name: f / (1 + f) for name, f in fisher.blocks.items()}
    blocks = {name: lax.rsqrt(1 + f) for name, f in fisher.blocks.items()}
    for k in range(model.fields):
        blocks[field_name(k)] *= space.data.count[:, None] > 0

    def spread_scale(name: str) -> Array:
        # The prior's information about log s is 2w², and the data's (1 − w)² F = w (1 − w).
        w, log = weights[name], point.spreads[name]
        total = jax.grad(lambda s: jnp.sum(expand(name, s) * w * (1 + w)))(log)
        return lax.rsqrt(1 + total) * (name in spread_priors(model))

    scales = Point(
        blocks,
        {name: spread_scale(name) for name in weights},
        lax.rsqrt(1 + fisher.theta) * (not model.warped),  # A warp absorbs the lengthscale.
        lax.rsqrt(1 + fisher.nugget) * (model.noise != "fixed"),
    )
    return Metric(scales, weights, point.spreads)
