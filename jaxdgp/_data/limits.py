"""The ranges that responses cannot leave: declared by the user, or seen as a floor or a ceiling.

Limits are a (2, q) array of the lower and the upper ends, with NaN where there is none. The model
describes a response that may pass them, and the simulator's is that one clipped.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from jaxdgp._common.checks import listed
from jaxdgp._data.columns import along, place

# An end of a response's range is a limit if at least this many runs, and this share, lie on it.
_LEAST_RUNS = 4
_LEAST_SHARE = 0.1
_FAR = 8.0  # standard deviations, beyond which a limit takes nothing away
_LEAST_LEFT = 1e-6  # of a variance, so that no prediction is certain


def noticed(y: np.ndarray) -> np.ndarray:
    """The ends on which many runs sit exactly, and far more than on any value between."""
    ends = np.stack([np.nanmin(y, axis=0), np.nanmax(y, axis=0)])
    counts = np.sum(y[None] == ends[:, None], axis=1)
    is_limit = counts >= np.maximum(_LEAST_RUNS, _LEAST_SHARE * np.sum(~np.isnan(y), axis=0))
    for k in np.flatnonzero(is_limit.any(axis=0)):
        between = np.unique(
            y[(ends[0, k] < y[:, k]) & (y[:, k] < ends[1, k]), k], return_counts=True
        )[1]
        is_limit[:, k] &= counts[:, k] > 2 * between.max(initial=0)
    return np.where(is_limit & (ends[0] < ends[1]), ends, np.nan)


def declared(given: Any, titles: tuple[str, ...]) -> dict[int, np.ndarray]:
    """By the place of an output, its two ends. A user gives a pair for all, or pairs by name."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        return dict.fromkeys(range(len(titles)), declared({titles[0]: given}, titles)[0])
    found = {}
    for name, pair in given.items():
        try:
            ends = np.array([np.nan if end is None else float(end) for end in pair])
        except (TypeError, ValueError):
            ends = np.zeros(0)
        if ends.shape != (2,) or ends[0] >= ends[1]:
            raise ValueError(
                f"limits has {pair!r} for {name!r}. Give (low, high), with None for an open end."
            )
        found[place(name, titles, "limits")] = np.where(np.isinf(ends), np.nan, ends)
    return found


def require_within(y: np.ndarray, limits: np.ndarray, titles: tuple[str, ...]) -> None:
    outside = (y < limits[0]) | (y > limits[1])
    if outside.any():
        k = int(outside.any(axis=0).argmax())
        raise ValueError(
            f"{titles[k]} is {listed(y[outside[:, k], k].tolist())} in some runs, which is outside "
            "its limits. Mend those runs, or fit with wider limits."
        )


def clip(values: Any, limits: np.ndarray) -> Any:
    """The outputs are the last axis of the values, which are NumPy's or JAX's."""
    if np.isnan(limits).all():
        return values
    low, high = _ends(limits, values)
    return values.clip(low, high)


def ndtr(z: Any) -> Any:
    """The normal CDF of either kind of array. JAX's own works on bits, which no export can."""
    if z.__array_namespace__() is np:
        return special.ndtr(z)
    from jax import lax

    return lax.erfc(-z / 2**0.5) / 2


def moments(mean: Any, var: Any, limits: np.ndarray) -> tuple[Any, Any]:
    """The median of a clipped normal, and its mean squared deviation from that.

    The median is exactly at a limit wherever the response probably is, which the mean never is.
    """
    if np.isnan(limits).all():
        return mean, var
    xp = mean.__array_namespace__()
    std = xp.sqrt(xp.where(var > 0, var, 1))

    def standardized(end: np.ndarray) -> Any:
        # An infinite end would give NaN in a derivative.
        z = (np.where(np.isinf(end), 0, end) - mean) / std
        return xp.where(np.isinf(end), np.sign(end) * _FAR, z).clip(-_FAR, _FAR)

    a, b = map(standardized, _ends(limits, mean))
    c = xp.minimum(xp.maximum(0, a), b)
    at_a, at_b = (xp.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) for z in (a, b))
    inside = (1 + c**2) * (ndtr(b) - ndtr(a)) + (a - 2 * c) * at_a - (b - 2 * c) * at_b
    share = inside + (a - c) ** 2 * ndtr(a) + (b - c) ** 2 * ndtr(-b)
    return clip(mean, limits), var * share.clip(_LEAST_LEFT, 1)


def drawn_in(mean: Any, var: Any, limits: np.ndarray) -> tuple[Any, Any]:
    """The moments of a normal that lies within the limits, and has about the same `moments`.

    Two models that are both sure of a floor agree, however far below it each one goes. So they are
    drawn in before they are mixed.
    """
    if np.isnan(limits).all():
        return mean, var
    center, left = moments(mean, var, limits)
    spread = var + (var == 0)
    return center, left * spread / moments(center, spread, limits)[1]


def _ends(limits: np.ndarray, like: Any) -> list[np.ndarray]:
    return [along(end, like) for end in np.where(np.isnan(limits), [[-np.inf], [np.inf]], limits)]
