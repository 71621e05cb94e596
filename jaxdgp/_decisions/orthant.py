"""The chance that several correlated normal margins are all positive."""

import numpy as np
from scipy.special import ndtr

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_FAR = 30.0  # standard deviations


def all_hold(z: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """From their means in standard deviations, (r, c), and their (r, c, c) correlation.

    From the least likely on, each is conditioned on the earlier one that tells most about it. That
    is exact for two margins, and for groups that are independent and move as one within.
    """
    order = z.argsort(axis=1)
    z = np.take_along_axis(z, order, axis=1).clip(-_FAR, _FAR)
    each, rows = ndtr(z), np.arange(len(z))
    found = each[:, :1].prod(axis=1)
    for c in range(1, z.shape[1]):
        rho = correlation[rows[:, None], order[:, [c]], order[:, :c]]
        gains = _covariance(z[:, [c]], z[:, :c], rho) / each[:, :c]
        found *= np.clip(each[:, c] + gains[rows, np.abs(gains).argmax(axis=1)], 0, 1)
    return found


def _covariance(a: np.ndarray, b: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """That of two margins' being positive, by Sheppard's integral."""
    end = np.arcsin(rho.clip(-1, 1))
    total = np.zeros(rho.shape)
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        sine = np.sin(end * (1 + node) / 2)
        total += weight * np.exp(-(a**2 + b**2 - 2 * a * b * sine) / (2 * (1 - sine**2)))
    return total * end / (4 * np.pi)
