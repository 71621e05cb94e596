"""The noise of the derivatives. Adjoint solvers are inexact, and more so for some inputs."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdgp._model.part import Block, Part, Sizes, Weights

# The search starts here. Less noise would let a few poor derivatives lead it astray.
_FIRST_SHARE = 1e-3
_COMMON_SPREAD = 6.0
_OWN_SPREAD = 2.5


class GradientNoise(Part):
    """The logarithm of an input's noise is the block ``slope_noise`` plus its ``own_noise``."""

    name = "slope_noise"

    def blocks(self, sizes: Sizes) -> dict[str, Block]:
        return {
            "slope_noise": Block(shape=(1, 1), first_spread=_COMMON_SPREAD),
            "own_noise": Block(shape=(1, sizes.inputs), first_spread=_OWN_SPREAD),
        }

    def start_steps(self, block: str, detail: int) -> float:
        return 2 / (_COMMON_SPREAD if block == "slope_noise" else _OWN_SPREAD)

    def gradient_nuggets(self, weights: Weights) -> Float[Array, " d"]:
        return _FIRST_SHARE * jnp.exp(weights["slope_noise"] + weights["own_noise"])[0]
