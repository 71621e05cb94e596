"""How the size of the response's variation changes over the inputs.

The response is ``offset + s(x) g``, where g is the outer GP and ``log s`` is a sum of one
polynomial for each input. Without it, a warp stretches wherever the response is merely large,
until the points there no longer inform each other.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from jaxdgp._model.bounds import leveled
from jaxdgp._model.priors import log_normal

DEGREE = 5
SPREAD = log_normal(0.03, 2.5)  # flat, unless the data ask otherwise
# Outside the training range a polynomial levels off, within this share of half the range.
_MARGIN = 0.1
# log s levels off beyond this. A response that dies away exponentially would otherwise buy a vast
# likelihood where it is flat, at the price of wild predictions where it is not.
_REACH = 2.0
# The powers in each Legendre polynomial from the first on, shrunk more the higher its degree.
_POWERS = np.array(
    [
        np.pad(legendre.leg2poly(np.eye(k + 1)[k]), (0, DEGREE - k)) * k**-1.5
        for k in range(1, DEGREE + 1)
    ]
)


class Envelope(eqx.Module):
    """
    Attributes:
        weights: Those of the polynomials, normal with sd ``spread``.
        offset: Standard normal, for each standardized output.
        sides: The training range of each input, which starts at zero. It is a constant.
    """

    weights: Float[Any, "d degree"]
    spread: Float[Any, "d 1"]
    offset: Float[Any, "1 q"]
    sides: Float[Any, " d"]

    def __call__(self, x: Float[Array, "n d"]) -> Float[Array, " n"]:
        """``log s``."""
        t = leveled(2 * x / self.sides[None] - 1, 1, _MARGIN)
        total = jnp.zeros_like(t)
        for coefficient in (self.weights @ _POWERS).T[::-1]:
            total = total * t + coefficient[None]
        return leveled(total.sum(axis=1), _REACH, 1)
