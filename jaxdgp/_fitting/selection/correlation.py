"""How the errors of several outputs go together, as the unseen runs show it.

With about as many outputs as runs, the sample correlation is nearly singular, and would make a fit
sure of some combinations of its outputs. So it is shrunk toward independence, by as much as
predicts left-out runs best.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, polygamma

_MOST_ROWS = 1000
_FOLDS = 10
_SHRINKAGES = np.geomspace(1e-6, 1, 31)
_DEGREES = 5  # Errors are scored as Student's t, since one run may be far off in all its outputs.
_SCATTERS = 0.1, 1.0


class Correlation(NamedTuple):
    """What the errors of one run have in common.

    Attributes:
        matrix: (q, q), between the outputs' errors.
        scatter: The standard deviation of the log of a factor that all the errors of a run share.
    """

    matrix: np.ndarray
    scatter: float


def estimate(surprise: np.ndarray) -> Correlation:
    """From the errors of unseen runs in standard deviations, (runs, q), with NaN at the gaps."""
    # A gap counts as no error, which weakens the correlation. So whole runs come first.
    is_whole = ~np.isnan(surprise).any(axis=1)
    rows = np.flatnonzero(is_whole | (is_whole.mean() < 0.5))
    rows = np.random.default_rng(0).permutation(rows)[:_MOST_ROWS]
    z = np.nan_to_num(surprise[rows], posinf=0, neginf=0)
    matrix, varies = np.eye(z.shape[1]), z.any(axis=0)
    z = z[np.ix_(z.any(axis=1), varies)]
    if len(z) < 3:
        return Correlation(matrix, _SCATTERS[0])
    count, squares = z.shape[1], np.sum(z**2, axis=1)
    # No wild run counts for much. How wild it is depends on the correlation, so this is done twice.
    squares, _ = _cross_validated(z, z / np.sqrt(_DEGREES + squares)[:, None])
    tamed = z / np.sqrt(_DEGREES + squares)[:, None]
    squares, shrinkage = _cross_validated(z, tamed)
    columns = _normalized(tamed)
    matrix[np.ix_(varies, varies)] = (1 - shrinkage) * columns.T @ columns
    np.fill_diagonal(matrix, 1)
    # Normal errors would leave the log of a chi-squared variable, whose moments are known.
    excess = np.log(squares.clip(1e-4) / 2) - digamma(count / 2)
    variance = max(np.mean(excess**2) - float(polygamma(1, count / 2)), 0)
    return Correlation(matrix, float(np.clip(variance**0.5 / 2, *_SCATTERS)))


def _cross_validated(z: np.ndarray, tamed: np.ndarray) -> tuple[np.ndarray, float]:
    """Each run's squared distance when it is left out, at the best shrinkage, and that."""
    folds = np.array_split(np.arange(len(z)), min(_FOLDS, len(z)))
    each_fold = [_left_out(np.delete(tamed, fold, axis=0), z[fold]) for fold in folds]
    squares, log_dets = np.concatenate(each_fold, axis=1)
    losses = log_dets + (_DEGREES + z.shape[1]) * np.log1p(squares / _DEGREES)
    best = losses.sum(axis=0).argmin()
    return squares[:, best], float(_SHRINKAGES[best])


def _normalized(z: np.ndarray) -> np.ndarray:
    return z / np.linalg.norm(z, axis=0).clip(np.finfo(float).tiny)


def _left_out(seen: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    """(2, unseen runs, shrinkages): squared Mahalanobis distances, and log determinants."""
    _, strengths, directions = np.linalg.svd(_normalized(seen), full_matrices=False)
    variances = np.outer(strengths**2, 1 - _SHRINKAGES) + _SHRINKAGES
    along = unseen @ directions.T
    beside = np.sum((unseen - along @ directions) ** 2, axis=1)
    squares = along**2 @ (1 / variances) + beside[:, None] / _SHRINKAGES
    others = seen.shape[1] - len(strengths)
    log_dets = np.log(variances).sum(axis=0) + others * np.log(_SHRINKAGES)
    return np.stack([squares, np.broadcast_to(log_dets, squares.shape)])


def root(matrix: np.ndarray) -> np.ndarray:
    """The symmetric square root of a covariance, or of each in a stack."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.swapaxes(-1, -2)
