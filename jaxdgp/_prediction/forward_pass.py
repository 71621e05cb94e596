"""Carries cube points through the layers of solved draws. All predictions come this way.

The search for neighbors is an argument. ``sets`` has an entry for each layer: the rows on which
each point conditions, (r, teams, m), or None if it is exact. Without ``sets`` a scan finds them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdgp._data.pooling import RESOLUTION
from jaxdgp._model import layers, outer
from jaxdgp._prediction.gradient_enhanced import Cells, Exact
from jaxdgp._prediction.kriging import at_rows, nearest
from jaxdgp._prediction.stack import Stack
from jaxdgp.kernels import distance

# The standard deviation triples at 0.1 of the range outside the runs, and stops growing at 0.3.
_WIDENING = 20.0
_FAR = 0.3

Sets = tuple[Any, ...] | None


class DrawMoments(NamedTuple):
    """What draws say of new points before calibration, in coded units.

    Attributes:
        var: The outer GP's, without noise. One draw may lend it to others.
        noise: The variance of one run's noise.
        widening: The share by which ``var`` is to grow, outside the box of the runs. Warps and
            envelopes are learned inside it, and no held-out run can say how they go on.
        extra: The variance that the parts add, and that a cheaper fit's uncertainty does.
        unseen: The variance of what the design cannot show.
    """

    mean: Any
    var: Any
    noise: Any
    widening: Any
    extra: Any
    unseen: Any


def moments(stack: Stack, cube: Array, sets: Sets) -> Float[Array, "r draws 6 q"]:
    """Each draw's `DrawMoments`."""

    def one(own: Stack, sets: tuple) -> Array:
        model, x = own.model, _in_the_box(own, cube)
        fields, at = _fields(own, x, sets[:-1]), own.corners.split(x)
        (mean, var), extra = _outer(own, x, fields, sets[-1]), 0
        if model.sizes.low_fidelity:  # By a Gauss–Hermite rule of three points.
            for z in (-(3**0.5), 3**0.5):
                moved = at.feature_mean + z * distance(at.feature_var)
                there = jnp.hstack([at.x, moved, at.feature_var])
                extra += (
                    _outer(own.without_variance(), there, fields, sets[-1])[0] - mean
                ) ** 2 / 6

        low, high = own.corners.x[:, None]
        along_each = jnp.maximum(jnp.maximum(low - at.x, at.x - high), 0)
        along_each /= jnp.where(high > low, high - low, jnp.inf)  # `Gaps` has the others.
        outside, widening = distance(jnp.sum(along_each**2, axis=1, keepdims=True)), 0
        if model.widens_outside:
            widening = (1 + _WIDENING * jnp.minimum(outside, _FAR)) ** 2 - 1
            extra += sum(part.extra_variance(at, outside) for part in model.parts)
        noise = jnp.outer(outer.run_nuggets(model, own.draw, fields, len(x)), own.draw.scale)
        unseen = own.gaps.variance(cube)
        found = DrawMoments(mean, var, noise, widening, extra, unseen)
        return jnp.stack([jnp.broadcast_to(each, mean.shape) for each in found], axis=1)

    return _each_draw(one, stack, cube, sets)


def queries(k: int, stack: Stack, cube: Array, sets: Sets) -> Float[Array, "r draws d"]:
    """Where layer ``k`` sees the points. It needs only the sets of the layers before that one."""

    def one(own: Stack, sets: tuple) -> Array:
        x = _in_the_box(own, cube)
        if k < own.model.fields:
            return layers.field_inputs(own.model, k, x, _fields(own, x, sets[:k]))
        return _positions(own, x, _fields(own, x, sets[:k]))

    return _each_draw(one, stack, cube, sets)


def searched(k: int, stack: Stack, cube: Array, sets: Sets) -> Float[Array, "r teams d"]:
    """The `queries`, in the spaces of layer ``k``'s teams."""
    shares = stack.teams[k].shares[None, :, :, None]
    return jnp.sum(shares * queries(k, stack, cube, sets)[:, None], axis=2)


def found_by(search: Callable[[int, Sets], Any], stack: Stack) -> Sets:
    """All the sets. ``search(k, sets)`` gives layer ``k``'s, from those of the layers before it."""
    sets = [None] * len(stack.sizes)
    for k in (k for k, m in enumerate(stack.sizes) if m):
        sets[k] = search(k, tuple(sets))
    return tuple(sets)


def at_outer_layer(stack: Stack, cube: Array, sets: Sets) -> Float[Array, "r draws d+1"]:
    """The outer layer's `queries`, and last the nugget that a run would have there."""

    def one(own: Stack, sets: tuple) -> Array:
        x = _in_the_box(own, cube)
        fields = _fields(own, x, sets[:-1])
        size = outer.link(own.model, own.corners, own.draw, x).size
        nuggets = outer.run_nuggets(own.model, own.draw, fields, len(x))[:, None] / size**2
        return jnp.hstack([_positions(own, x, fields), nuggets])

    return _each_draw(one, stack, cube, sets)


def _each_draw(function: Callable, stack: Stack, cube: Array, sets: Sets) -> Array:
    """``function(draw, its sets)``."""

    def scan(k: int, earlier: Sets) -> Array:
        new = searched(k, stack, cube, earlier).swapaxes(0, 1)
        search = functools.partial(nearest, m=stack.sizes[k] or 0)
        return layers.each_group(search, stack.teams[k].spaces, new).swapaxes(0, 1)

    pairs = zip(sets or found_by(scan, stack) or (), stack.teams, strict=True)
    own = tuple(None if index is None else index[:, teams.of_draws] for index, teams in pairs)
    return stack.each_draw(function, own)


def _in_the_box(own: Stack, cube: Array) -> Array:
    """In the coordinates of ``data.points``."""
    sides = own.corners.sides
    return cube * jnp.append(sides, jnp.ones(cube.shape[1] - len(sides)))[None]


def _fields(own: Stack, x: Array, sets: tuple) -> tuple[Array, ...]:
    """Each is its kriging mean, plus its standard deviation times a deviate."""
    model, fields = own.model, ()
    for k, (layer, index) in enumerate(zip(own.layers, sets, strict=False)):
        new = layers.field_inputs(model, k, x, fields)
        mean, var = layer.krige(model.engine, model.covariance(1.0), new, index, layers.JITTER)
        values = mean + jnp.sqrt(var) * own.deviates[k][None]

        # At a training row the value is known, jitter and all. The gradient stays the smooth one.
        row = (nearest(layer.points, new, 1) if index is None else index)[:, 0]
        is_row = jnp.all(jnp.abs(at_rows(layer.points, row) - new) <= RESOLUTION, axis=1)
        known = at_rows(layers.ungrouped(layer.values), row)
        known = mean + layers.JITTER * known if index is None else known
        values += lax.stop_gradient(jnp.where(is_row[:, None], known - values, 0))
        fields += (values + layers.prior_mean(model, own.corners, own.draw, k, new),)
    return fields


def _positions(own: Stack, x: Array, fields: tuple[Array, ...]) -> Array:
    """In the outer layer's lengthscales."""
    points = layers.outer_inputs(own.model, own.corners, own.draw, x, fields)
    return points / jnp.sqrt(own.draw.theta)[None]


def _outer(own: Stack, x: Array, fields: tuple, index: Array | None) -> tuple[Array, Array]:
    """The mean and the variance of the response, (r, q)."""
    model, layer, slopes = own.model, own.layers[-1], own.with_gradients
    new, least = _positions(own, x, fields), model.least_nugget
    if isinstance(slopes, Exact):
        mean, var = slopes.krige(own.kernel, new, own.lends)
    else:
        mean, var = layer.krige(model.engine, own.kernel, new, index, least, own.lends)
        var -= least
    if isinstance(slopes, Cells):
        row = (nearest(layer.points, new, 1) if index is None else index)[:, 0]
        mean, var = slopes.mean(own.kernel, new, row), slopes.share * var
    offset, size = outer.link(model, own.corners, own.draw, x)
    return offset + size * mean, jnp.maximum(var, 0) * size**2 * own.draw.scale[None]
