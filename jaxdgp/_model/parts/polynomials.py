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


def basis(t: Float[Array, "n d"], degrees: range) -> Float[Array, "n k d"]:
    """Each input's polynomials. They hold no weights, so a sampler finds them outside its loop."""
    powers = [legendre.leg2poly(np.eye(degrees.stop)[degree]) for degree in degrees]
    powers = np.array([np.pad(each, (0, degrees.stop - len(each))) for each in powers])
    inside = jnp.where(t < -_CURVED, -_CURVED, jnp.where(t > _CURVED, _CURVED, t))[:, None]
    value = slope = jnp.zeros((1, 1, 1))
    for coefficients in powers.T[::-1]:  # Horner's rule, with the derivative
        slope = slope * inside + value
        value = value * inside + coefficients[None, :, None]
    return value + slope * (t[:, None] - inside)
