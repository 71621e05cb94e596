"""The paper's test functions, on the unit cube, and a design to run them on."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import qmc

__all__ = ["g_function", "latin_hypercube", "schaffer"]


def schaffer(x: ArrayLike) -> np.ndarray:
    """The fourth Schaffer function on [−2, 2]², with ``x`` of shape (n, 2) coded to [0, 1]."""
    squares = (4 * np.asarray(x, float) - 2) ** 2
    if squares.shape[-1:] != (2,):
        raise ValueError(f"x has shape {squares.shape}. The Schaffer function takes (n, 2).")
    ridges = np.cos(np.sin(np.abs(squares[..., 0] - squares[..., 1]))) ** 2
    return 0.5 + (ridges - 0.5) / (1 + 0.001 * squares.sum(-1)) ** 2


def g_function(x: ArrayLike) -> np.ndarray:
    """``Π_i (|4 x_i − 2| + a_i) / (1 + a_i)`` with ``a_i = (i − 2)/2``; ``x`` is (n, d)."""
    x = np.asarray(x, float)
    a = (np.arange(1, x.shape[-1] + 1) - 2) / 2
    return np.prod((np.abs(4 * x - 2) + a) / (1 + a), axis=-1)


def latin_hypercube(n: int, d: int, seed: int = 0) -> np.ndarray:
    """A random Latin hypercube of ``n`` points in the unit cube of ``d`` dimensions."""
    return qmc.LatinHypercube(d, rng=seed).random(n)
