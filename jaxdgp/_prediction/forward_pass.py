"""Carries new points through the layers of a stack of draws.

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
from jaxdgp._prediction import gradient_enhanced, kriging
from jaxdgp._prediction.draw_stack import DrawStack
from jaxdgp.kernels import _Selected, distance

# The standard deviation triples a tenth of the range outside the runs, and grows up to this far.
_WIDENING = 20.0
_FAR = 0.3

Search = Callable[[int, Any], Any]


class LatentPoints(NamedTuple):
    """New points that have come to the outer layer.

    Attributes:
        fields: Each field's values at them.
        sets: Their neighbors in each layer, (r, draws or 1, m), or None for all the rows.
    """

    x: Any
    fields: tuple[Any, ...]
    sets: tuple[Any, ...]


def traced(
    function: Callable, model: Model, stack: DrawStack, *points: Any, static: tuple = ()
) -> Any:
    """The call for use inside a JAX program."""
    return function(model, *static, stack, *points)


@dataclasses.dataclass(frozen=True)
class ForwardPass:
    """The way of new points through one stack."""

    model: Model
    stack: DrawStack
    search: Search
    call: Callable[..., Any] = traced

    def stage(self, function: Callable, *points: Any, static: tuple = ()) -> Any:
        """``function(model, *static, stack, *points)``."""
        return self.call(function, self.model, self.stack, *points, static=static)

    def through_fields(self, x: Any) -> LatentPoints:
        """The arrival, less its sets in the outer layer."""
        fields = sets = ()
        for k in range(self.model.fields):
            queries = layers.field_inputs(self.model, k, x[:, None], fields)
            sets += (self.search(k, queries),)
            fields += (self.stage(_field, queries, sets[k], static=(k,)),)
        return LatentPoints(x=x, fields=fields, sets=sets)

    def to_outer_layer(self, x: Any) -> LatentPoints:
        model, latent = self.model, self.through_fields(x)
        index = None
        if self.stack.layers[-1].lower is None:
            fields = latent.fields
            queries = fields[model.depth - 1] if model.depth else self.stage(outer_inputs, latent)
            index = self.search(model.fields, queries)
        return latent._replace(sets=(*latent.sets, index))


def outer_inputs(model: Model, stack: DrawStack, latent: LatentPoints) -> Float[Array, "r draws d"]:
    """What the outer layer is a function of, at the new points."""

    def one(draw: Draw, fields: tuple[Array, ...]) -> Array:
        return layers.outer_inputs(model, stack.corners, draw, latent.x, fields)

    return _each_draw(one, stack, latent.fields)


def moments(model: Model, stack: DrawStack, latent: LatentPoints) -> Float[Array, "r draws 3 q"]:
    """The mean, the variance without noise, and the noise variance of one run."""
    if not model.sizes.low_fidelity:
        return _moments(model, stack, latent)

    # The cheaper fit's uncertainty goes through the link by a Gauss–Hermite rule of three points.
    x, _, mean, var = stack.corners.split(latent.x)
    shifted = [jnp.hstack([x, mean + z * distance(var), var]) for z in (0, -(3**0.5), 3**0.5)]
    thrice = jax.tree.map(lambda array: jnp.concatenate([array] * 3), latent)
    found = _moments(model, stack, thrice._replace(x=jnp.concatenate(shifted)))
    center, below, above = jnp.split(found, 3)
    squares = ((below - center) ** 2 + (above - center) ** 2)[:, :, 0]
    return center.at[:, :, 1].add(squares / 6)


def means(model: Model, stack: DrawStack, latent: LatentPoints) -> Float[Array, "r draws q"]:
    """The first of the `moments`, for outputs that are not logarithms."""
    is_exact = latent.sets[-1] is None
    if not is_exact or model.sizes.low_fidelity or stack.with_gradients is not None:
        return moments(model, stack, latent)[:, :, 0]
    queries = outer_inputs(model, stack, latent)
    mean = kriging.means_from_all_rows(
        model.engine, _kernel(model, stack), stack.layers[-1], queries
    )
    offset, size = _each_draw(
        lambda draw, _: outer.link(model, stack.corners, draw, latent.x), stack, ()
    )
    return offset + size * mean


def _kernel(model: Model, stack: DrawStack) -> Any:
    """The outer one, with a ``theta`` of 1. All the draws have the same."""
    return model.outer_kernel(jax.tree.map(lambda each: each[0], stack.draws), 1.0)


def _moments(model: Model, stack: DrawStack, latent: LatentPoints) -> Float[Array, "r draws 3 q"]:
    x, least, kernel = latent.x, model.least_nugget, _kernel(model, stack)
    queries = outer_inputs(model, stack, latent)
    index = _for_real_draws(stack, latent.sets[-1])
    mean, var = kriging.krige(model.engine, kernel, stack.layers[-1], queries, index, least)
    var -= least
    if stack.with_gradients is not None:
        mean, var = _given_gradients(kernel, stack, queries, index, var)

    def around_the_gp(draw: Draw, fields: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        offset, size = outer.link(model, stack.corners, draw, x)
        noise = outer.run_nuggets(model, draw, fields, len(x))
        return offset, size, jnp.outer(noise, draw.scale)

    offset, size, noise = _each_draw(around_the_gp, stack, latent.fields)
    # A shared variance is the first draw's, with its own scale: that and the lengthscales trade.
    scale = (size**2 * stack.draws.scale[None])[:, : var.shape[1]]
    mean, var = _widened(model, stack, x, offset + size * mean, jnp.maximum(var, 0) * scale)
    return jnp.stack(jnp.broadcast_arrays(mean, var, noise), axis=2)


def _given_gradients(
    kernel: _Selected, stack: DrawStack, queries: Array, index: Array | None, var: Array
) -> tuple[Array, Array]:
    """The outer GP's mean and variance, given derivatives too. ``var`` is that without them."""
    layer, lengthscales = stack.layers[-1], jnp.sqrt(stack.draws.theta)
    points = queries[:, 0] / lengthscales
    if isinstance(stack.with_gradients, gradient_enhanced.Cells):
        if index is None:
            index = _nearest(layer.points / lengthscales[None], points[:, None])
        mean = gradient_enhanced.from_cells(kernel, stack.with_gradients, points, index[:, 0, 0])
        return mean[:, None, None], stack.with_gradients.share * var
    assert stack.with_gradients is not None
    mean, var = gradient_enhanced.from_all_rows(kernel, stack.with_gradients, points)
    return mean[:, None, None], var[:, None, None]


def _field(
    model: Model, k: int, stack: DrawStack, queries: Array, index: Array | None
) -> Float[Array, "r draws nodes"]:
    """Field ``k`` at the queries: its kriging mean, plus its standard deviation times a deviate."""
    field, layer = stack.draws.fields[k], stack.layers[k]
    queries = jnp.broadcast_to(queries, (len(queries), len(stack.real), queries.shape[2]))
    index = _for_real_draws(stack, index)
    kernel = model.covariance(1.0)
    mean, var = kriging.krige(model.engine, kernel, layer, queries, index, layers.JITTER)

    def prior_mean(draw: Draw, points: Array) -> Array:
        return layers.prior_mean(model, stack.corners, draw, k, points)

    values = mean + jnp.sqrt(var) * (stack.deviates[k] * field.amplitude)[None]
    values += _each_draw(prior_mean, stack, queries)

    # At a training row the value is known, jitter and all. The gradient stays the smooth one.
    row = _nearest(layer.points, queries) if index is None else index[:, :, :1]
    gaps = kriging.at_rows(layer.points, row)[:, :, 0] - queries
    known = (row >= 0) & jnp.all(jnp.abs(gaps) <= RESOLUTION, axis=2, keepdims=True)
    exact = kriging.at_rows(field.values, row)[:, :, 0]
    return values + lax.stop_gradient(jnp.where(known, exact - values, 0))


def _nearest(points: Float[Array, "#draws n d"], queries: Float[Array, "r draws d"]) -> Array:
    gaps = jnp.sum((queries[:, :, None] - points[None]) ** 2, axis=3)
    return gaps.argmin(axis=2, keepdims=True).astype(jnp.int32)


def _for_real_draws(stack: DrawStack, index: Array | None) -> Array | None:
    """Sets for every draw. The copies that fill a stack get empty ones."""
    return None if index is None else jnp.where(stack.real[None, :, None], index, -1)


def _each_draw(function: Callable, stack: DrawStack, points: Any) -> Any:
    """``function(draw, its points)``."""
    return jax.vmap(function, in_axes=(0, 1), out_axes=1)(stack.draws, points)


def _widened(
    model: Model, stack: DrawStack, x: Array, mean: Array, var: Array
) -> tuple[Array, Array]:
    """Widens the variance outside the box of the runs.

    Warps and envelopes are learned inside it, and no held-out run can say how they go on. Parts may
    add variances of their own.
    """
    if not model.widens_outside:
        return mean, var
    at = stack.corners.split(x)
    low, high = stack.corners.x[:, None]
    along_each = jnp.maximum(jnp.maximum(low - at.x, at.x - high), 0) / (high - low)
    outside = distance(jnp.sum(along_each**2, axis=1, keepdims=True))
    added = var * ((1 + _WIDENING * jnp.minimum(outside[:, None], _FAR)) ** 2 - 1)

    # It is the response that widens, about its mean. Its logarithm widens less, and falls.
    log_units = stack.log_units[None, None]
    squares = jnp.where(log_units == 0, 1, log_units**2)
    added = jnp.where(log_units == 0, added, jnp.log1p(squares * added) / squares)
    of_parts = sum(part.extra_variance(at, outside)[:, None] for part in model.parts)
    return mean - log_units * added / 2, var + added + of_parts
