"""Criteria for choosing the next runs: ``criterion(posterior, candidates, ...)``.

Each is averaged over the draws, and has a value for each candidate and output, in ``y``'s units.
A run that was already made has no worth, unless the simulator is noisy.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.stats import norm

from jaxdgp._arrays import by_name, numbers, whole
from jaxdgp._devices import in_float64
from jaxdgp._draws import reduction, replicates, search
from jaxdgp._posterior import Posterior, Size

__all__ = ["alc", "batch", "entropy", "expected_improvement", "imse"]

_REFERENCE_POINTS = 256  # taken from the candidates, when no reference set is given
_SHORTLIST = 1000  # the best candidates, among which a batch is chosen
# Beyond this many sds the Mills ratio's difference from 1 is lost, and its limit is exact enough.
_FAR = 1e4


def expected_improvement(
    posterior: Posterior,
    candidates: Any,
    best: Any = None,
    *,
    maximize: bool = False,
    log: bool = False,
) -> np.ndarray:
    """How far the function is expected to fall below ``best``. Run the largest.

    Args:
        best: By default the lowest response so far. With noise, give the lowest predicted one.
        maximize: Looks for a rise above ``best`` instead.
        log: Returns the logarithm, which still ranks candidates where the value underflows.
    """
    sign = -1 if maximize else 1
    best = (
        (sign * posterior.y).min(axis=0) if best is None else sign * _level(posterior, best, "best")
    )
    mean, std = _each_draw(posterior, candidates)
    logs = np.log(std) + _log_improvement((best - sign * mean) / std)
    average = np.asarray(special.logsumexp(logs, axis=0)) - np.log(len(logs))
    if log:
        return np.where(_repeats(posterior, candidates), -np.inf, average)
    return _worth(posterior, candidates, np.exp(average))


def _log_improvement(z: np.ndarray) -> np.ndarray:
    """``log(φ(z) + z Φ(z))``. Below zero it is ``φ(z)`` times one less a Mills ratio."""
    above, below = np.maximum(z, 0), np.clip(-z, 0, _FAR)
    rest = np.log1p(-below * np.sqrt(np.pi / 2) * special.erfcx(below / np.sqrt(2)))
    rest = np.where(-z > _FAR, -2 * np.log(np.maximum(-z, _FAR)), rest)
    return np.where(z > 0, np.log(norm.pdf(above) + above * norm.cdf(above)), norm.logpdf(z) + rest)


def entropy(posterior: Posterior, candidates: Any, limit: Any) -> np.ndarray:
    """The entropy, in nats, of whether the function exceeds ``limit``. Run the largest."""
    limit = _level(posterior, limit, "limit")
    mean, std = _each_draw(posterior, candidates)
    z = (mean - limit) / std
    nats = np.mean(special.entr(norm.cdf(z)) + special.entr(norm.cdf(-z)), axis=0)
    return _worth(posterior, candidates, nats)


def alc(
    posterior: Posterior, candidates: Any, reference: Any = None, *, m: Size = "auto"
) -> np.ndarray:
    """How much a run would lower the mean variance over ``reference``. Run the largest.

    This is Cohn's active learning criterion. By default the reference set is the candidates, or
    256 of them, evenly spaced in their list.
    """
    return _reduction(posterior, candidates, reference, m)[0]


def imse(
    posterior: Posterior, candidates: Any, reference: Any = None, *, m: Size = "auto"
) -> np.ndarray:
    """The mean variance over ``reference`` that a run would leave. Run the smallest."""
    fall, now = _reduction(posterior, candidates, reference, m)
    return np.maximum(now - fall, 0)


def batch(
    posterior: Posterior, candidates: Any, size: int, criterion: Callable = alc, **options: Any
) -> np.ndarray:
    """The row numbers of ``size`` distinct candidates, to be run together.

    They are picked one by one. Each pick discounts the others' scores by the share of their
    variance that it explains. ``criterion`` is one of this module's, or like them and largest
    where best, and takes the ``options``.
    """
    points = posterior._run.coding.matrix(candidates, "candidates")
    distinct = np.unique(points, axis=0, return_index=True)[1]
    distinct = distinct[~_repeats(posterior, points).reshape(len(points), -1).all(axis=1)[distinct]]
    if whole(size, "size") > len(distinct):
        raise ValueError(
            f"size is {size}, and only {len(distinct)} candidates are distinct and not yet run. "
            "Give more candidates."
        )
    if posterior._run.y.shape[1] > 1:
        raise ValueError("A batch is chosen for one output. Fit the one that matters by itself.")
    score = np.ravel((alc if criterion is imse else criterion)(posterior, points, **options))
    if not options.get("log"):
        score = np.log(np.maximum(score - min(score.min(), 0), np.finfo(float).tiny))
    rows = distinct[np.argsort(-score[distinct], kind="stable")[: max(_SHORTLIST, size)]]
    cov = posterior.predict(points[rows], joint=True, noise=False).cov.reshape(len(rows), -1)
    score, first, picked = score[rows], np.diag(cov).copy(), []
    for _ in range(size):
        left = np.maximum(np.diag(cov), first * np.finfo(float).eps)
        pick = int(np.argmax(score + np.log(left / first)))
        cov = cov - np.outer(cov[pick], cov[pick]) / left[pick]
        score[pick] = -np.inf
        picked.append(rows[pick])
    return np.array(picked)


def _repeats(posterior: Posterior, candidates: Any) -> np.ndarray:
    """Whether each candidate repeats a run of an output that has no noise."""
    run = posterior._run
    points = run.coding.inputs(run.coding.matrix(candidates, "candidates"))
    return run.coding.shaped(replicates.repeats_exact_run(run, points))


def _worth(posterior: Posterior, candidates: Any, values: np.ndarray) -> np.ndarray:
    """Zero for a repeat. Any other candidate stays above it, even where its value underflows."""
    return np.where(_repeats(posterior, candidates), 0, np.maximum(values, np.finfo(float).tiny))


def _level(posterior: Posterior, value: Any, name: str) -> np.ndarray:
    outputs = posterior._run.coding.outputs
    if outputs and hasattr(value, "keys") and set(map(str, value.keys())) & set(outputs):
        value = by_name(
            pd.DataFrame(value, index=[0]) if isinstance(value, dict) else _row(value),
            outputs,
            name,
        )
    level = numbers(np.ravel(value), name)
    if len(level) not in (1, posterior._run.y.shape[1]):
        raise ValueError(f"{name} has {len(level)} values. Give one, or one for each output.")
    return level


def _row(value: Any) -> Any:
    return value.to_frame().T if isinstance(value, pd.Series) else value


def _each_draw(posterior: Posterior, candidates: Any) -> tuple[np.ndarray, np.ndarray]:
    points = posterior._run.coding.matrix(candidates, "candidates")
    each = posterior.predict_draws(points, noise=False)
    return each.mean, np.maximum(each.std, np.finfo(float).eps * posterior.y.std(axis=0))


@in_float64
def _reduction(posterior: Posterior, candidates: Any, reference: Any, m: Size) -> tuple:
    run, coding = posterior._run, posterior._run.coding
    points = coding.new_inputs(candidates, "candidates")
    if reference is None:
        spaced = np.linspace(0, len(points) - 1, min(len(points), _REFERENCE_POINTS))
        targets = points[spaced.round().astype(int)]
    else:
        targets = coding.new_inputs(reference, "reference")
    fall, now = reduction.mean_reduction(run, points, targets, search.size(run, m))
    return _worth(posterior, candidates, coding.variances(fall)), coding.variances(now)
