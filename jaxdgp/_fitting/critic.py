"""A small exact GP on the host, which judges the runs before any model is fitted to them.

It has a Matérn 7/2 kernel, a lengthscale for each input, a free constant and a nugget. It compiles
nothing, and takes milliseconds.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.linalg.lapack import dpotrf, dtrtri  # pyright: ignore[reportAttributeAccessIssue]
from scipy.spatial.distance import cdist

MOST_ROWS = 200  # from which the lengthscales are learned
_CONSTANT = 10.0  # The mean's prior variance, as a share of the scale.
_LEAST_NUGGET = 1e-8
# The centers and spreads of normal priors on logarithms. Lengthscales are in diagonals of the box.
_LENGTHSCALE = np.log(0.7), 1.2
_NUGGET = np.log(1e-4), 5.0
_EVALUATIONS = 25


class Critic(NamedTuple):
    """``loss`` is the negative log density of the responses in their own units, for each run."""

    lengthscales: np.ndarray
    nugget: float
    loss: float

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray) -> "Critic":
        """The likeliest one for these points of the unit cube, and responses that vary."""
        rows = np.random.default_rng(0).permutation(len(y))[:MOST_ROWS]
        x, y = x[rows], y[rows]
        (count, width), unit = x.shape, y.std()
        y = (y - y.mean()) / unit
        centers = np.append(np.full(width, _LENGTHSCALE[0] + np.log(width) / 2), _NUGGET[0])
        spreads = np.append(np.full(width, _LENGTHSCALE[1]), _NUGGET[1])

        def at(z: np.ndarray, loss: float = 0.0) -> Critic:
            *lengthscales, nugget = np.exp(centers + spreads * z)
            return cls(np.array(lengthscales), nugget + _LEAST_NUGGET, loss)

        def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
            own = at(z)
            scaled = x / own.lengthscales
            k, slope = _matern(scaled, scaled)
            inverse, half_log_determinant = inverted(k + own.nugget * np.eye(count))
            weights = inverse @ y
            scale = y @ weights / count
            k_bar = (inverse - np.outer(weights, weights) / scale) / 2
            pull = k_bar * slope
            along = 2 * (pull.sum(axis=1) @ scaled**2 - np.sum(scaled * (pull @ scaled), axis=0))
            gradient = np.append(along, np.trace(k_bar) * (own.nugget - _LEAST_NUGGET))
            value = count * np.log(scale) / 2 + half_log_determinant + z @ z / 2
            return value / count, (spreads * gradient + z) / count

        options = {"maxfun": _EVALUATIONS, "ftol": 1e-3}
        start, bounds = np.zeros(width + 1), optimize.Bounds(-3.5, 3)
        found = optimize.minimize(loss, start, jac=True, bounds=bounds, options=options)
        return at(found.x, found.fun + np.log(unit))

    def covariance(self, x: np.ndarray) -> np.ndarray:
        """That of runs at these points, at scale 1."""
        scaled = x / self.lengthscales
        return _matern(scaled, scaled)[0] + self.nugget * np.eye(len(x))


def misses(k: np.ndarray, y: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each run's error when the other ``kept`` ones predict it, and its deviation at scale 1."""
    y = y - np.median(y[kept])
    inverse, cross = inverted(k[np.ix_(kept, kept)])[0], k[np.ix_(~kept, kept)]
    weights, (error, var) = inverse @ y[kept], np.zeros((2, len(y)))
    error[kept], var[kept] = weights / inverse.diagonal(), 1 / inverse.diagonal()
    error[~kept] = y[~kept] - cross @ weights
    var[~kept] = k.diagonal()[~kept] - np.sum(cross @ inverse * cross, axis=1)
    return error, np.sqrt(np.maximum(var, _LEAST_NUGGET))


def inverted(k: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse, and half of the log determinant."""
    lower, _ = dpotrf(k, lower=True)
    root, _ = dtrtri(lower, lower=True)
    return root.T @ root, np.log(lower.diagonal()).sum()


def _matern(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariance, and its derivative in a lengthscale's logarithm per squared gap along it."""
    r = np.sqrt(7) * cdist(left, right)
    decay = np.exp(-r)
    slope = (1 + r * (1 + r / 3)) * decay
    return slope + r**2 * (1 + r) / 15 * decay + _CONSTANT, 7 / 5 * slope
