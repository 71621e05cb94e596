"""The paper's Metropolis step for a positive number."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxdgp.mcmc._chain import Info, State, accept, init


def metropolis(
    key: PRNGKeyArray, state: State, log_density: Callable[[Array], Any], spread: ArrayLike = 2.0
) -> tuple[State, Info]:
    """Proposes uniformly between ``position / spread`` and ``position × spread``."""
    old = jnp.asarray(state.position)
    if old.shape:
        raise ValueError(f"The position has shape {old.shape}. Step one number at a time.")
    place, uniform = jax.random.uniform(key, (2,), old.dtype)
    new = init(old * (1 / spread + place * (spread - 1 / spread)), log_density)
    log_ratio = new.log_density - state.log_density + _log_hastings(old, new.position)
    state, probability = accept(uniform, log_ratio, new, state)
    return state, Info(probability, jnp.asarray(1))


def _log_hastings(old: Array, new: Array) -> Array:
    """The window is as wide as its origin is large, so q(old | new) / q(new | old) = old / new."""
    return jnp.log(old / new)
