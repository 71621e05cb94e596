"""A question about designs: the domain, the outputs that matter, and what the fit says of them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxdgp._common import formatting
from jaxdgp._common.checks import finite, listed
from jaxdgp._data import dependence
from jaxdgp._data.region import Region
from jaxdgp._data.space import marked_columns
from jaxdgp._decisions import constraints as reading
from jaxdgp._decisions import fronts, hints, quantities
from jaxdgp._decisions.constraints import Constraint, ConstraintsLike, Formula
from jaxdgp._decisions.descent import Scores
from jaxdgp._decisions.domain import Domain, in_words
from jaxdgp._decisions.forecasts import Forecast, Forecaster
from jaxdgp._decisions.quantities import Quantities
from jaxdgp._decisions.search import Search
from jaxdgp._fitting.fit import Fit
from jaxdgp._results.replicates import repeats_exact_run

_MOST_RUNS = 512  # of the best, which join a search. A narrow well may hold a run and nothing else.
_RISK = 0.03  # that a run fails at a design which is recommended


class Tried(NamedTuple):
    """Some runs: their places in the user's table, their inputs, objectives and outputs."""

    places: np.ndarray
    x: np.ndarray
    values: np.ndarray
    y: np.ndarray

    def only(self, rows: Any) -> "Tried":
        return Tried(*(each[rows] for each in self))


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """``forecast`` has the objectives and the constraints on outputs, and ``domain`` the others.

    Attributes:
        notes: Sentences that an answer should print.
        texts: Those of the user's constraints.
    """

    fit: Fit
    forecast: Forecaster
    domain: Domain
    notes: tuple[str, ...]
    texts: tuple[str, ...]

    @classmethod
    def of(
        cls, fit: Fit, region: Region, objectives: Sequence[int | Formula], given: ConstraintsLike
    ) -> "Problem":
        inputs = fit.runs.inputs
        every = reading.read(given, inputs, fit.outputs)
        exact = [each for each in every if not each.outputs]
        tied = _kept_ties(fit, region, exact)
        hints.whole_numbers(fit.runs, region)
        notes = [f"It keeps to {each.text}." for each in tied]
        if failed := len(fit.runs.failed):
            notes.append(
                f"It avoids where runs fail, as {failed:,} did."
                if fit.failures
                else f"{failed:,} runs failed. The fit lacks their inputs, and cannot avoid them."
            )
        forecast = Forecaster.of(fit, objectives, [each for each in every if each.outputs])
        texts = tuple(dict.fromkeys(each.text for each in every))
        return cls(fit, forecast, Domain.of(inputs, region, exact + tied), tuple(notes), texts)

    @property
    def aims(self) -> Quantities:
        return self.forecast.aims

    @property
    def uncertain(self) -> tuple[Constraint, ...]:
        return self.forecast.constraints

    def unpacked(self, matrix: np.ndarray) -> Forecast:
        return self.forecast.unpacked(matrix)

    def safety(self, risk: float = _RISK) -> Callable[[Forecast], np.ndarray]:
        """The margin by which designs stay within this risk of failing, (r, 0 or 1).

        Runs may also fail at random. The risk is on top of that of the safest runs.
        """
        if self.fit.failures is None:
            return lambda found: found.probit[:, :0]
        runs = self.fit.runs.x
        usual = np.quantile(self.fit.failures(runs[:: -(-len(runs) // _MOST_RUNS)]), 0.25)
        most = ndtri(usual + risk * (1 - usual))
        return lambda found: most - found.probit

    def starts(self, signs: Sequence[int]) -> np.ndarray:
        """The runs that are best in each objective, as points of the cube."""
        runs, misses = self._judged(aside=False)
        best = [np.lexsort((sign * runs.values[:, k], misses)) for k, sign in enumerate(signs)]
        rows = np.unique([each[: _MOST_RUNS // len(signs)] for each in best])
        return self.domain.region.nearest(runs.x[rows])

    def best_runs(self, signs: Sequence[int], aside: bool = False) -> Tried:
        """Of the runs in the region that met every constraint, those that no other betters."""
        runs, misses = self._judged(aside)
        is_whole = ~np.isnan(np.hstack([runs.values, runs.y])).any(axis=1)
        runs = runs.only(self.domain.region.holds(runs.x) & (misses == 0) & is_whole)
        return runs.only(fronts.undominated(signs * runs.values))

    def are_exact(self, runs: Tried) -> bool:
        """Whether there are any, and they would come out the same if they were made again."""
        return bool(len(runs.x) and repeats_exact_run(self.fit, runs.x)[:, self.aims.outputs].all())

    def better_aside(self, signs: Sequence[int]) -> Tried:
        """The best of the runs that are aside, unless fitted ones match them in every objective."""
        runs, fitted = (self.best_runs(signs, aside) for aside in (True, False))
        matched = [(signs * (fitted.values - own) <= 0).all(axis=1).any() for own in runs.values]
        return runs.only(~np.array(matched, bool))

    def lone_runs(self, signs: Sequence[int]) -> list[str]:
        """A sentence on the first of those."""
        if not (self.fit.runs.aside and len((runs := self.better_aside(signs)).x)):
            return []
        return [
            f"The run at {in_words(self.domain.inputs, runs.x[0])} did better, with "
            f"{self.aims.columns.titles[0]} at {runs.values[0, 0]:.6g}, but the others contradict "
            "it, and it is set aside. If it is right, a run beside it will show that."
        ]

    def _judged(self, aside: bool) -> tuple[Tried, np.ndarray]:
        """The runs that are fitted, or else aside, and how many constraints each one misses."""
        every, aims = self.fit.runs, self.aims
        table, places = (every.aside or every, every.set_aside) if aside else (every, every.places)
        x, y = table.x, table.y[:, aims.outputs]
        misses = sum(aims.through(each, x, y) < 0 for each in self.uncertain)
        misses = np.add(misses, self.domain.shortfalls(x).any(axis=1))
        return Tried(places, x, aims.at(x, y), y), misses

    def nearest(self, search: Search, z: float) -> int:
        """The place of the design that comes nearest to margins of ``z`` deviations."""
        safety = self.safety()

        def shortfall(x: np.ndarray, matrix: np.ndarray) -> Scores:
            found = self.unpacked(matrix)
            short = np.maximum(z * found.margin_std - found.margin, 0)
            return Scores.of(np.sqrt(np.sum(short**2, axis=1)), safety(found))

        return search.best(shortfall)

    def refusal(self, search: Search, z: float, reliability: float) -> ValueError:
        """The error for constraints that no design meets with a margin of ``z`` deviations."""
        safety, place = self.safety(), self.nearest(search, z)
        found = self.unpacked(search.forecasts[[place]])
        nearest = in_words(self.domain.inputs, search.x[place])
        if (safety(found) < 0).any():
            return ValueError(
                f"Runs may fail at every design that is allowed. The safest is {nearest}, with a "
                f"chance of {formatting.chance(ndtr(found.probit.item()))}. Widen the bounds, or "
                "add runs there."
            )
        is_short = (found.margin < z * found.margin_std)[0]
        pairs = zip(self.uncertain, found.chances[0], is_short, strict=True)
        said = [
            f"{each.text} holds with a chance of {formatting.chance(max(p, 1e-12))}"
            for each, p, short in pairs
            if short or not is_short.any()  # Each may hold, and yet not all together.
        ]
        titles = self.aims.surrogate.outputs.titles
        values = [
            f"{name} is about {formatting.number(mean, beside=100 * std, digits=4)}"
            for name, mean, std in zip(titles, found.mean[0], found.std[0], strict=True)
        ]
        may_hold = found.chances.min(initial=1) > 0.01
        advice = "Add runs with suggest, lower the reliability, or loosen" if may_hold else "Loosen"
        met = len(self.best_runs([1] * len(self.aims.chosen)).x)
        return ValueError(
            "Some runs met the constraints, but that may have been luck. "
            * bool(met)
            + "No design meets the constraints with a chance of "
            f"{formatting.percent(reliability)}. The nearest is {nearest}, where "
            f"{', '.join(values)}. There, {'; '.join(said)}. {advice} that constraint or the "
            "bounds."
        )


def checked_reliability(value: Any) -> float:
    if not 0 < finite(value, "reliability") < 1:
        raise ValueError(f"reliability is {value!r}. Give a chance between 0 and 1, such as 0.99.")
    return float(value)


def objectives(fit: Fit, minimize: Any, maximize: Any) -> tuple[list[int | Formula], list[int]]:
    """Two or three outputs or formulas, and the signs with which each is to be lowered."""
    lowered, raised = (
        [quantities.read(fit, each, name) for each in marked_columns(given, name)]
        for given, name in ((minimize, "minimize"), (maximize, "maximize"))
    )
    numbers = lowered + raised
    distinct = {getattr(own, "text", own) for own in numbers}
    if len(distinct) < len(numbers) or len(numbers) not in (2, 3):
        raise ValueError(
            "A trade-off is among two or three outputs. Name each once, in minimize or in "
            f"maximize. The fit has {listed(fit.outputs.titles)}."
        )
    return numbers, [1] * len(lowered) + [-1] * len(raised)


def _kept_ties(fit: Fit, region: Region, exact: list[Constraint]) -> list[Constraint]:
    """The runs say nothing of designs that break a tie, so those are not allowed."""
    inputs, kept = fit.runs.inputs, []

    def sample(constraints: list[Constraint]) -> np.ndarray:
        return region.at(
            Domain.of(inputs, region, constraints).sample(32, np.random.default_rng(0))
        )

    for tie in dependence.ties(inputs, fit.runs.x):
        if tie.holds(sample(exact + kept)):  # The user has said as much.
            continue
        text = f"{tie.words(inputs.titles)}, as all the runs do"
        own = Constraint(text, lambda x, _, tie=tie: tie.gap(x), is_equality=True)
        try:
            sample([*exact, *kept, own])
        except ValueError:
            hints.warn_of_tie(tie.words(inputs.titles), "Bounds and constraints that allow it")
        else:
            kept.append(own)
    return kept
