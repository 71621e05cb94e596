"""Scores of predictions against true values. Each is a mean over all entries, as one float.

The true values ``y`` have any shape. The predicted ``mean`` and ``std`` have the same shape, or are
single numbers; otherwise a ValueError says so. pandas objects are matched by their labels.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from jaxdgp._common.checks import column_names, unmasked
from jaxdgp._data import rows
from jaxdgp._data.frames import select_about

__all__ = ["coverage", "crps", "log_loss", "log_score", "rmse", "rmspe"]

_FAR = 100.0  # standard deviations, at which the normal density is zero


def rmse(y: ArrayLike, mean: ArrayLike) -> float:
    """The root mean squared error."""
    y, mean = _matched(y, mean)
    return float(np.sqrt(np.mean((y - mean) ** 2)))


def rmspe(y: ArrayLike, mean: ArrayLike) -> float:
    """The root mean squared error relative to ``y``, in percent."""
    y, mean = _matched(y, mean)
    if np.any(y == 0):
        raise ValueError("y has zeros, where a percentage error is undefined. Use rmse.")
    return float(100 * np.sqrt(np.mean((1 - mean / y) ** 2)))


def crps(y: ArrayLike, mean: ArrayLike, std: ArrayLike) -> float:
    """The continuous ranked probability score of a normal prediction. Lower is better."""
    return float(np.mean(_each_crps(*_error_and_std(y, mean, std))))


def _each_crps(error: np.ndarray, std: np.ndarray) -> np.ndarray:
    # With no spread z is infinite, and the score is the absolute error.
    z = np.divide(error, std, out=np.full_like(error, np.inf), where=std > 0)
    spread = std * (np.sqrt(2) * np.exp(-(np.minimum(z, _FAR) ** 2) / 2) - 1) / np.sqrt(np.pi)
    return error * (2 * ndtr(z) - 1) + spread


def log_score(y: ArrayLike, mean: ArrayLike, std: ArrayLike) -> float:
    """Minus the log density of a normal prediction. Lower is better."""
    error, std = _error_and_std(y, mean, std)
    if np.any(std == 0):
        raise ValueError("std has zeros, where the log score is undefined. Use crps.")
    return float(np.mean((error / std) ** 2 / 2 + np.log(std * np.sqrt(2 * np.pi))))


def log_loss(y: ArrayLike, chance: ArrayLike) -> float:
    """Minus the log of the chance of each outcome, True or False. Lower is better."""
    y, chance = _matched(y, chance)
    if np.any(y * (1 - y)) or np.any(chance * (1 - chance) < 0):
        raise ValueError("Give y as True and False, or 1 and 0, and chances between 0 and 1.")
    return float(-np.mean(np.log(np.where(y, chance, 1 - chance).clip(np.finfo(float).eps))))


def coverage(y: ArrayLike, mean: ArrayLike, std: ArrayLike, level: float = 0.95) -> float:
    """The share of ``y`` inside the central normal interval of probability ``level``."""
    error, std = _error_and_std(y, mean, std)
    return float(np.mean(error <= half_width(level) * std))


def half_width(level: float) -> float:
    """Standard deviations from the center to each end of a normal interval."""
    if not 0 < level < 1:
        raise ValueError(f"level is {level}. Give a probability between 0 and 1, such as 0.95.")
    return float(ndtri(0.5 + level / 2))


def _error_and_std(y: ArrayLike, mean: ArrayLike, std: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    y, mean, std = _matched(y, mean, std)
    if np.any(std < 0):
        raise ValueError("std has negative values. The order of the arguments is y, mean, std.")
    return np.abs(y - mean), std


def _matched(y: ArrayLike, *others: ArrayLike) -> list[np.ndarray]:
    """Arrays of one shape. Only scalars broadcast: (n,) against (n, 1) would score n² pairs."""
    named = dict(zip(("mean", "std"), others, strict=False))
    named = dict(zip(named, rows.paired({"y": y, **named})[1:], strict=True))
    truth = np.atleast_1d(np.asarray(unmasked(y), float))
    ordered = [select_about(other, column_names(y), name) for name, other in named.items()]
    arrays = [np.asarray(unmasked(other), float) for other in ordered]
    for array in arrays:
        if array.ndim and array.shape != truth.shape:
            raise ValueError(
                f"y has shape {truth.shape} and the prediction has shape {array.shape}. "
                "Reshape one to match the other."
            )
    return [truth, *(np.broadcast_to(array, truth.shape) for array in arrays)]
