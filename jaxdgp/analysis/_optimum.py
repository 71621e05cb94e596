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
from jaxdgp._decisions import hints, quantities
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
_MOST_OTHERS = 12
_SETTLED = 0.005  # of the objective
# A predicted optimum is a guess if its standard deviation is this share of the response's.
_IN_DOUBT = 0.25
_ROUNDS = 7  # of setting the margins by the reliability that they gave
# Shares of the allowed chance of a miss: what a round aims at, and the least that will do.
_AIM, _ENOUGH = 0.95, 0.85
_TIGHT = 1e-3  # A constraint with less of its spread to spare is in the way.
_RESOLUTIONS = [10.0**-k for k in range(2, 10)]  # of an input's range, in print


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Optimum(formatting.Account):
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
        constraints: The text of each, or the name of its function.
        cautious: Whether the best mean lay where the fit is unsure, so that this is instead the
            point whose interval has the best worse end.
        chances: By its text, the chance that each constraint holds, unless that is certain.
        reliability: The chance that all of them hold.
        others: By name, the predicted values of the other outputs that the constraints name, less
            those of labels.
        failure_probability: The chance that a run there fails.
        best_run: The row of the user's table, from 0, of the best run that met the constraints, or
            None if none did.
        best_run_value: What that run gave.
        is_run: Whether this design is that run. Its figures are then what the simulator gave.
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
    constraints: tuple[str, ...] = ()
    chances: dict[str, float] = dataclasses.field(default_factory=dict)
    reliability: float = 1.0
    others: dict[str, float] = dataclasses.field(default_factory=dict)
    failure_probability: float = 0.0
    best_run: int | None = None
    best_run_value: float = np.nan
    is_run: bool = False
    notes: tuple[str, ...] = ()
    _as_run: "Optimum | None" = None  # the best run as an answer, if it would come out the same
    _resolution: float = _RESOLUTIONS[0]

    def to_frame(self) -> pd.DataFrame:
        """One row, with the inputs and then the prediction."""
        inputs = (level or value for level, value in zip(self.levels, self.x, strict=True))
        more = self.others | ({"reliability": self.reliability} if self.chances else {})
        values = [*inputs, self.mean, self.std, *self.interval, *more.values()]
        return pd.DataFrame([values], columns=[*self.names, "mean", "std", "lower", "upper", *more])

    def _parts(self) -> list[formatting.Part]:
        mean, interval = formatting.estimate(self.mean, self.std, *self.interval)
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
        headline = f"The {best} {what} is {mean} (95% interval: {interval}), at:"
        if self.is_run:
            headline = f"The {best} value of {self.output} is {self.mean:.6g}, in the run at:"
        parts: list[formatting.Part] = [headline, rows]
        said = [
            f"{name} is about {formatting.number(own, beside=abs(own) / 100)}"
            for name, own in self.others.items()
        ]
        said = [f"There, {', '.join(said)}."] if said else []
        if self.is_run and self.chances:
            parts.append(" ".join([*said, "It meets every constraint."]))
        elif self.chances:
            said.append(
                f"The chance that the constraints hold is {formatting.chance(self.reliability)}:"
            )
            parts += [" ".join(said), [(c, formatting.chance(p)) for c, p in self.chances.items()]]
        fails = f"The chance that this one fails is {formatting.chance(self.failure_probability)}."
        notes = [*self.notes, *[fails] * bool(self.failure_probability)]
        doubt = "There may be better points where the fit is unsure. Add runs to find out."
        return [*parts, *[" ".join(notes)] * bool(notes), *[doubt] * self.cautious]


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

    It avoids places where runs fail, and keeps inputs tied if the runs tie them. For a simulator
    without noise, the answer is the best run that met the constraints if no design promises more.

    Args:
        bounds: ``(low, high)`` by name or for each column. Equal bounds, or one number, fix an
            input. A category takes a level, or a list of them. By default all is as in the runs.
        maximize: Seeks the highest mean instead.
        inputs: In place of ``bounds``, as for the other functions here. A distribution gives its
            range, less a thousandth of its mass in each long tail.
        output: With several outputs, the name or the number of the one to optimize, or a formula
            such as ``"lift / drag"``.
        constraints: Text such as ``"stress <= 200"`` or ``"a + b == 1"``, or a list of them. A
            function gets the columns by name, as arrays, and returns such a comparison.
        tolerances: By name, how far an input may stray from its nominal value: a distribution
            around zero, ``(low, high)``, or ``"5%"`` for an even spread within that share of it.
            The mean over that scatter is then optimized.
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
    k, columns = quantities.read(fit, output, "output"), fit.runs.inputs
    given = (bounds, "bounds") if inputs is None else (inputs, "inputs")
    region = Region.to_search(columns, *given)
    seed, reliability = whole(seed, "seed", least=0), checked_reliability(reliability)
    scatter = Scatter.of(Problem.of(fit, region, [k], constraints), tolerances)
    problem, sign = scatter.problem, -1 if maximize else 1
    hints.weak_fit(posterior, problem.aims.outputs)
    run, title = problem.best_runs([sign]), problem.aims.columns.titles[0]
    notes = (*problem.lone_runs([sign]), *problem.notes)

    def at(x: np.ndarray, y: np.ndarray, **figures: Any) -> Optimum:
        applies, outputs = columns.space.applies(x[None])[0], problem.aims.surrogate.outputs
        titles = outputs.titles
        labels = [titles[k] for own in outputs.labeled.values() for k in own.values()]
        pairs = zip(titles, y.tolist(), strict=True)
        others = [(name, own) for name, own in pairs if name not in (title, *labels)]
        return Optimum(
            names=columns.titles,
            output=title,
            maximize=bool(maximize),
            x=columns.labeled(x[None])[0],
            levels=tuple(
                categories.labels(own, x[[j]])[0] if own and applies[j] else None
                for j, own in enumerate(columns.levels)
            ),
            bounds=np.column_stack([region.low, region.high]),
            constraints=problem.texts,
            others=dict(others[:_MOST_OTHERS]),
            best_run=int(run.places[0]) if len(run.x) else None,
            best_run_value=float(run.values[0, 0]) if len(run.x) else np.nan,
            _resolution=_resolution(problem, x),
            **figures,
        )

    as_run = None
    if problem.are_exact(run) and not scatter.quantiles:
        value, sure = run.values.item(), {each.text: 1.0 for each in problem.uncertain}
        figures = {"mean": value, "std": 0.0, "interval": (value, value), "cautious": False}
        as_run = at(run.x[0], run.y[0], **figures, chances=sure, is_run=True, notes=notes)
    design = _best(scatter, sign, reliability, seed, has_a_run=as_run is not None)
    if design is None:
        assert as_run is not None
        return as_run
    there, chances = problem.forecast.at(design.x[None]), {}
    if as_run and sign * as_run.mean <= sign * there.value.item():
        return as_run
    for each, chance in zip(problem.uncertain, design.chances, strict=True):
        chances[each.text] = max(chances.get(each.text, 1.0) + chance - 1, 0.0)  # A range has two.
    mean, std = there.value.item(), there.value_std.item()
    lower, upper = problem.aims.readings(design.x[None], noisy=False)[2:].ravel()
    said = ["The chances allow for the tolerances."] * bool(scatter.quantiles and chances)
    if len(run.x):
        value = formatting.number(run.values.item(), beside=std, digits=6)
        met = " that met the constraints" * bool(constraints)
        met += ", with no tolerances," * bool(constraints and scatter.quantiles)
        said.append(f"The best run{met} gave {value}, at {in_words(columns, run.x[0])}.")
    return at(
        design.x,
        there.mean[0],
        mean=mean,
        std=std,
        interval=(float(lower), float(upper)),
        cautious=design.cautious,
        chances=chances,
        reliability=design.reliability,
        failure_probability=float(ndtr(there.probit.item())),
        notes=(*said, *notes),
        _as_run=as_run,
    )


def settled(found: Optimum) -> Optimum:
    """The best run, if the design promises no more than might be rounding or luck."""
    run = found._as_run
    gain = abs(found.mean - run.mean) if run else np.inf
    return run if run and gain < max(2 * found.std, _SETTLED * abs(found.mean)) else found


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
    found = problem.forecast.at(np.array([x, *rounded]))
    holds = (found.margin[1:] >= (found.margin - found.margin_std / 10)[0]).all(axis=1)
    holds &= np.equal(rounded, x)[:, list(region.ladders)].all(axis=1)
    return _RESOLUTIONS[int(holds.argmax()) if holds.any() else -1]


class _Design(NamedTuple):
    value: float
    x: np.ndarray
    chances: np.ndarray
    reliability: float
    cautious: bool


def _best(
    scatter: Scatter, sign: int, reliability: float, seed: int, has_a_run: bool
) -> _Design | None:
    """If there is none, it refuses unless a run will do."""
    problem = scatter.problem
    scan = max(_FORECASTS // (1 + 2 * len(scatter.quantiles)), _LEAST_SCAN)
    search = Search(problem.domain, scatter.forecast, np.random.default_rng(seed), scan)
    search.add(problem.starts([sign]))
    design = _reliable(search, scatter, sign, reliability, seed, cautious=False)
    if design is None and not has_a_run:
        raise problem.refusal(search, float(ndtri(reliability)), reliability)
    std = problem.forecast.at(design.x[None]).value_std.item() if design else 0
    runs = problem.fit.runs
    values = problem.aims.at(runs.x, runs.y[:, problem.aims.outputs])
    if len(search.region.free) and std > _IN_DOUBT * np.nanstd(values):
        return _reliable(search, scatter, sign, reliability, seed, cautious=True) or design
    return design


def _reliable(
    search: Search, scatter: Scatter, sign: int, reliability: float, seed: int, cautious: bool
) -> _Design | None:
    """Each margin must exceed z standard deviations, and z is set so that all hold often enough."""
    problem, found, miss = scatter.problem, [], 1 - reliability
    safety, z = problem.safety(), float(ndtri(reliability))
    doubt = metrics.half_width(0.95) * cautious

    def goal_at(z: float) -> Goal:
        def goal(x: np.ndarray, matrix: np.ndarray) -> Scores:
            own = problem.unpacked(matrix)
            value = sign * own.value[:, 0] + doubt * own.value_std[:, 0]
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
    return min(found, key=lambda each: each.value, default=None)
