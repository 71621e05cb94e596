"""The distribution of one input, from those of SciPy's old and new classes, and of NumPyro."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

Quantile = Callable[[np.ndarray], np.ndarray]

EDGE = 1e-15  # keeps quantiles finite
_TAIL = 1e-3  # A distribution with no end is taken to end where this much is left.
_NEGLIGIBLE = 1e-9  # A listed value that is rarer lies below what a chance can resolve.
# Between likelier values, samples miss one with less than this share of their average chance.
_HIDDEN = 0.01
_PROBES = np.array([_TAIL, 0.3, 0.6, 1 - _TAIL])  # shares at which a distribution is examined
_LARGEST = 1e100  # bounds the search for a quantile
_SIGN = np.int64(2**63 - 1)


@dataclasses.dataclass(frozen=True)
class Marginal:
    """Called with shares between 0 and 1, it gives the values that they stand for.

    Attributes:
        ends: Its range, less a thousandth of its mass in each long tail.
        is_whole: Whether it is discrete, and all its values are whole numbers.
        is_ordered: Whether the values rise with the shares, as a correlation needs.
    """

    quantile: Quantile
    ends: tuple[float, float]
    is_discrete: bool = False
    is_whole: bool = False
    is_ordered: bool = True

    def __call__(self, shares: np.ndarray) -> np.ndarray:
        return self.quantile(np.clip(shares, EDGE, 1 - EDGE))


def read(entry: Any, where: str) -> Marginal | None:
    """None if the entry is no distribution at all."""
    if isinstance(entry, Marginal):
        return entry
    if not (hasattr(entry, "ppf") or hasattr(entry, "icdf")):
        return None
    try:
        found = (_in_float64(_of_numpyro) if hasattr(entry, "log_prob") else _of_scipy)(entry)
    except (NotImplementedError, ImportError):
        raise ValueError(
            f"{where} is a {type(entry).__name__}, for which NumPyro gives neither quantiles nor a "
            "distribution function to find them from. Give one of scipy.stats, or samples."
        ) from None
    except (TypeError, ValueError, AttributeError):
        found = None
    if found is None or not -np.inf < found.ends[0] <= found.ends[1] < np.inf:
        raise ValueError(
            f"{where} is not the distribution of one number, with valid parameters. Give one such "
            "as scipy.stats.norm(300, 10)."
        )
    return found


def _of_scipy(entry: Any) -> Marginal | None:
    quantile = getattr(entry, "ppf", None) or entry.icdf
    if np.ndim(median := quantile(0.5)):
        return None
    family = getattr(entry, "dist", entry)
    if hasattr(family, "xk"):  # It was made from a list of values, and may have been shifted since.
        return _listed(family.xk + (median - family.ppf(0.5)), family.pk)
    # The new classes all have both a pmf and a pdf. At a discrete one's values the pdf is infinite.
    is_discrete = hasattr(entry, "pmf") and (
        not hasattr(entry, "pdf") or bool(np.isinf(entry.pdf(quantile(_PROBES))).all())
    )
    return _of_quantiles(quantile, is_discrete)


def _in_float64(function: Callable) -> Callable:
    from jaxdgp._runtime.devices import in_float64  # A first design is made without JAX.

    return in_float64(function)


def _of_numpyro(entry: Any) -> Marginal | None:
    if entry.batch_shape or entry.event_shape:
        return None
    if entry.has_enumerate_support:
        values = entry.enumerate_support()
        return _listed(np.asarray(values), np.exp(np.asarray(entry.log_prob(values), float)))
    if not entry.support.is_discrete:
        with contextlib.suppress(NotImplementedError, ImportError):
            return _of_quantiles(_in_float64(lambda q: np.asarray(entry.icdf(q), float)), False)
    quantile, is_discrete = _in_float64(lambda q: _inverted(entry, q)), entry.support.is_discrete
    # The search strays if a transform has moved the support, and does not say so.
    excess = np.asarray(entry.cdf(quantile(_PROBES))) - _PROBES
    if not np.all((excess >= 0) & (is_discrete | (excess < _TAIL / 100))):
        raise NotImplementedError
    return _of_quantiles(quantile, is_discrete)


def _inverted(entry: Any, shares: np.ndarray) -> np.ndarray:
    """The least floats at which the distribution function reaches these shares, by bisection."""

    def flipped(bits: np.ndarray) -> np.ndarray:
        """Between the bits of floats, and integers that have their order."""
        return np.where(bits < 0, bits ^ _SIGN, bits)

    support = entry.support
    allowed = np.floor if support.is_discrete else np.asarray
    ends = getattr(support, "lower_bound", -_LARGEST), getattr(support, "upper_bound", _LARGEST)
    low, high = (
        np.full(np.shape(shares), end) for end in flipped(np.array(ends, float).view("i8"))
    )
    for _ in range(64):
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        is_short = np.asarray(entry.cdf(allowed(flipped(middle).view(float)))) < shares
        low = np.where(is_short, np.minimum(middle + 1, high), low)
        high = np.where(is_short, high, middle)
    return allowed(flipped(high).view(float))


def _of_quantiles(quantile: Quantile, is_discrete: bool) -> Marginal:
    inner = np.asarray(quantile(np.array([_TAIL, 1 - _TAIL])), float)
    if is_discrete:  # However rare its other values are, the input is not fixed.
        low, high = inner if inner[0] != inner[1] else quantile(np.array([EDGE, 1 - EDGE]))
        return Marginal(quantile, (float(low), float(high)), True, bool(low % 1 == 0))
    outer = np.asarray(quantile(np.array([0.0, 1.0])), float)
    # An end may lie far from the mass, as a log-normal's zero does.
    near = np.abs(outer - inner) < 0.05 * (inner[1] - inner[0])
    low, high = np.where(near & ((outer > 0) | (inner <= 0)), outer, inner).tolist()
    return Marginal(quantile, (low, high))


def _listed(values: np.ndarray, chances: np.ndarray) -> Marginal | None:
    """Of rising values. Rare events are sought in the tails, so a hidden value is moved there."""
    if not (np.all(chances >= 0) and np.isclose(chances.sum(), 1, atol=1e-4)):
        return None
    values, chances = values[chances > 0].astype(float), chances[chances > 0] / chances.sum()
    beside = np.minimum(np.cumsum(chances), np.cumsum(chances[::-1])[::-1])
    is_ordered = not np.any(chances < _HIDDEN * beside / len(values))
    order = np.arange(len(values)) if is_ordered else np.argsort(-chances, kind="stable")
    steps, seen = np.cumsum(chances[order])[:-1], values[chances >= _NEGLIGIBLE]
    return Marginal(
        lambda shares: values[order[np.searchsorted(steps, shares)]],
        (float(seen[0]), float(seen[-1])),
        is_discrete=True,
        is_whole=not np.any(values % 1),
        is_ordered=is_ordered,
    )
