"""The prediction as a differentiable function of the new points."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdgp._devices import Devices, stack
from jaxdgp._draws import predict, walk
from jaxdgp._draws.run import Run
from jaxdgp._draws.search import takes_all
from jaxdgp._model.state import Data, Draw, Model
from jaxdgp._process import require_working_jax
from jaxdgp.vecchia._conditional import nearest_on_device


def _gradient(
    model: Model, data: Data, draw: Draw, x: Array, sets: dict, deviates: list
) -> Float[Array, "r d q"]:
    def totals(x: Array) -> Array:  # A point's mean depends on no other point.
        reached = walk.walk(walk.traced, model, data, draw, x, lambda k, *_: sets[k], deviates)
        return walk.moments(model, data, draw, reached)[0].sum(axis=0)

    return jnp.moveaxis(jax.jacrev(totals)(x), 0, -1)


def gradient(run: Run, x: np.ndarray, m: int | None, devices: Devices) -> np.ndarray:
    """The gradient of the pooled mean, (r, d, q), with the neighbors held as they are at ``x``."""
    results = []
    for block, search in predict.blocks(run, x, m):
        total = np.zeros((*block.shape, run.data.y.shape[1]))
        for number, (draw, _) in enumerate(predict.reach(run, block, search, devices)):
            arguments = draw, block, search.found, predict.deviates(run, number)
            total += devices.call(_gradient, run.model, run.data, *arguments)
        results.append(total[: search.count] / len(run.pooled))
    return predict.checked(np.concatenate(results))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _each_draw(model: Model, m: int | None, data: Data, draws: tuple, x: Array) -> tuple:
    real = data.count > 0

    def search(k: int, points: Array, queries: Array) -> walk.Sets:
        if m is None:
            return walk.Sets(jnp.where(real, jnp.arange(len(real), dtype=jnp.int32), -1))
        return walk.Sets(nearest_on_device(points, queries, m, jnp.full(len(x), real.sum())))

    on_inputs = search(0, data.x, x)

    def cached(k: int, points: Array, queries: Array) -> walk.Sets:
        return on_inputs if k < model.fields and model.on_inputs(k) else search(k, points, queries)

    def one(arguments: tuple) -> tuple:
        draw, deviates = arguments
        reached = walk.walk(walk.traced, model, data, draw, x, cached, deviates)
        return walk.moments(model, data, draw, reached)

    return lax.map(one, draws)


def as_function(run: Run, m: int | None, noisy: bool) -> Callable[[Any], tuple[Array, Array]]:
    coding, columns = run.coding, len(run.coding.low)
    draws = stack([(draw, predict.deviates(run, k)) for k, draw in enumerate(run.pooled)])
    m = None if takes_all(run, m) else m

    def function(x: Any) -> tuple[Array, Array]:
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
        mean, var, noise = _each_draw(
            run.model, m, run.data, draws, coding.inputs(x.reshape(-1, columns))
        )
        var = (var + noisy * noise).mean(axis=0) + mean.var(axis=0)
        mean = coding.center[None] + coding.unit[None] * mean.mean(axis=0)
        var *= (run.inflation * coding.unit**2)[None]
        shape = (*(x.shape if bare else x.shape[:-1]), -1)
        return coding.shaped(mean.reshape(shape)), coding.shaped(var.reshape(shape))

    return function
