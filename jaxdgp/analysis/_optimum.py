"""The design with the best predicted response, among those that meet the constraints."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxdgp import metrics
from jaxdgp._common import formatting
from jaxdgp._common.checks import whole
from jaxdgp._data import categories
from jaxdgp._data.region import Region, RegionLike
from jaxdgp._decisions import hints
from jaxdgp._decisions.constraints import ConstraintsLike
from jaxdgp._decisions.descent import Scores
from jaxdgp._decisions.domain import in_words
from jaxdgp._decisions.problem import Problem, checked_reliability
from jaxdgp._decisions.scatter import Scatter
from jaxdgp._decisions.search import Goal, Search
from jaxdgp._fitted import Fitted, fit_of

_FORECASTS = 4096  # that a scan makes, with those for the scatter
_LEAST_SCAN = 512
_STARTS = 5
# A predicted optimum is a guess if its standard deviation is this share of the response's.
_IN_DOUBT = 0.25
_ROUNDS = 7  # of setting the margins by the reliability that they gave
# Shares of the allowed chance of a miss: what a round aims at, and the least that will do.
_AIM, _ENOUGH = 0.95, 0.85
_TIGHT = 1e-3  # A constraint with less of its spread to spare is in the way.
_RESOLUTIONS = [10.0**-k for k in range(2, 10)]  # of an input's range, in print


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Optimum:
    """The best point that the surrogate knows of.

    Attributes:
        names, output: What the inputs and the response are called.
        maximize: Whether the largest response was sought.
        x: (d,), the inputs, with NaN for one that does not apply. If any level is a word, it is
            an array of objects.
        levels: For each category, its level there. For other inputs it is None.
        mean, std: The response that is predicted there, without noise.
        interval: The lower and the upper end of its 95% interval.
        bounds: (d, 2), those of the search.
        cautious: Whether the best mean lay where the fit is unsure, so that this is instead the
            point whose interval has the best worse end.
        chances: By its text, the chance that each constraint holds, unless that is certain.
        reliability: The chance that all of them hold.
        others: By name, the predicted values of the other outputs that the constraints name.
        failure_probability: The chance that a run there fails.
        notes: Sentences on what else the search kept to.
    """

    names: tuple[str, ...]
    output: str
    maximize: bool
    x: np.ndarray
    levels: tuple[str | None, ...]
    mean: float
    std: float
    interval: tuple[float, float]
    bounds: np.ndarray
    cautious: bool
    chances: dict[str, float] = dataclasses.field(default_factory=dict)
    reliability: float = 1.0
    others: dict[str, float] = dataclasses.field(default_factory=dict)
    failure_probability: float = 0.0
    notes: tuple[str, ...] = ()
    _resolution: float = _RESOLUTIONS[0]

    def to_frame(self) -> pd.DataFrame:
        """One row, with the inputs and then the prediction."""
        inputs = (level or value for level, value in zip(self.levels, self.x, strict=True))
        more = self.others | ({"reliability": self.reliability} if self.chances else {})
        values = [*inputs, self.mean, self.std, *self.interval, *more.values()]
        return pd.DataFrame([values], columns=[*self.names, "mean", "std", "lower", "upper", *more])

    def __repr__(self) -> str:
        mean, lower, upper = (
            formatting.number(v, beside=self.std) for v in (self.mean, *self.interval)
        )
        rows = []
        each_input = zip(self.names, self.x, self.levels, self.bounds, strict=True)
        for name, value, level, (low, high) in each_input:
            remark = {low: "at its lower bound", high: "at its upper bound"}.get(value, "")
            if pd.isna(value):
                rows.append((name, "", "does not apply"))
            elif level is not None:
                rows.append((name, level, "fixed" if low == high else ""))
            elif low == high:
                rows.append((name, f"{value:.12g}", "fixed"))
            else:
                step = (high - low) * self._resolution
                rows.append((name, formatting.number(value, beside=step), remark))
        best = "highest" if self.maximize else "lowest"
        what = f"predicted value of {self.output}"
        if self.cautious:
            what = f"value of {self.output} that the fit can vouch for"
        headline = f"The {best} {what} is {mean} (95% interval: {lower} to {upper}), at:"
        parts = [formatting.paragraph(headline), formatting.table(rows)]
        said = [
            f"{name} is about {formatting.number(own, beside=abs(own) / 100)}"
            for name, own in self.others.items()
        ]
        said = [f"There, {', '.join(said)}."] if said else []
        if self.chances:
            said.append(
                f"The chance that the constraints hold is {formatting.chance(self.reliability)}:"
            )
            parts.append(formatting.paragraph(" ".join(said)))
            parts.append(
                formatting.table((text, formatting.chance(p)) for text, p in self.chances.items())
            )
        notes = list(self.notes)
        if self.failure_probability:
            notes.append(
                f"The chance that this one fails is {formatting.chance(self.failure_probability)}."
            )
        if notes:
            parts.append(formatting.paragraph(" ".join(notes)))
        if self.cautious:
            parts.append(
                "There may be better points where the fit is unsure. Add runs to find out."
            )
        return "\n".join(parts)


def optimum(
    posterior: Fitted,
    bounds: RegionLike = None,
    maximize: bool = False,
    *,
    inputs: RegionLike = None,
    output: int | str | None = None,
    constraints: ConstraintsLike = None,
    tolerances: Any = None,
    reliability: float = 0.95,
    seed: int = 0,
) -> Optimum:
    """The inputs at which the predicted mean is lowest.

    It scans the bounds, and follows the gradient from the best few points. Such a search is drawn
    to places where the fit only guesses. If it ends in one, the answer is instead the point whose
    95% interval has the lowest upper end. `jaxdgp.design.suggest` finds runs that settle the doubt.

    It avoids places where runs fail, and keeps inputs tied if the runs tie them.

    Args:
        bounds: ``(low, high)`` by name or for each column. Equal bounds, or one number, fix an
            input. A category takes a level, or a list of them. By default all is as in the runs.
        maximize: Seeks the highest mean instead.
        inputs: In place of ``bounds``, as for the other functions here. A distribution gives its
            range, less a thousandth of its mass in each long tail.
        output: With several outputs, the name or the number of the one to optimize.
        constraints: Text such as ``"stress <= 200"`` or ``"a + b == 1"``, or a list of them. A
            function gets the columns by name, as arrays, and returns such a comparison.
        tolerances: By name, how far an input may stray from its nominal value: a distribution
            around zero, or ``(low, high)``. The mean over that scatter is then optimized.
        reliability: The least chance with which all the constraints must hold together, given the
            fit's uncertainty and the scatter. With no scatter, those on the inputs are exact.

    Returns:
        The point, with its predicted response.

    Raises:
        ValueError: If both ``bounds`` and ``inputs`` are given, or ``output`` is needed. If no
            design meets the constraints, it names the nearest, and those in the way.

    Example:
        >>> print(optimum(posterior, maximize=True).x.round(2))
        [0.26]
    """
    if not isinstance(maximize, bool | np.bool_):
        raise ValueError(f"maximize is {maximize!r}. Give True or False.")
    if bounds is not None and inputs is not None:
        raise ValueError("bounds and inputs say the same thing. Give one of them.")
    fit = fit_of(posterior)
    columns, outputs = fit.runs.inputs, fit.outputs
    k = outputs.chosen(output)
    given = (bounds, "bounds") if inputs is None else (inputs, "inputs")
    region = Region.to_search(columns, *given)
    seed, reliability = whole(seed, "seed", least=0), checked_reliability(reliability)
    scatter = Scatter.of(Problem.of(fit, region, [k], constraints), tolerances)
    problem = scatter.problem
    hints.weak_fit(posterior, problem.outputs)
    sign = -1 if maximize else 1
    design = _best(scatter, sign, reliability, seed)
    x, titles = design.x, [outputs.titles[each] for each in problem.outputs]
    there = problem.unpacked(problem.forecast(x[None]))
    found = fit.surrogate.only([k]).predict(x[None], noisy=False)
    chances: dict[str, float] = {}
    for each, chance in zip(problem.uncertain, design.chances, strict=True):
        chances[each.text] = max(chances.get(each.text, 1.0) + chance - 1, 0.0)  # A range has two.
    scattered = ["The chances allow for the tolerances."] * bool(scatter.quantiles and chances)
    applies = columns.space.applies(x[None])[0]
    every = found.mean, found.std, *found.interval(0.95)
    mean, std, lower, upper = (float(values.item()) for values in every)
    return Optimum(
        names=columns.titles,
        output=outputs.titles[k],
        maximize=bool(maximize),
        x=columns.labeled(x[None])[0],
        levels=tuple(
            categories.labels(own, x[[j]])[0] if own and applies[j] else None
            for j, own in enumerate(columns.levels)
        ),
        mean=mean,
        std=std,
        interval=(lower, upper),
        bounds=np.column_stack([region.low, region.high]),
        cautious=design.cautious,
        chances=chances,
        reliability=design.reliability,
        others=dict(zip(titles[1:], there.mean[0, 1:].tolist(), strict=True)),
        failure_probability=float(ndtr(there.probit.item())),
        notes=(
            *scattered,
            *_better_run(scatter, sign, (lower, upper)),
            *problem.lone_runs([sign]),
            *problem.notes,
        ),
        _resolution=_resolution(problem, x),
    )


def _resolution(problem: Problem, x: np.ndarray) -> float:
    """The coarsest at which the printed design has its sizes, and is about as sure to hold."""
    region = problem.domain.region
    if not (problem.uncertain or region.ladders):
        return _RESOLUTIONS[0]
    pairs = list(zip(x, region.high - region.low, strict=True))
    rounded = [
        [
            float(formatting.number(value, beside=size * share)) if size else value
            for value, size in pairs
        ]
        for share in _RESOLUTIONS
    ]
    found = problem.unpacked(problem.forecast(np.array([x, *rounded])))
    holds = (found.margin[1:] >= (found.margin - found.margin_std / 10)[0]).all(axis=1)
    holds &= np.equal(rounded, x)[:, list(region.ladders)].all(axis=1)
    return _RESOLUTIONS[int(holds.argmax()) if holds.any() else -1]


def _better_run(scatter: Scatter, sign: int, interval: tuple[float, float]) -> list[str]:
    """The answer keeps away from limits and failures, and a run may have got by without that."""
    problem = scatter.problem
    if scatter.quantiles or not (problem.uncertain or problem.failure):
        return []
    x, y = problem.feasible_runs()
    if not len(x) or (sign * y[:, 0]).min() >= (sign * np.array(interval)).min():
        return []
    best = np.argmin(sign * y[:, 0])
    value = formatting.number(y[best, 0], beside=interval[1] - interval[0], digits=5)
    return [
        f"The run at {in_words(problem.domain.inputs, x[best])} did better, with {value}, "
        "but the fit cannot vouch for designs near it."
    ]


class _Design(NamedTuple):
    value: float
    x: np.ndarray
    chances: np.ndarray
    reliability: float
    cautious: bool


def _best(scatter: Scatter, sign: int, reliability: float, seed: int) -> _Design:
    problem = scatter.problem
    scan = max(_FORECASTS // (1 + 2 * len(scatter.quantiles)), _LEAST_SCAN)
    search = Search(problem.domain, scatter.forecast, np.random.default_rng(seed), scan)
    search.add(problem.best_runs([sign]))
    design = _reliable(search, scatter, sign, reliability, seed, cautious=False)
    std = problem.unpacked(problem.forecast(design.x[None])).std[0, 0]
    if len(search.region.free) and std > _IN_DOUBT * np.nanstd(problem.y[:, 0]):
        return _reliable(search, scatter, sign, reliability, seed, cautious=True)
    return design


def _reliable(
    search: Search, scatter: Scatter, sign: int, reliability: float, seed: int, cautious: bool
) -> _Design:
    """Each margin must exceed z standard deviations, and z is set so that all hold often enough."""
    problem, found, miss = scatter.problem, [], 1 - reliability
    safety, z = problem.safety(), float(ndtri(reliability))
    doubt = metrics.half_width(0.95) * cautious

    def goal_at(z: float) -> Goal:
        def goal(x: np.ndarray, matrix: np.ndarray) -> Scores:
            own = problem.unpacked(matrix)
            value = sign * own.mean[:, 0] + doubt * own.std[:, 0]
            return Scores.of(value, own.margin - z * own.margin_std, safety(own))

        return goal

    for number in range(_ROUNDS):
        place = search.best(goal_at(z), 1 if number else _STARTS)
        if not found and search.scores(goal_at(z)).margins[place].min(initial=0) < 0:
            # A small feasible region is easier to find while the objective pulls nowhere else.
            problem.nearest(search, z)
            place = search.best(goal_at(z), 1)
        x, matrix = search.x[place], search.forecasts[[place]]
        value, margins = goal_at(z)(x[None], matrix)
        chances, reached = scatter.chances(x, ndtri(reliability), seed)
        if reached >= reliability and (safety(problem.unpacked(matrix)) >= 0).all():
            found.append(_Design(value.item(), x, chances, reached, cautious))
            is_tight = margins[0, : len(chances)].min(initial=np.inf) < _TIGHT
            if not (scatter.quantiles and is_tight) or 1 - reached > _ENOUGH * miss:
                break
        elif margins.min() < 0:
            break
        # The last rounds must end on the safe side.
        aim = 1 - miss * (_AIM if found or number < _ROUNDS - 3 else _AIM / 2)
        z += float(np.clip(ndtri(aim) - ndtri(reached), -0.5, 1))
    if not found:
        raise problem.refusal(search, z, reliability)
    return min(found, key=lambda each: each.value)
