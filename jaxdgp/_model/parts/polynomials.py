"""Legendre polynomials of the inputs, which go on straight a little way past the runs."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

# The runs span [−1, 1]. Beyond this a polynomial follows its tangent.
_CURVED = 1.3


def centered(points: Float[Array, "n d"], sides: Float[Array, " d"]) -> Float[Array, "n d"]:
    """The box of the coded inputs, moved to [−1, 1]."""
    return 2 * points / jnp.where(sides > 0, sides, 1)[None] - 1


def series(t: Float[Array, "n d"], weights: Float[Array, "d k"], first: int) -> Float[Array, "n d"]:
    """For each input, the weighted sum of the k polynomials from the degree ``first`` on."""
    terms = first + weights.shape[1]
    powers = [legendre.leg2poly(np.eye(terms)[degree]) for degree in range(first, terms)]
    powers = np.array([np.pad(each, (0, terms - len(each))) for each in powers])
    inside = jnp.where(t < -_CURVED, -_CURVED, jnp.where(t > _CURVED, _CURVED, t))[None]
    # Each polynomial is found by itself, so that a search over the weights finds it only once.
    value = slope = jnp.zeros((1, 1, 1))
    for coefficients in powers.T[::-1]:  # Horner's rule, with the derivative
        slope = slope * inside + value
        value = value * inside + coefficients[:, None, None]
    return jnp.sum((value + slope * (t[None] - inside)) * weights.T[:, None], axis=0)
