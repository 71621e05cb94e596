"""The prediction as a differentiable function of the new points."""

import functools
from collections.abc import Callable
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

# A loop over the stacks copies their arrays at each call, and more copies of a stack compile
# slowly.
_MOST_UNROLLED = 2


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
    every_stack = _all_stacks(surrogate)
    real = np.flatnonzero(np.concatenate([stack.real for stack in every_stack]))
    rows = int(surrogate.used.sum())

    def function(coded: Array) -> tuple[Array, Array]:
        found = _each_draw(surrogate.model, surrogate.sizes, every_stack, rows, coded)[:, real]
        each = moments.calibrated(moments.Moments(*found.transpose(2, 1, 0, 3)), surrogate, coded)
        return moments.mixture(*surrogate.outputs.decode_moments(each.mean, each.total_var(noisy)))

    return function


@in_float64
def _all_stacks(surrogate: Surrogate) -> list[DrawStack]:
    """They are made at once, also when the caller is being traced."""
    with jax.ensure_compile_time_eval():
        return [ready.stack for ready in stacks(surrogate, Devices())]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _each_draw(
    model: Model, sizes: tuple[int | None, ...], every_stack: list[DrawStack], rows: Array, x: Array
) -> Float[Array, "r draws 3 q"]:
    """The moments of all the stacks' draws. Neighbors are found on the device."""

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

        return forward_pass.moments(
            model, stack, ForwardPass(model, stack, search).to_outer_layer(x)
        )

    if len(every_stack) <= _MOST_UNROLLED:
        return jnp.concatenate([one(stack) for stack in every_stack], axis=1)
    found = lax.map(one, jax.tree.map(lambda *arrays: jnp.stack(arrays), *every_stack))
    return found.swapaxes(0, 1).reshape(len(x), -1, *found.shape[3:])
