"""Makes the outer GP additive: a sum of one curve for each input, and of the products of those.

With a one-dimensional correlation kⱼ and a weight wⱼ for each input, the kernel is
``(∏ (1 + wⱼ kⱼ) − 1) / (∏ (1 + wⱼ) − 1)``. Small weights leave the main effects alone, and large
ones give the product of all the kⱼ. See Duvenaud, Nickisch and Rasmussen (2011).
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdgp._data.pooling import Points
from jaxdgp._model.part import Block, Part, Sizes, Weights
from jaxdgp.kernels import Kernel, _of_gaps, _Selected

_COMMON_SPREAD = 3.0
_OWN_SPREAD = 2.0


class Interactions(Part):
    """The logarithm of wⱼ is the block ``interactions`` plus the input's ``importances``.

    The weights reach the kernel as further coordinates, which are the same for every point.
    """

    name = "interactions"
    ignores_idle = True

    def blocks(self, sizes: Sizes) -> dict[str, Block]:
        return {
            "interactions": Block(shape=(1, 1), first_spread=_COMMON_SPREAD),
            "importances": Block(shape=(1, sizes.inputs), first_spread=_OWN_SPREAD),
        }

    def start_steps(self, block: str, detail: int) -> float:
        return 1 / (_COMMON_SPREAD if block == "interactions" else _OWN_SPREAD)

    def move_points(
        self, weights: Weights, points: Float[Array, "n d"], sides: Float[Array, " d"]
    ) -> Float[Array, "n d"]:
        # The lengthscales are sized for a distance over all the inputs, and each k is along one.
        return points * jnp.sqrt(jnp.sum(sides > 0, dtype=points.dtype))

    def more_coordinates(self, weights: Weights, at: Points) -> Float[Array, "n d"]:
        shares = (at.sides > 0) / jnp.sum(at.sides > 0, dtype=at.x.dtype)
        each_input = jnp.exp(weights["interactions"] + weights["importances"]) * shares[None]
        return jnp.broadcast_to(each_input, at.x.shape)

    def outer_kernel(self, usual: Kernel) -> Kernel:
        assert isinstance(usual, _Selected)
        return _Additive(usual.theta, usual.code)


class _Additive(_Selected):
    _is_additive = True

    def _between(self, left: Array, right: Array) -> Float[Array, "n k"]:
        inputs = left.shape[1] // 2
        # Padding has zeros in place of the weights, and a set may be all padding.
        weights = jnp.maximum(right[:, inputs:].max(axis=0), jnp.finfo(right.dtype).eps)

        along, code = (left.T[:inputs], right.T[:inputs]), jnp.asarray(self.code)
        each_k = lax.map(lambda own: _of_gaps(own[0][:, None] - own[1][None], code), along)
        return _excess(weights[:, None, None] * each_k) / jnp.expm1(jnp.log1p(weights).sum())


@jax.custom_jvp
def _excess(terms: Float[Array, "d n k"]) -> Float[Array, "n k"]:
    """``∏ (1 + terms) − 1``, without the cancellation that small terms would suffer."""

    def times(excess: Array, term: Array) -> tuple[Array, None]:
        return excess + term * (1 + excess), None

    return lax.scan(times, jnp.zeros_like(terms[0]), terms)[0]


@_excess.defjvp
def _excess_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    excess = _excess(*primals)
    return excess, (1 + excess) * jnp.sum(tangents[0] / (1 + primals[0]), axis=0)
