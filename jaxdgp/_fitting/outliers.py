"""Sets aside the runs that the others contradict.

The search is relevance pursuit (Ament and others, 2024) with a `Critic`: the most surprising run
is left out, again and again, and then each is let back in unless the rest still contradict it. A
GP that has lost its hardest runs is overconfident, so a suspect has several ways to be cleared.
"""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from jaxdgp._common.checks import caller_level, listed
from jaxdgp._data.runs import Runs
from jaxdgp._fitting import critic
from jaxdgp._fitting.critic import Critic
from jaxdgp._runtime import blas
from jaxdgp.vecchia._neighbors import tree

_LEAST_RUNS = 8
_MOST_SHARE = 1 / 7
_MOST_OUTPUTS = 12
_WHOLE, _BLOCK = 512, 128  # More runs than the first are judged in blocks of the second.
_ROUNDS = 5
_NEIGHBORS = 6
# In standard deviations: a run is worth leaving out, is a suspect, and proves a table spoiled.
_ODD, _SUSPECT, _PROOF = 3.5, 4.0, 7.0
_TAIL = 2.2  # Proof also takes this many times the ratio of a large error to a usual one.
_MOST_MERCY = 12  # Another scale makes an error at most this many times smaller.
_LEAST_ERROR = 0.01  # of the response's spread
_LIKELY = 3.0  # nats, by which another scale may fall short and still have a say


class _Judge(NamedTuple):
    critic: Critic
    scale: Callable[[np.ndarray], np.ndarray] = np.asarray


def screened(runs: Runs, earlier: Runs | None = None) -> Runs:
    """Without the wild runs. A warning names those that were not aside among the ``earlier``."""
    cube, wild = runs.with_log_inputs().inputs.encode(runs.x), np.zeros(runs.y.shape, bool)
    noise = np.zeros(runs.y.shape) if runs.noise is None else runs.noise.reshape(runs.y.shape)
    with blas.one_thread(), np.errstate(all="ignore"):
        for k in _telling_outputs(runs):
            own = ~np.isnan(runs.y[:, k])
            wild[own, k] = _wild(cube[own], runs.y[own, k], noise[own, k])
    found = runs.without(np.asarray(wild.any(axis=1)))
    if len(new := np.setdiff1d(found.set_aside, earlier.set_aside if earlier else [])):
        row = np.searchsorted(runs.places, new[0])
        k = wild[row].argmax()
        where = f"row {listed(new)} (counting from 0{' in all the runs' * bool(earlier)})"
        warnings.warn(
            f"Runs that the others contradict are set aside: {where}. In row {new[0]}, "
            f"{runs.outputs.titles[k]} is {runs.y[row, k]:.6g}. Check for a typo, a wrong unit or "
            "a run that did not converge. If they are right, add runs beside them, or give "
            "outliers='keep'.",
            stacklevel=caller_level(),
        )
    return found


def _telling_outputs(runs: Runs) -> np.ndarray:
    """Of many: some that are evenly spaced, and those that have the most extreme values."""
    low, middle, high = np.nanquantile(runs.y, [0.1, 0.5, 0.9], axis=0)
    able = np.flatnonzero(~runs.outputs.constant)
    if len(able) <= _MOST_OUTPUTS:
        return able
    reach = np.nanmax(np.abs(runs.y - middle), axis=0) / np.where(high > low, high - low, np.inf)
    half = _MOST_OUTPUTS // 2
    return np.union1d(able[:: -(-len(able) // half)], np.argsort(-reach, kind="stable")[:half])


def _wild(x: np.ndarray, y: np.ndarray, noise: np.ndarray) -> np.ndarray:
    wild, spread = np.zeros(len(y), bool), np.ptp(np.quantile(y, [0.15, 0.85]))
    if len(y) < _LEAST_RUNS or not spread or len(np.unique(y)) <= 2:
        return wild
    sample = np.sort(np.random.default_rng(0).permutation(len(y))[:_WHOLE])
    least = np.maximum(_LEAST_ERROR * spread, _SUSPECT * np.sqrt(noise))
    found, kept = _robust_critic(x[sample], y[sample], least[sample])
    if kept.all() and len(y) <= _WHOLE:
        return wild
    rivals = functools.cache(lambda: [*_rivals(x[sample[kept]], y[sample[kept]], found)])
    blocks = [sample]
    if len(y) > _WHOLE:
        blocks = np.array_split(tree(x / found.lengthscales).indices, len(y) // _BLOCK)
    for rows in blocks:
        own, left = (x[rows], y[rows], least[rows]), kept
        if len(y) > _WHOLE:
            left = _pursued(found.covariance(x[rows]), y[rows], np.ones(len(rows), bool))
        if not (left := _cleared(found, *own, left)).all():
            guilt, tail = _guilt([_Judge(found), *rivals()], *own, left)
            is_proven = guilt.max() > np.clip(_TAIL * tail, _PROOF, 4 * _PROOF)
            wild[rows[~left]] = is_proven & (guilt > max(_SUSPECT, 1 + np.sqrt(2 * np.log(len(y)))))
    return wild


def _robust_critic(x: np.ndarray, y: np.ndarray, least: np.ndarray) -> tuple[Critic, np.ndarray]:
    """One that has learned from no suspect, and whether each run is none."""
    kept, found = np.ones(len(y), bool), Critic.of(x, y)
    for turn in range(_ROUNDS):
        # Among few runs a wild one bends the critic until it looks tame, so some go regardless.
        forced = (1 + len(y) // 30) * (turn < 2 and len(y) < 150)
        fewer = _pursued(found.covariance(x), y, kept, forced)
        if (fewer == kept).all() or not np.ptp(y[fewer]):
            break
        kept, found = fewer, Critic.of(x[fewer], y[fewer])
    while not kept.all() and ((more := _cleared(found, x, y, least, kept)) > kept).any():
        kept, found = more, found if more.all() else Critic.of(x[more], y[more])
    return found, kept


def _pursued(k: np.ndarray, y: np.ndarray, kept: np.ndarray, forced: int = 0) -> np.ndarray:
    """Leaves out the most surprising of the ``kept`` runs, for as long as that one is odd."""
    precision, _ = critic.inverted(k[np.ix_(kept, kept)])
    values, left = y[kept] - np.median(y[kept]), np.ones(kept.sum(), bool)
    for count in range(int(_MOST_SHARE * len(y)) - np.sum(~kept)):
        z = (
            np.abs(precision @ (values * left))
            / np.where(left, precision.diagonal(), np.inf) ** 0.5
        )
        worst = z.argmax()
        if count >= forced and not z[worst] > _ODD * np.median(z[left]) / 0.6745:
            break
        left[worst] = False
        precision -= np.outer(precision[worst], precision[worst] / precision[worst, worst])
    kept = kept.copy()
    kept[kept] = left
    return kept


def _rivals(x: np.ndarray, y: np.ndarray, plain: Critic) -> Iterator[_Judge]:
    """Critics on scales that draw in a tail, if they suit these clean runs about as well."""
    for side, end in ((1, y.min()), (-1, y.max())):
        if side * (y.mean() - np.median(y)) < -0.1 * y.std():
            continue
        for share in (0.1, 1.0):
            unit = share * (np.median(side * (y - end)) or y.std())

            def scale(y: np.ndarray, unit: float = side * unit, end: float = end) -> np.ndarray:
                along = (y - end) / unit
                return np.log1p(along.clip(0)) + along.clip(max=0)

            found = Critic.of(x, scale(y))
            loss = found.loss + np.log(unit) + scale(y).mean()
            if (loss - plain.loss) * min(len(y), critic.MOST_ROWS) < _LIKELY:
                yield _Judge(found, scale)


def _cleared(
    found: Critic, x: np.ndarray, y: np.ndarray, least: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """Lets suspects back in, each of which may then speak for others."""
    kept = kept.copy()
    while (
        not kept.all() and (more := _guilt([_Judge(found)], x, y, least, kept)[0] < _SUSPECT).any()
    ):
        kept[~kept] = more
    return kept


def _guilt(
    judges: list[_Judge], x: np.ndarray, y: np.ndarray, least: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, float]:
    """Each suspect's error in the deviations of its mildest judge, and how heavy the tails are.

    A deviation is sized by the errors of all the kept runs, or of the nearest if those are larger.
    """
    suspects, scaled = np.flatnonzero(~kept), x / judges[0].critic.lengthscales
    gaps = cdist(scaled[suspects], scaled)
    gaps[np.arange(len(suspects)), suspects] = np.inf
    near = np.where(kept, gaps, np.inf).argsort(axis=1)[:, :_NEIGHBORS]
    each = [critic.misses(own.covariance(x), scale(y), kept) for own, scale in judges]
    z = np.abs([error / std for error, std in each])
    usual = np.sqrt(np.maximum(np.mean(z[:, near] ** 2, 2), np.mean(z[:, None, kept] ** 2, 2)))
    guilt = np.nan_to_num(z[:, suspects] / usual)
    guilt = np.maximum(guilt.min(axis=0), guilt[0] / _MOST_MERCY)

    error, (own, *others) = each[0][0], (suspects, *gaps.argsort(axis=1)[:, :3].T)
    is_large = np.abs(error[own]) > np.maximum(least[own], 3 * np.mean(error[near] ** 2, 1) ** 0.5)
    # Nearby suspects that err alike vouch for each other: two of them, or one that is very near.
    ratios = error[np.array(others)] / error[own]
    agree = ~kept[np.array(others)] & (ratios > 1 / 4) & (ratios < 4)
    has_twin = (
        agree[0]
        & (np.abs(np.log2(ratios[0])) < 1)
        & (2 * gaps.min(axis=1) < gaps[:, kept].min(axis=1))
    )
    # No run contradicts the only one of a level.
    is_alone = (x[own] != x[kept][0])[:, np.ptp(x[kept], axis=0) == 0].any(axis=1)
    guilt *= is_large & ~(has_twin | (agree.sum(axis=0) > 1) | is_alone)
    return guilt, float(np.divide(*np.quantile(z[0, kept], [0.95, 0.5])))
