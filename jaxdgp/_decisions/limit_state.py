"""The event that a response passes a limit, as a function of the inputs' normal scores."""

import dataclasses

import numpy as np
from scipy.special import ndtr

from jaxdgp._data.region import Region, warned_already
from jaxdgp._decisions import rare_events
from jaxdgp._decisions.rare_events import Proposal
from jaxdgp._posterior import Posterior

_TINY = 1e-12


@dataclasses.dataclass(frozen=True)
class LimitState:
    """The event is ``side × (y − level) > 0``. ``coded`` has that one output, in coded units."""

    coded: Posterior
    region: Region
    level: float
    side: int
    noisy: bool

    def inputs_at(self, scores: np.ndarray) -> np.ndarray:
        return self.region.at(rare_events.to_unit(scores))

    def __call__(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chance of the event at each point, and how far the mean is past the limit."""
        with warned_already():
            each = self.coded.predict_draws(self.inputs_at(scores), noise=self.noisy)
        excess = self.side * (each.mean[..., 0] - self.level)
        return ndtr(excess / np.maximum(each.std[..., 0], _TINY)).mean(axis=0), excess.mean(axis=0)

    def proposal(self, rng: np.random.Generator) -> Proposal:
        """The rows of a table have no order in which a proposal could move."""
        dimensions = len(self.region.free)
        if self.region.samples or not (dimensions and np.isfinite(self.level)):
            return Proposal.plain(dimensions)
        return rare_events.toward(self, dimensions, rng)
