"""A linear map from the inputs to the latent nodes, for ridges and fronts that are oblique."""

import numpy as np
from jaxtyping import Array, Float

from jaxdgp._model.part import Block, Part, Sizes, Weights
from jaxdgp._model.priors import log_normal

# Small and heavy-tailed: the map stays square to the axes unless the data ask otherwise.
_TILT = log_normal(0.02, 2.5)
_FIRST_TILT = 0.2


class Mix(Part):
    """The map is `pairing` plus the block ``mix``."""

    name = "mix"

    def blocks(self, sizes: Sizes) -> dict[str, Block]:
        shape = sizes.inputs, sizes.nodes
        return {"mix": Block(shape=shape, prior=_TILT, first_spread=_FIRST_TILT)}

    def move_points(
        self, weights: Weights, points: Float[Array, "n d"], sides: Float[Array, " d"]
    ) -> Float[Array, "n nodes"]:
        mix = weights["mix"]
        return points @ (pairing(*mix.shape) + mix)


def pairing(inputs: int, nodes: int) -> np.ndarray:
    """The identity map, or with too few nodes one that deals the inputs out among them."""
    return (np.arange(inputs)[:, None] % nodes == np.arange(nodes)).astype(float)
