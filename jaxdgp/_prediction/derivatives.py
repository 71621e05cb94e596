"""The prediction as a differentiable function of the new points."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdgp._model.state import Model
from jaxdgp._prediction import batches, forward_pass, moments
from jaxdgp._prediction.draw_stack import DrawStack, searched, stacks
from jaxdgp._prediction.forward_pass import ForwardPass
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._runtime.devices import Devices, in_float64
from jaxdgp.vecchia._conditional import nearest_on_device
from jaxdgp.vecchia._engine import Engine

# A loop over the stacks copies their arrays at each call, and more copies of a stack compile
# slowly.
_MOST_UNROLLED = 2
_LANES = 4  # Compilers make vector code more readily of a loop with a multiple of this many turns.


def gradient(
    surrogate: Surrogate, x: np.ndarray, lower: Any = None, slopes: Any = None
) -> np.ndarray:
    """The gradient of the predicted mean at a checked matrix, (r, d, q), all in the user's units.

    The neighbors are held as they are at ``x``. A model with a cheaper fit needs that fit's means
    and variances, ``lower``, and their derivatives in the inputs, ``slopes``.
    """
    portions = moments.portions(surrogate, surrogate.encode(x, lower))
    coded = np.concatenate([_coded_gradient(surrogate, rows, Devices()) for rows in portions])
    found = surrogate.pull_back(x, moments.checked(coded))
    if surrogate.low_fidelity is None:
        return found
    return (
        found
        + surrogate.low_fidelity.feature_slopes(lower, slopes)
        @ coded[:, len(surrogate.data.sides) :]
    )


def _coded_gradient(surrogate: Surrogate, x: np.ndarray, devices: Devices) -> np.ndarray:
    shares = _shares(surrogate, x, devices)

    def work(forward: ForwardPass, batch: np.ndarray, take: Callable) -> np.ndarray:
        return forward.stage(_gradient, batch, forward.to_outer_layer(batch).sets, take(shares))

    return sum(own[:, 0] for _, own in batches.each_stack(surrogate, x, devices, work))  # pyright: ignore


def _shares(surrogate: Surrogate, x: np.ndarray, devices: Devices) -> np.ndarray:
    """The derivatives of the predicted mean in each draw's coded moments, (r, draws, 3, q)."""
    draws, outputs, inflation = len(surrogate.draws), surrogate.outputs, surrogate.inflation
    mean = var = np.zeros((draws, len(x), len(outputs)))
    if outputs.logged.any():  # Otherwise the derivatives are the same everywhere.
        each = moments.all_components(surrogate, x, devices)
        mean, var = each.mean, each.total_var(noisy=True)
    in_mean, in_var = outputs.mean_slopes(mean, var)
    # Calibration moves each draw's mean with the center of them all.
    stretch = np.sqrt(inflation)
    in_mean = stretch * in_mean + (1 - stretch) * in_mean.mean(axis=0)
    return (
        np.stack(
            [in_mean, inflation * in_var, surrogate.noise_inflation * in_var], axis=2
        ).swapaxes(0, 1)
        / draws
    )


def _gradient(
    model: Model, stack: DrawStack, x: Array, sets: tuple[Array | None, ...], shares: Array
) -> Float[Array, "r 1 d q"]:
    def totals(x: Array) -> Array:  # A point's moments depend on no other point.
        latent = ForwardPass(model, stack, lambda k, _: sets[k]).to_outer_layer(x)
        return jnp.sum(shares * forward_pass.moments(model, stack, latent), axis=(0, 1, 2))

    return jnp.moveaxis(jax.jacrev(totals)(x), 0, -1)[:, None]


def as_function(surrogate: Surrogate, noisy: bool) -> Callable[[Array], tuple[Array, Array]]:
    """A JAX function from coded points to the mean and the variance, (r, q), in user units."""
    of_each_draw = each_draw(surrogate, forward_pass.moments)

    def function(coded: Array) -> tuple[Array, Array]:
        each = moments.Moments(*of_each_draw(coded).transpose(2, 1, 0, 3))
        return moments.pooled(moments.calibrated(each, surrogate, coded), surrogate, noisy)

    return function


def each_draw(
    surrogate: Surrogate, stage: Callable, portable: bool = False
) -> Callable[[Array], Array]:
    """A JAX function from coded points to what a last stage of the forward pass gives for them.

    A ``portable`` one calls no C++, and leaves out the rows that only pad its factors.
    """
    every_stack, model = _all_stacks(surrogate), surrogate.model
    if portable:
        model, count = replace(model, engine=Engine("xla")), surrogate.rows.max() + 1
        count += -count % _LANES
        every_stack = [
            replace(stack, layers=tuple(layer.first_rows(count) for layer in stack.layers))
            for stack in every_stack
        ]
    real = np.flatnonzero(np.concatenate([stack.real for stack in every_stack]))
    rows = int(surrogate.used.sum())
    return lambda x: _each_draw(model, surrogate.sizes, stage, every_stack, rows, x)[:, real]


@in_float64
def _all_stacks(surrogate: Surrogate) -> list[DrawStack]:
    """They are made at once, also when the caller is being traced."""
    with jax.ensure_compile_time_eval():
        ready = list(stacks(surrogate, Devices()))
        return [each.stack.first(max(len(own.numbers) for own in ready)) for each in ready]


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _each_draw(
    model: Model,
    sizes: tuple[int | None, ...],
    stage: Callable,
    every_stack: list[DrawStack],
    rows: Array,
    x: Array,
) -> Float[Array, "r draws ..."]:
    """The stage's results for all the stacks' draws. Neighbors are found on the device."""

    def nearest(k: int, points: Array, queries: Array) -> Array | None:
        m, limit = sizes[k], jnp.full(len(x), rows)
        if m is None:
            return None
        each_search = jax.vmap(lambda old, new: nearest_on_device(old, new, m, limit), 1, 1)
        return each_search(points, queries)

    on_inputs = None
    if model.fields:
        on_inputs = nearest(0, every_stack[0].layers[0].points.swapaxes(0, 1), x[:, None])

    @jax.jit  # It is traced once for all the stacks.
    def one(stack: DrawStack) -> Array:
        def search(k: int, queries: Array) -> Array | None:
            if k < model.fields and model.on_inputs(k):
                return on_inputs
            layer = stack.layers[k]
            space = layer.theta[:, 0], stack.real, stack.shares
            return nearest(
                k, searched(layer.points.swapaxes(0, 1), *space), searched(queries, *space)
            )

        return stage(model, stack, ForwardPass(model, stack, search).to_outer_layer(x))

    if len(every_stack) <= _MOST_UNROLLED:
        return jnp.concatenate([one(stack) for stack in every_stack], axis=1)
    found = lax.map(one, jax.tree.map(lambda *arrays: jnp.stack(arrays), *every_stack))
    return found.swapaxes(0, 1).reshape(len(x), -1, *found.shape[3:])
