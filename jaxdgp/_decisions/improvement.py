"""The expected improvement of a standard normal variable, without underflow."""

import numpy as np
from scipy import special
from scipy.stats import norm

# Beyond this many sds the Mills ratio's difference from 1 is lost, and its limit is exact enough.
_FAR = 1e4


def log_improvement(z: np.ndarray) -> np.ndarray:
    """``log(φ(z) + z Φ(z))``. Below zero it is ``φ(z)`` times one less a Mills ratio."""
    above = np.maximum(z, 0)
    below = np.clip(-z, 0, _FAR)
    rest = np.log1p(-below * np.sqrt(np.pi / 2) * special.erfcx(below / np.sqrt(2)))
    rest = np.where(-z > _FAR, -2 * np.log(np.maximum(-z, _FAR)), rest)
    return np.where(z > 0, np.log(norm.pdf(above) + above * norm.cdf(above)), norm.logpdf(z) + rest)
