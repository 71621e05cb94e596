"""Two more coordinates, each a weighted sum of the others.

Many responses change most along a few oblique directions, which no lengthscale of a single input
can pick out.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdgp._model.part import Block, Part, Sizes, Weights

_DIRECTIONS = 2


class Ridges(Part):
    """The block ``directions`` has a column for each new coordinate."""

    name = "ridges"
    ignores_idle = True
    words = "oblique directions"
    is_optional = True

    def blocks(self, sizes: Sizes) -> dict[str, Block]:
        return {"directions": Block(shape=(sizes.inputs, _DIRECTIONS))}

    def first_weights(self, weights: Weights, rng: np.random.Generator) -> Weights:
        return {
            "directions": 0.5 * rng.normal(size=weights["directions"].shape)
        }  # Zero is a saddle.

    def move_points(
        self, weights: Weights, points: Float[Array, "n d"], sides: Float[Array, " d"]
    ) -> Float[Array, "n nodes"]:
        return jnp.concatenate([points, points @ weights["directions"]], axis=1)
