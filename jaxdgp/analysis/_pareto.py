"""The designs at which no objective can be bettered without worsening another."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxdgp._common import formatting
from jaxdgp._common.checks import as_floats, whole
from jaxdgp._data.region import Region, RegionLike
from jaxdgp._decisions import fronts, hints
from jaxdgp._decisions.constraints import ConstraintsLike
from jaxdgp._decisions.descent import Scores
from jaxdgp._decisions.domain import spread
from jaxdgp._decisions.problem import Problem, checked_reliability, objectives
from jaxdgp._decisions.quantities import OutputsLike
from jaxdgp._decisions.search import Goal, Search
from jaxdgp._fitted import Fitted, fit_of

_POINTS = 50  # for two objectives, and twice as many for three
_LEVELS = {2: 7, 3: 3}  # of each other objective, under which the last one is lowered
_CLOUDS = (0.1, 0.03, 0.03, 0.01, 0.01, 0.003)
_TRIES = 256  # in each round of filling the front
_TIE_BREAK = 1e-3  # the weight of the other objectives, without which an end could be dominated
_SHOWN = 9


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Pareto(formatting.Account):
    """The best trade-offs that the surrogate knows of, from the best in the first objective on.

    Attributes:
        names: What the inputs are called.
        outputs: The objectives: those to minimize, and then those to maximize.
        maximize: For each, whether it is to be high.
        x: (r, d), the designs. If any level is a word, it is an array of objects.
        mean, std: (r, objectives), what is predicted there, without noise.
        interval: The lower and the upper ends of their 95% intervals.
        constraints: The text of each, or the name of its function.
        best_runs: The rows of the user's table, from 0, of the runs that met the constraints, and
            that no other such run betters. Without noise they count among the designs.
        notes: Sentences on what else the search kept to.
    """

    names: tuple[str, ...]
    outputs: tuple[str, ...]
    maximize: tuple[bool, ...]
    x: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    interval: tuple[np.ndarray, np.ndarray]
    constraints: tuple[str, ...]
    best_runs: np.ndarray
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """A row for each design, with the inputs and then the predictions."""
        columns = [*self.names, *self.outputs, *(f"std_{name}" for name in self.outputs)]
        return pd.DataFrame(
            np.hstack([self.x, self.mean, self.std]), columns=columns
        ).infer_objects()

    def _parts(self, most: int = _SHOWN) -> list[formatting.Part]:
        shown = np.unique(np.linspace(0, len(self.x) - 1, most).round().astype(int))
        names = (each for name in self.outputs for each in (name, "95% interval"))
        rows: list[tuple[str, ...]] = [formatting.Heading((*names, *self.names))]
        steps = [np.ptp(own[np.isfinite(own)].tolist() or 0) / 10 for own in as_floats(self.x).T]
        readings = np.stack([self.mean, self.std, *self.interval], axis=2)
        for x, each in zip(self.x[shown], readings[shown], strict=True):
            pairs = (formatting.estimate(*own) for own in each)
            design = (formatting.cell(*pair, digits=4) for pair in zip(x, steps, strict=True))
            rows.append((*itertools.chain(*pairs), *design))
        aims = zip(self.outputs, self.maximize, strict=True)
        aims = " and ".join(f"{'high' if high else 'low'} {name}" for name, high in aims)
        count = f"{len(shown)} of " * (len(shown) < len(self.x)) + f"the {len(self.x)}"
        return [f"These are {count} best trade-offs between {aims}:", rows, " ".join(self.notes)]


def pareto(
    posterior: Fitted,
    *,
    minimize: OutputsLike = None,
    maximize: OutputsLike = None,
    constraints: ConstraintsLike = None,
    bounds: RegionLike = None,
    reliability: float = 0.95,
    seed: int = 0,
) -> Pareto:
    """The trade-off between two or three outputs: the front of their predicted means.

    Where the standard deviations are large, `jaxdgp.design.suggest` finds runs that sharpen it.

    Args:
        minimize, maximize: The names or numbers of the outputs that are to be low, and high, or
            formulas.
        constraints, bounds, reliability: As for `optimum`.

    Returns:
        Up to 50 designs that are spread along the front, or 100 for three outputs.

    Raises:
        ValueError: If there are not two or three objectives, or no design meets the constraints.
    """
    fit = fit_of(posterior)
    inputs, (numbers, signs) = fit.runs.inputs, objectives(fit, minimize, maximize)
    reliability, seed = checked_reliability(reliability), whole(seed, "seed", least=0)
    region = Region.to_search(inputs, bounds, "bounds")
    region.require_freedom("bounds")
    problem = Problem.of(fit, region, numbers, constraints)
    hints.weak_fit(posterior, problem.aims.outputs)
    search = Search(problem.domain, problem.forecast, np.random.default_rng(seed))
    search.add(problem.starts(signs))
    safety, z = problem.safety(), ndtri(reliability ** (1 / max(len(problem.uncertain), 1)))

    def every(x: np.ndarray, matrix: np.ndarray) -> Scores:
        own = problem.unpacked(matrix)
        return Scores.of(own.value * signs, own.margin - z * own.margin_std, safety(own))

    places, runs = _front(search, every), problem.best_runs(signs)
    found = problem.unpacked(search.forecasts[places])
    exact = runs.only(slice(None if problem.are_exact(runs) else 0))
    x, mean = np.vstack([exact.x, search.x[places]]), np.vstack([exact.values, found.value])
    if not len(x):
        raise problem.refusal(search, z, reliability)
    kept = fronts.undominated(mean * signs)
    kept = kept[fronts.evenly(mean[kept] * signs, _POINTS * (len(signs) - 1))]
    x, mean, std = x[kept], mean[kept], np.vstack([0 * exact.values, found.value_std])[kept]
    lower, upper = np.where(std > 0, problem.aims.readings(x, noisy=False)[2:], mean)
    holds = (
        f"Each meets the constraints with a chance of {formatting.percent(reliability)} or more."
    )
    return Pareto(
        names=inputs.titles,
        outputs=problem.aims.columns.titles,
        maximize=tuple(sign < 0 for sign in signs),
        x=inputs.labeled(x),
        mean=mean,
        std=std,
        interval=(lower, upper),
        constraints=problem.texts,
        best_runs=runs.places,
        notes=(holds,) * bool(problem.uncertain) + (*problem.lone_runs(signs), *problem.notes),
    )


def _front(search: Search, every: Goal) -> np.ndarray:
    """Finds the ends, then points under limits on all objectives but one, and then fills the gaps.

    ``every`` has a column of values for each objective.
    """
    sizes = np.array([spread(own) for own in search.scores(every).value.T])

    def lowering(k: int, limits: Sequence[float] = ()) -> Goal:
        def goal(x: np.ndarray, matrix: np.ndarray) -> Scores:
            values, margins = every(x, matrix)
            room = (np.array(limits) - values[:, : len(limits)]) / sizes[: len(limits)]
            values = values / sizes
            return Scores.of(values[:, k] + _TIE_BREAK * values.sum(axis=1), margins, room)

        return goal

    def front(count: int) -> tuple[np.ndarray, np.ndarray]:
        scores = search.scores(every)
        places = np.flatnonzero(scores.shortfall == 0)
        places = places[fronts.undominated(scores.value[places])]
        places = places[fronts.evenly(scores.value[places], count)]
        return places, scores.value[places]

    for k in range(len(sizes)):
        search.best(lowering(k), starts=2)
    places, values = front(_POINTS)
    if not len(places):
        return places
    levels = np.linspace(values.min(axis=0), values.max(axis=0), _LEVELS[len(sizes)] + 2)[1:-1]
    for limits in itertools.product(*levels.T[:-1]):
        search.best(lowering(len(sizes) - 1, limits), starts=1)

    for width in _CLOUDS:
        places, values = front(_POINTS)
        first = search.rng.integers(len(places), size=_TRIES)
        gaps = np.linalg.norm((values[first, None] - values) / sizes, axis=2)
        second = gaps.argsort(axis=1)[
            range(_TRIES), search.rng.integers(1, 5, _TRIES) % len(places)
        ]
        ends = search.unit[places[first]], search.unit[places[second]]
        search.add(ends[0] + search.rng.random((_TRIES, 1)) * (ends[1] - ends[0]))
        search.scatter(places, width, max(_TRIES // len(places), 1))
    return front(_POINTS * (len(sizes) - 1))[0]
