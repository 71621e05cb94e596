"""The event that a response passes a limit, as a function of the inputs' normal scores."""

import dataclasses

import numpy as np
from scipy.special import ndtr, ndtri

from jaxdgp._data.region import Region
from jaxdgp._decisions import rare_events
from jaxdgp._decisions.rare_events import Proposal
from jaxdgp._prediction.surrogate import Surrogate

_TINY = 1e-12


@dataclasses.dataclass(frozen=True)
class LimitState:
    """The event is ``side × (y − level) > 0``. ``coded`` has that one output, in coded units."""

    coded: Surrogate
    region: Region
    level: float
    side: int
    noisy: bool

    def inputs_at(self, scores: np.ndarray) -> np.ndarray:
        return self.region.at(rare_events.to_unit(scores))

    def __call__(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return passing(self.coded, self.inputs_at(scores), self.level, self.side, self.noisy)

    def proposal(self, rng: np.random.Generator) -> Proposal:
        """The rows of a table have no order in which a proposal could move."""
        dimensions = len(self.region.free)
        if self.region.samples or not (dimensions and np.isfinite(self.level)):
            return Proposal.plain(dimensions)
        return rare_events.toward(self, dimensions, rng)


def passing(
    coded: Surrogate, x: np.ndarray, level: float, side: int, noisy: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The chance of a `LimitState` at each point, and how far the mean is past the limit."""
    weights, mean, var = coded.weighted_moments(x, noisy)
    center = np.sum(weights * mean, axis=0)[:, 0]
    if coded.outputs.is_chance[0] and np.isfinite(level):  # The event is its True, or its False.
        return center if side > 0 else 1 - center, side * ndtri(center.clip(_TINY, 1 - _TINY))
    chances = ndtr(side * (mean - level) / np.maximum(np.sqrt(var), _TINY))
    chance = np.minimum(np.sum(weights * chances, axis=0)[:, 0], 1)  # Rounding can pass it.
    return chance, side * (center - level)
