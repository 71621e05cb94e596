"""A cheaper simulator's response as one more coordinate, so that the link to it may be nonlinear.

The idea is that of Perdikaris and others (2017). It is for a model of one output, which
has `LowFidelityMean` too.
"""

import numpy as np
from jaxtyping import Array, Float

from jaxdgp._data.pooling import Points
from jaxdgp._model.part import Block, Part, Sizes, Weights


class LowFidelityInput(Part):
    """The block ``link`` is the inverse of that coordinate's lengthscale."""

    name = "cheap_link"
    is_optional = True

    def blocks(self, sizes: Sizes) -> dict[str, Block]:
        return {"link": Block(shape=(1, 1), first_spread=0.5)}

    def start_steps(self, block: str, detail: int) -> float:
        return 0.3

    def first_weights(self, weights: Weights, rng: np.random.Generator) -> Weights:
        return {"link": np.full((1, 1), 0.3)}  # Zero is a saddle.

    def more_coordinates(self, weights: Weights, at: Points) -> Float[Array, "n 1"]:
        return weights["link"] * at.feature_mean
