"""Small exact GPs on the host, which judge the runs before any model is fitted to them.

They compile nothing, and take milliseconds. Their scale is integrated out, and they have a nugget.
"""

import dataclasses
from collections.abc import Callable
from typing import Self

import numpy as np
from scipy import optimize, special
from scipy.linalg.lapack import dpotrf, dtrtri  # pyright: ignore[reportAttributeAccessIssue]
from scipy.spatial.distance import cdist

MOST_ROWS = 200  # from which the parameters are learned
_CONSTANT = 10.0  # The mean's prior variance, as a share of the scale.
_LEAST_NUGGET = 1e-8
_NUGGET = np.log(1e-4), 5.0  # the center and the spread of a normal prior on its logarithm
_EVALUATIONS = 30

# From the derivative of the loss in a covariance to those in its parameters.
Pullback = Callable[[np.ndarray], np.ndarray]


@dataclasses.dataclass(frozen=True)
class Critic:
    """It has a Matérn 7/2 kernel, a lengthscale for each input, and a free constant.

    Attributes:
        parameters: Those of the kernel, and last the logarithm of the nugget.
        loss: The negative log density of the responses in their own units, for each run.
    """

    parameters: np.ndarray
    loss: float = 0.0

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray) -> Self:
        """The likeliest one for these points of the unit cube, and responses that vary."""
        rows = np.random.default_rng(0).permutation(len(y))[:MOST_ROWS]
        x, count, unit = x[rows], len(rows), y[rows].std()
        y = (y[rows] - y[rows].mean()) / unit
        centers, spreads = np.transpose([*cls._priors(x.shape[1]), _NUGGET])

        def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
            own = cls(centers + spreads * z)
            k, pullback = own._kernel(x)
            inverse, half_log_determinant = inverted(k + own._nugget * np.eye(count))
            weights = inverse @ y
            scale = y @ weights / count
            k_bar = (inverse - np.outer(weights, weights) / scale) / 2
            gradient = np.append(pullback(k_bar), np.trace(k_bar) * np.exp(own.parameters[-1]))
            value = count * np.log(scale) / 2 + half_log_determinant + z @ z / 2
            return float(value) / count, (spreads * gradient + z) / count

        options, bounds = {"maxfun": _EVALUATIONS, "ftol": 1e-3}, optimize.Bounds(-3.5, 3)
        found = optimize.minimize(loss, 0 * centers, jac=True, bounds=bounds, options=options)
        return cls(
            centers + spreads * found.x, float(np.nan_to_num(found.fun + np.log(unit), nan=np.inf))
        )

    @property
    def lengthscales(self) -> np.ndarray:
        return np.exp(self.parameters[:-1])

    @property
    def _nugget(self) -> float:
        return np.exp(self.parameters[-1]) + _LEAST_NUGGET

    def covariance(self, x: np.ndarray) -> np.ndarray:
        """That of runs at these points, at scale 1."""
        return self._kernel(x)[0] + self._nugget * np.eye(len(x))

    @staticmethod
    def _priors(width: int) -> list[tuple[float, float]]:
        return [(np.log(0.7 * width**0.5), 1.2)] * width

    def _kernel(self, x: np.ndarray) -> tuple[np.ndarray, Pullback]:
        scaled = x / self.lengthscales
        r = np.sqrt(7) * cdist(scaled, scaled)
        decay = np.exp(-r)
        slope = (1 + r * (1 + r / 3)) * decay

        def pullback(k_bar: np.ndarray) -> np.ndarray:
            pull = 7 / 5 * k_bar * slope
            return 2 * (pull.sum(axis=1) @ scaled**2 - np.sum(scaled * (pull @ scaled), axis=0))

        return slope + r**2 * (1 + r) / 15 * decay + _CONSTANT, pullback


class ProductCritic(Critic):
    """Its kernel is the product over the inputs of ``1 − w + w e``, for squared exponentials e.

    Small weights w make it a sum of curves, and large ones the usual kernel. The parameters are the
    logarithms of the lengths, the weights' own logits, and a logit that they share.
    """

    @property
    def lengthscales(self) -> np.ndarray:
        """Those of the usual kernel that is like it nearby."""
        lengths, weights = self._terms
        return lengths / np.sqrt(weights)

    @property
    def _terms(self) -> tuple[np.ndarray, np.ndarray]:
        logs, logits = np.split(self.parameters[:-2], 2)
        return np.exp(logs), special.expit(logits + self.parameters[-2])

    @staticmethod
    def _priors(width: int) -> list[tuple[float, float]]:
        return [(np.log(0.5), 0.8)] * width + [(-1.5, 1.5)] * width + [(0, 2.5)]

    def _kernel(self, x: np.ndarray) -> tuple[np.ndarray, Pullback]:
        lengths, weights = self._terms
        scaled = (x / lengths).T
        squares = (scaled[:, :, None] - scaled[:, None]) ** 2
        falls = np.expm1(squares / -2)
        factors = 1 + weights[:, None, None] * falls
        k = factors.prod(axis=0)

        def pullback(k_bar: np.ndarray) -> np.ndarray:
            pull = k_bar * k / factors
            of_weights = weights * (1 - weights) * np.einsum("dij,dij->d", pull, falls)
            of_lengths = weights * np.einsum("dij,dij,dij->d", pull, 1 + falls, squares)
            return np.concatenate([of_lengths, of_weights, [of_weights.sum()]])

        return k, pullback


def misses(k: np.ndarray, y: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each run's error when the other ``kept`` ones predict it, and its deviation at scale 1."""
    y = y - y[kept].mean()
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
