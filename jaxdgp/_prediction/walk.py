"""Carries new points through the layers of one draw.

A *search* gives the conditioning sets: ``search(k, points, queries)`` for field ``k``, or for the
outer layer at ``k = model.fields``. A *call* runs one compiled stage. On the host the search is a
k-d tree between the stages; inside a JAX program it is one more traced function.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdgp._data.pooling import RESOLUTION, Data
from jaxdgp._model import layers, likelihood
from jaxdgp._model.state import Draw, Model
from jaxdgp.kernels import distance
from jaxdgp.vecchia import Neighbors, _conditional

# The standard deviation triples a tenth of the range outside the runs, and grows up to this far.
_DOUBT = 20.0
_FAR = 0.3


class ConditioningSets(NamedTuple):
    """The rows on which new points condition.

    Attributes:
        index: A row of training rows for each point, or one vector that all points share.
        among: If the points are taken jointly, the earlier points on which each conditions.
        alone: With ``among``, the ``index`` that the points would have by themselves.
    """

    index: Any
    among: Neighbors | None = None
    alone: Any = None


class Arrival(NamedTuple):
    """New points that have come to the outer layer: their inputs, field values and sets there."""

    x: Any
    fields: tuple[Array, ...]
    sets: ConditioningSets


Search = Callable[[int, Any, Any], ConditioningSets]


def traced(function: Callable, model: Model, *arguments: Any, static: tuple = ()) -> Any:
    """The call for use inside a JAX program."""
    return function(model, *static, *arguments)


@dataclasses.dataclass(frozen=True)
class Walk:
    """The way of new points through one draw."""

    model: Model
    data: Data
    draw: Draw
    call: Callable[..., Any] = traced

    def stage(self, function: Callable, *arguments: Any, static: tuple = ()) -> Any:
        """``function(model, *static, data, draw, *arguments)``, as one compiled program."""
        return self.call(function, self.model, self.data, self.draw, *arguments, static=static)

    def through_fields(self, x: Any, search: Search, deviates: Sequence[Any]) -> tuple[Array, ...]:
        """The fields at ``x``. Each field's ``deviates`` are (1, nodes), or a row a point."""
        fields = ()
        for k in range(self.model.fields):
            points = layers.field_inputs(self.model, k, self.data.x, self.draw.field_values)
            queries = layers.field_inputs(self.model, k, x, fields)
            sets = search(k, points, queries)
            fields += (self.stage(_field, queries, sets, deviates[k], static=(k,)),)
        return fields

    def to_outer_layer(self, x: Any, search: Search, deviates: Sequence[Any]) -> Arrival:
        fields = self.through_fields(x, search, deviates)
        points, queries = self.stage(outer_points, x, fields)
        return Arrival(x=x, fields=fields, sets=search(self.model.fields, points, queries))


def outer_points(
    model: Model, data: Data, draw: Draw, x: Array, fields: tuple[Array, ...]
) -> tuple[Array, Array]:
    """The training rows and the new points as the outer layer sees them, in lengthscales."""
    kernel = draw.outer_kernel()
    old = layers.outer_inputs(model, data, draw, data.x, draw.field_values)
    new = layers.outer_inputs(model, data, draw, x, fields)
    return kernel.rescale(old), kernel.rescale(new)


def _field(
    model: Model,
    k: int,
    data: Data,
    draw: Draw,
    queries: Array,
    sets: ConditioningSets,
    deviates: Array,
) -> Float[Array, "r nodes"]:
    """Field ``k`` at the queries: its kriging mean, plus its standard deviation times a deviate."""
    field = draw.fields[k]
    points = layers.field_inputs(model, k, data.x, draw.field_values)
    nuggets = jnp.full(len(points) + len(queries), layers.JITTER)

    def group(theta: Array, f: Array, z: Array) -> Array:
        problem = model.engine, model.covariance(theta), points, f, queries, nuggets, sets.index
        if sets.among is None:
            mean, var = _conditional.independent(*problem)
            return mean + jnp.sqrt(var)[:, None] * z
        mean, factor = _conditional.joint(*problem, among=sets.among)
        return mean + factor.solve(z)

    groups = model.theta_groups(k)
    f = layers.grouped(layers.deviation(model, data, draw, k), groups)
    z = layers.grouped(deviates * field.amplitude[None], groups)
    values = layers.ungrouped(layers.each_group(group, field.theta, f, z))
    values += layers.prior_mean(model, data, draw, k, queries)

    # At a training row the value is known, jitter and all. The gradient stays the smooth one.
    row = _nearest(points, queries, sets.index)
    known = (row >= 0) & (row < len(points))
    known &= jnp.all(jnp.abs(points[row] - queries) <= RESOLUTION, axis=1)
    return values + lax.stop_gradient(jnp.where(known[:, None], field.values[row] - values, 0))


def _nearest(points: Array, queries: Array, index: Array) -> Array:
    if index.ndim == 2:
        return index[:, 0]
    gaps = jnp.sum((queries[:, None] - points[index][None]) ** 2, axis=-1)
    return index[jnp.where(index[None] >= 0, gaps, jnp.inf).argmin(axis=1)]


def outer_problem(
    model: Model, data: Data, draw: Draw, arrival: Arrival, new_nuggets: Array
) -> dict[str, Any]:
    """The arguments of `_conditional`'s functions, for the outer GP."""
    old, new = outer_points(model, data, draw, arrival.x, arrival.fields)
    gp = likelihood.outer_gp(model, data, draw)
    return {
        "engine": model.engine,
        "kernel": draw.outer_kernel(1.0),
        "x": old,
        "y": gp.values,
        "x_new": new,
        "nuggets": jnp.append(gp.nuggets, jnp.maximum(new_nuggets, model.least_nugget)),
        "index": arrival.sets.index,
    }


def _outside(model: Model, data: Data, x: Array) -> Float[Array, "r 1"]:
    """How far each point lies from the box of the runs, in ranges."""
    runs, x = data.x[:, : model.sizes.inputs], x[:, : model.sizes.inputs]
    low = jnp.min(runs, axis=0, where=data.real[:, None], initial=jnp.inf, keepdims=True)
    high = jnp.max(runs, axis=0, where=data.real[:, None], initial=-jnp.inf, keepdims=True)
    outside = jnp.maximum(jnp.maximum(low - x, x - high), 0) / (high - low)
    return distance(jnp.sum(outside**2, axis=1, keepdims=True))


def _with_doubt(model: Model, data: Data, x: Array, var: Array) -> Array:
    """Widens the variance outside the box of the runs.

    Warps and envelopes are learned inside it, and no held-out run can say how they go on. Parts may
    add doubts of their own.
    """
    if model.method != "auto":
        return var
    outside = _outside(model, data, x)
    var *= (1 + _DOUBT * jnp.minimum(outside, _FAR)) ** 2
    return sum((part.doubt(x, outside) for part in model.parts), start=var)


def moments(model: Model, data: Data, draw: Draw, arrival: Arrival) -> tuple[Array, Array, Array]:
    """The mean, the variance without noise, and one run's noise variance. Each is (r, q)."""
    rows = len(arrival.x)
    offset, size = likelihood.link(model, data, draw, arrival.x)
    problem = outer_problem(model, data, draw, arrival, jnp.zeros(rows))
    mean, var = _conditional.independent(**problem)
    var = jnp.maximum(var - model.least_nugget, 0) * size[:, 0] ** 2
    var = _with_doubt(model, data, arrival.x, jnp.outer(var, draw.scale))
    noise = likelihood.run_nuggets(model, draw, arrival.fields, rows)
    return offset + size * mean, var, jnp.outer(noise, draw.scale)
