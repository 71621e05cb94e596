"""The outer layer: the density of the responses, given the latent positions.

The c runs at one input, each with noise variance ``scale × g``, enter exactly: their mean has
the nugget ``g/c``, and their sum of squares is an independent χ² with c − 1 degrees of freedom.
Known noise fixes the variance and not its ratio to the scale, so there ``scale = 1/nugget``.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxdgp._data.pooling import Data
from jaxdgp._model import layers
from jaxdgp._model.state import Draw, Model
from jaxdgp.kernels import Kernel
from jaxdgp.vecchia import Factor, Neighbors

# Rounding errs by about 1e-14 in the pivots of a Cholesky factor of some dozens of rows.
LEAST_NUGGET = 1e-11


class Link(NamedTuple):
    """The response is ``offset + size × g``, where g is the outer GP."""

    offset: Float[Array, "#n #q"]
    size: Float[Array, "n 1"]


class OuterGP(NamedTuple):
    """The outer GP at scale 1, and how it is observed at each training row."""

    kernel: Kernel
    points: Float[Array, "n nodes"]
    nuggets: Float[Array, " n"]
    values: Float[Array, "n q"]


class _Remainder(NamedTuple):
    """What the replicates and the link add to ``Σ log U_ii`` and ``‖Uᵀy‖²``, for so many runs."""

    runs: Array
    log_diagonal: Array
    squares: Array


def run_nuggets(model: Model, draw: Draw, fields: Sequence[Array], rows: int) -> Array:
    """The nugget of a single run, at points with these field values."""
    nugget = jnp.full(rows, 0.0 if model.noise == "known" else draw.nugget)
    if model.noise == "varying":
        nugget *= jnp.exp(fields[-1][:, 0])
    return jnp.maximum(nugget, LEAST_NUGGET)


def link(model: Model, data: Data, draw: Draw, x: Array) -> Link:
    """What the parts do to the response at the coded inputs ``x``."""
    offset = jnp.zeros((1, 1))
    log_size = jnp.zeros(len(x))
    for part in model.parts:
        offset += part.offset(draw.weights, x, data.sides)
        log_size += part.log_size(draw.weights, x, data.sides)
    return Link(offset=offset, size=jnp.exp(log_size)[:, None])


def outer_gp(model: Model, data: Data, draw: Draw) -> OuterGP:
    single = run_nuggets(model, draw, draw.field_values, len(data.x))
    nuggets = single / jnp.maximum(data.count, 1) + draw.nugget * data.noise
    offset, size = link(model, data, draw, data.x)
    return OuterGP(
        kernel=model.covariance(draw.theta),
        points=layers.outer_inputs(model, data, draw, data.x, draw.field_values),
        nuggets=jnp.maximum(nuggets / size[:, 0] ** 2, LEAST_NUGGET),
        values=(data.y - offset) / size,
    )


def evaluate(model: Model, data: Data, draw: Draw, graph: Neighbors) -> Draw:
    """The draw with its log likelihood, the scale integrated out, and the scale's estimate."""
    gp = outer_gp(model, data, draw)
    log_diagonal, squares = model.engine.sums(gp.kernel, gp.points, gp.nuggets, gp.values, graph)
    rest = _remainder(model, data, draw, graph)
    log_diagonal += rest.log_diagonal
    squares += rest.squares
    if model.noise == "known":
        scale = jnp.full_like(squares, 1 / draw.nugget)
        value = log_diagonal - jnp.sum(rest.runs * jnp.log(scale) + squares / scale) / 2
    else:
        shape, rate = _scale_posterior(model, rest.runs, squares)
        scale = rate / shape
        value = jnp.sum(log_diagonal - shape * jnp.log(scale))
    value = jnp.where(jnp.isfinite(value), value, -jnp.inf)
    return replace(draw, scale=scale, log_likelihood=value)


def at_scale(model: Model, data: Data, draw: Draw, graph: Neighbors) -> Float[Array, ""]:
    """The log likelihood at ``draw.scale``, less its constant. This one has a derivative."""
    scale = jnp.full_like(draw.scale, 1 / draw.nugget) if model.noise == "known" else draw.scale
    gp = outer_gp(model, data, draw)
    unit_values = gp.values / jnp.sqrt(scale)[None]
    value = model.engine.log_density(gp.kernel, gp.points, gp.nuggets, unit_values, graph)
    rest = _remainder(model, data, draw, graph)
    each_output = rest.log_diagonal - (rest.runs * jnp.log(scale) + rest.squares / scale) / 2
    return value + jnp.sum(each_output)


def sample_scale(key: PRNGKeyArray, model: Model, data: Data, draw: Draw, graph: Neighbors) -> Draw:
    """An evaluated draw, with a scale from its conditional in place of the estimate."""
    runs = _remainder(model, data, draw, graph).runs
    shape, _ = _scale_posterior(model, runs, draw.scale)
    return replace(draw, scale=draw.scale * shape / jax.random.gamma(key, shape, draw.scale.shape))


def simulator(model: Model, data: Data, draw: Draw, graph: Neighbors) -> Callable[[Array], Array]:
    """Turns standard normal deviates into mean responses that follow the model."""
    gp = outer_gp(model, data, draw)
    columns = model.engine.factor(gp.kernel, gp.points, gp.nuggets, graph)
    factor = Factor(columns, graph, model.engine)
    offset, size = link(model, data, draw, data.x)
    return lambda z: offset + size * jnp.sqrt(draw.scale)[None] * factor.solve(z)


def _remainder(model: Model, data: Data, draw: Draw, graph: Neighbors) -> _Remainder:
    used = graph.index[:, -1] >= 0
    count = jnp.where(used, data.count, 1)
    single = run_nuggets(model, draw, draw.field_values, len(data.x))
    size = link(model, data, draw, data.x).size[:, 0]
    log_diagonal = -jnp.sum((count - 1) * jnp.log(single) + jnp.log(count)) / 2
    log_diagonal -= jnp.sum(jnp.where(used, jnp.log(size), 0))
    squares = jnp.sum(jnp.where(used[:, None], data.scatter / single[:, None], 0), axis=0)
    return _Remainder(runs=jnp.sum(count * used), log_diagonal=log_diagonal, squares=squares)


def _scale_posterior(model: Model, runs: Array, squares: Array) -> tuple[Array, Array]:
    """The shape and the rates of the inverse gamma that is each scale's conditional."""
    shape, rate = model.priors.scale.parameters
    return shape + runs / 2, rate + squares / 2
