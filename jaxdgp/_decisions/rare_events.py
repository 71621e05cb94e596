"""Finds where a rare event happens, for importance sampling.

The inputs are functions of independent standard normal *scores*. Samples are drawn from a mixture
of unit normals, whose centers move toward the event round by round, as in the cross-entropy method.
Several centers let it keep separate ways to fail.
"""

import dataclasses
import warnings
from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.cluster.vq import kmeans2
from scipy.spatial.distance import cdist

from jaxdgp._data.region import quasi_random

_SAMPLES = 4096
_ROUNDS = 10
_CENTERS = 12
_COMMON = 0.05  # An event this likely needs no importance sampling.
_ENOUGH = 150  # effective samples of the event, with which a round may aim at the event itself
_ELITE = 0.1  # Until then it aims at this share of the samples, which come nearest.
# Shares of the samples that stay with the inputs' own distribution, and with one this much wider.
# They bound the weights, and may show a way to fail that the centers have missed.
_OWN, _WIDE, _WIDTH = 0.05, 0.1, 2.5
_FARTHEST = 7.9  # No quantile function can tell scores beyond this apart.

# From scores, (r, k), to the chance of the event at each, and how far the mean is past the limit.
Event = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclasses.dataclass(frozen=True)
class Proposal:
    """A mixture of round normals in the scores."""

    centers: np.ndarray
    widths: np.ndarray
    shares: np.ndarray

    @classmethod
    def plain(cls, dimensions: int) -> "Proposal":
        return cls(np.zeros((1, dimensions)), np.ones(1), np.ones(1))

    @classmethod
    def around(cls, centers: np.ndarray, shares: np.ndarray, wide: float = _WIDE) -> "Proposal":
        return cls(
            np.vstack([np.zeros((2, centers.shape[1])), centers]),
            np.array([1, _WIDTH, *np.ones(len(centers))]),
            np.array([_OWN, wide, *shares * (1 - _OWN - wide)]),
        )

    def sample(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Quasi-random scores, and the weights with which they stand for standard normal ones."""
        dimensions = self.centers.shape[1]
        unit = quasi_random(count, dimensions + 1, rng)
        own = np.searchsorted(np.cumsum(self.shares)[:-1], unit[:, -1])
        normal = special.ndtri(unit[:, :-1]).clip(-_FARTHEST, _FARTHEST)
        scores = self.centers[own] + self.widths[own, None] * normal
        squares = np.sum((scores[:, None] - self.centers) ** 2, axis=2) / self.widths**2
        each = np.log(self.shares) - dimensions * np.log(self.widths) - squares / 2
        return scores, np.exp(-np.sum(scores**2, axis=1) / 2 - special.logsumexp(each, axis=1))


def toward(event: Event, dimensions: int, rng: np.random.Generator) -> Proposal:
    """A proposal under which the event is common, or as near to common as it can be made."""
    origin, settled, nearest = np.zeros((1, dimensions)), 0, -np.inf
    proposal = Proposal.around(origin, np.ones(1), wide=0.5)
    for _ in range(_ROUNDS):
        scores, weights = proposal.sample(_SAMPLES, rng)
        chances, excess = event(scores)
        target = weights * chances
        if target.mean() > _COMMON:
            return Proposal.plain(dimensions)
        settled += _effective(target) > _ENOUGH
        if not settled:
            level, before = np.quantile(excess, 1 - _ELITE), nearest
            nearest = max(level, nearest)
            # The doubt of the fit may hold more of the chance than the places where its mean fails.
            target = _shares(target) + _shares(weights * (excess >= min(level, 0))) * (
                level > before
            )
        if not target.any():
            break
        proposal = _fitted(scores, target, rng)
        if settled == 2:
            break
    return proposal


def _shares(weights: np.ndarray) -> np.ndarray:
    return weights / max(weights.sum(), np.finfo(float).tiny)


def _effective(weights: np.ndarray) -> float:
    return float(1 / np.sum(_shares(weights) ** 2)) if weights.sum() > 1e-300 else 0


def _fitted(scores: np.ndarray, target: np.ndarray, rng: np.random.Generator) -> Proposal:
    """Its centers are clusters of the samples. A power of the weights keeps lesser ways alive."""
    picked = scores[rng.choice(len(scores), _SAMPLES // 4, p=_shares(np.sqrt(target)))]
    with warnings.catch_warnings(action="ignore"):  # A cluster may be empty.
        centers, _ = kmeans2(picked, _CENTERS, minit="points", rng=rng)
    nearest = cdist(scores, centers).argmin(axis=1)
    masses = np.bincount(nearest, _shares(target), _CENTERS)
    kept = np.flatnonzero(masses > 1e-12)
    # A few heavy samples would pull a center far along the inputs that do not matter.
    weights = [target**0.75 * (nearest == k) for k in kept]
    centers = np.array([_shares(own) @ scores for own in weights])
    return Proposal.around(centers, _shares(np.sqrt(masses[kept])))


def to_unit(scores: np.ndarray) -> np.ndarray:
    return special.ndtr(scores.clip(-_FARTHEST, _FARTHEST))
