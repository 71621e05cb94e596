"""Sorts outputs into groups that can share one model.

Outputs can share lengthscales and a nugget if the same inputs matter to them, and if they are about
as hard to predict. Both are judged quickly, by regressions that need no search.
"""

import numpy as np
from scipy.spatial.distance import cdist

from jaxdgp import kernels
from jaxdgp._common.vocabulary import KERNELS
from jaxdgp.vecchia._conditional import leave_one_out

_MOST_ROWS = 400
_LENGTHS = (0.5, 1.5, 4.5)  # in diagonals of the unit cube
_NUGGETS = np.logspace(-10, 0, 6)


def equal_groups(cube: np.ndarray, y: np.ndarray, count: int) -> list[np.ndarray]:
    """The numbers of the columns of ``y`` in so many groups. ``cube`` has the coded inputs.

    All have one size, so that one program serves them. A group that falls short takes the likest
    output of another too.
    """
    signatures = _signatures(cube, y)
    groups = _split(np.arange(y.shape[1]), signatures, count)

    def with_a_guest(own: np.ndarray) -> np.ndarray:
        gaps = np.linalg.norm(signatures - signatures[own].mean(axis=0), axis=1)
        gaps[own] = np.inf
        return np.append(own, gaps.argmin())[: max(map(len, groups))]

    return list(map(with_a_guest, groups))


def _signatures(cube: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each output, the logarithms of its error, and of each input's effect on it."""
    rows = np.random.default_rng(0).permutation(len(y))[:_MOST_ROWS]
    coded = (y[rows] - y.mean(axis=0)) / y.std(axis=0)
    centered = cube[rows] - cube[rows].mean(axis=0)
    errors = _leave_one_out_errors(centered, coded)
    weights = np.linalg.lstsq(np.hstack([centered, centered**2 - np.mean(centered**2, 0)]), coded)[
        0
    ]
    effects = np.hypot(*np.split(weights, 2))
    # The error counts as much as all the effects together.
    return np.column_stack([np.log(errors), np.log(effects + errors).T / len(effects) ** 0.5])


def _leave_one_out_errors(points: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each output's RMSE under the best of a few GPs that treat all inputs alike."""
    least = np.full(y.shape[1], np.inf)
    for length in _LENGTHS:
        s = cdist(points, points, "sqeuclidean") / (points.shape[1] * length**2)
        values, vectors = np.linalg.eigh(kernels._correlation(s, KERNELS.index("matern52")))
        for nugget in _NUGGETS:
            errors, _ = leave_one_out((vectors / np.sqrt(np.maximum(values, 0) + nugget)).T, y)
            least = np.minimum(least, np.sqrt(np.mean(errors**2, axis=0)))
    return np.maximum(least, np.finfo(float).eps)


def _split(outputs: np.ndarray, signatures: np.ndarray, count: int) -> list[np.ndarray]:
    """Cuts the outputs in two along the direction in which they differ most, again and again."""
    if count == 1:
        return [outputs]
    centered = signatures[outputs] - signatures[outputs].mean(axis=0)
    direction = np.linalg.svd(centered, full_matrices=False)[2][0]
    in_order = outputs[np.argsort(centered @ direction, kind="stable")]
    first, second = np.split(in_order, [len(outputs) * (count // 2) // count])
    return _split(first, signatures, count // 2) + _split(second, signatures, count - count // 2)
