"""A gentle warp of each input, by a polynomial of low degree.

It has every derivative, so it suits the smoothest kernels. It need not be monotone: a response
that rises and falls along an input may fold it.
"""

import numpy as np
from jaxtyping import Array, Float

from jaxdgp._model.part import Block, Part, Sizes, Weights
from jaxdgp._model.parts import polynomials
from jaxdgp._model.priors import log_normal

# The typical weights of the Legendre polynomials of degree 2 to 5.
_SIZES = np.array([[0.1, 0.02, 0.005, 0.001]])
# Each input has its own factor on those, so that one can bend far while the others stay straight.
_SPREAD = log_normal(1.0, 1.0)


class PolynomialWarp(Part):
    """The block ``curves`` has a row for each input, and a weight for each degree."""

    name = "bend"
    ignores_idle = True
    words = "a gentle warp of each input"
    is_optional = True

    def blocks(self, sizes: Sizes) -> dict[str, Block]:
        shape = sizes.inputs, _SIZES.size
        return {"curves": Block(shape=shape, spread_shape=(sizes.inputs, 1), prior=_SPREAD)}

    def move_points(
        self, weights: Weights, points: Float[Array, "n d"], sides: Float[Array, " d"]
    ) -> Float[Array, "n d"]:
        basis = polynomials.basis(polynomials.centered(points, sides), range(2, 2 + _SIZES.size))
        sized = (weights["curves"] * _SIZES * sides[:, None] / 2).T
        return points + (basis * sized[None]).sum(axis=1)
