"""A monotone warp of each input.

The logarithm of a warp's slope is a sum of hat functions at ever finer levels, as in Lévy's
construction of Brownian motion. Each level of each input has its own spread, so the data decide
whether a warp bends gently or abruptly. The slope is linear between knots, which keeps the warp
differentiable, and constant outside the training range.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdgp._data.pooling import Points
from jaxdgp._model.part import Block, Part, Sizes, Weights
from jaxdgp._model.parts.bounds import leveled
from jaxdgp._model.priors import log_normal

_HALVINGS = 6
PIECES = 2**_HALVINGS
LEVELS = _HALVINGS + 2
# Small and heavy-tailed: a warp stays straight unless the data ask otherwise.
_ROUGHNESS = log_normal(0.08, 2.0)
# The log slope levels off past the reach. Unbounded, it carves stripes along the axes at a jump,
# and where a response dies away it gives predictions far outside the response's range.
_REACH = 1.5
_MARGIN = 1.0
# Past the runs the response may bend by this many of its standard deviations in a squared range.
_UNSEEN_BEND = 4.0


def _basis() -> tuple[np.ndarray, np.ndarray]:
    """Each basis function at the knots, and its level: a constant, a line, and then the hats."""
    t = np.linspace(0, 1, PIECES + 1)
    functions = [np.ones_like(t), 2 * t - 1]
    levels = [0, 1]
    for halving in range(_HALVINGS):
        for k in range(2**halving):
            hat = np.maximum(0, 1 - np.abs(2 * (t * 2**halving - k) - 1))
            functions.append(hat * 2 ** (-halving / 2))
            levels.append(halving + 2)
    return np.array(functions), np.array(levels)


BASIS, LEVEL = _basis()
# Sums the pieces before each one, less those before the middle. A warp is thus zero in the middle,
# and a local change of slope moves few points far.
_BEFORE = np.tri(PIECES, k=-1).T - np.tri(PIECES, k=-1)[PIECES // 2][:, None]


class Warp(Part):
    """The block ``bends`` has a row for each input, and a weight for each basis function."""

    name = "warp"
    words = "a warp of each input"
    sets_lengthscales = True

    def blocks(self, sizes: Sizes) -> dict[str, Block]:
        bends = Block(
            shape=(sizes.inputs, len(LEVEL)),
            spread_shape=(sizes.inputs, LEVELS),
            prior=_ROUGHNESS,
            levels=LEVEL,
        )
        return {"bends": bends}

    def start_steps(self, block: str, detail: int) -> np.ndarray:
        # A finer hat is lower and narrower, so the same change of fit takes a longer step.
        return 2 ** (np.maximum(LEVEL - 2, 0) / 2) * (detail >= LEVEL)

    def slopes(self, bends: Float[Array, "d knots"]) -> Float[Array, "d knots"]:
        """Each input's slope at the knots."""
        shape = leveled(bends[:, 1:] @ BASIS[1:], _REACH, _MARGIN)
        return jnp.exp(bends[:, :1] + shape)

    def move_points(
        self, weights: Weights, points: Float[Array, "n d"], sides: Float[Array, " d"]
    ) -> Float[Array, "n d"]:
        # Within a piece the warp is a parabola: its start, its first slope and the slope's change.
        slope = self.slopes(weights["bends"]) * sides[:, None] / PIECES
        left = slope[:, :-1]
        change = jnp.diff(slope)
        start = (left + change / 2) @ _BEFORE
        parabolas = jnp.stack([start, left, change], axis=-1).reshape(-1, 3)

        place = points / sides[None] * PIECES
        piece = jnp.clip(jnp.floor(place), 0, PIECES - 1)
        first_piece = PIECES * np.arange(len(slope), dtype=np.int32)
        own = parabolas[piece.astype(jnp.int32) + first_piece[None]]
        t = place - piece
        inside = jnp.where(t < 0, 0, jnp.where(t > 1, 1, t))
        return own[..., 0] + own[..., 1] * t + own[..., 2] * inside * (t - inside / 2)

    def extra_variance(self, at: Points, outside: Float[Array, "r 1"]) -> Float[Array, "r 1"]:
        # With an envelope, a warp can carry the whole trend, and leave the GP next to no variance.
        return (_UNSEEN_BEND * jnp.minimum(outside, 1) ** 2) ** 2

    def stretch(self, weights: Weights) -> np.ndarray:
        return np.abs(self.at_knots(weights)).mean(axis=1)

    def at_knots(self, weights: Weights) -> np.ndarray:
        """The `slopes`, for host code."""
        return np.array(_compiled_slopes(self, weights["bends"]))

    def follow_inputs(self, weights: Weights, factor: np.ndarray) -> Weights:
        bends = weights["bends"].copy()
        bends[:, 0] += np.log(factor)
        return {"bends": bends}


_compiled_slopes = jax.jit(lambda part, bends: part.slopes(bends), static_argnums=0)
