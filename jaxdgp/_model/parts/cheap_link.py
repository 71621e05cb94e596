"""A cheaper simulator's response as one more coordinate, so that the link to it may be nonlinear.

The idea is that of Perdikaris and others (2017). It is for a model of one output, which
has `CheapMean` too.
"""

from jaxtyping import Array, Float

from jaxdgp._model.part import Block, Part, Sizes, Weights


class CheapLink(Part):
    """The block ``link`` is the inverse of that coordinate's lengthscale."""

    name = "cheap_link"

    def blocks(self, sizes: Sizes) -> dict[str, Block]:
        return {"link": Block(shape=(1, 1), first_spread=0.5)}

    def start_steps(self, block: str, detail: int) -> float:
        return 0.3

    def more_coordinates(self, weights: Weights, x: Float[Array, "n d"]) -> Float[Array, "n 1"]:
        return weights["link"] * x[:, -2:-1]
