"""How the size of the response's variation changes over the inputs.

The response is ``offset + s(x) g``, where g is the outer GP and ``log s`` is a sum of one
polynomial for each input. Without it, a warp stretches wherever the response is merely large,
until the points there no longer inform each other.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from jaxdgp._data.pooling import Points
from jaxdgp._model.part import Block, Part, Sizes, Weights
from jaxdgp._model.parts.bounds import leveled
from jaxdgp._model.priors import log_normal

DEGREE = 5
_SPREAD = log_normal(0.03, 2.5)  # flat, unless the data ask otherwise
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


class Envelope(Part):
    """The block ``envelope`` weighs each input's polynomials, and ``offset`` is for each output."""

    name = "envelope"
    words = "an envelope"
    # The runs span [−1, 1]. The polynomials go on this far, and then level off within the margin.
    # The envelope often carries the response's trend, which must not stop at the last run.
    curved: ClassVar[float] = 1.25
    margin: ClassVar[float] = 0.25

    def blocks(self, sizes: Sizes) -> dict[str, Block]:
        polynomials = Block(
            shape=(sizes.inputs, DEGREE), spread_shape=(sizes.inputs, 1), prior=_SPREAD
        )
        return {"envelope": polynomials, "offset": Block(shape=(1, sizes.outputs))}

    def offset(self, weights: Weights, at: Points) -> Float[Array, "1 q"]:
        return weights["offset"]

    def log_size(self, weights: Weights, at: Points) -> Float[Array, " n"]:
        t = leveled(2 * at.x / at.sides[None] - 1, self.curved, self.margin)
        powers = jnp.stack([t**k for k in range(DEGREE + 1)], axis=1).reshape(len(t), -1)
        return leveled(powers @ (weights["envelope"] @ _POWERS).T.ravel(), _REACH, 1)

    def follow_response(self, weights: Weights, ratio: np.ndarray, shift: np.ndarray) -> Weights:
        return {"offset": weights["offset"] * ratio + shift}


class FirstEnvelope(Envelope):
    """The envelope of files in format version 1, which levels off right at the last run."""

    name = "first_envelope"
    curved = 1.0
    margin = 0.1
