"""The outer layer: the density of the responses, given the latent positions.

The c runs at one input, each with noise variance ``scale × g``, enter exactly: their mean has
the nugget ``g/c``, and their sum of squares is an independent χ² with c − 1 degrees of freedom.
Known noise fixes the variance and not its ratio to the scale, so there ``scale = 1/nugget``.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxdgp._model import layers
from jaxdgp._model.state import Data, Draw, Model, replace
from jaxdgp.vecchia import Factor, Neighbors

# Rounding errs by about 1e-14 in the pivots of a Cholesky factor of some dozens of rows.
LEAST_NUGGET = 1e-11


def run_nuggets(model: Model, draw: Draw, fields: Sequence[Array], rows: int) -> Array:
    """The nugget of a single run, at points with these field values."""
    nugget = jnp.full(rows, 0.0 if model.noise == "known" else draw.nugget)
    if model.noise == "varying":
        nugget *= jnp.exp(fields[-1][:, 0])
    return jnp.maximum(nugget, LEAST_NUGGET)


def sizes(draw: Draw, x: Array) -> tuple[Float[Array, "1 q"], Float[Array, "n 1"]]:
    """The offset and the factor that turn the outer GP into the response."""
    if draw.envelope is None:
        return jnp.zeros((1, len(draw.scale))), jnp.ones((len(x), 1))
    return draw.envelope.offset, jnp.exp(draw.envelope(x))[:, None]


def observed(model: Model, data: Data, draw: Draw) -> tuple[Float[Array, " n"], Array]:
    """The nugget and the value with which the outer GP is seen at each row."""
    single = run_nuggets(model, draw, layers.values(draw), len(data.x))
    nuggets = single / jnp.maximum(data.count, 1) + draw.nugget * data.noise
    offset, size = sizes(draw, data.x)
    return jnp.maximum(nuggets / size[:, 0] ** 2, LEAST_NUGGET), (data.y - offset) / size


def _outer(model: Model, data: Data, draw: Draw) -> tuple:
    points = layers.positions(model, draw, data.x, layers.values(draw))
    return model.covariance(draw.theta), points, *observed(model, data, draw)


def _remainder(model: Model, data: Data, draw: Draw, graph: Neighbors) -> tuple[Array, ...]:
    """The number of runs, and the replicates' and envelope's part in ``Σ log U_ii``, ``‖Uᵀy‖²``."""
    used = graph.index[:, -1] >= 0
    count = jnp.where(used, data.count, 1)
    single = run_nuggets(model, draw, layers.values(draw), len(data.x))
    log_diagonal = -jnp.sum((count - 1) * jnp.log(single) + jnp.log(count)) / 2
    log_diagonal -= jnp.sum(jnp.where(used, jnp.log(sizes(draw, data.x)[1][:, 0]), 0))
    squares = jnp.sum(jnp.where(used[:, None], data.spread / single[:, None], 0), axis=0)
    return jnp.sum(count * used), log_diagonal, squares


def _scale_posterior(model: Model, runs: Array, squares: Array) -> tuple[Array, Array]:
    """The shape and the rates of the inverse gamma that is each scale's conditional."""
    shape, rate = model.priors.scale.parameters
    return shape + runs / 2, rate + squares / 2


def evaluate(model: Model, data: Data, draw: Draw, graph: Neighbors) -> Draw:
    """The draw with its log likelihood, the scale integrated out, and the scale's estimate."""
    log_diagonal, squares = model.engine.sums(*_outer(model, data, draw), neighbors=graph)
    runs, more_diagonal, more_squares = _remainder(model, data, draw, graph)
    log_diagonal, squares = log_diagonal + more_diagonal, squares + more_squares
    if model.noise == "known":
        scale = jnp.full_like(squares, 1 / draw.nugget)
        value = log_diagonal - jnp.sum(runs * jnp.log(scale) + squares / scale) / 2
    else:
        shape, rate = _scale_posterior(model, runs, squares)
        scale, value = rate / shape, jnp.sum(log_diagonal - shape * jnp.log(rate / shape))
    return replace(
        draw, scale=scale, log_likelihood=jnp.where(jnp.isfinite(value), value, -jnp.inf)
    )


def at_scale(model: Model, data: Data, draw: Draw, graph: Neighbors) -> Float[Array, ""]:
    """The log likelihood at ``draw.scale``, less its constant. This one has a derivative."""
    scale = jnp.full_like(draw.scale, 1 / draw.nugget) if model.noise == "known" else draw.scale
    kernel, points, nuggets, y = _outer(model, data, draw)
    value = model.engine.log_density(kernel, points, nuggets, y / jnp.sqrt(scale)[None], graph)
    runs, log_diagonal, squares = _remainder(model, data, draw, graph)
    return value + jnp.sum(log_diagonal - (runs * jnp.log(scale) + squares / scale) / 2)


def sample_scale(key: PRNGKeyArray, model: Model, data: Data, draw: Draw, graph: Neighbors) -> Draw:
    """An evaluated draw, with a scale from its conditional in place of the estimate."""
    shape, _ = _scale_posterior(model, _remainder(model, data, draw, graph)[0], draw.scale)
    return replace(draw, scale=draw.scale * shape / jax.random.gamma(key, shape, draw.scale.shape))


def simulator(model: Model, data: Data, draw: Draw, graph: Neighbors) -> Callable[[Array], Array]:
    """Turns standard normal deviates into mean responses that follow the model."""
    kernel, points, nuggets, _ = _outer(model, data, draw)
    factor = Factor(model.engine.factor(kernel, points, nuggets, graph), graph, model.engine)
    offset, size = sizes(draw, data.x)
    return lambda z: offset + size * jnp.sqrt(draw.scale)[None] * factor.solve(z)
