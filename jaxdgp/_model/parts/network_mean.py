"""Networks as the prior mean of the first layer, which is then the only one.

The GP takes up what they missed, and is larger where they disagree. Their features are the last
columns of the coded inputs: see `jaxdgp._model.network`.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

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

    def move_points(
        self, weights: Weights, points: Float[Array, "n d"], sides: Float[Array, " d"]
    ) -> Float[Array, "n nodes"]:
        return points[:, : -_features(weights)]

    def offset(
        self, weights: Weights, x: Float[Array, "n d"], sides: Float[Array, " d"]
    ) -> Float[Array, "n q"]:
        return x[:, -_features(weights) : -1]

    def log_size(
        self, weights: Weights, x: Float[Array, "n d"], sides: Float[Array, " d"]
    ) -> Float[Array, " n"]:
        return jnp.log1p(x[:, -1] / jnp.exp(_USUAL_FLOOR + weights["floor"].mean())) / 2

    def doubt(self, x: Float[Array, "r d"], outside: Float[Array, "r 1"]) -> Float[Array, "r 1"]:
        # On their own rows the networks err far less than they disagree elsewhere.
        return x[:, -1:]


def _features(weights: Weights) -> int:
    return weights["floor"].shape[1] + 1
