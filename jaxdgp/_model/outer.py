"""The outer GP: where it sees the training rows, and what it is seen to be there."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdgp._data.pooling import Data
from jaxdgp._model import layers
from jaxdgp._model.state import Draw, Model
from jaxdgp.kernels import Kernel


class Link(NamedTuple):
    """The response is ``offset + size × g``, where g is the outer GP."""

    offset: Float[Array, "#n #q"]
    size: Float[Array, "n 1"]


class OuterGP(NamedTuple):
    """The outer GP at scale 1, and how it is observed at each training row.

    Attributes:
        run_nuggets: That of a single run, before the link.
        log_slope: That of the parts' transform of each response.
    """

    kernel: Kernel
    points: Float[Array, "n nodes"]
    nuggets: Float[Array, " n"]
    values: Float[Array, "n q"]
    link: Link
    run_nuggets: Float[Array, " n"]
    log_slope: Float[Array, "#n #q"]


def run_nuggets(model: Model, draw: Draw, fields: Sequence[Any], rows: int, xp: Any = jnp) -> Any:
    """The nugget of a single run, at points with these field values. ``xp`` may be NumPy."""
    nugget = xp.full(rows, 0.0 if model.noise == "known" else draw.nugget)
    if model.noise == "varying":
        nugget *= xp.exp(fields[-1][:, 0])
    at_least = xp.hypot if model.soft_floor else xp.maximum
    return at_least(nugget, model.least_nugget)


def row_nuggets(model: Model, data: Data, draw: Draw) -> Array:
    """What the parts add to the nuggets of the training rows."""
    at = data.split(data.points)
    return sum((part.row_nuggets(draw.weights, at) for part in model.parts), start=jnp.zeros(1))


def points_in_lengthscales(model: Model, data: Data, draw: Draw) -> Array:
    """The training rows as the outer layer sees them."""
    points = layers.outer_inputs(model, data, draw, data.points, draw.field_values)
    return model.outer_kernel(draw).rescale(points)


def link(model: Model, data: Data, draw: Draw, x: Array) -> Link:
    """What the parts do to the response at the coded points ``x``."""
    offset = jnp.zeros((1, 1))
    log_size = jnp.zeros(len(x))
    for part in model.parts:
        offset += part.offset(draw.weights, data.split(x))
        log_size += part.log_size(draw.weights, data.split(x))
    return Link(offset=offset, size=jnp.exp(log_size)[:, None])


def outer_gp(model: Model, data: Data, draw: Draw) -> OuterGP:
    single = run_nuggets(model, draw, draw.field_values, len(data.x))
    nuggets = single / jnp.maximum(data.count, 1) + draw.nugget * data.noise
    nuggets += row_nuggets(model, data, draw)
    values, log_slope = transformed(model, data, draw, data.y)
    if data.sites is not None:
        nuggets += data.sites.nugget
        values += data.sites.shift[:, None]
    offset, size = link(model, data, draw, data.points)
    return OuterGP(
        kernel=model.outer_kernel(draw),
        points=layers.outer_inputs(model, data, draw, data.points, draw.field_values),
        nuggets=jnp.maximum(nuggets / size[:, 0] ** 2, model.least_nugget),
        values=(values - offset) / size,
        link=Link(offset, size),
        run_nuggets=single,
        log_slope=log_slope,
    )


def transformed(model: Model, data: Data, draw: Draw, y: Array) -> tuple[Array, Array]:
    """Responses through the parts' transforms, and the logarithm of the slope at each."""
    log_slope = jnp.zeros((1, 1))
    for part in model.parts:
        y, own = part.transform_response(draw.weights, y, data.limits)
        log_slope += own
    return y, log_slope
