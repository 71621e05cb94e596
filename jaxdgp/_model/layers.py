"""The way from the inputs to the outer layer: the parts, and the latent fields."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdgp._data.pooling import Data
from jaxdgp._model.parts.mix import pairing
from jaxdgp._model.state import Draw, Model
from jaxdgp.vecchia import Factor, Neighbors

JITTER = 1.5e-8  # the nugget of a latent GP, as in deepgp


def through_parts(model: Model, data: Data, draw: Draw, x: Array) -> Array:
    """The coded points ``x``, moved by each part in turn."""
    at = data.split(x)
    points = at.x
    for part in model.parts:
        points = part.move_points(draw.weights, points, data.sides)
    more = [part.more_coordinates(draw.weights, at) for part in model.parts]
    more = [each for each in more if each.size]
    return jnp.concatenate([points, *more], axis=1) if more else points


def field_inputs(model: Model, k: int, x: Array, fields: Sequence[Array]) -> Array:
    """What field ``k`` is a function of, at points with inputs ``x`` and these field values."""
    return x if model.on_inputs(k) else fields[k - 1]


def outer_inputs(model: Model, data: Data, draw: Draw, x: Array, fields: Sequence[Array]) -> Array:
    """What the outer layer is a function of, at points with inputs ``x`` and these field values."""
    if model.depth:
        return fields[model.depth - 1]
    return through_parts(model, data, draw, x)


def prior_mean(
    model: Model, data: Data, draw: Draw, k: int, points: Array
) -> Float[Array, "n nodes"]:
    """The prior mean of field ``k`` at these values of its `field_inputs`."""
    if k == model.depth or model.mean == "zero":
        return jnp.zeros((len(points), model.nodes(k)))
    if k == 0 and model.mean == "warp":
        return through_parts(model, data, draw, points)
    return points @ pairing(points.shape[1], model.nodes(k))


def deviation(model: Model, data: Data, draw: Draw, k: int) -> Float[Array, "n nodes"]:
    """Field ``k`` less its prior mean, and zero on the padding."""
    points = field_inputs(model, k, data.x, draw.field_values)
    mean = prior_mean(model, data, draw, k, points)
    return jnp.where(data.real[:, None], draw.fields[k].values - mean, 0)


def field_factors(
    model: Model, data: Data, draw: Draw, k: int, graph: Neighbors
) -> Float[Array, "groups n width"]:
    """The columns of field ``k``'s Vecchia factor, for each of its ``theta``."""
    points = field_inputs(model, k, data.x, draw.field_values)

    def factor(theta: Array) -> Array:
        return model.engine.factor(model.covariance(theta), points, JITTER, graph)

    return each_group(factor, draw.fields[k].theta)


def whiten(model: Model, factors: Array, graph: Neighbors, f: Array) -> Float[Array, "n nodes"]:
    """The standard normal deviates that give the GP values ``f``."""
    return _by_group(lambda u, f: Factor(u, graph, model.engine).whiten(f), factors, f)


def color(model: Model, factors: Array, graph: Neighbors, z: Array) -> Float[Array, "n nodes"]:
    """The inverse of `whiten`."""
    return _by_group(lambda u, z: Factor(u, graph, model.engine).solve(z), factors, z)


def log_density(model: Model, data: Data, draw: Draw, k: int, graph: Neighbors) -> Array:
    """Field ``k``'s log density as a function of the layer before it."""
    field = draw.fields[k]
    points = field_inputs(model, k, data.x, draw.field_values)
    f = deviation(model, data, draw, k) / field.amplitude[None]

    def group(theta: Array, f: Array) -> Array:
        return model.engine.log_density(model.covariance(theta), points, JITTER, f, graph)

    return each_group(group, field.theta, grouped(f, len(field.theta))).sum()


def grouped(nodes: Float[Array, "n nodes"], groups: int) -> Float[Array, "groups n each"]:
    """Gathers the nodes that share a ``theta``."""
    return nodes.reshape(len(nodes), groups, -1).swapaxes(0, 1)


def ungrouped(groups: Float[Array, "groups n each"]) -> Float[Array, "n nodes"]:
    return groups.swapaxes(0, 1).reshape(groups.shape[1], -1)


def each_group(function: Callable, *arrays: Any) -> Any:
    """``lax.map``, but for one group with no loop, which would copy its arguments."""
    if len(arrays[0]) > 1:
        return lax.map(lambda own: function(*own), arrays)
    found = function(*jax.tree.map(lambda array: array[0], arrays))
    return jax.tree.map(lambda array: array[None], found)


def _by_group(function: Callable[[Array, Array], Array], factors: Array, nodes: Array) -> Array:
    return ungrouped(each_group(function, factors, grouped(nodes, len(factors))))
