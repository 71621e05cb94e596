"""Carries new points through the layers of one draw.

A *search* gives the conditioning sets: ``search(k, points, queries) -> Sets`` for field ``k``, or
for the outer layer at ``k = model.fields``. A *call* runs one compiled stage. On the host the
search is a k-d tree between the stages; inside a JAX program it is one more traced function.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdgp._draws.coding import RESOLUTION
from jaxdgp._model import layers, likelihood
from jaxdgp._model.state import Data, Draw, Model
from jaxdgp.vecchia import Neighbors, _conditional


class Sets(NamedTuple):
    """``index`` as `_conditional` takes it. With ``among`` the new points are taken jointly."""

    index: Any
    among: Neighbors | None = None


class Reached(NamedTuple):
    """New points at the outer layer: their field values, and their conditioning sets there."""

    x: Any
    fields: tuple
    sets: Sets


Search = Callable[[int, Any, Any], Sets]


def traced(function: Callable, model: Model, *arguments: Any, static: tuple = ()) -> Any:
    """The call for use inside a JAX program."""
    return function(model, *static, *arguments)


def through_fields(
    call: Callable, model: Model, data: Data, draw: Draw, x: Any, search: Search, deviates: Any
) -> tuple:
    """The fields at ``x``. Each field's ``deviates`` are (1, nodes), or a row for each point."""
    fields = ()
    for k in range(model.fields):
        points = layers.source(model, k, data.x, layers.values(draw))
        queries = layers.source(model, k, x, fields)
        sets = search(k, points, queries)
        fields += (call(_field, model, data, draw, queries, sets, deviates[k], static=(k,)),)
    return fields


def walk(
    call: Callable, model: Model, data: Data, draw: Draw, x: Any, search: Search, deviates: Any
) -> Reached:
    fields = through_fields(call, model, data, draw, x, search, deviates)
    return Reached(x, fields, search(model.fields, *call(frame, model, data, draw, x, fields)))


def frame(model: Model, data: Data, draw: Draw, x: Array, fields: tuple) -> tuple[Array, Array]:
    """The training rows and the new points as the outer layer sees them, in lengthscales."""
    kernel = model.covariance(draw.theta)
    old = layers.positions(model, draw, data.x, layers.values(draw))
    return kernel.rescale(old), kernel.rescale(layers.positions(model, draw, x, fields))


def _field(
    model: Model, k: int, data: Data, draw: Draw, queries: Array, sets: Sets, deviates: Array
) -> Float[Array, "r nodes"]:
    field, points = draw.fields[k], layers.source(model, k, data.x, layers.values(draw))
    nuggets, groups = jnp.full(len(points) + len(queries), layers.JITTER), len(field.theta)

    def group(theta: Array, f: Array, z: Array) -> Array:
        arguments = model.engine, model.covariance(theta), points, f, queries, nuggets, sets.index
        if sets.among is None:
            mean, var = _conditional.independent(*arguments)
            return mean + jnp.sqrt(var)[:, None] * z
        mean, factor = _conditional.joint(*arguments, sets.among)
        return mean + factor.solve(z)

    f, z = layers.deviation(model, data, draw, k), deviates * field.amplitude[None]
    by_group = layers.grouped(f, groups), layers.grouped(z, groups)
    values = layers.ungrouped(layers.each_group(group, field.theta, *by_group))
    values += layers.prior_mean(model, draw, k, queries)
    # At a training row the value is known, jitter and all. The gradient stays the smooth one.
    row = _nearest(points, queries, sets.index)
    known = (row >= 0) & jnp.all(jnp.abs(points[row] - queries) <= RESOLUTION, axis=1)
    known &= row < len(points)
    return values + lax.stop_gradient(jnp.where(known[:, None], field.values[row] - values, 0))


def _nearest(points: Array, queries: Array, index: Array) -> Array:
    if index.ndim == 2:
        return index[:, 0]
    gaps = jnp.sum((queries[:, None] - points[index][None]) ** 2, axis=-1)
    return index[jnp.where(index[None] >= 0, gaps, jnp.inf).argmin(axis=1)]


def _outer(model: Model, data: Data, draw: Draw, reached: Reached, new_nuggets: Array) -> tuple:
    old, new = frame(model, data, draw, reached.x, reached.fields)
    nuggets, y = likelihood.observed(model, data, draw)
    nuggets = jnp.append(nuggets, jnp.maximum(new_nuggets, likelihood.LEAST_NUGGET))
    return model.engine, model.covariance(1.0), old, y, new, nuggets, reached.sets.index


def moments(model: Model, data: Data, draw: Draw, reached: Reached) -> tuple[Array, Array, Array]:
    """The mean, the variance without noise, and one run's noise variance. Each is (r, q)."""
    rows, (offset, size) = len(reached.x), likelihood.sizes(draw, reached.x)
    mean, var = _conditional.independent(*_outer(model, data, draw, reached, jnp.zeros(rows)))
    var = jnp.maximum(var - likelihood.LEAST_NUGGET, 0) * size[:, 0] ** 2
    noise = likelihood.run_nuggets(model, draw, reached.fields, rows)
    return offset + size * mean, jnp.outer(var, draw.scale), jnp.outer(noise, draw.scale)


def joint(model: Model, noisy: bool, data: Data, draw: Draw, reached: Reached) -> tuple:
    """The mean, the outer GP's factor, and the (r, q) multipliers from that GP to the response."""
    offset, size = likelihood.sizes(draw, reached.x)
    nuggets = noisy * likelihood.run_nuggets(model, draw, reached.fields, len(size))
    arguments = _outer(model, data, draw, reached, nuggets / size[:, 0] ** 2)
    assert reached.sets.among is not None
    mean, factor = _conditional.joint(*arguments, among=reached.sets.among)
    return offset + size * mean, factor, size * jnp.sqrt(draw.scale)[None]
