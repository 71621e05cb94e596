"""Outputs that take single values with some chance: True or False, a label, or a limit.

No normal describes those. A constraint on them is judged in each case that may come about.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxdgp import _workflow, metrics
from jaxdgp._data.basis import Selection
from jaxdgp._decisions.constraints import Constraint
from jaxdgp._fitting.fit import Fit
from jaxdgp._fitting.selection import out_of_sample
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._runtime.devices import Devices

_MOST_CASES = 256
_TINY = 1e-12
_NEAR = 1e-3  # of an output's range

ByOutput = Mapping[int, np.ndarray]
Case = tuple[np.ndarray, ByOutput]  # its chance at each point, and the outputs' values in it


class OnLimit(NamedTuple):
    """An output sits on a limit where that of ``fit`` is past ``level``, in coded units."""

    fit: Fit
    level: float
    side: int

    @classmethod
    def of(cls, fit: Fit, k: int, end: int) -> "OnLimit":
        """For the floor of output ``k``, at ``end`` 0, or for its ceiling.

        Most models cannot tell a limit from a value beside it. A classifier can, and so can the
        censored model, which also learns from how the response nears the limit.
        """
        limit = fit.outputs.limits[end, k]
        found = [cls(_workflow.classify(fit.runs.whether(k, limit), fit.options), 0.5, 1)]
        for blend, span in zip(fit.blends, fit.spans, strict=True):
            for own in blend.members if fit.basis.weights(k)[span].all() else ():
                if own.data.sites is not None and isinstance(fit.basis, Selection):
                    level = own.runs.outputs.encode(np.array([[limit]])).item()
                    found.append(cls(Fit.of(own), level, 2 * end - 1))
        return min(found, key=cls._log_loss)

    def chances(self) -> Callable[[np.ndarray], np.ndarray]:
        """The function from inputs to the chance of that."""
        coded = self.fit.surrogate.in_coded_units()
        return lambda x: passing(coded, x, self.level, self.side, noisy=False)[0]

    def _log_loss(self) -> float:
        unseen = out_of_sample.of_table(self.fit, Devices())
        sits = self.side * (unseen.coded - self.level) >= 0
        chance = ndtr(self.side * (unseen.mean - self.level) / np.sqrt(unseen.var))
        return metrics.log_loss(
            sits[:, 0], (unseen.mean if unseen.outputs.is_chance else chance)[:, 0]
        )


def beside_limit(fit: Fit, k: int, end: int) -> float:
    """A value within the limit that no run could tell from it."""
    limit, y = fit.outputs.limits[end, k], fit.runs.y[:, k]
    gaps = np.abs(y[(y != limit) & ~np.isnan(y)] - limit)
    return float(limit + (1 - 2 * end) * min(_NEAR * gaps.max(), gaps.min() / 2))


class _Choice(NamedTuple):
    """One output of True and False, or those of all the labels of one."""

    outputs: tuple[int, ...]

    def cases(self, x: np.ndarray, y: ByOutput) -> list[Case]:
        chances = [y[k] + 1e-300 for k in self.outputs]
        chances += [1 - chances[0]] * (len(chances) == 1)
        return [
            (own / sum(chances), {k: 0 * own + (j == place) for j, k in enumerate(self.outputs)})
            for place, own in enumerate(chances)
        ]


class _Limit(NamedTuple):
    output: int
    limit: float
    beside: float
    chance: Callable[[np.ndarray], np.ndarray]

    def cases(self, x: np.ndarray, y: ByOutput) -> list[Case]:
        chance, k = self.chance(x), self.output
        inside = (np.maximum if self.beside > self.limit else np.minimum)(y[k], self.beside)
        return [(chance, {k: 0 * chance + self.limit}), (1 - chance, {k: inside})]


class Cases(NamedTuple):
    """Those of one constraint. Its parts are taken to be independent."""

    parts: tuple[_Choice | _Limit, ...]

    @classmethod
    def of(cls, fit: Fit, constraint: Constraint, y: ByOutput) -> "Cases":
        """``y`` has the runs' outputs, with no gaps."""
        outputs, read = fit.outputs, set(constraint.outputs)
        groups = [own for each in outputs.labeled.values() if read >= set(own := [*each.values()])]
        groups += [[k] for k in sorted(read.difference(*groups)) if outputs.is_chance[k]]
        if math.prod(max(len(own), 2) for own in groups) > _MOST_CASES:
            raise ValueError(
                f"The constraint {constraint.text!r} has more than {_MOST_CASES} cases of labels "
                "and of True and False. Split it into several."
            )
        parts: list[_Choice | _Limit] = [_Choice(tuple(own)) for own in groups]
        for end, k in np.argwhere(outputs.is_sat_on & ~outputs.constant).tolist():
            if k in read:
                values = outputs.limits[end, k], beside_limit(fit, k, end)
                on, off = (constraint(fit.runs.x, {**y, k: 0 * y[k] + v}) >= 0 for v in values)
                if np.mean(on != off) > 1 / 4:  # It asks whether the output is on the limit.
                    parts.append(_Limit(k, *values, OnLimit.of(fit, k, end).chances()))
        return cls(tuple(parts))

    def at(self, x: np.ndarray, y: ByOutput) -> Iterator[Case]:
        """``y`` has the predicted outputs."""
        for each in itertools.product(*(part.cases(x, y) for part in self.parts)):
            values = {k: own for _, fixed in each for k, own in fixed.items()}
            yield np.prod([chance for chance, _ in each], axis=0), values


def passing(
    coded: Surrogate, x: np.ndarray, level: float, side: int, noisy: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The chance that ``side × (y − level) > 0`` in coded units, and how far the mean is past."""
    weights, mean, var = coded.weighted_moments(x, noisy)
    center = np.sum(weights * mean, axis=0)[:, 0]
    if coded.outputs.is_chance[0] and np.isfinite(level):  # The event is its True, or its False.
        return center if side > 0 else 1 - center, side * ndtri(center.clip(_TINY, 1 - _TINY))
    chances = ndtr(side * (mean - level) / np.maximum(np.sqrt(var), _TINY))
    chance = np.minimum(np.sum(weights * chances, axis=0)[:, 0], 1)  # Rounding can pass it.
    return chance, side * (center - level)
