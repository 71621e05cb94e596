"""Scores of a list of candidate runs, and a batch from that list."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from scipy.stats import norm

from jaxdgp._common.checks import TableLike, whole
from jaxdgp._decisions.improvement import log_improvement
from jaxdgp._fitted import Fitted, fit_of
from jaxdgp._fitting.fit import Fit
from jaxdgp._prediction import reduction
from jaxdgp._prediction.member import Size
from jaxdgp._results.replicates import repeats_exact_run
from jaxdgp.design._greedy import GreedyBatch

# One number for all outputs, or one for each, by place or by name.
_Level = ArrayLike | Mapping[str, float]

_REFERENCE_POINTS = 256  # taken from the candidates, when no reference set is given
_SHORTLIST = 1000  # the best candidates, among which a batch is chosen
_TINY = np.finfo(float).tiny


def expected_improvement(
    posterior: Fitted,
    candidates: TableLike,
    best: _Level | None = None,
    *,
    maximize: bool = False,
    log: bool = False,
) -> np.ndarray:
    """How far the function is expected to fall below ``best``. Run the largest.

    Args:
        best: By default the lowest response so far. With noise, give the lowest predicted one.
        maximize: Looks for a rise above ``best`` instead.
        log: Returns the logarithm, which still ranks candidates where the value underflows.

    Returns:
        (r,) or (r, q), in the units of ``y``.

    Raises:
        ValueError: If ``best`` has neither one value nor one for each output.
    """
    fit = fit_of(posterior)
    points, outputs = fit.surrogate.read(candidates, "candidates"), fit.outputs
    if best is None:
        best = outputs.high if maximize else outputs.low
    level = np.broadcast_to(outputs.read_level(best, "best"), (1, len(outputs)))
    sign = -1 if maximize else 1
    weights, mean, std = _normals(fit, points)
    z = sign * (outputs.encode(level) - mean) / std
    logs = np.log(std / outputs.slopes(level)) + log_improvement(z)
    if outputs.logged.any():
        logs += _log_curvature(z, outputs.logged * sign * outputs.side * outputs.unit * std)
    average = outputs.shaped(np.asarray(special.logsumexp(logs, axis=0, b=weights)))
    if log:
        return np.where(_repeats(fit, points), -np.inf, average)
    return _worth(fit, points, np.exp(average))


def entropy(posterior: Fitted, candidates: TableLike, limit: _Level) -> np.ndarray:
    """How unsure we are whether the function exceeds ``limit``. Run the largest.

    Args:
        limit: In the units of ``y``.

    Returns:
        (r,) or (r, q), the entropy in nats.

    Raises:
        ValueError: If ``limit`` has neither one value nor one for each output.
    """
    fit = fit_of(posterior)
    points, outputs = fit.surrogate.read(candidates, "candidates"), fit.outputs
    level = np.broadcast_to(outputs.read_level(limit, "limit"), (1, len(outputs)))
    weights, mean, std = _normals(fit, points)
    z = (mean - outputs.encode(level)) / std
    nats = special.entr(norm.cdf(z)) + special.entr(norm.cdf(-z))
    return _worth(fit, points, outputs.shaped(np.sum(weights * nats, axis=0)))


def alc(
    posterior: Fitted,
    candidates: TableLike,
    reference: TableLike | None = None,
    *,
    m: Size = "auto",
) -> np.ndarray:
    """How much a run would lower the mean variance: Cohn's criterion. Run the largest.

    Args:
        reference: The points over which the variance is averaged. By default they are the
            candidates, or 256 of them, evenly spaced in their list.
        m: As for `Posterior.predict`.

    Returns:
        (r,) or (r, q), in the units of ``y`` squared.
    """
    fall, _ = _reduction(posterior, candidates, reference, m)
    return fall


def imse(
    posterior: Fitted,
    candidates: TableLike,
    reference: TableLike | None = None,
    *,
    m: Size = "auto",
) -> np.ndarray:
    """The mean variance that a run would leave. Run the smallest.

    Args:
        reference, m: As for `alc`.

    Returns:
        (r,) or (r, q), in the units of ``y`` squared.
    """
    fall, now = _reduction(posterior, candidates, reference, m)
    return np.maximum(now - fall, 0)


def batch(
    posterior: Fitted,
    candidates: TableLike,
    size: int,
    criterion: Callable[..., np.ndarray] = alc,
    **options: Any,
) -> np.ndarray:
    """Chooses distinct candidates, to be run together.

    They are picked one by one. Each pick discounts the others' scores by the share of their
    variance that it explains.

    Args:
        size: How many to pick.
        criterion: One of this module's, or a function like them that is largest where best.
        options: Passed on to the criterion.

    Returns:
        (size,), the row numbers of the picks in ``candidates``, best first.

    Raises:
        ValueError: If too few candidates are new, or the posterior has several outputs.
    """
    fit = fit_of(posterior)
    if len(fit.outputs) > 1:
        raise ValueError("A batch is chosen for one output. Fit the one that matters by itself.")
    points = fit.runs.inputs.read(candidates, "candidates")
    _, distinct = np.unique(points, axis=0, return_index=True)
    new = distinct[~repeats_exact_run(fit, points[distinct])[:, 0]]
    if whole(size, "size") > len(new):
        raise ValueError(
            f"size is {size}, and only {len(new)} candidates are distinct and not yet run. "
            "Give more candidates."
        )
    score = np.ravel((alc if criterion is imse else criterion)(posterior, points, **options))
    if not options.get("log"):
        score = np.log(np.maximum(score - min(score.min(), 0), _TINY))
    shortlist = new[np.argsort(-score[new], kind="stable")[: max(_SHORTLIST, size)]]
    greedy = GreedyBatch(fit.surrogate.in_coded_units(), points[shortlist])
    per_variance = score[shortlist] - np.log(greedy.var[0])
    for _ in range(size):
        left = np.setdiff1d(np.arange(len(shortlist)), greedy.picks)
        greedy.take(per_variance + np.log(greedy.var[0]), left)
    return shortlist[greedy.picks]


def _log_curvature(z: np.ndarray, s: np.ndarray) -> np.ndarray:
    """The log of a log-normal's expected improvement, over that of its tangent at the best value.

    ``s`` is the sd of the logarithm, and is negative where improving leads away from the pole. The
    improvement is ``|Φ(z) − exp(s²/2 − s z) Φ(z − s)|`` times the best value's distance from it.
    """
    # Where the curvature is negligible or the tail is far, the difference is lost in rounding.
    matters = (np.abs(s) * np.maximum(z, 1) > 1e-6) & (z > -1e3)
    z = np.where(matters, z, 0)
    s = np.where(matters, s, 1)
    log_ratio = s**2 / 2 - s * z + special.log_ndtr(z - s) - special.log_ndtr(z)
    difference = np.maximum(-np.expm1(-np.abs(log_ratio)), _TINY)
    exact = special.log_ndtr(z) + np.maximum(log_ratio, 0) + np.log(difference)
    return np.where(matters, exact - np.log(np.abs(s)) - log_improvement(z), 0)


def _normals(fit: Fit, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each draw's weight, mean and sd without noise, (draws, r, q), in coded units."""
    weights, mean, var = fit.surrogate.in_coded_units().weighted_moments(points, noisy=False)
    outputs, (straight, reached) = fit.outputs, fit.outputs.scale.straight_moments(mean, var)
    mean = np.where(outputs.logged, (straight - outputs.origin) / outputs.unit, mean)
    return weights, mean, np.maximum(np.sqrt(reached) / outputs.unit, np.finfo(float).eps)


def _repeats(fit: Fit, points: np.ndarray) -> np.ndarray:
    return fit.outputs.shaped(repeats_exact_run(fit, points))


def _worth(fit: Fit, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Zero for a repeat. Any other candidate stays above it, even where its value underflows."""
    return np.where(_repeats(fit, points), 0, np.maximum(values, _TINY))


def _reduction(
    posterior: Fitted, candidates: TableLike, reference: TableLike | None, m: Size
) -> tuple[np.ndarray, np.ndarray]:
    fit = fit_of(posterior)
    surrogate = fit.surrogate_with(m)
    points = surrogate.read(candidates, "candidates")
    if reference is None:
        spaced = np.linspace(0, len(points) - 1, min(len(points), _REFERENCE_POINTS))
        reference = points[spaced.round().astype(int)]
    found = reduction.of_mean_variance(surrogate, points, surrogate.read(reference, "reference"))
    fall, now = map(fit.outputs.shaped, found)
    return _worth(fit, points, fall), now
