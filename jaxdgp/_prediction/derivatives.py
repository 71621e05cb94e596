"""The prediction as a differentiable function of the new points."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxdgp._data.pooling import Data, padded
from jaxdgp._devices import Devices, stack
from jaxdgp._model.state import Draw, Model
from jaxdgp._prediction import moments, walk
from jaxdgp._prediction.search import Nearest
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._prediction.walk import ConditioningSets, Walk
from jaxdgp._process import require_working_jax
from jaxdgp.vecchia._conditional import nearest_on_device


def gradient(surrogate: Surrogate, x: np.ndarray, devices: Devices) -> np.ndarray:
    """The gradient of the predicted mean at a checked matrix, (r, d, q), all in the user's units.

    The neighbors are held as they are at ``x``.
    """
    results = []
    for batch, search in moments.batches(surrogate, surrogate.encode(x)):
        in_means, in_variances = _shares(surrogate, batch, search, devices)
        total = np.zeros((*batch.shape, len(surrogate.outputs)))
        for number, (way, _) in enumerate(moments.arrivals(surrogate, batch, search, devices)):
            shares = padded(in_means[number], len(batch)), padded(in_variances[number], len(batch))
            total += way.stage(_gradient, batch, search.found, surrogate.deviates(number), shares)
        results.append(total[: search.count])
    return surrogate.pull_back(x, moments.checked(np.concatenate(results)))


def _shares(
    surrogate: Surrogate, batch: np.ndarray, search: Nearest, devices: Devices
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of the predicted mean in each draw's coded mean and variance."""
    draws, outputs, inflation = len(surrogate.draws), surrogate.outputs, surrogate.inflation
    mean = var = np.zeros((draws, search.count, len(outputs)))
    if outputs.logged.any():  # Otherwise the derivatives are the same everywhere.
        each = moments.all_components(surrogate, batch[: search.count], devices)
        mean, var = each.mean, each.total_var(noisy=True)
    in_mean, in_var = outputs.mean_slopes(mean, var)
    # Calibration moves each draw's mean with the center of them all.
    stretch = np.sqrt(inflation)
    in_mean = stretch * in_mean + (1 - stretch) * in_mean.mean(axis=0)
    return in_mean / draws, inflation * in_var / draws


def _gradient(
    model: Model,
    data: Data,
    draw: Draw,
    x: Array,
    sets: dict[int, ConditioningSets],
    deviates: list[Array],
    shares: tuple[Array, Array],
) -> Float[Array, "r d q"]:
    in_mean, in_var = shares

    def totals(x: Array) -> Array:  # A point's moments depend on no other point.
        arrival = Walk(model, data, draw).to_outer_layer(x, lambda k, *_: sets[k], deviates)
        mean, var, noise = walk.moments(model, data, draw, arrival)
        return jnp.sum(in_mean * mean + in_var * (var + noise), axis=0)

    return jnp.moveaxis(jax.jacrev(totals)(x), 0, -1)


def as_function(surrogate: Surrogate, noisy: bool) -> Callable[[ArrayLike], tuple[Array, Array]]:
    """A JAX function from inputs to the mean and the variance, all in the user's units."""
    columns, outputs = len(surrogate.inputs), surrogate.outputs
    draws = stack([(draw, surrogate.deviates(k)) for k, draw in enumerate(surrogate.draws)])
    rows = int(surrogate.used.sum())
    sizes = tuple(m if m and m < rows else None for m in (surrogate.latent_m, surrogate.m))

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
        each = moments.Moments(*_each_draw(surrogate.model, sizes, surrogate.data, draws, coded))
        each = moments.calibrated(each, surrogate)
        mean, var = moments.mixture(*outputs.decode_moments(each.mean, each.total_var(noisy)))
        shape = (*(x.shape if bare else x.shape[:-1]), -1)
        return outputs.shaped(mean.reshape(shape)), outputs.shaped(var.reshape(shape))

    return function


@functools.partial(jax.jit, static_argnums=(0, 1))
def _each_draw(
    model: Model,
    sizes: tuple[int | None, int | None],
    data: Data,
    draws: tuple[Draw, list[Array]],
    x: Array,
) -> tuple[Array, Array, Array]:
    """The moments of stacked draws, with their deviates. Neighbors are found on the device."""

    def nearest(points: Array, queries: Array, m: int | None) -> ConditioningSets:
        if m is None:
            rows = jnp.arange(len(data.x), dtype=jnp.int32)
            return ConditioningSets(jnp.where(data.real, rows, -1))
        limit = jnp.full(len(x), data.real.sum())
        return ConditioningSets(nearest_on_device(points, queries, m, limit))

    latent_m, outer_m = sizes
    on_inputs = nearest(data.x, x, latent_m) if model.fields else None

    def search(k: int, points: Array, queries: Array) -> ConditioningSets:
        if k == model.fields:
            return nearest(points, queries, outer_m)
        return on_inputs if on_inputs and model.on_inputs(k) else nearest(points, queries, latent_m)

    def one(arguments: tuple[Draw, list[Array]]) -> tuple[Array, Array, Array]:
        draw, deviates = arguments
        arrival = Walk(model, data, draw).to_outer_layer(x, search, deviates)
        return walk.moments(model, data, draw, arrival)

    return lax.map(one, draws)
