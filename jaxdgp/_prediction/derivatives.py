"""The prediction as a differentiable function of the new points."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxdgp._data.pooling import Data
from jaxdgp._devices import Devices, stack
from jaxdgp._model.state import Draw, Model
from jaxdgp._prediction import moments, walk
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._prediction.walk import ConditioningSets, Walk
from jaxdgp._process import require_working_jax
from jaxdgp.vecchia._conditional import nearest_on_device


def gradient(surrogate: Surrogate, x: np.ndarray, devices: Devices) -> np.ndarray:
    """The gradient of the pooled mean, (r, d, q), with the neighbors held as they are at ``x``."""
    results = []
    for batch, search in moments.batches(surrogate, x):
        total = np.zeros((*batch.shape, len(surrogate.inflation)))
        for number, (way, _) in enumerate(moments.arrivals(surrogate, batch, search, devices)):
            total += way.stage(_gradient, batch, search.found, surrogate.deviates(number))
        results.append(total[: search.count] / len(surrogate.draws))
    return moments.checked(np.concatenate(results))


def _gradient(
    model: Model,
    data: Data,
    draw: Draw,
    x: Array,
    sets: dict[int, ConditioningSets],
    deviates: list[Array],
) -> Float[Array, "r d q"]:
    def totals(x: Array) -> Array:  # A point's mean depends on no other point.
        arrival = Walk(model, data, draw).to_outer_layer(x, lambda k, *_: sets[k], deviates)
        mean, _, _ = walk.moments(model, data, draw, arrival)
        return mean.sum(axis=0)

    return jnp.moveaxis(jax.jacrev(totals)(x), 0, -1)


def as_function(surrogate: Surrogate, noisy: bool) -> Callable[[ArrayLike], tuple[Array, Array]]:
    """A JAX function from inputs to the mean and the variance, all in the user's units."""
    columns, outputs = len(surrogate.inputs), surrogate.outputs
    draws = stack([(draw, surrogate.deviates(k)) for k, draw in enumerate(surrogate.draws)])
    m = None if surrogate.takes_all_rows else surrogate.m

    def function(x: ArrayLike) -> tuple[Array, Array]:
        require_working_jax()
        if not jax.config.read("jax_enable_x64"):
            raise ValueError(
                "float32 cannot carry this model's nugget. Call "
                "jax.config.update('jax_enable_x64', True) before you use the function."
            )
        x = jnp.asarray(x, float)
        bare = columns == 1 and x.ndim <= 1
        if not bare and x.shape[-1:] != (columns,):
            raise ValueError(f"x has shape {x.shape}, and its last axis must be {columns} long.")
        coded = surrogate.encode(x.reshape(-1, columns))
        means, variances, noises = _each_draw(surrogate.model, m, surrogate.data, draws, coded)
        mean = means.mean(axis=0)
        var = (variances + noisy * noises).mean(axis=0) + means.var(axis=0)
        var *= surrogate.inflation[None]
        shape = (*(x.shape if bare else x.shape[:-1]), -1)
        return outputs.decode(mean.reshape(shape)), outputs.decode_variance(var.reshape(shape))

    return function


@functools.partial(jax.jit, static_argnums=(0, 1))
def _each_draw(
    model: Model, m: int | None, data: Data, draws: tuple[Draw, list[Array]], x: Array
) -> tuple[Array, Array, Array]:
    """The moments of stacked draws, with their deviates. Neighbors are found on the device."""

    def nearest(points: Array, queries: Array) -> ConditioningSets:
        if m is None:
            rows = jnp.arange(len(data.x), dtype=jnp.int32)
            return ConditioningSets(jnp.where(data.real, rows, -1))
        limit = jnp.full(len(x), data.real.sum())
        return ConditioningSets(nearest_on_device(points, queries, m, limit))

    on_inputs = nearest(data.x, x)

    def search(k: int, points: Array, queries: Array) -> ConditioningSets:
        return on_inputs if k < model.fields and model.on_inputs(k) else nearest(points, queries)

    def one(arguments: tuple[Draw, list[Array]]) -> tuple[Array, Array, Array]:
        draw, deviates = arguments
        arrival = Walk(model, data, draw).to_outer_layer(x, search, deviates)
        return walk.moments(model, data, draw, arrival)

    return lax.map(one, draws)
