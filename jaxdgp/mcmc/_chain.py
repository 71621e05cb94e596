"""What the steps share, and the loop that repeats one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray


class State(NamedTuple):
    """A position with its log density, so that nothing is evaluated twice."""

    position: Any
    log_density: Array
    aux: Any = None


class Info(NamedTuple):
    """The probability with which a step moved, and the log densities that it evaluated."""

    acceptance: Array
    evaluations: Array


def init(position: Any, log_density: Callable[[Any], Any]) -> State:
    """The state at a position. A log density that is not finite becomes minus infinity."""
    result = log_density(position)
    value, aux = result if isinstance(result, tuple) else (result, None)
    return State(position, jnp.where(jnp.isfinite(value), value, -jnp.inf), aux)


def select(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def accept(uniform: Array, log_ratio: Array, new: State, old: State) -> tuple[State, Array]:
    """The Metropolis–Hastings decision, and the probability of a move. NaN is a rejection."""
    probability = jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    return select(uniform < probability, new, old), probability


def chain(
    key: PRNGKeyArray,
    state: Any,
    step: Callable[[PRNGKeyArray, Any], tuple[Any, Any]],
    draws: int,
    thin: int = 1,
) -> tuple[Any, Any]:
    """Takes ``draws × thin`` steps. Returns every ``thin``-th state and its info, stacked."""

    def draw(state: Any, keys: PRNGKeyArray) -> tuple[Any, tuple[Any, Any]]:
        state, infos = lax.scan(lambda state, key: step(key, state), state, keys)
        return state, (state, jax.tree.map(lambda info: info[-1], infos))

    return lax.scan(draw, state, jax.random.split(key, (draws, thin)))[1]
