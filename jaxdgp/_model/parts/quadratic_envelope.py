"""A gentle envelope: the GP's size is the exponential of a parabola in each input.

It suits a response that grows like a polynomial toward the edges of the design.
"""

from jaxtyping import Array, Float

from jaxdgp._data.pooling import Points
from jaxdgp._model.part import Block, Part, Sizes, Weights
from jaxdgp._model.parts import polynomials
from jaxdgp._model.parts.bounds import leveled

_SPREAD = 0.3  # of the sum over all inputs
_REACH = 8.0  # The logarithm levels off beyond this, so that far points stay finite.


class QuadraticEnvelope(Part):
    """The block ``swell`` weighs each input's Legendre polynomials of degree 1 and 2."""

    name = "swell"
    ignores_idle = True
    words = "a gentle envelope"
    is_optional = True

    def blocks(self, sizes: Sizes) -> dict[str, Block]:
        return {"swell": Block(shape=(sizes.inputs, 2), first_spread=_SPREAD / sizes.inputs**0.5)}

    def log_size(self, weights: Weights, at: Points) -> Float[Array, " n"]:
        basis = polynomials.basis(polynomials.centered(at.x, at.sides), range(1, 3))
        return leveled(basis.reshape(len(basis), -1) @ weights["swell"].T.ravel(), _REACH, 1)
