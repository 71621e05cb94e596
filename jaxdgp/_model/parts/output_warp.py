"""A learned transform of the response: a logarithm about a pole outside its range.

With the range coded to v in [0, 1], the transform is ``log(1 + (eᵗ − 1) v) / t``. Its slope at the
low end is ``eᵗ`` times that at the high end. At t = 0 it is the identity, and at
``t = log(high / low)`` the plain logarithm. The normal prior on t keeps the pole off the runs.

The part serves to find t. Before any chain runs, its pole moves into the coding of the outputs and
t is set to zero, so that all draws predict on one scale.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdgp._model.part import Block, Part, Sizes, Weights

# A smaller t is left out. It gains nothing, and its far pole would cost digits.
_LEAST = 1e-3


class OutputWarp(Part):
    """The block ``skew`` has t for each output."""

    name = "skew"
    ignores_idle = True
    is_optional = True

    def blocks(self, sizes: Sizes) -> dict[str, Block]:
        return {"skew": Block(shape=(1, sizes.outputs))}

    def start_steps(self, block: str, detail: int) -> float:
        return 0.3

    def first_weights(self, weights: Weights, rng: np.random.Generator) -> Weights:
        return {"skew": weights["skew"] + 0.01}  # At exactly zero the part is off.

    def transform_response(
        self, weights: Weights, y: Float[Array, "n q"], limits: Float[Array, "2 q"]
    ) -> tuple[Float[Array, "n q"], Float[Array, "n q"]]:
        off = weights["skew"] == 0
        t = jnp.where(off, 1, weights["skew"])
        low, width = limits[:1], limits[1:] - limits[:1]
        log = jnp.log1p(jnp.expm1(t) * (y - low) / width)
        log_slope = jnp.log(jnp.expm1(t) / t) - log
        return jnp.where(off, y, low + width * log / t), jnp.where(off, 0, log_slope)


def poles(weights: Weights, limits: np.ndarray) -> np.ndarray:
    """Each output's pole in coded units, or NaN where the transform is as good as none."""
    t = weights["skew"][0]
    low, high = limits
    return low - (high - low) / np.expm1(np.where(np.abs(t) > _LEAST, t, np.nan))
