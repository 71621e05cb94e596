"""A question about designs: the domain, the outputs that matter, and what the fit says of them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import exprel, ndtr, ndtri

from jaxdgp._common import formatting
from jaxdgp._common.checks import finite, listed
from jaxdgp._data import dependence
from jaxdgp._data.outputs import Outputs
from jaxdgp._data.region import Region
from jaxdgp._data.runs import Aside, Runs
from jaxdgp._data.space import marked_columns
from jaxdgp._decisions import constraints as reading
from jaxdgp._decisions import hints
from jaxdgp._decisions.cases import ByOutput, Cases
from jaxdgp._decisions.constraints import Constraint, ConstraintsLike
from jaxdgp._decisions.descent import Scores
from jaxdgp._decisions.domain import Domain, in_words, spread
from jaxdgp._decisions.search import Search
from jaxdgp._fitting.fit import Fit
from jaxdgp._prediction.surrogate import Surrogate

_MOST_RUNS = 512  # of the best, which join a search. A narrow well may hold a run and nothing else.
_LEAST_STD = 1e-12  # of a margin, in units of its spread
_NEVER = -40.0  # a probit
_RISK = 0.03  # that a run fails at a design which is recommended


class Forecast(NamedTuple):
    """What the fit says of some designs. A search holds it as one matrix.

    Attributes:
        mean, std: (r, outputs that matter), in the user's units and without noise.
        margin, margin_std: (r, constraints on outputs), each in units of its spread.
        probit: (r, 1), the normal quantile of the chance that a run fails.
    """

    mean: np.ndarray
    std: np.ndarray
    margin: np.ndarray
    margin_std: np.ndarray
    probit: np.ndarray

    @property
    def chances(self) -> np.ndarray:
        """That each constraint holds."""
        return ndtr(self.margin / self.margin_std)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """``surrogate`` has the fit's outputs with the numbers ``outputs``. The objectives come first.

    Attributes:
        uncertain, spreads: The constraints on outputs, and the size of each one's margin.
        cases: Those of the constraints that have any. Their margins are probits.
        failure: The probit of the chance that a run fails, if any run has.
        notes: Sentences that an answer should print.
    """

    fit: Fit
    surrogate: Surrogate
    outputs: list[int]
    domain: Domain
    uncertain: tuple[Constraint, ...]
    spreads: np.ndarray
    cases: dict[Constraint, Cases]
    failure: Callable[[np.ndarray], np.ndarray] | None
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls, fit: Fit, region: Region, objectives: Sequence[int], given: ConstraintsLike
    ) -> "Problem":
        inputs, runs = fit.runs.inputs, fit.runs.x
        every = reading.read(given, inputs, fit.outputs)
        uncertain = tuple(each for each in every if each.outputs)
        exact = [each for each in every if not each.outputs]
        tied = _kept_ties(fit, region, exact)
        outputs = list(dict.fromkeys([*objectives, *(k for each in every for k in each.outputs)]))
        y = fit.runs.y
        y = dict(enumerate(np.where(np.isnan(y), np.nanmedian(y, axis=0), y).T))
        hints.whole_numbers(fit.runs, region)
        notes = [f"It keeps to {each.text}." for each in tied]
        if failed := len(fit.runs.failed):
            notes.append(
                f"It avoids where runs fail, as {failed:,} did."
                if fit.failures
                else f"{failed:,} runs failed. The fit lacks their inputs, and cannot avoid them."
            )
        return cls(
            fit=fit,
            surrogate=fit.surrogate.only(outputs),
            outputs=outputs,
            domain=Domain.of(inputs, region, exact + tied),
            uncertain=uncertain,
            spreads=np.array([spread(each(runs, y)) for each in uncertain]),
            cases={each: own for each in uncertain if (own := Cases.of(fit, each, y)).parts},
            failure=fit.failures and fit.failures.probit,
            notes=tuple(notes),
        )

    @property
    def y(self) -> np.ndarray:
        """The runs' values of those outputs."""
        return self.fit.runs.y[:, self.outputs]

    def forecast(self, x: np.ndarray) -> np.ndarray:
        """A `Forecast` as one matrix."""
        found = self.surrogate.predict(x, noisy=False)
        mean, std = (np.reshape(each, (len(x), -1)) for each in (found.mean, found.std))
        return np.hstack(self.given(x, mean, std))

    def given(self, x: np.ndarray, mean: np.ndarray, std: np.ndarray) -> Forecast:
        """A margin is that at the medians. Its spread comes from moving each output in turn."""
        found = np.ones((2, len(x), len(self.uncertain)))
        nodes = _nodes(self.surrogate.outputs, mean, std)
        y, *sides = (dict(zip(self.outputs, each.T, strict=True)) for each in nodes)

        def judged(c: int, fixed: ByOutput) -> tuple[np.ndarray, np.ndarray]:
            each, spread, own = self.uncertain[c], self.spreads[c], {**y, **fixed}
            margin, var = each(x, own), np.zeros(len(x))
            for k in set(each.outputs) - set(fixed):
                moves = np.array([each(x, own | {k: side[k]}) for side in sides]) - margin
                var += _equivalent_std(margin, moves).clip(max=1e3 * spread) ** 2
            # An output that is sure to sit on its limit meets it.
            margin = np.where((margin == 0) & (var == 0), spread, margin)
            return margin / spread, np.maximum(np.sqrt(var) / spread, _LEAST_STD)

        for c, each in enumerate(self.uncertain):
            if each not in self.cases:
                found[..., c] = judged(c, {})
                continue
            cases = [(p, np.divide(*judged(c, fixed))) for p, fixed in self.cases[each].at(x, y)]
            holds, fails = (sum(p * ndtr(side * z) for p, z in cases) for side in (1, -1))
            probit = np.where(holds < fails, ndtri(holds), -ndtri(fails))
            found[0, :, c] = probit.clip(_NEVER, -_NEVER)
        probit = np.full(len(x), _NEVER) if self.failure is None else self.failure(x)
        return Forecast(mean, std, found[0], found[1], probit[:, None])

    def unpacked(self, matrix: np.ndarray) -> Forecast:
        margins = (matrix.shape[1] - 1) // 2 - len(self.outputs)
        widths = [len(self.outputs)] * 2 + [margins] * 2
        return Forecast(*np.split(matrix, np.cumsum(widths), axis=1))

    def safety(self, risk: float = _RISK) -> Callable[[Forecast], np.ndarray]:
        """The margin by which designs stay within this risk of failing, (r, 0 or 1).

        Runs may also fail at random. The risk is on top of that of the safest runs.
        """
        if self.failure is None:
            return lambda found: found.probit[:, :0]
        runs = self.fit.runs.x
        usual = ndtr(np.quantile(self.failure(runs[:: -(-len(runs) // _MOST_RUNS)]), 0.25))
        most = ndtri(usual + risk * (1 - usual))
        return lambda found: most - found.probit

    def best_runs(self, signs: Sequence[int]) -> np.ndarray:
        """The runs that are best in each objective, as points of the cube."""
        runs, y, misses = self._judged_runs()
        best = [np.lexsort((sign * y[:, k], misses)) for k, sign in enumerate(signs)]
        rows = np.unique([each[: _MOST_RUNS // len(signs)] for each in best])
        return self.domain.region.nearest(runs[rows])

    def feasible_runs(self, table: Runs | Aside | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The inputs and outputs of the runs that lie in the region, and met every constraint."""
        (runs, y, misses), region = self._judged_runs(table), self.domain.region
        is_kept = region.holds(runs) & (misses == 0) & ~np.isnan(y).any(axis=1)
        return runs[is_kept], y[is_kept]

    def better_aside(self, signs: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The `feasible_runs` that are aside, and that no fitted one matches in every objective."""
        if not (signs and self.fit.runs.aside):
            return self.fit.runs.x[:0], self.y[:0]
        x, y = self.feasible_runs(self.fit.runs.aside)
        own, fitted = (signs * each[:, : len(signs)] for each in (y, self.feasible_runs()[1]))
        is_better = np.array([not (fitted <= each).all(axis=1).any() for each in own], bool)
        return x[is_better], y[is_better]

    def lone_runs(self, signs: Sequence[int]) -> list[str]:
        """A sentence on the best of those."""
        x, y = self.better_aside(signs)
        if not len(x):
            return []
        best, title = np.argmin(signs[0] * y[:, 0]), self.surrogate.outputs.titles[0]
        return [
            f"The run at {in_words(self.domain.inputs, x[best])} did better, with {title} at "
            f"{y[best, 0]:.6g}, but the others contradict it, and it is set aside. If it is right, "
            "a run beside it will show that."
        ]

    def _judged_runs(self, table: Runs | Aside | None = None) -> tuple[np.ndarray, ...]:
        """Their inputs, their outputs, and how many constraints each one misses."""
        table = table or self.fit.runs
        runs, y = table.x, table.y[:, self.outputs]
        misses = sum(
            each(runs, dict(zip(self.outputs, y.T, strict=True))) < 0 for each in self.uncertain
        )
        return runs, y, np.add(misses, self.domain.shortfalls(runs).any(axis=1))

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
        titles = self.surrogate.outputs.titles
        values = [
            f"{name} is about {formatting.number(mean, beside=100 * std, digits=4)}"
            for name, mean, std in zip(titles, found.mean[0], found.std[0], strict=True)
        ]
        may_hold = found.chances.min(initial=1) > 0.01
        advice = "Add runs with suggest, lower the reliability, or loosen" if may_hold else "Loosen"
        return ValueError(
            f"No design meets the constraints with a chance of {formatting.percent(reliability)}. "
            f"The nearest is {nearest}, where {', '.join(values)}. There, {'; '.join(said)}. "
            f"{advice} that constraint or the bounds."
        )


def _nodes(outputs: Outputs, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """The median, and the quantiles one normal deviation to each side of it."""
    steps = np.array([0, 1, -1])[:, None, None]
    distance = np.where(outputs.logged, outputs.side * (mean - outputs.pole), 1).clip(1e-100)
    var = np.log1p((std / distance).clip(max=1e100) ** 2)
    of_logs = outputs.pole + outputs.side * distance * np.exp(steps * np.sqrt(var) - var / 2)
    return np.where(outputs.logged, of_logs, mean + steps * std)


def _equivalent_std(margin: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """That of a normal margin which would hold as often, from its ``moves`` to the two nodes.

    Unequal moves are taken to grow exponentially, which is exact for a limit on a log-normal.
    """
    fall, rise = -moves.min(axis=0), moves.max(axis=0)
    is_skewed = (np.minimum(fall, rise) > 0) & ~np.isclose(fall, rise, rtol=1e-4, atol=0)
    with np.errstate(all="ignore"):
        to_zero = np.log1p(np.maximum(margin * (1 / rise - 1 / fall), 1e-12 - 1))
        skewed = fall * exprel(to_zero) / exprel(np.log(fall / rise))
    return np.where(is_skewed, skewed, np.maximum(fall, rise))


def checked_reliability(value: Any) -> float:
    if not 0 < finite(value, "reliability") < 1:
        raise ValueError(f"reliability is {value!r}. Give a chance between 0 and 1, such as 0.99.")
    return float(value)


def objectives(outputs: Outputs, minimize: Any, maximize: Any) -> tuple[list[int], list[int]]:
    """The numbers of two or three outputs, and the signs with which each is to be lowered."""
    lowered, raised = (
        [outputs.number(each, name) for each in marked_columns(given, name)]
        for given, name in ((minimize, "minimize"), (maximize, "maximize"))
    )
    numbers = lowered + raised
    if len(set(numbers)) != len(numbers) or len(numbers) not in (2, 3):
        raise ValueError(
            "A trade-off is among two or three outputs. Name each once, in minimize or in "
            f"maximize. The fit has {listed(outputs.titles)}."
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
