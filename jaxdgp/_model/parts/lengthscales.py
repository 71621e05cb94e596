"""A lengthscale for each input, as a part, so that later parts see the points in lengthscales."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdgp._model.part import Block, Part, Sizes, Weights

# Wide enough for an input that does not matter to fall silent.
SPREAD = 2.0


class Lengthscales(Part):
    """The block ``stretch`` has the logarithm of each input's factor."""

    name = "stretch"
    ignores_idle = True
    sets_lengthscales = True

    def blocks(self, sizes: Sizes) -> dict[str, Block]:
        return {"stretch": Block(shape=(1, sizes.inputs), first_spread=SPREAD)}

    def start_steps(self, block: str, detail: int) -> float:
        return 1 / SPREAD

    def move_points(
        self, weights: Weights, points: Float[Array, "n d"], sides: Float[Array, " d"]
    ) -> Float[Array, "n d"]:
        # At first, opposite corners of the box are two lengthscales apart in any dimension.
        return (
            points
            * jnp.exp(weights["stretch"])
            * (2 / jnp.sqrt(jnp.sum(sides > 0, dtype=points.dtype)))
        )
