"""Designs whose inputs scatter about their nominal values, within tolerances.

A search uses a cheap estimate, from moving one input at a time. The reliability of the design that
it finds is then checked by sampling.
"""

import dataclasses
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from jaxdgp._data import marginals
from jaxdgp._data.marginals import Marginal
from jaxdgp._data.region import by_column, quasi_random
from jaxdgp._data.space import read_ends
from jaxdgp._decisions.problem import Forecast, Problem

_NODE, _WEIGHT = 3**0.5, 1 / 6  # the outer two of the Gauss–Hermite rule of three points
_SAMPLES = 8192
_PLAIN_REACH = 2.4  # Samples are spread wider for a reliability beyond so many deviations.


@dataclasses.dataclass(frozen=True, eq=False)
class Scatter:
    """``quantiles`` has, by column, the distribution of an input's deviation."""

    problem: Problem
    quantiles: dict[int, Marginal]

    @classmethod
    def of(cls, problem: Problem, tolerances: Any) -> "Scatter":
        """Inequalities on the inputs become uncertain too, since the scatter may break them."""
        domain, quantiles = problem.domain, {}
        for j, entry in by_column(domain.inputs, tolerances, "tolerances").items():
            where = f"tolerances for {domain.inputs.titles[j]!r}"
            own = domain.inputs.space.inputs[j]
            if own.levels or own.integer or j not in domain.inputs.varying:
                raise ValueError(f"{where}: a category, an integer or a constant cannot scatter.")
            quantiles[j] = marginals.read(entry, where) or _uniform(entry, where)
            low, high = quantiles[j].ends
            if not low <= 0 <= high:
                raise ValueError(
                    f"{where} runs from {low:.4g} to {high:.4g}. Give the deviation from the "
                    "nominal value, which lies around zero, such as scipy.stats.norm(0, 0.1)."
                )
        may_break = ~domain.is_equality & bool(quantiles)
        more = tuple(each for each, own in zip(domain.constraints, may_break, strict=True) if own)
        spreads = np.append(problem.spreads, domain.spreads[may_break])
        return cls(replace(problem, uncertain=problem.uncertain + more, spreads=spreads), quantiles)

    def forecast(self, x: np.ndarray) -> np.ndarray:
        """As `Problem.forecast`. Means are over the scatter, and a margin's spread includes it."""
        count = len(self.quantiles)
        nodes = _NODE * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
        every = self.problem.forecast(self._moved(x, nodes)).reshape(len(nodes), len(x), -1)
        center, moves = every[0], (every[1:] - every[0]).reshape(2, count, *every.shape[1:])
        shifts = _WEIGHT * moves.sum(axis=0)
        var = np.sum(_WEIGHT * np.sum(moves**2, axis=0) - shifts**2, axis=0)
        nominal, mean, var = map(self.problem.unpacked, (center, center + shifts.sum(axis=0), var))
        margin_std = np.sqrt(nominal.margin_std**2 + var.margin)
        return np.hstack(Forecast(mean.mean, nominal.std, mean.margin, margin_std, nominal.probit))

    def chances(self, x: np.ndarray, z: float, seed: int) -> tuple[np.ndarray, float]:
        """That each constraint holds at this design, and that all do. ``z`` is near the probit."""
        count, wider = len(self.quantiles), max(1, z / _PLAIN_REACH)
        scores = np.zeros((1, 0))
        if count:
            unit = quasi_random(_SAMPLES, count, np.random.default_rng(seed))
            scores = wider * ndtri(unit.clip(1e-12, 1 - 1e-12))
        weights = np.exp(np.sum(scores**2, axis=1) * (wider**-2 - 1) / 2)
        weights /= weights.sum()
        each = self.problem.unpacked(self.problem.forecast(self._moved(x[None], scores))).chances
        return weights @ each, float(min(weights @ each.prod(axis=1), 1))

    def _moved(self, x: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Every design with the deviations of every row of normal scores, the designs innermost."""
        deviations = np.zeros((len(scores), x.shape[1]))
        for (j, quantile), own in zip(self.quantiles.items(), scores.T, strict=True):
            deviations[:, j] = quantile(ndtr(own))
        return (deviations[:, None] + x).reshape(-1, x.shape[1])


def _uniform(entry: Any, where: str) -> Marginal:
    low, high = read_ends(entry, where)
    if low == high:
        raise ValueError(
            f"{where} is one number, which could be a bound or a standard deviation. Give "
            f"({-abs(low):g}, {abs(low):g}), or a distribution such as "
            f"scipy.stats.norm(0, {abs(low):g})."
        )
    return Marginal(lambda shares: low + (high - low) * shares, (low, high))
