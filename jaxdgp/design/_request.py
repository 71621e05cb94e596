"""One call of `suggest`, and the batch that it picks."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr

from jaxdgp._decisions.constraints import Constraint
from jaxdgp._decisions.domain import Domain
from jaxdgp._decisions.forecasts import Forecast
from jaxdgp._decisions.problem import Problem
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._results.replicates import repeats_exact_run
from jaxdgp.design._greedy import GreedyBatch

APART = 0.02  # The runs of a batch differ by this share of some input's range, while there is room.
RISK = 0.3  # that a suggested run fails. Some must, or the edge would never be found.
_SHORTLIST = 256  # and three more for each run of the batch
_TRIES = 3  # A level is run until it has a result, or has failed so often.
_BESIDE = 0.01  # of each range, on either side of a run
_SAME = 1e-3  # A run within this share of every input's range from a failed one would repeat it.


@dataclasses.dataclass(frozen=True)
class Request:
    """Points are checked matrices of inputs.

    Attributes:
        pending, failed: The runs that have no result yet, and those that had none.
    """

    problem: Problem
    size: int
    pending: np.ndarray
    failed: np.ndarray
    rng: np.random.Generator

    @property
    def shortlist(self) -> int:
        """How many points a batch is picked from. A few numbers keep the programs few."""
        return _SHORTLIST + 3 * (self.size // 32 * 32)

    @functools.cached_property
    def coded(self) -> Surrogate:
        return self.problem.aims.surrogate.in_coded_units()

    def positions(self, x: np.ndarray) -> np.ndarray:
        """Coordinates in which the bounds are about one wide."""
        return self.problem.domain.inputs.encode(x) / self._widths

    @functools.cached_property
    def _widths(self) -> np.ndarray:
        domain = self.problem.domain
        diagonal = np.linspace(0, 1, 257)[:, None] * np.ones(len(domain.region.free))
        unit = np.vstack([diagonal, np.random.default_rng(0).random(diagonal.shape)])
        widths = np.ptp(domain.inputs.encode(domain.region.at(unit)), axis=0)
        return np.where(widths > 0, widths, 1)

    def is_new(self, x: np.ndarray) -> np.ndarray:
        new = ~repeats_exact_run(self.problem.fit, x)[:, self.problem.aims.outputs].all(axis=1)
        aside = self.problem.fit.runs.aside
        spent = np.vstack([self.failed, aside.x]) if aside else self.failed
        for others, least in ((spent, _SAME), (self.pending, 0)):
            if len(others):
                gaps = cdist(self.positions(x), self.positions(others), "chebyshev")
                new &= gaps.min(axis=1) > least
        return np.asarray(new)

    def beside_lone_runs(self, signs: Sequence[int]) -> Iterator[Domain]:
        """The surroundings of each better run that is aside, unless they have been tried."""
        domain, region = self.problem.domain, self.problem.domain.region
        if not (signs and self.problem.fit.runs.aside):
            return
        tried = region.nearest(
            np.vstack([self.problem.fit.runs.whole().x, self.failed, self.pending])
        )
        for x in self.problem.better_aside(signs).x:
            unit = region.nearest(x[None])
            if np.sum(np.abs(tried - unit).max(axis=1) < 2 * _BESIDE) > 1:
                continue
            reach = _BESIDE * np.outer([-1, 1], region.counts == 0)
            low, high = region.at(np.clip(unit + reach, 0, 1))
            if (low < high).any():
                near = replace(region, low=low, high=high, ladders={}, choices={})
                yield Domain.of(domain.inputs, near, domain.constraints)

    def of_untried_levels(self) -> Iterator[Domain]:
        """For each allowed level with no result yet, the part of the domain that has it."""
        domain, blanked = self.problem.domain, self.problem.domain.inputs.space.blanked
        tried = blanked(np.vstack([self.problem.fit.runs.x, self.pending]))
        for j, codes in domain.region.choices.items():
            for code in np.setdiff1d(codes, tried[:, j]):
                own = Constraint("", lambda x, _, j=j, code=code: (blanked(x)[:, j] == code) - 0.5)
                region = replace(domain.region, choices=domain.region.choices | {j: code[None]})
                part = Domain.of(domain.inputs, region, [*domain.constraints, own])
                try:
                    part.sample(_SHORTLIST, self.rng)
                except ValueError:  # The constraints rule it out.
                    continue
                if np.sum(blanked(self.failed)[:, j] == code) < _TRIES:
                    yield part

    def after(self, chosen: np.ndarray, size: int, domain: Domain) -> "Request":
        """For so many more runs in a part of the domain, once these have been chosen."""
        problem, pending = replace(self.problem, domain=domain), np.vstack([self.pending, chosen])
        return replace(self, problem=problem, size=size, pending=pending)

    def on_steps(self, x: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The nearest points within the (2, d) ``ends`` at which each input has one of its sizes.

        Where an input varies by less than a step, some take the sizes beside its one.
        """
        x, inputs = x.clip(*ends), self.problem.domain.inputs
        for j, own in enumerate(inputs.space.inputs):
            if own.is_stepped:
                seen = np.append(x[:, j], [inputs.low[j], inputs.high[j]])
                ladder = own.ladder(*(own.ends or (seen.min(), seen.max())), "The inputs' range")
                sizes = ladder.nearest(x[:, j])
                if np.ptp(x[:, j]) and not np.ptp(sizes):
                    shifts = self.rng.integers(-1, 2, len(x)) / ladder.count
                    sizes = ladder.at(ladder.share(sizes) + shifts)
                x[:, j] = sizes.clip(*ends[:, j])
        return x


def log_usefulness(found: Forecast) -> np.ndarray:
    """The log of the chance that a run gives a result, and meets the constraints."""
    return log_ndtr(found.margin / found.margin_std).sum(axis=1) + log_ndtr(-found.probit[:, 0])


class Batch(GreedyBatch):
    """Its picks are new runs. They are safe and lie apart, while there is room.

    The pending runs come after the points ``x``, and are taken first.
    """

    def __init__(self, request: Request, x: np.ndarray) -> None:
        self.x = np.vstack([x, request.pending])
        super().__init__(request.coded, self.x)
        self.request, self.first_var = request, self.var
        self.first = request.problem.forecast.at(self.x)
        self.positions = request.positions(self.x)
        self.allowed = request.is_new(self.x)
        self.safe = np.all(request.problem.safety(RISK)(self.first) >= 0, axis=1)
        self.gaps = np.full(len(self.x), np.inf)
        self.pending = np.arange(len(x), len(self.x))
        for place in self.pending:
            self._take(np.zeros(len(self.x)), np.array([place]))

    @property
    def chosen(self) -> np.ndarray:
        return self.x[self.picks[len(self.pending) :]]

    def forecast(self) -> Forecast:
        """What the fit would say once the picks had been run."""
        std = self.first.std * np.sqrt(self.var / self.first_var).T
        return self.request.problem.forecast.given(self.x, self.first.mean, std)

    def pick(self, score: np.ndarray) -> int:
        places = np.flatnonzero(self.allowed & (self.gaps > 0))
        require_room(places)
        places = places[self.safe[places] >= self.safe[places].max()]
        return self._take(score, places[self.gaps[places] >= min(APART, self.gaps[places].max())])

    def _take(self, score: np.ndarray, places: np.ndarray) -> int:
        best = self.take(score, places)
        self.gaps = np.minimum(self.gaps, np.abs(self.positions - self.positions[best]).max(axis=1))
        return best


class NoRoom(ValueError):
    """Every point within the bounds has been run."""


def require_room(places: np.ndarray) -> None:
    if not len(places):
        raise NoRoom("The bounds hold too few points that have not been run. Widen them.")
