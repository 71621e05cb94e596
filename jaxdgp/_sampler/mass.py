"""The Hamiltonian step's diagonal mass: the prior's precision plus the Fisher information."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxdgp._model import likelihood, outer
from jaxdgp._sampler import coordinates
from jaxdgp._sampler.state import Mass, Point, SweepState

# Responses simulated for the information. The root of the mass is then good to about a fifth.
_SIMULATIONS = 12


def information(key: PRNGKeyArray, state: SweepState, point: Point) -> Point:
    """The mean squared gradient of the log likelihood, over responses drawn from the model."""
    model, data, draw = state.model, state.data, state.draw
    graph = state.graphs[-1]
    keys = jax.random.split(key, _SIMULATIONS)
    deviates = jax.vmap(lambda key: jax.random.normal(key, (2, *data.y.shape)), out_axes=2)(keys)
    means = likelihood.simulated(model, data, draw, graph, deviates[0])
    single = outer.run_nuggets(model, draw, draw.field_values, len(data.x))
    freedom = jnp.maximum(data.count - 1, 0)[:, None]

    def add(total: Point, k: Array) -> tuple[Point, None]:
        # A χ²'s mean and variance are all that the gradient's square depends on.
        chi_squared = freedom + jnp.sqrt(2 * freedom) * deviates[1, :, k]
        scatter = draw.scale[None] * single[:, None] * chi_squared
        simulated = replace(data, y=means[:, k], scatter=scatter)

        def log_likelihood(point: Point) -> Array:
            return likelihood.at_scale(model, simulated, coordinates.to_draw(state, point), graph)

        gradient = jax.grad(log_likelihood)(point)
        return jax.tree.map(lambda sum, g: sum + g**2 / _SIMULATIONS, total, gradient), None

    zeros = jax.tree.map(jnp.zeros_like, point)
    return lax.scan(add, zeros, jnp.arange(_SIMULATIONS))[0]


def estimate(key: PRNGKeyArray, state: SweepState, point: Point) -> Mass:
    """The mass that suits the posterior near ``point``."""
    model = state.model
    fisher = jax.tree.map(jnp.nan_to_num, information(key, state, point))
    centering = {name: f / (1 + f) for name, f in fisher.blocks.items()}
    blocks = {name: lax.rsqrt(1 + f) for name, f in fisher.blocks.items()}
    for k in range(model.fields):
        blocks[coordinates.field_name(k)] *= state.data.real[:, None]
    inferred = coordinates.spread_priors(model)

    def spread_scale(name: str) -> Array:
        # The prior's information about log s is 2w², and the data's (1 − w)² F = w (1 − w).
        # The gradient sums that over the weights which each spread governs.
        w = centering[name]
        total = jax.grad(lambda s: jnp.sum(coordinates.expand(model, name, s) * w * (1 + w)))
        return lax.rsqrt(1 + total(point.spreads[name])) * (name in inferred)

    scales = Point(
        blocks=blocks,
        spreads={name: spread_scale(name) for name in centering},
        theta=lax.rsqrt(1 + fisher.theta) * (not model.parts_set_lengthscales),
        nugget=lax.rsqrt(1 + fisher.nugget) * (model.noise != "fixed"),
    )
    return Mass(scales=scales, centering=centering, origins=point.spreads)
