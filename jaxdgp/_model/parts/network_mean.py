"""Networks as the prior mean of the first layer, which is then the only one.

The GP takes up what they missed, and is larger where they disagree.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdgp._data.pooling import Points
from jaxdgp._model.part import Block, Part, Sizes, Weights

# The logarithm of the variance among the networks below which it says nothing of their error.
_USUAL_FLOOR = -9.0
_SPREAD = 3.0


class NetworkMean(Part):
    """The block ``floor`` moves that logarithm for each output."""

    name = "network_mean"

    def blocks(self, sizes: Sizes) -> dict[str, Block]:
        return {"floor": Block(shape=(1, sizes.outputs), first_spread=_SPREAD)}

    def start_steps(self, block: str, detail: int) -> float | np.ndarray:
        return 1 / _SPREAD

    def offset(self, weights: Weights, at: Points) -> Float[Array, "n q"]:
        return at.feature_mean

    def log_size(self, weights: Weights, at: Points) -> Float[Array, " n"]:
        return jnp.log1p(at.feature_var[:, 0] / jnp.exp(_USUAL_FLOOR + weights["floor"].mean())) / 2

    def extra_variance(self, at: Points, outside: Float[Array, "r 1"]) -> Float[Array, "r 1"]:
        # On their own rows the networks err far less than they disagree elsewhere.
        return at.feature_var
