"""Hamiltonian Monte Carlo, and the leapfrog integrator that every sampler here uses."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxdgp.mcmc._chain import Info, State, accept

# A trajectory whose energy has risen by this much will be rejected, so it is cut short.
_DIVERGENCE = 1000.0


class Phase(NamedTuple):
    """A point of a trajectory with unit mass, and what the log density gave there."""

    position: Array
    momentum: Array
    log_density: Array
    gradient: Array
    aux: Any = None

    @property
    def energy(self) -> Array:
        return jnp.sum(self.momentum**2) / 2 - self.log_density


def leapfrogs(
    log_density: Callable[[Array], tuple[Array, Any]],
    start: Phase,
    step_size: ArrayLike,
    steps: ArrayLike,
    is_stale: ArrayLike,
) -> tuple[Phase, Array, Array]:
    """The end of a trajectory, the energy at its start, and the number of evaluations.

    If the start's density ``is_stale``, a first step of length zero finds it. So a program needs
    only one copy of the gradient, which is most of what it takes to compile.
    """

    def advance(carry: tuple[Phase, Array, Array]) -> tuple[Phase, Array, Array]:
        point, first, taken = carry
        size = jnp.where(taken < 0, 0, step_size)
        momentum = point.momentum + size / 2 * point.gradient
        position = point.position + size * momentum
        (value, aux), gradient = jax.value_and_grad(log_density, has_aux=True)(position)
        point = Phase(position, momentum + size / 2 * gradient, value, gradient, aux)
        return point, jnp.where(taken < 0, point.energy, first), taken + 1

    def going(carry: tuple[Phase, Array, Array]) -> Array:
        point, first, taken = carry
        return (taken < steps) & ((taken <= 0) | (point.energy - first < _DIVERGENCE))

    extra = jnp.asarray(is_stale, int)
    end, first, taken = lax.while_loop(going, advance, (start, start.energy, -extra))
    return end, first, taken + extra


def hamiltonian(
    key: PRNGKeyArray,
    state: State,
    log_density: Callable[[Any], Array],
    step_size: ArrayLike,
    steps: ArrayLike,
    scales: Any = None,
) -> tuple[State, Info]:
    """One trajectory of ``steps`` leapfrog steps. The log density returns a number alone.

    The gradient at the start is computed afresh, and the log density with it, so the target may
    have changed since ``state`` was made, as it does in a Gibbs scheme.

    Args:
        scales: Like the position: each coordinate's typical spread, one over the root of its
            mass. Zero holds a coordinate still. One by default.
    """
    origin, unravel = ravel_pytree(state.position)
    scale = jnp.ones_like(origin) if scales is None else ravel_pytree(scales)[0]
    momentum_key, accept_key = jax.random.split(key)
    momentum = jax.random.normal(momentum_key, origin.shape, origin.dtype)
    zeros = jnp.zeros_like(origin)
    start = Phase(zeros, momentum, jnp.zeros((), origin.dtype), zeros)

    def of_shift(shift: Array) -> tuple[Array, None]:
        return log_density(unravel(origin + scale * shift)), None

    end, first, count = leapfrogs(of_shift, start, step_size, steps, is_stale=True)
    old = State(state.position, start.energy - first)
    new = State(unravel(origin + scale * end.position), end.log_density)
    uniform = jax.random.uniform(accept_key, dtype=origin.dtype)
    log_ratio = jnp.where(jnp.isfinite(new.log_density), first - end.energy, -jnp.inf)
    state, probability = accept(uniform, log_ratio, new, old)
    return state, Info(probability, count)
