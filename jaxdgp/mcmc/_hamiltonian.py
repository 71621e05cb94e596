"""Hamiltonian Monte Carlo with a diagonal mass, on NumPyro's leapfrog integrator."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxdgp.mcmc._chain import Info, State, accept

# A trajectory whose energy has risen by this much will be rejected, so it is cut short.
_DIVERGENCE = 1000.0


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
    from numpyro.infer.hmc_util import IntegratorState, velocity_verlet  # It is slow to load.

    start, unravel = ravel_pytree(state.position)
    scale = jnp.ones_like(start) if scales is None else ravel_pytree(scales)[0]
    momentum_key, accept_key = jax.random.split(key)
    momentum = jax.random.normal(momentum_key, start.shape, start.dtype)

    def kinetic(_: Any, momentum: Array) -> Array:
        return jnp.sum(momentum**2) / 2

    leapfrog = velocity_verlet(lambda shift: -log_density(unravel(start + scale * shift)), kinetic)[
        1
    ]

    def advance(carry: tuple) -> tuple:
        # The first pass has length zero: it finds the gradient with no second copy to compile.
        count, point, first = carry
        point = leapfrog(jnp.where(count == 0, 0, step_size), None, point)
        first = jnp.where(count == 0, point.potential_energy, first)
        return count + 1, point, first

    def going(carry: tuple) -> Array:
        count, point, first = carry
        return (count <= steps) & ((count == 0) | (rise(point, first) < _DIVERGENCE))

    def rise(point: Any, first: Array) -> Array:
        return (point.potential_energy - first) + (kinetic(None, point.r) - kinetic(None, momentum))

    zero, zeros = jnp.zeros((), start.dtype), jnp.zeros_like(start)
    count, end, first = lax.while_loop(
        going, advance, (jnp.asarray(0), IntegratorState(zeros, momentum, zero, zeros), zero)
    )
    new = State(unravel(start + scale * end.z), -end.potential_energy)
    uniform = jax.random.uniform(accept_key, dtype=start.dtype)
    log_ratio = jnp.where(jnp.isfinite(new.log_density), -rise(end, first), -jnp.inf)
    state, probability = accept(uniform, log_ratio, new, State(state.position, -first))
    return state, Info(probability, count)
