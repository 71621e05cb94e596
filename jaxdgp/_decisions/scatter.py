"""Designs whose inputs scatter about their nominal values, within tolerances.

A search uses a cheap estimate, from moving one input at a time. The reliability of the design that
it finds is then checked by sampling.
"""

import dataclasses
import re
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from jaxdgp._data import marginals
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.marginals import Marginal
from jaxdgp._data.region import RegionLike, by_column, quasi_random
from jaxdgp._data.space import read_ends
from jaxdgp._decisions.forecasts import Forecaster
from jaxdgp._decisions.problem import Problem

_NODE, _WEIGHT = 3**0.5, 1 / 6  # the outer two of the Gauss–Hermite rule of three points
_PERCENT = re.compile(r"\s*(?:±|\+/?-)?\s*(\d+\.?\d*|\.\d+)\s*%\s*")
_SAMPLES = 8192
_PLAIN_REACH = 2.4  # Samples are spread wider for a reliability beyond so many deviations.


@dataclasses.dataclass(frozen=True, eq=False)
class Scatter:
    """``quantiles`` has, by column, the distribution of an input's deviation.

    Attributes:
        relative: The columns whose deviations are shares of their nominal values.
    """

    problem: Problem
    quantiles: dict[int, Marginal]
    relative: list[int]

    @classmethod
    def of(cls, problem: Problem, tolerances: Any) -> "Scatter":
        """Inequalities on the inputs become uncertain too, since the scatter may break them."""
        quantiles, relative = read(problem.domain.inputs, tolerances)
        if quantiles:
            more = tuple(each for each in problem.domain.constraints if not each.is_equality)
            forecast = Forecaster.of(problem.fit, problem.aims.chosen, problem.uncertain + more)
            problem = replace(problem, forecast=forecast)
        return cls(problem, quantiles, relative)

    def forecast(self, x: np.ndarray) -> np.ndarray:
        """As a `Forecaster`. Means are over the scatter, and a margin's spread includes it."""
        count = len(self.quantiles)
        nodes = _NODE * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
        every = self.problem.forecast(self._moved(x, nodes)).reshape(len(nodes), len(x), -1)
        center, moves = every[0], (every[1:] - every[0]).reshape(2, count, *every.shape[1:])
        shifts = _WEIGHT * moves.sum(axis=0)
        var = np.sum(_WEIGHT * np.sum(moves**2, axis=0) - shifts**2, axis=0)
        nominal, mean, var = map(self.problem.unpacked, (center, center + shifts.sum(axis=0), var))
        margin_std = np.sqrt(nominal.margin_std**2 + var.margin)
        moved = {"value": mean.value, "mean": mean.mean, "margin": mean.margin}
        return np.hstack(nominal._replace(**moved, margin_std=margin_std))

    def chances(self, x: np.ndarray, z: float, seed: int) -> tuple[np.ndarray, float]:
        """That each constraint holds at this design, and that all do. ``z`` is near the probit."""
        count, wider = len(self.quantiles), max(1, z / _PLAIN_REACH)
        scores = np.zeros((1, 0))
        if count:
            unit = quasi_random(_SAMPLES, count, np.random.default_rng(seed))
            scores = wider * ndtri(unit.clip(1e-12, 1 - 1e-12))
        weights = np.exp(np.sum(scores**2, axis=1) * (wider**-2 - 1) / 2)
        weights /= weights.sum()
        forecast, x = self.problem.forecast, self._moved(x[None], scores)
        found = forecast.at(x)
        return weights @ found.chances, float(min(weights @ forecast.all_hold(x, found), 1))

    def _moved(self, x: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Every design with the deviations of every row of normal scores, the designs innermost."""
        deviations = np.zeros((len(scores), x.shape[1]))
        for (j, quantile), own in zip(self.quantiles.items(), scores.T, strict=True):
            deviations[:, j] = quantile(ndtr(own))
        sizes = np.where(np.isin(range(x.shape[1]), self.relative), np.abs(x), 1)
        return (deviations[:, None] * sizes + x).reshape(-1, x.shape[1])


def read(inputs: Inputs, tolerances: Any) -> tuple[dict[int, Marginal], list[int]]:
    """The last two attributes of a `Scatter`."""
    quantiles, relative = {}, []
    for j, entry in by_column(inputs, tolerances, "tolerances").items():
        where, own = f"tolerances for {inputs.titles[j]!r}", inputs.space.inputs[j]
        if own.levels or own.integer or j not in inputs.varying:
            raise ValueError(f"{where}: a category, an integer or a constant cannot scatter.")
        if isinstance(entry, str):
            if not ((match := _PERCENT.fullmatch(entry)) and 0 < float(match[1]) < 100):
                raise ValueError(f"{where} is {entry!r}. Give a share of its value, such as '5%'.")
            entry, relative = np.array([-1, 1]) * float(match[1]) / 100, [*relative, j]
        quantiles[j] = marginals.read(entry, where) or _uniform(entry, where)
        low, high = quantiles[j].ends
        if not low <= 0 <= high:
            raise ValueError(
                f"{where} runs from {low:.4g} to {high:.4g}. Give the deviation from the "
                "nominal value, which lies around zero, such as scipy.stats.norm(0, 0.1)."
            )
    return quantiles, relative


def around(inputs: Inputs, given: RegionLike, tolerances: Any) -> RegionLike:
    """How the inputs vary, if some of those that are ``given`` one value scatter about it."""
    quantiles, relative = read(inputs, tolerances)
    entries = by_column(inputs, given, "inputs") if quantiles else {}
    for j, own in quantiles.items():
        center: Any = entries.get(j)
        center = center[0] if isinstance(center, tuple) and center[0] == center[-1] else center
        if not isinstance(center, Real):
            raise ValueError(
                f"{inputs.titles[j]!r} has a tolerance. Give its nominal value in inputs, as one "
                "number."
            )
        entries[j] = _moved(own, float(center), abs(float(center)) if j in relative else 1)
    return {inputs.titles[j]: own for j, own in entries.items()} if quantiles else given


def _moved(own: Marginal, center: float, size: float) -> Marginal:
    low, high = (center + size * end for end in own.ends)
    return replace(own, quantile=lambda q: center + size * own(q), ends=(low, high), is_whole=False)


def _uniform(entry: Any, where: str) -> Marginal:
    low, high = read_ends(entry, where)
    if low == high:
        raise ValueError(
            f"{where} is one number, which could be a bound or a standard deviation. Give "
            f"({-abs(low):g}, {abs(low):g}), or a distribution such as "
            f"scipy.stats.norm(0, {abs(low):g})."
        )
    return Marginal(lambda shares: low + (high - low) * shares, (low, high))
