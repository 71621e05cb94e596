"""L-BFGS that climbs, as a state which proposes a step and is told how that went.

The caller evaluates the function, so it can share that code with a sampler. The memory has the
compact form of Byrd, Nocedal and Schnabel (1994), which needs no inner loop.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

_MEMORY = 24
# The search ends once this many steps have together gained less than this in log density, which
# no prediction would notice. A refused step gains nothing, but first steps, whose length is a
# guess, count by what they promised.
_PATIENCE, _TOLERANCE = 6, 0.05
_SUFFICIENT = 1e-4  # Armijo's share of the gain that the slope promises


class Ascent(NamedTuple):
    """Each step overwrites the oldest in the memory.

    Attributes:
        steps, falls: The changes of the position, and by how much the gradient fell in each.
        inverse: That of the matrix of their products, in which no step meets an earlier fall.
        scale: The inverse curvature that is assumed in the directions that they do not span.
        reach: The share of the quasi-Newton step that is to be tried next.
        gains: Those of the latest tries.
    """

    steps: Float[Array, "m p"]
    falls: Float[Array, "m p"]
    inverse: Float[Array, "m m"]
    taken: Array
    scale: Array
    reach: Array
    gains: Array

    @classmethod
    def fresh(cls, size: int) -> "Ascent":
        none, one = jnp.zeros((_MEMORY, size)), jnp.ones(())
        inverse, gains = jnp.zeros((_MEMORY, _MEMORY)), jnp.full(_PATIENCE, jnp.inf, float)
        return cls(none, none, inverse, jnp.zeros((), int), one, one, gains)

    @property
    def is_idle(self) -> Array:
        return self.gains.sum() < _TOLERANCE

    def step(self, gradient: Array) -> Array:
        """With nothing in the memory, it is no longer than ``reach``."""
        weights = self.inverse @ (self.steps @ gradient)
        rest = self.scale * (gradient - weights @ self.falls)
        products = jnp.sum(self.steps * self.falls, axis=1)
        step = rest + ((products * weights - self.falls @ rest) @ self.inverse) @ self.steps
        return self.reach * step / jnp.where(self.taken, 1, jnp.maximum(jnp.linalg.norm(step), 1))

    def told(self, step: Array, slope: Array, gain: Array, fall: Array) -> tuple["Ascent", Array]:
        """The search after a try, and whether to go there. ``slope`` is that along the step."""
        is_better, product = gain >= _SUFFICIENT * slope, step @ fall
        learns = is_better & (product > 1e-10 * slope)
        # A refused step shrinks to the top of a parabola. One that met no curvature grows.
        shorter = jnp.fmin(jnp.fmax(slope / (2 * (slope - gain)), 0.1), 0.5)
        reach = jnp.where(learns, 1, self.reach * jnp.where(is_better, 3, shorter))

        is_place = (jnp.arange(_MEMORY) == self.taken % _MEMORY) & learns
        kept = jnp.where(is_place[:, None] | is_place[None], 0, self.inverse)
        column = jnp.where(is_place, 1, -kept @ (self.steps @ fall)) / product
        search = Ascent(
            steps=jnp.where(is_place[:, None], step[None], self.steps),
            falls=jnp.where(is_place[:, None], fall[None], self.falls),
            inverse=jnp.where(is_place[None], column[:, None], kept),
            taken=self.taken + learns,
            scale=jnp.where(learns, product / (fall @ fall), self.scale),
            reach=reach,
            gains=jnp.append(self.gains[1:], jnp.where(is_better, gain, slope * (self.taken == 0))),
        )
        return search, is_better
