"""Picks a batch of runs one by one, as if each pick had been run and had come out as predicted."""

import numpy as np

from jaxdgp._prediction import paths
from jaxdgp._prediction.surrogate import Surrogate

TINY = 1e-18  # a variance, in coded units


class GreedyBatch:
    """Points with their joint covariance, (outputs, r, r), given the picks so far."""

    def __init__(self, coded: Surrogate, x: np.ndarray) -> None:
        joint = paths.together(coded, x, noisy=False)
        self.cov = np.moveaxis(np.asarray(joint.cov), -1, 0)
        # A little more noise keeps rounding from making a variance negative.
        self.noise = (np.maximum(coded.predict(x).var - joint.var, 0) + 1e-6 * joint.var).T + TINY
        self.picks: list[int] = []

    @property
    def var(self) -> np.ndarray:
        return np.maximum(np.diagonal(self.cov, axis1=1, axis2=2), TINY)

    def take(self, score: np.ndarray, places: np.ndarray) -> int:
        """Picks the one of these places that has the best score."""
        best = int(places[score[places].argmax()])
        column = self.cov[:, best] / np.sqrt(self.var + self.noise)[:, best, None]
        self.cov = self.cov - column[:, :, None] * column[:, None]
        self.picks.append(best)
        return best
