"""The outer layer: the density of the responses, given the latent positions.

The c runs at one input, each with noise variance ``scale × g``, enter exactly: their mean has
the nugget ``g/c``, and their sum of squares is an independent χ² with c − 1 degrees of freedom.
Known noise fixes the variance and not its ratio to the scale, so there ``scale = 1/nugget``.

If the runs have derivatives, their density given the responses is a further factor.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxdgp._data.pooling import Data
from jaxdgp._model import gradient_observations
from jaxdgp._model.outer import OuterGP, outer_gp
from jaxdgp._model.state import Draw, Model
from jaxdgp.vecchia._blocks import Graph, used_rows
from jaxdgp.vecchia._gradient_sets import GradientGraph

# Rounding errs by about 1e-14 in the pivots of a Cholesky factor of some dozens of rows.
LEAST_NUGGET = 1e-11


class _Remainder(NamedTuple):
    """What replicates, derivatives and the link add to ``Σ log U_ii`` and to ``‖Uᵀy‖²``.

    Attributes:
        runs: The number of all the observations.
    """

    runs: Array
    log_diagonal: Array
    squares: Array

    def log_density(self, scale: Array) -> Array:
        return jnp.sum(self.log_diagonal - (self.runs * jnp.log(scale) + self.squares / scale) / 2)


def of_values(graph: Graph | GradientGraph) -> Graph:
    return graph.of_values if isinstance(graph, GradientGraph) else graph


def evaluate(model: Model, data: Data, draw: Draw, graph: Graph | GradientGraph) -> Draw:
    """The draw with its log likelihood, the scale integrated out, and the scale's estimate."""
    gp, rest = _terms(model, data, draw, graph)
    sums = model.engine.sums(gp.kernel, gp.points, gp.nuggets, gp.values, of_values(graph))
    return _evaluated(model, draw, rest, *sums)


def at_scale(
    model: Model, data: Data, draw: Draw, graph: Graph | GradientGraph
) -> Float[Array, ""]:
    """The log likelihood at ``draw.scale``, less its constant. This one has a derivative."""
    gp, rest = _terms(model, data, draw, graph)
    scale = jnp.full_like(draw.scale, 1 / draw.nugget) if model.noise == "known" else draw.scale
    unit_values = gp.values / jnp.sqrt(scale)[None]
    density = model.engine.log_density(
        gp.kernel, gp.points, gp.nuggets, unit_values, of_values(graph)
    )
    return density + rest.log_density(scale)


def marginal(
    model: Model, data: Data, draw: Draw, graph: Graph | GradientGraph
) -> tuple[Array, Draw]:
    """The log likelihood of `evaluate`, with a derivative, and the evaluated draw.

    The scale's estimate is its conditional mode, so the derivative is that of `at_scale` there.
    """
    gp, rest = _terms(model, data, draw, graph)
    if model.noise == "known":  # The scale is no estimate, and moves with the nugget.
        scale, rules = jnp.full_like(draw.scale, 1 / draw.nugget), jnp.array([[1.0, 0.0]])
    else:
        shape, rates = _scale_posterior(model, rest.runs, rest.squares)
        scale, rules = jnp.ones_like(rates), jnp.stack([rates, 0 * rates + 0.5], axis=1) / shape
    problem = gp.kernel, gp.points, gp.nuggets, gp.values / jnp.sqrt(scale)[None], of_values(graph)
    (log_diagonal, squares), density = model.engine.profiled(
        *problem, jnp.broadcast_to(rules, (len(scale), 2))
    )
    evaluated = lax.stop_gradient(_evaluated(model, draw, rest, log_diagonal, squares * scale))
    density += rest.log_density(scale if model.noise == "known" else evaluated.scale)
    return _with_the_slope_of(evaluated.log_likelihood, density), evaluated


@jax.custom_jvp
def _with_the_slope_of(value: Array, other: Array) -> Array:
    return value


_with_the_slope_of.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


def sample_scale(key: PRNGKeyArray, model: Model, data: Data, draw: Draw, graph: Graph) -> Draw:
    """An evaluated draw, with a scale from its conditional in place of the estimate."""
    runs = _terms(model, data, draw, graph)[1].runs
    shape, _ = _scale_posterior(model, runs, draw.scale)
    return replace(draw, scale=draw.scale * shape / jax.random.gamma(key, shape, draw.scale.shape))


def simulated(
    model: Model, data: Data, draw: Draw, graph: Graph, z: Float[Array, "n k q"]
) -> Float[Array, "n k q"]:
    """So many sets of mean responses that follow the model, from standard normal deviates."""
    gp = outer_gp(model, data, draw)
    values = model.engine.color(gp.kernel, gp.points, gp.nuggets, graph, z.reshape(len(z), -1))
    offset, size = (each[:, None] for each in gp.link)
    return offset + size * jnp.sqrt(draw.scale)[None, None] * values.reshape(z.shape)


def _evaluated(
    model: Model, draw: Draw, rest: _Remainder, log_diagonal: Array, squares: Array
) -> Draw:
    log_diagonal = log_diagonal + rest.log_diagonal
    squares += rest.squares
    if model.noise == "known":
        scale = jnp.full_like(squares, 1 / draw.nugget)
        value = jnp.sum(log_diagonal - (rest.runs * jnp.log(scale) + squares / scale) / 2)
    else:
        shape, rate = _scale_posterior(model, rest.runs, squares)
        scale = rate / shape
        value = jnp.sum(log_diagonal - shape * jnp.log(scale))
    value = jnp.where(jnp.isfinite(value), value, -jnp.inf)
    return replace(draw, scale=scale, log_likelihood=value)


def _terms(
    model: Model, data: Data, draw: Draw, graph: Graph | GradientGraph
) -> tuple[OuterGP, _Remainder]:
    gp, used = outer_gp(model, data, draw), used_rows(of_values(graph), len(data.x))
    count = jnp.where(used, data.count, 1)
    of_rows = -((count - 1) * jnp.log(gp.run_nuggets) + jnp.log(count)) / 2
    of_rows = (of_rows - jnp.log(gp.link.size[:, 0]))[:, None] + count[:, None] * gp.log_slope
    squares = data.scatter * jnp.exp(2 * gp.log_slope) / gp.run_nuggets[:, None]  # to first order
    runs = count if data.sites is None else count - data.sites.unseen
    each = runs * used, *(jnp.where(used[:, None], own, 0) for own in (of_rows, squares))
    rest = [own.sum(axis=0) for own in each]
    if isinstance(graph, GradientGraph):
        more = gradient_observations.sums(model, data, draw, graph)
        rest = [one + other for one, other in zip(rest, more, strict=True)]
    return gp, _Remainder(*rest)


def _scale_posterior(model: Model, runs: Array, squares: Array) -> tuple[Array, Array]:
    """The shape and the rates of the inverse gamma that is each scale's conditional."""
    shape, rate = model.priors.scale.parameters
    return shape + runs / 2, rate + squares / 2
