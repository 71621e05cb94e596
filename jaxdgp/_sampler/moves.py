"""The moves of a sweep. Each leaves the posterior invariant, and keeps the draw evaluated.

A move takes a key, the state and the logarithms of its step sizes. It returns the new state, and
*advice*: how much each of those logarithms should change during the burn-in.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxdgp import mcmc
from jaxdgp._model import layers, likelihood
from jaxdgp._model.state import Draw, Model
from jaxdgp._sampler import coordinates
from jaxdgp._sampler.state import Mass, Point, SweepState
from jaxdgp.vecchia import Factor

Moved = tuple[SweepState, Array]

# The acceptance rates that are best for one number, and near best for a Hamiltonian step.
_METROPOLIS_RATE = 0.44
HAMILTONIAN_RATE = 0.75
# With fewer tries than this a slice step moves less far; with more it only costs more.
_SLICE_TRIES = 3.5
_SLICED_NODES = 2
LEAPFROGS = 16
# The likelihood pins scale / theta^ν, for a Matérn kernel of smoothness ν, and little else.
# These are the ν of the kernels, in the order of their codes.
_RIDGE = (0.5, 1.5, 2.5, 3.5, 4.5, 3.5)


def hamiltonian(key: PRNGKeyArray, state: SweepState, step: Array, mass: Mass) -> Moved:
    """One trajectory for everything but the fields' lengthscales, at a freshly drawn scale."""
    model, data = state.model, state.data
    graph = state.graphs[-1]
    scale_key, size_key, key = jax.random.split(key, 3)
    state = state._replace(draw=likelihood.sample_scale(scale_key, model, data, state.draw, graph))

    def density(centered: Point) -> Array:
        point, log_jacobian = coordinates.recenter(model, centered, mass, -1)
        prior = coordinates.log_prior(model, point) + log_jacobian
        return prior + likelihood.at_scale(model, data, coordinates.to_draw(state, point), graph)

    start, _ = coordinates.recenter(model, coordinates.to_point(state), mass, 1)
    # A step size that varies breaks cycles, and lets the chain out of places that are stiff.
    size = jnp.exp(step + jax.random.uniform(size_key, minval=-0.4, maxval=0.2))
    current = mcmc.State(start, jnp.zeros(()))
    moved, info = mcmc.hamiltonian(key, current, density, size, LEAPFROGS, mass.scales)
    end, _ = coordinates.recenter(model, moved.position, mass, -1)
    draw = state.evaluate(coordinates.to_draw(state, end))
    return state._replace(draw=draw), info.acceptance - HAMILTONIAN_RATE


def outer_directions(model: Model, ridge_power: Array | float = 1.0) -> list[list[Any]]:
    """Rows of powers for (nugget, theta...). A move multiplies them by a factor to these powers."""
    free_nugget = model.noise != "fixed"
    each_alone = np.eye(1 + model.lengthscales).tolist()
    if not model.hamiltonian:
        return each_alone if free_nugget else each_alone[1:]
    # Along the ridge the scale grows with theta, and the noise variance stays as it is.
    ridge = [-ridge_power * free_nugget] + [1.0] * model.lengthscales
    return [each_alone[0], ridge] if free_nugget else [ridge]


def outer(key: PRNGKeyArray, state: SweepState, steps: Array) -> Moved:
    """Metropolis for the nugget and the outer lengthscales."""
    model = state.model

    def log_posterior(draw: Draw) -> Array:
        return draw.log_likelihood + coordinates.outer_log_prior(model, draw.theta, draw.nugget)

    def along(draw: Draw, arguments: tuple[Array, Array, Array]) -> tuple[Draw, Array]:
        key, powers, step = arguments

        def density(factor: Array) -> tuple[Array, Draw]:
            by = factor**powers
            moved = replace(draw, nugget=draw.nugget * by[0], theta=draw.theta * by[1:])
            moved = state.evaluate(moved)
            return log_posterior(moved), moved

        return _stretch(key, (log_posterior(draw), draw), density, step)

    directions = jnp.asarray(outer_directions(model, jnp.asarray(_RIDGE)[state.draw.kernel]))
    keys = jax.random.split(key, len(directions))
    draw, advice = lax.scan(along, state.draw, (keys, directions, steps))
    return state._replace(draw=draw), advice


class _Group(NamedTuple):
    """The parameters of the nodes that share a ``theta``, with the columns of their factor."""

    theta: Array
    amplitude: Array
    columns: Array


def field_theta(key: PRNGKeyArray, state: SweepState, steps: Array, k: int) -> Moved:
    """Metropolis for the lengthscales of field ``k``, given its values.

    An inferred amplitude follows, so that the whitened values keep their length: the values pin
    that combination, and little else. The map is a shear in the logarithms, with no Jacobian.
    """
    model, data, draw = state.model, state.data, state.draw
    graph = state.graphs[k]
    theta_prior, amplitude_prior = model.field_priors(k)
    points = layers.field_inputs(model, k, data.x, draw.field_values)
    rows = jnp.sum(data.real)

    def log_posterior(group: _Group, squares: Array) -> Array:
        log_determinant = jnp.log(group.columns[:, -1]).sum() - rows * jnp.log(group.amplitude)
        each_node = log_determinant - squares / group.amplitude**2 / 2
        prior = theta_prior.of_log(group.theta) + amplitude_prior.of_log(group.amplitude)
        return each_node.sum() + prior

    def move(arguments: tuple[Array, Array, _Group, Array]) -> tuple[_Group, Array]:
        key, step, old, f = arguments

        def squares(columns: Array) -> Array:
            return jnp.sum(Factor(columns, graph, model.engine).whiten(f) ** 2, axis=0)

        before = squares(old.columns)

        def density(factor: Array) -> tuple[Array, _Group]:
            theta = old.theta * factor
            columns = model.engine.factor(model.covariance(theta), points, layers.JITTER, graph)
            after = squares(columns)
            follow = jnp.sqrt(after / before) if model.infers_amplitude(k) else 1
            new = _Group(theta=theta, amplitude=old.amplitude * follow, columns=columns)
            return log_posterior(new, after), new

        return _stretch(key, (log_posterior(old, before), old), density, step)

    count = model.theta_groups(k)
    groups = _Group(
        theta=draw.fields[k].theta,
        amplitude=draw.fields[k].amplitude.reshape(count, -1),
        columns=state.field_factors(draw, k),
    )
    f = layers.grouped(layers.deviation(model, data, draw, k), count)
    groups, advice = lax.map(move, (jax.random.split(key, count), steps, groups, f))
    draw = draw.with_field(k, theta=groups.theta, amplitude=groups.amplitude.ravel())
    return state._replace(draw=draw, factors=state.factors | {k: groups.columns}), advice


class _Ellipse(NamedTuple):
    """A position with a normal prior, that prior's mean, and a fresh deviation from the mean."""

    position: Any
    deviation: Any
    mean: Any = None


def field_values(key: PRNGKeyArray, state: SweepState, steps: Array, k: int) -> Moved:
    """Elliptical slice sampling for the nodes of field ``k``. It follows `field_theta`.

    Each try costs a likelihood, so beside a Hamiltonian step only a few nodes take a turn.
    """
    model, data, draw = state.model, state.data, state.draw
    field = draw.fields[k]
    keys = jax.random.split(key, len(steps) + 1)
    points = layers.field_inputs(model, k, data.x, draw.field_values)
    means = layers.prior_mean(model, data, draw, k, points)
    z = jax.random.normal(keys[-1], field.values.shape) * field.amplitude[None]
    deviations = layers.color(model, state.factors[k], state.graphs[k], z)

    def move_node(draw: Draw, j: Array) -> tuple[Draw, Array]:
        values = draw.fields[k].values

        def place(position: Array) -> Draw:
            return draw.with_field(k, values=values.at[:, j].set(position))

        ellipse = _Ellipse(position=values[:, j], deviation=deviations[:, j], mean=means[:, j])
        return _slice(keys[j], state._replace(draw=draw), k, place, ellipse, steps[j])

    nodes = jnp.arange(len(steps))
    if model.hamiltonian and len(nodes) > _SLICED_NODES:
        first = jax.random.randint(jax.random.fold_in(key, len(keys)), (), 0, len(nodes))
        nodes = (first + nodes[:_SLICED_NODES]) % len(nodes)
    draw, advice = lax.scan(move_node, draw, nodes)
    return state._replace(draw=draw), jnp.zeros_like(steps).at[nodes].set(advice)


def part_weights(key: PRNGKeyArray, state: SweepState, step: Array) -> Moved:
    """Elliptical slice sampling for the parts' weights, which carry the first layer along."""
    model, data, draw = state.model, state.data, state.draw

    def place(weights: dict[str, Array]) -> Draw:
        moved = replace(draw, weights=weights)
        if not model.depth:
            return moved
        after = layers.prior_mean(model, data, moved, 0, data.x)
        before = layers.prior_mean(model, data, draw, 0, data.x)
        return moved.with_field(0, values=draw.fields[0].values + after - before)

    key, *block_keys = jax.random.split(key, 1 + len(model.blocks))
    deviation = {
        name: jax.random.normal(block_key, block.shape) * block.expand(draw.spreads[name])
        for block_key, (name, block) in zip(block_keys, model.blocks.items(), strict=True)
    }
    moved, advice = _slice(key, state, 0, place, _Ellipse(draw.weights, deviation), step)
    return state._replace(draw=moved), advice


def _stretch(
    key: PRNGKeyArray,
    current: tuple[Array, Any],
    density: Callable[[Array], tuple[Array, Any]],
    step: Array,
) -> tuple[Any, Array]:
    """Metropolis on a factor that starts at 1.

    ``density`` gives the log density of the factor's logarithm, and what to return if the factor
    is accepted. ``current`` is what it would give for 1.
    """

    def of_factor(factor: Array) -> tuple[Array, Any]:
        value, result = density(factor)
        return value - jnp.log(factor), result

    start = mcmc.State(jnp.ones(()), *current)
    moved, info = mcmc.metropolis(key, start, of_factor, jnp.exp(jnp.exp(step)))
    return moved.aux, info.acceptance - _METROPOLIS_RATE


def _slice(
    key: PRNGKeyArray,
    state: SweepState,
    k: int,
    place: Callable[[Any], Draw],
    ellipse: _Ellipse,
    step: Array,
) -> tuple[Draw, Array]:
    """A slice step for something that ``place`` puts into field ``k`` of the draw."""
    model = state.model
    feeds_outer = k + 1 >= model.depth

    def density(position: Any) -> tuple[Array, Draw]:
        draw = place(position)
        if feeds_outer:
            draw = state.evaluate(draw)
            return draw.log_likelihood, draw
        return layers.log_density(model, state.data, draw, k + 1, state.graphs[k + 1]), draw

    if feeds_outer:
        current = mcmc.State(ellipse.position, state.draw.log_likelihood, state.draw)
    else:
        current = mcmc.State(ellipse.position, *density(ellipse.position))
    moved, info = mcmc.elliptical_slice(
        key, current, density, ellipse.deviation, ellipse.mean, width=jnp.exp(step)
    )
    advice = jnp.clip(1 - info.evaluations / _SLICE_TRIES, -1, 1)
    return moved.aux, jnp.minimum(advice, math.log(2 * math.pi) - step)
