"""A GP classifier with a probit link, for runs that fail and for outputs that are 1 or 0.

The outcome mostly changes at a sharp edge. That is a large amplitude here, at which a Laplace
approximation stays near even odds, and expectation propagation does not. The formulas are those of
Rasmussen and Williams (2006), sections 3.6 and 5.5.2. The rows are few, so this is host code.
"""

import dataclasses
from typing import Any

import numpy as np
from scipy import optimize, special
from scipy.spatial.distance import cdist

from jaxdgp._data.inputs import Inputs
from jaxdgp._data.pooling import Sites
from jaxdgp._data.runs import Runs
from jaxdgp._fitting.critic import inverted
from jaxdgp._runtime import blas
from jaxdgp._sampler import censoring
from jaxdgp.kernels import BUILT_IN, _correlation
from jaxdgp.vecchia._neighbors import tree

_MOST_ROWS = 400
_MATERN52 = list(BUILT_IN).index("matern52")
# The median and the spread of the log-normal priors. Lengthscales are in diagonals of the box.
_AMPLITUDE = 10.0, 1.5
_LENGTHSCALE = 1.0, 1.0
_ITERATIONS = 25
_MOST_PASSES = 60
_STEP = 0.6
_PORTION = 4096


@dataclasses.dataclass(frozen=True, eq=False)
class Classifier:
    """Call it on a checked matrix of inputs, for the chance of the outcome whose side is 1.

    Attributes:
        logs: Those of the amplitude and the lengthscales.
        inverse, weights: That of the sites' covariance, and it times their values.
        unseen: For each row, the probit of its own outcome given the others.
    """

    inputs: Inputs
    points: np.ndarray
    logs: np.ndarray
    sites: Sites
    inverse: np.ndarray
    weights: np.ndarray
    unseen: np.ndarray

    @classmethod
    def of(cls, inputs: Inputs, x: np.ndarray, sides: np.ndarray, most: int = 0) -> "Classifier":
        """It is conditioned on all the rows if they are at ``most`` so many."""
        points = inputs.encode(x)
        rows = _most_telling(points, sides)
        with blas.one_thread():
            logs, sites = _fitted(points[rows], sides[rows])
            if len(rows) < len(x) <= most:
                rows, sites = np.arange(len(x)), censoring.silent(sides)
            k = _covariance(logs, points[rows], points[rows])
            return cls(inputs, points[rows], logs, *_propagated(k, sides[rows], sites)[:-1])

    @classmethod
    def of_failures(cls, runs: Runs) -> "Classifier | None":
        """None if no failed run has known inputs."""
        failed = runs.failed_inputs[~np.isnan(runs.failed_inputs).any(axis=1)]
        if not len(failed):
            return None
        # An input that is constant where runs succeed may be just what makes the others fail.
        every = np.vstack([runs.x, failed])
        inputs = Inputs.of(every, runs.inputs.names, runs.inputs.space).with_logs(every)
        return cls.of(inputs, every, np.repeat([-1.0, 1.0], [len(runs.x), len(failed)]))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return special.ndtr(self.probit(x))

    def probit(self, x: np.ndarray) -> np.ndarray:
        """The normal quantile of that chance. It still has a slope where the chance has none."""
        portions = np.array_split(x, -(-len(x) // _PORTION))
        return np.concatenate([self.probit_of_rows(each) for each in portions])

    def probit_of_rows(self, x: Any) -> Any:
        """`probit`, for a few rows of NumPy's or JAX's."""
        prior = _covariance(self.logs, self.points[:1], self.points[:1])
        cross = _covariance(self.logs, self.inputs.encode(x), self.points)
        var = prior[0] - (cross @ self.inverse * cross).sum(axis=1)
        return cross @ self.weights / (1 + var.clip(0)) ** 0.5


def _most_telling(points: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Of many rows: those that are nearest to a run of the other outcome, and a random sample."""
    if len(points) <= _MOST_ROWS:
        return np.arange(len(points))
    rng, gaps = np.random.default_rng(0), np.zeros(len(points))
    for sign in (-1, 1):
        gaps[signs == sign] = tree(points[signs != sign]).query(points[signs == sign])[0]
    sample = rng.choice(len(points), _MOST_ROWS, replace=False)
    # Rows beside an edge are a biased sample, which would mislead if failures come at random.
    rarer = signs == (1 if signs.mean() < 0 else -1)
    to_own = tree(points[rarer]).query(points[rarer], 2)[0][:, 1]
    if np.mean(to_own < gaps[rarer]) < 0.75 and rarer[sample].sum() >= 10:
        return np.sort(sample)
    each_side = (np.flatnonzero(signs == sign) for sign in (-1, 1))
    near = [own[np.argsort(gaps[own])[: _MOST_ROWS // 4]] for own in each_side]
    return np.unique(np.concatenate([*near, sample[: _MOST_ROWS // 2]]))


def _covariance(logs: np.ndarray, left: Any, right: np.ndarray) -> Any:
    """``logs`` has the amplitude and the lengthscales. A constant lets the usual rate be any."""
    amplitude, lengthscales = np.exp(logs[0]), np.exp(logs[1:])
    left, right = left / lengthscales[None], right / lengthscales
    if isinstance(left, np.ndarray):
        squares = cdist(left, right, "sqeuclidean")
    else:
        squares = ((left[:, None] - right[None]) ** 2).sum(axis=2)
    return amplitude**2 * _correlation(squares, _MATERN52) + 1


def _fitted(points: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, Sites]:
    """The likeliest amplitude and lengthscales, as logarithms, and sites that are near theirs."""
    width = points.shape[1]
    centers = np.log([_AMPLITUDE[0], *[_LENGTHSCALE[0] * width**0.5] * width])
    spreads = np.array([_AMPLITUDE[1], *[_LENGTHSCALE[1]] * width])
    sites = censoring.silent(signs)

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal sites
        logs = centers + spreads * z
        k = _covariance(logs, points, points)
        sites, inverse, weights, _, log_evidence = _propagated(k, signs, sites)
        k_bar = (np.outer(weights, weights) - inverse) / 2
        scaled = points / np.exp(logs[1:])
        r = np.sqrt(5) * cdist(scaled, scaled)
        # The derivative in a lengthscale's logarithm is this, times the squared gap along it.
        pull = k_bar * np.exp(2 * logs[0]) * 5 / 3 * (1 + r) * np.exp(-r)
        along = 2 * (pull.sum(axis=1) @ scaled**2 - np.sum(scaled * (pull @ scaled), axis=0))
        gradient = np.append(2 * np.sum(k_bar * (k - 1)), along)
        return float(z @ z) / 2 - log_evidence, z - spreads * gradient

    options = {"maxfun": _ITERATIONS, "ftol": 1e-4}
    limits = optimize.Bounds(-3.5, 3)
    z = optimize.minimize(loss, np.zeros(1 + width), jac=True, bounds=limits, options=options).x
    return centers + spreads * z, sites


def _propagated(
    k: np.ndarray, signs: np.ndarray, sites: Sites
) -> tuple[Sites, np.ndarray, np.ndarray, np.ndarray, float]:
    """The last four attributes of a `Classifier`, and the log evidence.

    The probit link says that the GP, with standard normal noise, is censored at zero.
    """

    def solved(sites: Sites) -> tuple[np.ndarray, np.ndarray, float]:
        inverse, half_log_determinant = inverted(k + np.diag(1 + sites.nugget))
        return inverse, inverse @ sites.shift, half_log_determinant

    def cavities(sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        inverse, weights, _ = solved(sites)
        var = 1 / inverse.diagonal()
        return sites.shift - weights * var, np.maximum(var - sites.nugget, 1)

    sites, z = censoring.propagate(sites, signs, cavities, 1.0, _MOST_PASSES, _STEP)
    inverse, weights, half_log_determinant = solved(sites)
    of_cavities = np.sum(weights**2 / inverse.diagonal() - np.log(inverse.diagonal())) / 2
    of_sites = -half_log_determinant - sites.shift @ weights / 2
    return sites, inverse, weights, z, special.log_ndtr(z).sum() + of_sites + of_cavities
