"""A draw as unconstrained coordinates with a simple prior, for methods that follow gradients.

Most unknowns are a standard normal block ``z`` times a positive spread ``s``: the weights of the
warp and the envelope, and each field once whitened. Where the data say little about an entry, ``z``
is independent of ``s``; where they say much, ``s z`` is. So the coordinate is ``z (s/s₀)^w``, with
``w`` between 0 and 1 by the data's share of the entry's precision (Papaspiliopoulos, Roberts and
Sköld's partial centering). Any fixed ``w`` and ``s₀`` give the same posterior.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxdgp._model import envelope, layers, warp
from jaxdgp._model.priors import Prior
from jaxdgp._model.state import Data, Draw, Model, replace, with_field
from jaxdgp.vecchia import Neighbors


class Point(NamedTuple):
    """``blocks`` and the logarithms of their ``spreads`` by name, and those of the rest."""

    blocks: dict[str, Any]
    spreads: dict[str, Any]
    theta: Any
    nugget: Any


class Space(NamedTuple):
    """What stays fixed while a `Point` moves. ``factors`` has those of the fields on the inputs."""

    model: Model
    data: Data
    draw: Draw
    graphs: tuple[Neighbors, ...]
    factors: dict[int, Array]

    def factor(self, draw: Draw, k: int) -> Array:
        if self.model.on_inputs(k):
            return self.factors[k]
        points = draw.fields[k - 1].values
        return layers.columns(self.model, draw.fields[k].theta, points, self.graphs[k])

    def whitened(self) -> Point:
        """The draw's coordinates with ``w = 0``."""
        draw, products, spreads = self.draw, {}, {}
        if draw.warp is not None:
            products |= {"bends": draw.warp.bends, "mix": draw.warp.mix}
            spreads |= {"bends": draw.warp.roughness, "mix": draw.warp.tilt}
        if draw.envelope is not None:
            products |= {"envelope": draw.envelope.weights, "offset": draw.envelope.offset}
            spreads |= {"envelope": draw.envelope.spread, "offset": jnp.ones(())}
        for k, field in enumerate(draw.fields):
            f = layers.deviation(self.model, self.data, draw, k)
            products[field_name(k)] = layers.whiten(
                self.model, self.factor(draw, k), self.graphs[k], f
            )
            spreads[field_name(k)] = field.amplitude
        blocks = {name: block / expand(name, spreads[name]) for name, block in products.items()}
        logs = {name: jnp.log(spread) for name, spread in spreads.items()}
        return Point(blocks, logs, jnp.log(draw.theta), jnp.log(draw.nugget))

    def build(self, point: Point) -> Draw:
        """The inverse of `whitened`."""
        model = self.model
        spreads = {name: jnp.exp(log) for name, log in point.spreads.items()}
        products = {name: z * expand(name, spreads[name]) for name, z in point.blocks.items()}
        draw = replace(self.draw, theta=jnp.exp(point.theta))
        if model.noise != "fixed":
            draw = replace(draw, nugget=jnp.exp(point.nugget))
        if draw.warp is not None:
            parts = products["bends"], spreads["bends"], products["mix"], spreads["mix"]
            draw = replace(draw, warp=warp.Warp(*parts, draw.warp.sides))
        if draw.envelope is not None:
            parts = products["envelope"], spreads["envelope"], products["offset"]
            draw = replace(draw, envelope=envelope.Envelope(*parts, draw.envelope.sides))
        for k in range(model.fields):
            points = layers.source(model, k, self.data.x, layers.values(draw))
            f = layers.color(model, self.factor(draw, k), self.graphs[k], products[field_name(k)])
            values = layers.prior_mean(model, draw, k, points) + f
            draw = with_field(draw, k, values=values, amplitude=spreads[field_name(k)])
        return draw


def field_name(k: int) -> str:
    return f"field{k}"


def expand(name: str, spread: Array) -> Array:
    """A block's spreads, shaped to multiply it."""
    return spread[:, warp.LEVEL] if name == "bends" else jnp.atleast_2d(spread)


def spread_priors(model: Model) -> dict[str, Prior]:
    """The priors of the spreads that are inferred."""
    priors = {"bends": warp.ROUGHNESS, "mix": warp.TILT} if model.warped else {}
    priors |= {"envelope": envelope.SPREAD} if model.envelope else {}
    inferred = [k for k in range(model.fields) if model.infers_amplitude(k)]
    return priors | {field_name(k): model.field_priors(k)[1] for k in inferred}


def outer_log_prior(model: Model, theta: Array, nugget: Array) -> Array:
    """The log density of the logarithms of the outer layer's parameters."""
    value = model.priors.theta.of_log(theta)
    return value if model.noise == "fixed" else value + model.priors.nugget.of_log(nugget)


def log_prior(model: Model, point: Point) -> Array:
    """The prior log density of whitened coordinates."""
    value = outer_log_prior(model, jnp.exp(point.theta), jnp.exp(point.nugget))
    value -= sum(jnp.sum(z**2) for z in point.blocks.values()) / 2
    for name, prior in spread_priors(model).items():
        value += prior.of_log(jnp.exp(point.spreads[name]))
    return value


def recenter(point: Point, weights: dict, origins: dict, sign: int) -> tuple[Point, Array]:
    """Multiplies each block by ``(s/s₀)^(sign w)``. Returns also the log of the Jacobian."""
    logs = {
        name: sign * w * expand(name, point.spreads[name] - origins[name])
        for name, w in weights.items()
    }
    blocks = {name: z * jnp.exp(logs[name]) for name, z in point.blocks.items()}
    return point._replace(blocks=blocks), jnp.asarray(sum(log.sum() for log in logs.values()))
