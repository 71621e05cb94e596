"""The level to which the response returns far from the runs."""

import numpy as np
from jaxtyping import Array, Float

from jaxdgp._data.pooling import Points
from jaxdgp._model.part import Block, Part, Sizes, Weights

_SPREAD = 3.0  # standard deviations of the response


class ConstantMean(Part):
    """The block ``level`` has a constant for each output."""

    name = "level"
    ignores_idle = True

    def blocks(self, sizes: Sizes) -> dict[str, Block]:
        return {"level": Block(shape=(1, sizes.outputs), first_spread=_SPREAD)}

    def start_steps(self, block: str, detail: int) -> float:
        return 1 / _SPREAD

    def offset(self, weights: Weights, at: Points) -> Float[Array, "1 q"]:
        return weights["level"]

    def follow_response(self, weights: Weights, ratio: np.ndarray, shift: np.ndarray) -> Weights:
        return {"level": weights["level"] * ratio + shift}
