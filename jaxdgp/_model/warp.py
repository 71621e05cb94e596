"""A monotone warp of each input, followed by a linear map to the latent nodes.

The logarithm of a warp's slope is a sum of hat functions at ever finer levels, as in Lévy's
construction of Brownian motion. Each level of each input has its own spread, so the data decide
whether a warp bends gently or abruptly. The slope is linear between knots, which keeps the warp
differentiable, and constant outside the training range.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdgp._model.bounds import leveled
from jaxdgp._model.priors import log_normal

_HALVINGS = 6
PIECES = 2**_HALVINGS
LEVELS = _HALVINGS + 2
# Small and heavy-tailed: a warp stays straight and square unless the data ask otherwise.
ROUGHNESS = log_normal(0.08, 2.0)
TILT = log_normal(0.02, 2.5)
# The log slope levels off past the reach. Unbounded, it carves stripes along the axes at a jump,
# and where a response dies away it gives predictions far outside the response's range.
_REACH, _MARGIN = 1.5, 1.0


def _basis() -> tuple[np.ndarray, np.ndarray]:
    """Each basis function at the knots, and its level: a constant, a line, and then the hats."""
    t = np.linspace(0, 1, PIECES + 1)
    functions, levels = [np.ones_like(t), 2 * t - 1], [0, 1]
    for halving in range(_HALVINGS):
        for k in range(2**halving):
            hat = np.maximum(0, 1 - np.abs(2 * (t * 2**halving - k) - 1))
            functions.append(hat * 2 ** (-halving / 2))
            levels.append(halving + 2)
    return np.array(functions), np.array(levels)


BASIS, LEVEL = _basis()


class Warp(eqx.Module):
    """
    Attributes:
        bends: The weights of the basis functions, normal with sd ``roughness`` at their level.
        mix: The linear map less `pairing`, normal with sd ``tilt``.
        sides: The training range of each input, which starts at zero. It is a constant.
    """

    bends: Float[Any, "d knots"]
    roughness: Float[Any, "d levels"]
    mix: Float[Any, "d nodes"]
    tilt: Float[Any, ""]
    sides: Float[Any, " d"]

    def slopes(self) -> Float[Array, "d knots"]:
        shape = leveled(self.bends[:, 1:] @ BASIS[1:], _REACH, _MARGIN)
        return jnp.exp(self.bends[:, :1] + shape)

    def axes(self, x: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """Each input through its own warp."""
        slope = self.slopes() * self.sides[:, None] / PIECES
        left, change = slope[:, :-1], jnp.diff(slope)
        rise = left + change / 2
        # Centered, so that a local change of slope moves few points far.
        start = rise @ (np.tri(PIECES, k=-1).T - np.tri(PIECES, k=-1)[PIECES // 2][:, None])
        table = jnp.stack([start, left, change], axis=-1).reshape(-1, 3)
        t = x / self.sides[None] * PIECES
        piece = jnp.clip(jnp.floor(t), 0, PIECES - 1)
        at = table[piece.astype(jnp.int32) + PIECES * np.arange(len(slope), dtype=np.int32)[None]]
        t = t - piece
        inside = jnp.where(t < 0, 0, jnp.where(t > 1, 1, t))
        return at[..., 0] + at[..., 1] * t + at[..., 2] * inside * (t - inside / 2)

    def __call__(self, x: Float[Array, "n d"]) -> Float[Array, "n nodes"]:
        return self.axes(x) @ (pairing(*self.mix.shape) + self.mix)


def pairing(inputs: int, nodes: int) -> np.ndarray:
    """The identity map, or with too few nodes one that deals the inputs out among them."""
    return (np.arange(inputs)[:, None] % nodes == np.arange(nodes)).astype(float)
