"""A soft bound, which keeps the warp and the envelope tame whatever their weights."""

import jax.numpy as jnp
from jaxtyping import Array


def leveled(value: Array, limit: float, margin: float) -> Array:
    """The identity up to ``±limit``, and from there a smooth approach to ``margin`` beyond it."""
    inside = jnp.where(value < -limit, -limit, jnp.where(value > limit, limit, value))
    return inside + (value - inside) / jnp.sqrt(1 + ((value - inside) / margin) ** 2)
