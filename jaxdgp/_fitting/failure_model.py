"""Learns where runs fail: a GP classifier with a probit link, by expectation propagation.

A solver mostly fails beyond a sharp edge. That is a large amplitude here, at which a Laplace
approximation stays near even odds, and expectation propagation does not. The formulas are those of
Rasmussen and Williams (2006), sections 3.6 and 5.5.2. The rows are few, so this is host code.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize, special
from scipy.spatial.distance import cdist

from jaxdgp._data.inputs import Inputs
from jaxdgp._data.runs import Runs
from jaxdgp._runtime import blas
from jaxdgp.kernels import BUILT_IN, _correlation
from jaxdgp.vecchia._neighbors import tree

_MOST_ROWS = 400
_MATERN52 = list(BUILT_IN).index("matern52")
# The median and the spread of the log-normal priors. Lengthscales are in diagonals of the box.
_AMPLITUDE = 10.0, 1.5
_LENGTHSCALE = 1.0, 1.0
_ITERATIONS = 25
_MOST_PASSES = 60
_DAMPING = 0.6
_SETTLED = 1e-3  # the most that a row's chance may still change in a pass
_PORTION = 4096


class _Sites(NamedTuple):
    """The normal factor that stands for each row's outcome, in natural parameters."""

    precision: np.ndarray
    shift: np.ndarray


class _Approximation(NamedTuple):
    """With W the sites' precisions, ``inverse`` is (K + W⁻¹)⁻¹. The mean is ``K weights``."""

    sites: _Sites
    weights: np.ndarray
    inverse: np.ndarray
    log_evidence: float


@dataclasses.dataclass(frozen=True, eq=False)
class FailureModel:
    """Call it on a checked matrix of inputs, for the chance that each run would fail."""

    inputs: Inputs
    points: np.ndarray
    logs: np.ndarray
    found: _Approximation

    @classmethod
    def of(cls, runs: Runs) -> "FailureModel | None":
        """None if no failed run has known inputs."""
        failed = runs.failed_inputs[~np.isnan(runs.failed_inputs).any(axis=1)]
        if not len(failed):
            return None
        # An input that is constant where runs succeed may be just what makes the others fail.
        every = np.vstack([runs.x, failed])
        inputs = Inputs.of(every, runs.inputs.names, runs.inputs.space)
        inputs = inputs.with_logs(every)
        points, signs = inputs.encode(every), np.repeat([-1.0, 1.0], [len(runs.x), len(failed)])
        rows = _most_telling(points, signs)
        with blas.one_thread():
            return cls(inputs, points[rows], *_fitted(points[rows], signs[rows]))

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
        var = prior[0] - (cross @ self.found.inverse * cross).sum(axis=1)
        return cross @ self.found.weights / (1 + var.clip(0)) ** 0.5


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


def _fitted(points: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, _Approximation]:
    """The likeliest amplitude and lengthscales, as logarithms, and the approximation there."""
    width = points.shape[1]
    centers = np.log([_AMPLITUDE[0], *[_LENGTHSCALE[0] * width**0.5] * width])
    spreads = np.array([_AMPLITUDE[1], *[_LENGTHSCALE[1]] * width])
    sites = _Sites(*np.zeros((2, len(points))))

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal sites
        logs = centers + spreads * z
        k = _covariance(logs, points, points)
        found = _propagated(k, signs, sites)
        sites = found.sites
        k_bar = (np.outer(found.weights, found.weights) - found.inverse) / 2
        scaled = points / np.exp(logs[1:])
        r = np.sqrt(5) * cdist(scaled, scaled)
        # The derivative in a lengthscale's logarithm is this, times the squared gap along it.
        pull = k_bar * np.exp(2 * logs[0]) * 5 / 3 * (1 + r) * np.exp(-r)
        along = 2 * (pull.sum(axis=1) @ scaled**2 - np.sum(scaled * (pull @ scaled), axis=0))
        gradient = np.append(2 * np.sum(k_bar * (k - 1)), along)
        return float(z @ z) / 2 - found.log_evidence, z - spreads * gradient

    options = {"maxfun": _ITERATIONS, "ftol": 1e-4}
    limits = optimize.Bounds(-3.5, 3)
    z = optimize.minimize(loss, np.zeros(1 + width), jac=True, bounds=limits, options=options).x
    logs = centers + spreads * z
    return logs, _propagated(_covariance(logs, points, points), signs, sites)


def _propagated(k: np.ndarray, signs: np.ndarray, sites: _Sites) -> _Approximation:
    """Updates all the sites at once, from these, until the rows' chances have settled."""
    chances = np.full(len(k), np.inf)
    passes = 0
    while True:
        root = np.sqrt(sites.precision)
        lower = linalg.cholesky(np.eye(len(k)) + root[:, None] * k * root, lower=True)
        whitened = linalg.solve_triangular(lower, root[:, None] * k, lower=True)
        var = np.diagonal(k) - np.sum(whitened**2, axis=0)
        mean = k @ sites.shift - whitened.T @ (whitened @ sites.shift)

        cavity_var = 1 / np.maximum(1 / var - sites.precision, 1 / np.diagonal(k))
        cavity_mean = cavity_var * (mean / var - sites.shift)
        z = signs * cavity_mean / np.sqrt(1 + cavity_var)
        before, chances, passes = chances, special.ndtr(z), passes + 1
        if np.abs(chances - before).max() < _SETTLED or passes == _MOST_PASSES:
            break
        mills = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
        tilted_mean = cavity_mean + signs * cavity_var * mills / np.sqrt(1 + cavity_var)
        tilted_var = cavity_var * (1 - cavity_var * mills * (z + mills) / (1 + cavity_var))
        wanted = _Sites(
            np.maximum(1 / tilted_var - 1 / cavity_var, 0),
            tilted_mean / tilted_var - cavity_mean / cavity_var,
        )
        sites = _Sites(*(np.array(sites) + _DAMPING * (np.array(wanted) - sites)))

    inverse = root[:, None] * linalg.cho_solve((lower, True), np.diag(root))
    of_sites = np.log(cavity_var / var) + cavity_mean**2 / cavity_var - mean**2 / var
    log_evidence = np.sum(special.log_ndtr(z) + of_sites / 2) + mean @ sites.shift / 2
    log_evidence -= np.log(np.diagonal(lower)).sum()
    return _Approximation(sites, sites.shift - inverse @ (k @ sites.shift), inverse, log_evidence)
