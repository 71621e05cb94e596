"""Latent values for the rows that an update adds, given those of the old rows."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdgp._data.pooling import Data
from jaxdgp._fitting.state import FitState
from jaxdgp._model import layers
from jaxdgp._model.state import Draw, Model
from jaxdgp._prediction.joint import joint_sets
from jaxdgp._runtime.devices import Devices
from jaxdgp.vecchia import Neighbors, _conditional


def drawn(
    old: FitState,
    draw: Draw,
    x: np.ndarray,
    count: int,
    m: int | None,
    rng: np.random.Generator,
    devices: Devices,
) -> list[np.ndarray]:
    """A joint draw of the fields at ordered points. Those past the first ``count`` only pad."""
    model, fields = old.model, []
    for k in range(model.fields):
        points = np.asarray(layers.field_inputs(model, k, old.data.x, draw.field_values))
        queries = np.asarray(layers.field_inputs(model, k, x, fields))  # pyright: ignore
        sets = joint_sets(points, old.used, queries, count, m)
        z = rng.normal(size=(len(x), model.nodes(k)))
        fields.append(devices.call(_field, model, old.data, draw, queries, *sets, z, static=(k,)))
    return fields


def _field(
    model: Model,
    k: int,
    data: Data,
    draw: Draw,
    queries: Array,
    index: Array,
    among: Neighbors,
    deviates: Array,
) -> Float[Array, "r nodes"]:
    field = draw.fields[k]
    points = layers.field_inputs(model, k, data.x, draw.field_values)
    nuggets = jnp.full(len(points) + len(queries), layers.JITTER)

    def group(theta: Array, f: Array, z: Array) -> Array:
        problem = model.engine, model.covariance(theta), points, f, queries, nuggets, index
        mean, factor = _conditional.joint(*problem, among=among)
        return mean + factor.solve(z)

    groups = model.theta_groups(k)
    f = layers.grouped(layers.deviation(model, data, draw, k), groups)
    z = layers.grouped(deviates * field.amplitude[None], groups)
    values = layers.ungrouped(layers.each_group(group, field.theta, f, z))
    return values + layers.prior_mean(model, data, draw, k, queries)
