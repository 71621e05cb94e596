"""A cheaper simulator's fit, times a factor, as the prior mean. The GP is their discrepancy.

This is the model of Kennedy and O'Hagan. The features are the cheaper fit's moments.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdgp._data.pooling import Points
from jaxdgp._model.part import Block, Part, Sizes, Weights

_FACTOR_SPREAD = 2.0
# The cheap fit's errors are noise to the discrepancy. As a nugget, their variance is divided by the
# GP's scale. That is integrated out, so the ratio is a weight of its own, with this median.
_USUAL_RATIO = 30.0
_RATIO_SPREAD = 4.0


class LowFidelityMean(Part):
    """The block ``factor`` has one for each output, and ``cheap_noise`` moves that ratio."""

    name = "cheap_mean"

    def blocks(self, sizes: Sizes) -> dict[str, Block]:
        return {
            "factor": Block(shape=(1, sizes.outputs), first_spread=_FACTOR_SPREAD),
            "cheap_noise": Block(shape=(1, 1), first_spread=_RATIO_SPREAD),
        }

    def start_steps(self, block: str, detail: int) -> float:
        return 0.1 if block == "factor" else 2 / _RATIO_SPREAD

    def offset(self, weights: Weights, at: Points) -> Float[Array, "n q"]:
        return weights["factor"] * at.feature_mean

    def row_nuggets(self, weights: Weights, at: Points) -> Float[Array, " n"]:
        ratio = _USUAL_RATIO * jnp.exp(weights["cheap_noise"][0, 0])
        return ratio * at.feature_var.mean(axis=1)

    def follow_response(self, weights: Weights, ratio: np.ndarray, shift: np.ndarray) -> Weights:
        return {"factor": weights["factor"] * ratio}
