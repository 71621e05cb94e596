"""Elliptical slice sampling (Murray, Adams and MacKay, 2010)."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxdgp.mcmc._chain import Info, State, init, select

# The bracket shrinks by about e^(1/2) a try, so by now it is within rounding of the start.
_MOST_TRIES = 80


def elliptical_slice(
    key: PRNGKeyArray,
    state: State,
    log_likelihood: Callable[[Any], Any],
    deviation: Any,
    mean: Any = None,
    width: ArrayLike = 2 * math.pi,
) -> tuple[State, Info]:
    """One step for a position with a normal prior. ``state`` holds its log likelihood.

    Args:
        deviation: A fresh draw from the prior, less the prior's mean.
        mean: The prior's mean, on which the ellipse is centered. Zero by default.
        width: The angle of the first bracket, which is placed at random around the position.
            Any width up to 2π is valid. A narrow one saves tries where the likelihood is sharp.
    """
    mean = jax.tree.map(jnp.zeros_like, state.position) if mean is None else mean
    uniforms = jax.random.uniform(key, (_MOST_TRIES + 2,), state.log_density.dtype)
    threshold = state.log_density + jnp.log(uniforms[-1])

    def attempt(carry: tuple) -> tuple:
        tries, low, high, _, _ = carry
        angle = low + uniforms[tries] * (high - low)

        def turn(at: Array, center: Array, other: Array) -> Array:
            return (center + (at - center) * jnp.cos(angle) + other * jnp.sin(angle)).astype(
                at.dtype
            )

        new = init(jax.tree.map(turn, state.position, mean, deviation), log_likelihood)
        low, high = jnp.where(angle < 0, angle, low), jnp.where(angle < 0, high, angle)
        return tries + 1, low, high, new.log_density > threshold, new

    low = -uniforms[-2] * width
    tries, _, _, found, new = lax.while_loop(
        lambda carry: ~carry[3] & (carry[0] < _MOST_TRIES),
        attempt,
        (jnp.asarray(0), low, low + width, jnp.asarray(False), state),
    )
    return select(found, new, state), Info(found.astype(threshold.dtype), tries)
