"""The moves of a sweep. Each leaves the posterior invariant, and keeps the draw evaluated.

A move takes the logarithms of its step sizes, and returns how they should change in the burn-in.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxdgp import mcmc
from jaxdgp._model import coordinates, layers, likelihood
from jaxdgp._model.coordinates import Point, Space
from jaxdgp._model.metric import Metric
from jaxdgp._model.state import Draw, Model, replace, with_field
from jaxdgp._model.warp import LEVEL
from jaxdgp.vecchia import Factor

Moved = tuple[Space, Array]

# The acceptance rates that are best for one number, and near best for a Hamiltonian step.
_METROPOLIS_RATE = 0.44
_HAMILTONIAN_RATE = 0.75
# With fewer tries than this a slice step moves less far; with more it only costs more.
_SLICE_TRIES = 3.5
LEAPFROGS = 24
# The likelihood pins scale / theta^ν, for a Matérn kernel of smoothness ν, and little else.
_RIDGE = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5, "squared_exponential": 3.5}


def _evaluated(space: Space, draw: Draw) -> Draw:
    return likelihood.evaluate(space.model, space.data, draw, space.graphs[-1])


def _stretch(key: PRNGKeyArray, current: mcmc.State, density: Callable, step: Array) -> tuple:
    """Metropolis on a factor that starts at 1, for a ``density`` of the factor's logarithm."""

    def of_factor(factor: Array) -> tuple:
        value, aux = density(factor)
        return value - jnp.log(factor), aux

    state, info = mcmc.metropolis(key, current, of_factor, jnp.exp(jnp.exp(step)))
    return state.aux, info.acceptance - _METROPOLIS_RATE


def outer_directions(model: Model, lengthscales: int) -> np.ndarray:
    """Rows of powers for (nugget, theta...). A move multiplies them by a factor to these powers."""
    free = model.noise != "fixed"
    alone = np.eye(1 + lengthscales)
    if model.method == "ess":
        return alone if free else alone[1:]
    # Along the ridge the scale grows with theta, and the noise variance stays as it is.
    ridge = np.append(-_RIDGE[model.kernel] * free, np.ones(lengthscales))
    return np.array([alone[0], ridge] if free else [ridge])


def outer(key: PRNGKeyArray, space: Space, steps: Array) -> Moved:
    """Metropolis for the nugget and the outer lengthscales."""
    model = space.model

    def value(draw: Draw) -> Array:
        return draw.log_likelihood + coordinates.outer_log_prior(model, draw.theta, draw.nugget)

    def along(draw: Draw, arguments: tuple) -> tuple[Draw, Array]:
        key, powers, step = arguments

        def density(factor: Array) -> tuple[Array, Draw]:
            by = factor**powers
            new = _evaluated(
                space, replace(draw, nugget=draw.nugget * by[0], theta=draw.theta * by[1:])
            )
            return value(new), new

        return _stretch(key, mcmc.State(jnp.ones(()), value(draw), draw), density, step)

    directions = outer_directions(model, len(space.draw.theta))
    keys = jax.random.split(key, len(directions))
    draw, advice = lax.scan(along, space.draw, (keys, directions, steps))
    return space._replace(draw=draw), advice


def field_theta(key: PRNGKeyArray, space: Space, steps: Array, k: int) -> Moved:
    """Metropolis for the lengthscales of field ``k``, given its values.

    An inferred amplitude follows, so that the whitened values keep their length: the values pin
    that combination, and little else. The map is a shear in the logarithms, with no Jacobian.
    """
    model, data, draw, graph = space.model, space.data, space.draw, space.graphs[k]
    field, (theta_prior, amplitude_prior) = draw.fields[k], model.field_priors(k)
    points = layers.source(model, k, data.x, layers.values(draw))
    groups, rows = len(field.theta), jnp.sum(data.count > 0)

    def group(arguments: tuple) -> tuple:
        key, step, theta, amplitude, u, f = arguments

        def squares(u: Array) -> Array:
            return jnp.sum(Factor(u, graph, model.engine).whiten(f) ** 2, axis=0)

        def value(theta: Array, amplitude: Array, u: Array, squares: Array) -> tuple:
            nodes = jnp.log(u[:, -1]).sum() - rows * jnp.log(amplitude) - squares / amplitude**2 / 2
            prior = theta_prior.of_log(theta) + amplitude_prior.of_log(amplitude)
            return nodes.sum() + prior, (theta, amplitude, u)

        def density(factor: Array) -> tuple:
            u = model.engine.factor(model.covariance(theta * factor), points, layers.JITTER, graph)
            after = squares(u)
            follow = jnp.sqrt(after / before) if model.infers_amplitude(k) else 1
            return value(theta * factor, amplitude * follow, u, after)

        before = squares(u)
        return _stretch(
            key, mcmc.State(jnp.ones(()), *value(theta, amplitude, u, before)), density, step
        )

    f = layers.grouped(layers.deviation(model, data, draw, k), groups)
    amplitudes, keys = field.amplitude.reshape(groups, -1), jax.random.split(key, groups)
    (theta, amplitudes, u), advice = lax.map(
        group, (keys, steps, field.theta, amplitudes, space.factor(draw, k), f)
    )
    draw = with_field(draw, k, theta=theta, amplitude=amplitudes.ravel())
    return space._replace(draw=draw, factors=space.factors | {k: u}), advice


def _slice(
    key: PRNGKeyArray, space: Space, k: int, place: Callable, ellipse: tuple, step: Array
) -> tuple[Draw, Array]:
    """A slice step for something that ``place`` puts into field ``k`` of the draw."""
    model, (position, deviation, mean) = space.model, ellipse
    feeds_outer = k + 1 >= model.depth

    def density(position: Array) -> tuple[Array, Draw]:
        draw = place(position)
        if feeds_outer:
            draw = _evaluated(space, draw)
            return draw.log_likelihood, draw
        return layers.log_density(model, space.data, draw, k + 1, space.graphs[k + 1]), draw

    known = space.draw.log_likelihood, space.draw
    current = mcmc.State(position, *(known if feeds_outer else density(position)))
    state, info = mcmc.elliptical_slice(key, current, density, deviation, mean, jnp.exp(step))
    advice = jnp.clip(1 - info.evaluations / _SLICE_TRIES, -1, 1)
    return state.aux, jnp.minimum(advice, math.log(2 * math.pi) - step)


def field_values(key: PRNGKeyArray, space: Space, steps: Array, k: int) -> Moved:
    """Elliptical slice sampling for each node of field ``k``. It follows `field_theta`."""
    model, draw = space.model, space.draw
    field, keys = draw.fields[k], jax.random.split(key, len(steps) + 1)
    means = layers.prior_mean(
        model, draw, k, layers.source(model, k, space.data.x, layers.values(draw))
    )
    z = jax.random.normal(keys[-1], field.values.shape) * field.amplitude[None]
    deviations = layers.color(model, space.factors[k], space.graphs[k], z)

    def node(draw: Draw, j: Array) -> tuple[Draw, Array]:
        values = draw.fields[k].values

        def place(position: Array) -> Draw:
            return with_field(draw, k, values=values.at[:, j].set(position))

        ellipse = values[:, j], deviations[:, j], means[:, j]
        return _slice(keys[j], space._replace(draw=draw), k, place, ellipse, steps[j])

    draw, advice = lax.scan(node, draw, jnp.arange(len(steps)))
    return space._replace(draw=draw), advice


def warp(key: PRNGKeyArray, space: Space, step: Array) -> Moved:
    """Elliptical slice sampling for the warp, which carries the first layer along."""
    draw, x = space.draw, space.data.x
    old = draw.warp
    assert old is not None

    def place(position: tuple[Array, Array]) -> Draw:
        new = replace(draw, warp=replace(old, bends=position[0], mix=position[1]))
        if not space.model.depth:
            return new
        return with_field(new, 0, values=draw.fields[0].values + new.warp(x) - old(x))

    key, bends_key, mix_key = jax.random.split(key, 3)
    deviation = (
        jax.random.normal(bends_key, old.bends.shape) * old.roughness[:, LEVEL],
        jax.random.normal(mix_key, old.mix.shape) * old.tilt,
    )
    draw, advice = _slice(key, space, 0, place, ((old.bends, old.mix), deviation, None), step)
    return space._replace(draw=draw), advice


def hamiltonian(key: PRNGKeyArray, space: Space, step: Array, metric: Metric) -> Moved:
    """One trajectory for everything but the fields' lengthscales, at a freshly drawn scale."""
    model, data, graph = space.model, space.data, space.graphs[-1]
    scale_key, size_key, key = jax.random.split(key, 3)
    space = space._replace(draw=likelihood.sample_scale(scale_key, model, data, space.draw, graph))

    def density(point: Point) -> Array:
        point, log_jacobian = coordinates.recenter(point, metric.weights, metric.origins, -1)
        prior = coordinates.log_prior(model, point) + log_jacobian
        return prior + likelihood.at_scale(model, data, space.build(point), graph)

    start = coordinates.recenter(space.whitened(), metric.weights, metric.origins, 1)[0]
    # A step size that varies breaks cycles, and lets the chain out of places that are stiff.
    size = jnp.exp(step + jax.random.uniform(size_key, minval=-0.4, maxval=0.2))
    state = mcmc.State(start, jnp.zeros(()))
    state, info = mcmc.hamiltonian(key, state, density, size, LEAPFROGS, metric.scales)
    end = coordinates.recenter(state.position, metric.weights, metric.origins, -1)[0]
    draw = _evaluated(space, space.build(end))
    return space._replace(draw=draw), info.acceptance - _HAMILTONIAN_RATE
