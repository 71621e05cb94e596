"""Carries new points through the layers of a team of draws.

A *search* gives the conditioning sets: ``search(k, queries)`` for field ``k``, or for the outer
layer at ``k = model.fields``. A *call* runs one stage. On the host the stages are compiled
programs, with a k-d tree between them. Inside a JAX program both are traced.

Every array of the new points has them on its first axis, and the draws on its second.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdgp._data.pooling import RESOLUTION
from jaxdgp._model import layers, outer
from jaxdgp._model.state import Draw, Model
from jaxdgp._prediction import kriging, sloped
from jaxdgp._prediction.team import Team
from jaxdgp.kernels import _Selected, distance

# The standard deviation triples a tenth of the range outside the runs, and grows up to this far.
_DOUBT = 20.0
_FAR = 0.3

Search = Callable[[int, Any], Any]


class Arrival(NamedTuple):
    """New points that have come to the outer layer.

    Attributes:
        fields: Each field's values at them.
        sets: Their neighbors in each layer, (r, draws or 1, m), or None for all the rows.
    """

    x: Any
    fields: tuple[Any, ...]
    sets: tuple[Any, ...]


def traced(function: Callable, model: Model, team: Team, *points: Any, static: tuple = ()) -> Any:
    """The call for use inside a JAX program."""
    return function(model, *static, team, *points)


@dataclasses.dataclass(frozen=True)
class Walk:
    """The way of new points through one team."""

    model: Model
    team: Team
    search: Search
    call: Callable[..., Any] = traced

    def stage(self, function: Callable, *points: Any, static: tuple = ()) -> Any:
        """``function(model, *static, team, *points)``."""
        return self.call(function, self.model, self.team, *points, static=static)

    def through_fields(self, x: Any) -> Arrival:
        """The arrival, less its sets in the outer layer."""
        fields = sets = ()
        for k in range(self.model.fields):
            queries = layers.field_inputs(self.model, k, x[:, None], fields)
            sets += (self.search(k, queries),)
            fields += (self.stage(_field, queries, sets[k], static=(k,)),)
        return Arrival(x=x, fields=fields, sets=sets)

    def to_outer_layer(self, x: Any) -> Arrival:
        model, arrival = self.model, self.through_fields(x)
        index = None
        if self.team.layers[-1].lower is None:
            fields = arrival.fields
            queries = fields[model.depth - 1] if model.depth else self.stage(outer_inputs, arrival)
            index = self.search(model.fields, queries)
        return arrival._replace(sets=(*arrival.sets, index))


def outer_inputs(model: Model, team: Team, arrival: Arrival) -> Float[Array, "r draws d"]:
    """What the outer layer is a function of, at the new points."""

    def one(draw: Draw, fields: tuple[Array, ...]) -> Array:
        return layers.outer_inputs(model, team.corners, draw, arrival.x, fields)

    return _each_draw(one, team, arrival.fields)


def moments(model: Model, team: Team, arrival: Arrival) -> Float[Array, "r draws 3 q"]:
    """The mean, the variance without noise, and the noise variance of one run."""
    cheap = model.sizes.cheap
    if not cheap:
        return _moments(model, team, arrival)

    # The cheaper fit's uncertainty goes through the link by a Gauss–Hermite rule of three points.
    std = distance(arrival.x[:, -cheap:])
    shifted = [arrival.x.at[:, -2 * cheap : -cheap].add(z * std) for z in (0, -(3**0.5), 3**0.5)]
    thrice = jax.tree.map(lambda array: jnp.concatenate([array] * 3), arrival)
    found = _moments(model, team, thrice._replace(x=jnp.concatenate(shifted)))
    center, below, above = jnp.split(found, 3)
    squares = ((below - center) ** 2 + (above - center) ** 2)[:, :, 0]
    return center.at[:, :, 1].add(squares / 6)


def _moments(model: Model, team: Team, arrival: Arrival) -> Float[Array, "r draws 3 q"]:
    x, least = arrival.x, model.least_nugget
    kernel = _Selected(1.0, team.draws.kernel[0])  # No move changes it.
    queries = outer_inputs(model, team, arrival)
    index = _for_real_draws(team, arrival.sets[-1])
    mean, var = kriging.krige(model.engine, kernel, team.layers[-1], queries, index, least)
    var -= least
    if team.sloped is not None:
        mean, var = _given_slopes(kernel, team, queries, index, var)

    def around_the_gp(draw: Draw, fields: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        offset, size = outer.link(model, team.corners, draw, x)
        noise = outer.run_nuggets(model, draw, fields, len(x))
        return offset, size, jnp.outer(noise, draw.scale)

    offset, size, noise = _each_draw(around_the_gp, team, arrival.fields)
    # A shared variance is the first draw's, with its own scale: that and the lengthscales trade.
    scale = (size**2 * team.draws.scale[None])[:, : var.shape[1]]
    var = _with_doubt(model, team, x, jnp.maximum(var, 0) * scale)
    return jnp.stack(jnp.broadcast_arrays(offset + size * mean, var, noise), axis=2)


def _given_slopes(
    kernel: _Selected, team: Team, queries: Array, index: Array | None, var: Array
) -> tuple[Array, Array]:
    """The outer GP's mean and variance, given derivatives too. ``var`` is that without them."""
    layer, lengthscales = team.layers[-1], jnp.sqrt(team.draws.theta)
    points = queries[:, 0] / lengthscales
    if isinstance(team.sloped, sloped.Cells):
        if index is None:
            index = _nearest(layer.points / lengthscales[None], points[:, None])
        mean = sloped.from_cells(kernel, team.sloped, points, index[:, 0, 0])
        return mean[:, None, None], team.sloped.share * var
    assert team.sloped is not None
    mean, var = sloped.from_all_rows(kernel, team.sloped, points)
    return mean[:, None, None], var[:, None, None]


def _field(
    model: Model, k: int, team: Team, queries: Array, index: Array | None
) -> Float[Array, "r draws nodes"]:
    """Field ``k`` at the queries: its kriging mean, plus its standard deviation times a deviate."""
    field, layer = team.draws.fields[k], team.layers[k]
    queries = jnp.broadcast_to(queries, (len(queries), len(team.real), queries.shape[2]))
    index = _for_real_draws(team, index)
    kernel = model.covariance(1.0)
    mean, var = kriging.krige(model.engine, kernel, layer, queries, index, layers.JITTER)

    def prior_mean(draw: Draw, points: Array) -> Array:
        return layers.prior_mean(model, team.corners, draw, k, points)

    values = mean + jnp.sqrt(var) * (team.deviates[k] * field.amplitude)[None]
    values += _each_draw(prior_mean, team, queries)

    # At a training row the value is known, jitter and all. The gradient stays the smooth one.
    row = _nearest(layer.points, queries) if index is None else index[:, :, :1]
    gaps = kriging.at_rows(layer.points, row)[:, :, 0] - queries
    known = (row >= 0) & jnp.all(jnp.abs(gaps) <= RESOLUTION, axis=2, keepdims=True)
    exact = kriging.at_rows(field.values, row)[:, :, 0]
    return values + lax.stop_gradient(jnp.where(known, exact - values, 0))


def _nearest(points: Float[Array, "#draws n d"], queries: Float[Array, "r draws d"]) -> Array:
    gaps = jnp.sum((queries[:, :, None] - points[None]) ** 2, axis=3)
    return gaps.argmin(axis=2, keepdims=True).astype(jnp.int32)


def _for_real_draws(team: Team, index: Array | None) -> Array | None:
    """Sets for every draw. The copies that fill a team get empty ones."""
    return None if index is None else jnp.where(team.real[None, :, None], index, -1)


def _each_draw(function: Callable, team: Team, points: Any) -> Any:
    """``function(draw, its points)``."""
    return jax.vmap(function, in_axes=(0, 1), out_axes=1)(team.draws, points)


def _with_doubt(model: Model, team: Team, x: Array, var: Array) -> Array:
    """Widens the variance outside the box of the runs.

    Warps and envelopes are learned inside it, and no held-out run can say how they go on. Parts may
    add doubts of their own.
    """
    if model.method != "auto":
        return var
    inputs = x[:, : model.sizes.inputs]
    low, high = team.corners.x[:, None, : model.sizes.inputs]
    along_each = jnp.maximum(jnp.maximum(low - inputs, inputs - high), 0) / (high - low)
    outside = distance(jnp.sum(along_each**2, axis=1, keepdims=True))
    var *= (1 + _DOUBT * jnp.minimum(outside[:, None], _FAR)) ** 2
    return sum((part.doubt(x, outside)[:, None] for part in model.parts), start=var)
