"""How alike the levels of a category are: each gets a position in a small latent space.

With indicator columns alone, every level is a stranger to every other. Here the first few of a
category's columns become coordinates, in which levels that act alike can lie close together. The
other columns still set each level apart by as much as their lengthscales allow.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdgp._model.part import Block, Part, Sizes, Weights

_COORDINATES = 2
_SPREAD = 0.5


class CategoryEmbedding(Part):
    """The block ``likeness_K`` has a position for each level of the K-th category."""

    name = "likeness"
    words = "positions for the levels of categories"

    def blocks(self, sizes: Sizes) -> dict[str, Block]:
        return {
            _block(k): Block(shape=(count, _COORDINATES), first_spread=_SPREAD)
            for k, count in enumerate(sizes.levels)
        }

    def move_points(
        self, weights: Weights, points: Float[Array, "n d"], sides: Float[Array, " d"]
    ) -> Float[Array, "n d"]:
        count = sum(name.startswith(self.name) for name in weights)
        positions = [weights[_block(k)] for k in range(count)]
        ends = points.shape[1] - np.cumsum([len(each) for each in positions][::-1])[::-1]
        others, *indicators = jnp.split(points, ends, axis=1)
        moved = [
            own.at[:, :_COORDINATES].add(own @ each)
            for own, each in zip(indicators, positions, strict=True)
        ]
        return jnp.concatenate([others, *moved], axis=1)


def _block(category: int) -> str:
    return f"likeness_{category}"
