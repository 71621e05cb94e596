"""The latent fields: what each takes in, its prior mean, and its factors."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdgp._model.state import Data, Draw, Model
from jaxdgp._model.warp import pairing
from jaxdgp.vecchia import Factor, Neighbors

JITTER = 1.5e-8  # the nugget of a latent GP, as in deepgp


def values(draw: Draw) -> list[Array]:
    return [field.values for field in draw.fields]


def source(model: Model, k: int, x: Array, fields: Sequence[Array]) -> Array:
    """What field ``k`` is a function of, at points with inputs ``x`` and these field values."""
    return x if model.on_inputs(k) else fields[k - 1]


def positions(model: Model, draw: Draw, x: Array, fields: Sequence[Array]) -> Array:
    """What the outer layer is a function of."""
    if model.depth:
        return fields[model.depth - 1]
    return x if draw.warp is None else draw.warp(x)


def prior_mean(model: Model, draw: Draw, k: int, points: Array) -> Float[Array, "n nodes"]:
    if k == model.depth or model.mean == "zero":
        return jnp.zeros((len(points), draw.fields[k].values.shape[1]))
    if k == 0 and draw.warp is not None:
        return draw.warp(points)
    return points @ pairing(points.shape[1], model.nodes)


def deviation(model: Model, data: Data, draw: Draw, k: int) -> Float[Array, "n nodes"]:
    """Field ``k`` less its prior mean, and zero on the padding."""
    mean = prior_mean(model, draw, k, source(model, k, data.x, values(draw)))
    return jnp.where(data.count[:, None] > 0, draw.fields[k].values - mean, 0)


def columns(model: Model, theta: Array, points: Array, graph: Neighbors) -> Float[Array, "g n w"]:
    """The factor for each ``theta``."""
    return each_group(
        lambda one: model.engine.factor(model.covariance(one), points, JITTER, graph), theta
    )


def whiten(model: Model, u: Array, graph: Neighbors, f: Array) -> Float[Array, "n nodes"]:
    return _by_group(lambda u, f: Factor(u, graph, model.engine).whiten(f), u, f)


def color(model: Model, u: Array, graph: Neighbors, z: Array) -> Float[Array, "n nodes"]:
    """The inverse of `whiten`."""
    return _by_group(lambda u, z: Factor(u, graph, model.engine).solve(z), u, z)


def log_density(model: Model, data: Data, draw: Draw, k: int, graph: Neighbors) -> Array:
    """Field ``k``'s log density as a function of the layer before it."""
    field, points = draw.fields[k], source(model, k, data.x, values(draw))
    f = deviation(model, data, draw, k) / field.amplitude[None]

    def group(theta: Array, f: Array) -> Array:
        return model.engine.log_density(model.covariance(theta), points, JITTER, f, graph)

    return each_group(group, field.theta, grouped(f, len(field.theta))).sum()


def grouped(nodes: Float[Array, "n nodes"], groups: int) -> Float[Array, "groups n each"]:
    return nodes.reshape(len(nodes), groups, -1).swapaxes(0, 1)


def ungrouped(groups: Float[Array, "groups n each"]) -> Float[Array, "n nodes"]:
    return groups.swapaxes(0, 1).reshape(groups.shape[1], -1)


def each_group(function: Callable[..., Array], *arrays: Array) -> Array:
    """``lax.map``, but for one group with no loop, which would copy its arguments."""
    if len(arrays[0]) == 1:
        return function(*(array[0] for array in arrays))[None]
    return lax.map(lambda each: function(*each), arrays)


def _by_group(function: Callable[[Array, Array], Array], u: Array, nodes: Array) -> Array:
    return ungrouped(each_group(function, u, grouped(nodes, len(u))))
