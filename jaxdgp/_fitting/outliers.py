"""Sets aside the runs that the others contradict.

The search is relevance pursuit (Ament and others, 2024) with critics: the most surprising runs are
left out, and then each is let back in unless the rest still contradict it. A GP that has lost its
hardest runs is overconfident, so a suspect has several ways to be cleared.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from jaxdgp._common.checks import listed, warn
from jaxdgp._data.runs import Runs
from jaxdgp._fitting import critic
from jaxdgp._fitting.critic import Critic, ProductCritic
from jaxdgp._fitting.logarithms import suits
from jaxdgp._runtime import blas
from jaxdgp.vecchia._neighbors import tree

_LEAST_RUNS = 8
_MOST_SHARE = 1 / 7
_MOST_OUTPUTS = 12
_WHOLE, _BLOCK = 512, 128  # More runs than the first are judged in blocks of the second.
_FEW = 130  # runs, among which a wild one bends a critic until it looks tame
_MOST_WORK = 150_000  # runs² × inputs × outputs, up to which every kind of judge is tried
_ROUNDS = 4
_LOW = 0.1  # the share of a wide output's runs that must be contradicted in its own units too
_NEIGHBORS = 6
# In standard deviations: a run is worth leaving out, is a suspect, and proves a table spoiled.
_ODD, _SUSPECT, _PROOF = 3.5, 4.0, 7.0
_TAIL = 2.2  # Proof also takes this many times the ratio of a large error to a usual one.
_MOST_MERCY = 12  # An error counts as at least this many times less than the harshest judge's.
_JUMP = 0.6  # of the range of the neighbors' responses
_LEAST_ERROR = 0.01  # of the response's spread
_RATE, _REACH = 0.03, 4.0  # the prior chance of a wild run, and its spread in the response's
_LIKELY = 3.0  # nats, by which a judge may fall short of the best and still clear a suspect


class _Judge(NamedTuple):
    """A critic of the responses on some scale. ``loss`` is that of all the runs, in nats."""

    critic: Critic
    scale: Callable[[np.ndarray], np.ndarray]
    loss: float


def screened(runs: Runs, earlier: Runs | None = None) -> Runs:
    """Without the wild runs. A warning names those that were not aside among the ``earlier``."""
    cube, wild = runs.with_log_inputs().inputs.encode(runs.x), np.zeros(runs.y.shape, bool)
    noise = np.zeros(runs.y.shape) if runs.noise is None else runs.noise.reshape(runs.y.shape)
    outputs, before = _telling_outputs(runs), earlier.set_aside if earlier else []
    was_aside = np.isin(runs.places, before)
    # An update searches as widely only to judge again what such a search has found.
    is_wide = cube.size * len(cube) * len(outputs) <= _MOST_WORK * (not earlier or was_aside.any())
    with blas.one_thread(), np.errstate(all="ignore"):
        for k in outputs:
            own = ~np.isnan(runs.y[:, k])
            search = functools.partial(_wild, cube[own], is_wide=is_wide, kept=~was_aside[own])
            y, variance, is_log = runs.y[own, k], noise[own, k], runs.outputs.is_log[k]
            # In its own units, a mistake at the small end of a wide output would count for nothing.
            if is_log or runs.outputs.is_wide[k]:
                odd = search(np.log(size := np.abs(y)), variance / y**2)
                if is_log or suits(cube[own][~odd], size[~odd]):
                    # But a response that only touches zero makes a deep well in its logarithm.
                    is_low = odd & (size < np.quantile(size, _LOW))
                    wild[own, k] = odd & (~is_low | search(y, variance)) if is_low.any() else odd
                    continue
            wild[own, k] = search(y, variance)
    found = runs.without(np.asarray(wild.any(axis=1)))
    if len(new := np.setdiff1d(found.set_aside, before)):
        row = np.searchsorted(runs.places, new[0])
        k = wild[row].argmax()
        where = f"row {listed(new)} (counting from 0{' in all the runs' * bool(earlier)})"
        warn(
            f"Runs that the others contradict are set aside: {where}. In row {new[0]}, "
            f"{runs.outputs.titles[k]} is {runs.y[row, k]:.6g}. Check for a typo, a wrong unit or "
            "a run that did not converge. If they are right, add runs beside them, or give "
            "outliers='keep'."
        )
    return found


def _telling_outputs(runs: Runs) -> np.ndarray:
    """Of many: some that are evenly spaced, and those that have the most extreme values."""
    able = np.flatnonzero(~runs.outputs.constant & ~runs.outputs.is_chance)
    if len(able) <= _MOST_OUTPUTS:
        return able
    low, middle, high = np.nanquantile(runs.y, [0.1, 0.5, 0.9], axis=0)
    reach = np.nanmax(np.abs(runs.y - middle), axis=0) / np.where(high > low, high - low, np.inf)
    half = _MOST_OUTPUTS // 2
    return np.union1d(able[:: -(-len(able) // half)], np.argsort(-reach, kind="stable")[:half])


def _wild(
    x: np.ndarray, y: np.ndarray, noise: np.ndarray, is_wide: bool, kept: np.ndarray
) -> np.ndarray:
    """The search starts from the ``kept`` runs. One that ``is_wide`` has all the judges in it."""
    wild, spread = np.zeros(len(y), bool), np.ptp(np.quantile(y, [0.15, 0.85]))
    if len(y) < _LEAST_RUNS or not spread or len(np.unique(y)) <= 2:
        return wild
    every = _Table(x, y, np.maximum(_LEAST_ERROR * spread, _SUSPECT * np.sqrt(noise)))
    rows = np.sort(np.random.default_rng(0).permutation(len(y))[:_WHOLE])
    sample = every.only(rows)
    starts = [kept[rows], sample.first_guess()] if is_wide else [kept[rows]]
    found = (sample.searched(own, is_wide) for own in starts)
    judges, kept = min(found, key=lambda own: (own[1].all(), sample.cost(own)))
    if kept.all() and len(y) <= _WHOLE:
        return wild
    products = x.size * len(x) <= _MOST_WORK
    judges = judges if is_wide else sample.judges(kept, products, scales=True)
    if len(y) < _FEW:  # Leaving out the hardest of a few runs flatters any judge.
        innocent = sample.judges(~wild, products, scales=True), ~wild
        if not sample.cost((judges, kept)) + _LIKELY < sample.cost(innocent):
            return wild

    def proven(own: _Table, kept: np.ndarray | None = None) -> np.ndarray:
        if kept is None:
            kept = own.cleared(judges[:1], own.pursued(judges[0], np.ones(len(own.y), bool)))
        found = ~kept
        if found.any():
            guilt, tail = own.guilt(judges, kept)
            is_proven = guilt.max() > np.clip(_TAIL * tail, _PROOF, 4 * _PROOF)
            found[~kept] = is_proven & (guilt > max(_SUSPECT, 1 + np.sqrt(2 * np.log(len(y)))))
        return found

    if len(y) <= _WHOLE:
        return proven(every, kept)
    near = tree(scaled := x / judges[0].critic.lengthscales)
    for rows in np.array_split(near.indices, len(y) // _BLOCK):
        wild[rows] = proven(every.only(rows))
    # A block may lack the neighbors of a run at its edge, so each is heard again among its own.
    for row in np.flatnonzero(wild):
        rows = np.asarray(near.query(scaled[row], _BLOCK)[1])
        wild[row] = proven(every.only(rows))[rows == row].any()
    return wild


@dataclasses.dataclass(frozen=True)
class _Table:
    """Runs of one output. No error under ``least`` is held against one."""

    x: np.ndarray
    y: np.ndarray
    least: np.ndarray

    def only(self, rows: np.ndarray) -> "_Table":
        return _Table(self.x[rows], self.y[rows], self.least[rows])

    def judges(self, kept: np.ndarray, products: bool, scales: bool) -> list[_Judge]:
        """Those of the ``kept`` runs, best first."""
        x, y = self.x[kept], self.y[kept]

        def judge(kind: type[Critic], scale: Callable, log_slope: float) -> _Judge:
            found = kind.of(x, scale(y))
            return _Judge(found, scale, (found.loss - log_slope) * min(len(y), critic.MOST_ROWS))

        each = [*itertools.islice(_scales(y), None if scales else 1)]
        kinds = [Critic, ProductCritic][: 1 + products]
        return sorted(
            (judge(kind, *own) for kind in kinds for own in each), key=lambda own: own.loss
        )

    def cost(self, explanation: tuple[list[_Judge], np.ndarray]) -> float:
        """In nats: of the kept runs under their best judge, and of the others as rare accidents."""
        (best, *_), kept = explanation
        # A judge's loss lacks the normal density's constant, so this must too.
        each = np.log(_REACH * self.y[kept].std() / _RATE) - np.log(2 * np.pi * np.e) / 2
        return best.loss + np.sum(~kept) * each

    def first_guess(self) -> np.ndarray:
        """The runs that a stiff and noisy critic keeps. One that interpolates blames neighbors."""
        width, count = self.x.shape[1], len(self.y)
        stiff = Critic(np.log([*[width**0.5 / 2] * width, 0.01]))
        return self.pursued(_Judge(stiff, np.asarray, 0), np.ones(count, bool), max(1, count // 12))

    def searched(self, kept: np.ndarray, is_wide: bool) -> tuple[list[_Judge], np.ndarray]:
        """Judges that have learned from no suspect, and whether each run is none."""
        judges, count = self.judges(kept, is_wide, is_wide), len(self.y)
        for turn in range(_ROUNDS):
            forced = (1 + count // 30) * (turn < 2 and count < _FEW)
            fewer = self.pursued(judges[0], kept, forced)
            if (fewer == kept).all() or not np.ptp(self.y[fewer]):
                break
            kept, judges = fewer, self.judges(fewer, is_wide, is_wide)
        while not kept.all() and ((more := self.cleared(judges, kept)) > kept).any():
            kept, judges = (
                more,
                judges if more.all() and count < _WHOLE else self.judges(more, is_wide, is_wide),
            )
        return judges, kept

    def pursued(self, judge: _Judge, kept: np.ndarray, forced: int = 0) -> np.ndarray:
        """Leaves out the most surprising of the ``kept`` runs, for as long as that one is odd."""
        precision, _ = critic.inverted(judge.critic.covariance(self.x[kept]))
        values, left = judge.scale(self.y[kept]), np.ones(kept.sum(), bool)
        values = values - np.median(values)
        for count in range(int(_MOST_SHARE * len(kept)) - np.sum(~kept)):
            z = np.abs(precision @ (values * left))
            z /= np.where(left, precision.diagonal(), np.inf) ** 0.5
            worst = z.argmax()
            if count >= forced and not z[worst] > _ODD * np.median(z[left]) / 0.6745:
                break
            left[worst] = False
            precision -= np.outer(precision[worst], precision[worst] / precision[worst, worst])
        kept = kept.copy()
        kept[kept] = left
        return kept

    def cleared(self, judges: list[_Judge], kept: np.ndarray) -> np.ndarray:
        """Lets suspects back in, each of which may then speak for others."""
        kept = kept.copy()
        while not kept.all() and (more := self.guilt(judges, kept)[0] < _SUSPECT).any():
            kept[~kept] = more
        return kept

    def guilt(self, judges: list[_Judge], kept: np.ndarray) -> tuple[np.ndarray, float]:
        """Each suspect's error in the deviations of its mildest judge, and the tails' heaviness.

        A deviation is sized by the errors of all the kept runs, or of the nearest if larger.
        """
        x, y, own = self.x, self.y, np.flatnonzero(~kept)
        scaled = x / judges[0].critic.lengthscales
        gaps = cdist(scaled[own], scaled)
        gaps[np.arange(len(own)), own] = np.inf
        near = np.where(kept, gaps, np.inf).argsort(axis=1)[:, :_NEIGHBORS]
        behind = np.nan_to_num([each.loss - judges[0].loss for each in judges])
        found = [critic.misses(each.critic.covariance(x), each.scale(y), kept) for each in judges]
        z, error = np.abs([error / std for error, std in found]), found[0][0]
        usual = np.sqrt(np.maximum(np.mean(z[:, near] ** 2, 2), np.mean(z[:, None, kept] ** 2, 2)))
        guilt = np.nan_to_num(z[:, own] / usual)
        mildest = guilt[: np.sum(behind < _LIKELY)].min(axis=0)
        guilt = np.maximum(mildest, guilt.max(axis=0) / _MOST_MERCY)

        # A cluster of runs makes a judge sure of itself, and says little of a run far from it.
        deviations = found[0][1]
        guilt /= np.maximum(np.log(deviations[own] / np.quantile(deviations[kept], 0.25)) - 1, 1)

        straight = judges[0].scale(y)
        size = np.abs(
            y[own] - np.interp((straight - error)[own], np.sort(straight), y[straight.argsort()])
        )
        is_large = (size > self.least[own]) & (error[own] ** 2 > 9 * np.mean(error[near] ** 2, 1))
        # Nearby suspects that err alike vouch for each other: two, or one that is very near.
        others = gaps.argsort(axis=1)[:, :3].T
        unlike = np.where(kept[others], np.inf, np.abs(np.log2(error[others] / error[own])))
        has_twin = (unlike[0] < 1) & (2 * gaps.min(axis=1) < gaps[:, kept].min(axis=1))
        # At a jump the neighbors' responses fall into two groups, and the suspect belongs to one.
        values = np.sort(y[near], axis=1)
        is_at_a_jump = np.diff(values).max(axis=1) > _JUMP * np.ptp(values, axis=1)
        is_at_a_jump &= np.abs(values - y[own, None]).min(axis=1) < size / 4
        # No run contradicts the only one of a level.
        is_alone = (x[own] != x[kept][0])[:, np.ptp(x[kept], axis=0) == 0].any(axis=1)
        guilt *= is_large & ~(has_twin | (np.sum(unlike < 2, axis=0) > 1) | is_at_a_jump | is_alone)
        return guilt, float(np.divide(*np.quantile(z[0, kept], [0.95, 0.5])))


def _scales(y: np.ndarray) -> Iterator[tuple[Callable, float]]:
    """The responses' own, and some that draw in a tail, each with its mean log slope at them."""
    yield np.asarray, 0.0
    side = 1 if y.mean() > np.median(y) else -1
    end = y.min() if side > 0 else y.max()
    for share in (0.1, 1.0):
        unit = share * (np.median(side * (y - end)) or y.std())

        def scale(y: np.ndarray, unit: float = side * unit) -> np.ndarray:
            along = (y - end) / unit
            return np.log1p(along.clip(0)) + along.clip(max=0)

        yield scale, -np.log(unit) - scale(y).mean()
