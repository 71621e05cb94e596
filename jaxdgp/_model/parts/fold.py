"""A warp of each input that may turn back on itself.

If the response depends on an input only through one function of it, such as its distance from
some value, then runs on either side of a turn inform each other. The slope is the sum of hat
functions itself, where in `Warp` that is its logarithm.
"""

import numpy as np
from jaxtyping import Array, Float

from jaxdgp._model.part import Weights
from jaxdgp._model.parts.warp import BASIS, Warp


class Fold(Warp):
    name = "fold"
    words = "a fold of its inputs"

    def slopes(self, bends: Float[Array, "d knots"]) -> Float[Array, "d knots"]:
        return bends @ BASIS

    def follow_inputs(self, weights: Weights, factor: np.ndarray) -> Weights:
        return {"bends": weights["bends"] * factor[:, None]}
