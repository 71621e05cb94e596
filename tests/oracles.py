"""Dense algebra in NumPy, written from the formulas, for the tests to compare with."""

from math import comb, perm

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist


def matern(p, s):
    """The Matérn correlation of smoothness p + 1/2, from the general finite sum."""
    r = np.sqrt((2 * p + 1) * s)
    terms = (comb(p, i) / perm(2 * p, i) * (2 * r) ** i for i in range(p + 1))
    return sum(terms) * np.exp(-r)


KERNELS = {
    "matern12": lambda s: np.exp(-np.sqrt(s)),
    "matern32": lambda s: (1 + np.sqrt(3 * s)) * np.exp(-np.sqrt(3 * s)),
    "matern52": lambda s: (1 + np.sqrt(5 * s) + 5 * s / 3) * np.exp(-np.sqrt(5 * s)),
    "matern72": lambda s: matern(3, s),
    "matern92": lambda s: matern(4, s),
    "squared_exponential": lambda s: np.exp(-s),
}


def correlation(a, b, theta, kernel="matern52"):
    return KERNELS[kernel](cdist(a / np.sqrt(theta), b / np.sqrt(theta), "sqeuclidean"))


def covariance(x, theta, nugget, kernel="matern52"):
    return correlation(x, x, theta, kernel) + np.eye(len(x)) * nugget


def condition(x, y, x_new, theta, nugget, kernel="matern52"):
    """The mean and the covariance, without a nugget, at ``x_new``."""
    cross = correlation(x, x_new, theta, kernel)
    weights = np.linalg.solve(covariance(x, theta, nugget, kernel), cross)
    return weights.T @ y, correlation(x_new, x_new, theta, kernel) - cross.T @ weights


def columns(x, index, theta, nugget, kernel="matern52"):
    """Each row's column of U, from the inverse of its covariance."""
    u = np.zeros(index.shape)
    for row, members in enumerate(index):
        real = members >= 0
        last = np.linalg.inv(covariance(x[members[real]], theta, nugget, kernel))[-1]
        u[row, real] = last / np.sqrt(last[-1])
    return u


def block_factor(x, index, b, theta, nuggets, kernel="matern52"):
    """The dense U in which each block's own rows condition on the entries before them."""
    u = np.zeros((len(x), len(x)))
    for block in index:
        members, own = block[block >= 0], np.sum(block[-b:] >= 0)
        if own:
            lower = np.linalg.cholesky(covariance(x[members], theta, nuggets[members], kernel))
            u[np.ix_(members, members[-own:])] = np.linalg.inv(lower).T[:, -own:]
    return u


def finite_difference(function, at, step=1e-6):
    at = np.asarray(at, float)
    steps = step * np.eye(at.size).reshape(-1, *at.shape)
    slopes = [(function(at + each) - function(at - each)) / (2 * step) for each in steps]
    return np.reshape(slopes, at.shape)


def stencil(points, tangents, step):
    """More points, and the matrix from values there to values and derivatives at ``points``.

    Each point has its derivatives along its own ``tangents``, (n, k, d).
    """
    n, k, d = tangents.shape
    ends = [(points[:, None] + sign * step * tangents).reshape(-1, d) for sign in (1, -1)]
    quotients = np.hstack([np.eye(n * k), -np.eye(n * k)]) / (2 * step)
    return np.vstack([points, *ends]), block_diag(np.eye(n), quotients)
