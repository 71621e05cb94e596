"""Where a question is asked: for each input its bounds, a fixed value, or a distribution."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from jaxdgp._common.checks import listed
from jaxdgp._data import categories, dependence, marginals
from jaxdgp._data.categories import Levels
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.ladders import Ladder
from jaxdgp._data.marginals import EDGE, Marginal
from jaxdgp._data.space import Space, read_ends

# By name or number, or for every column in order: (low, high), a number, or a distribution.
# For a category it is a level, or a list of them. It may also be a table of samples.
RegionLike = Mapping[Any, Any] | Sequence[Any] | np.ndarray | None


@dataclasses.dataclass(frozen=True, eq=False)
class Region:
    """How the inputs vary. A point of the unit cube has a coordinate for each one that is free.

    Attributes:
        low, high: The ends of each input, which are equal if it is fixed.
        quantiles: By column, the distribution of each input that has one.
        choices: By column, the values of each input that has a few, which are equally likely.
            Those of a category are its levels' codes.
        logged: Whether each of the others is spread evenly in its logarithm.
        ladders: By column, the sizes of each input that comes in sizes or whole numbers.
        samples: By column, the values of the inputs that come from the same row of a table.
        mixing: If inputs are correlated, the Cholesky factor of the free ones' Gaussian copula.
    """

    space: Space
    low: np.ndarray
    high: np.ndarray
    quantiles: dict[int, Marginal]
    choices: dict[int, np.ndarray]
    logged: np.ndarray
    ladders: dict[int, Ladder]
    samples: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)
    mixing: np.ndarray | None = None

    @classmethod
    def of(
        cls, inputs: Inputs, given: RegionLike, argument: str, correlation: Any = None
    ) -> "Region":
        """Checks what a user gave. Inputs that it leaves out are spread over their usual range."""
        (low, high), space, quantiles, ladders = _usual_ends(inputs), inputs.space, {}, {}
        choices = {j: own.codes for j, own in enumerate(space.inputs) if own.levels}
        entries = by_column(inputs, dependence.as_columns(given, len(inputs)), argument)
        samples, logged = dependence.samples(inputs, entries, argument), inputs.logged.copy()
        for j, own in enumerate(space.inputs):
            entry, where = entries.get(j), f"{argument} for {inputs.titles[j]!r}"
            is_stepped = own.is_stepped and j in inputs.varying
            if j in samples:
                if j in choices:
                    choices[j] = np.unique(samples[j])
                entry, is_stepped = (samples[j].min(), samples[j].max()), own.integer
            elif j in choices:
                choices[j] = (
                    _chosen_levels(own.levels, entry, where) if j in entries else choices[j]
                )
                entry = choices[j].min(), choices[j].max()
            elif marginal := marginals.read(entry, where):  # A real part strays from its size.
                quantiles[j], is_stepped = marginal, own.integer or marginal.is_whole
                entry = np.round(marginal.ends) if is_stepped else marginal.ends
                own = own._replace(steps=None, start=0.0)
            if j in entries or j in choices:
                low[j], high[j] = read_ends(entry, where)
                logged[j] &= own.log
            if is_stepped and (own.integer or low[j] < high[j]):
                ladders[j] = own.ladder(low[j], high[j], where)
                low[j], high[j] = ladders[j].values[[0, -1]]
                logged[j] &= isinstance(own.steps or 1.0, float)  # Listed sizes count equally.
        inputs.check_unseen(np.stack([low, high]), argument, decides=True)
        region = cls(space, low, high, quantiles, choices, logged, ladders, samples)
        may_correlate = np.setdiff1d(region.free, [*choices, *samples])
        mixing = dependence.mixing(inputs, correlation, region.free, may_correlate)
        named = {inputs.number(each, "correlation") for pair in correlation or () for each in pair}
        if hidden := [j for j in named & set(quantiles) if not quantiles[j].is_ordered]:
            raise ValueError(
                f"correlation names {inputs.labels(hidden)}, which has a rare value between likely "
                "ones. Samples of correlated inputs would miss it. Leave that correlation out, or "
                "fix the input at that value in a question of its own."
            )
        return replace(region, mixing=mixing)

    @classmethod
    def to_search(cls, inputs: Inputs, given: RegionLike, argument: str) -> "Region":
        """The box of those ends, in which inputs are spread evenly as the model sees them."""
        return cls.of(inputs, given, argument).box(inputs, argument)

    def box(self, inputs: Inputs, argument: str = "inputs") -> "Region":
        ladders, low, high = dict(self.ladders), self.low.copy(), self.high.copy()
        for j, own in enumerate(self.space.inputs):
            if own.steps and j in inputs.varying:
                ladders[j] = own.ladder(low[j], high[j], f"{argument} for {inputs.titles[j]!r}")
                low[j], high[j] = ladders[j].values[[0, -1]]
        logged = inputs.logged & ~np.isin(np.arange(len(inputs)), list(ladders))
        return Region(self.space, low, high, {}, self.choices, logged, ladders)

    @property
    def free(self) -> np.ndarray:
        """The numbers of the inputs that are not fixed."""
        return np.flatnonzero(self.low < self.high)

    @property
    def is_choice(self) -> np.ndarray:
        """For each coordinate, whether it picks among levels that have no order."""
        return np.isin(self.free, list(self.choices))

    @property
    def counts(self) -> np.ndarray:
        """For each coordinate, how many values it has, or zero for a continuum."""
        counts = {j: own.count for j, own in self.ladders.items()}
        counts |= {j: len(codes) for j, codes in self.choices.items()}
        return np.array([counts.get(j, 0) for j in self.free], float)

    @property
    def has_slope(self) -> np.ndarray:
        """For each coordinate, whether a search may follow one. A condition makes a cliff."""
        parents = [k for own in self.space.conditions.values() for k in self.space.parents(own)]
        return ~(self.is_choice | (np.isin(self.free, parents) & (self.counts > 0)))

    @property
    def is_discrete(self) -> np.ndarray:
        """For each coordinate, whether its input moves only in jumps."""
        jumping = [j for j, marginal in self.quantiles.items() if marginal.is_discrete]
        return (self.counts > 0) | np.isin(self.free, jumping)

    def require_freedom(self, argument: str) -> None:
        if not len(self.free):
            raise ValueError(f"{argument} fixes every input. Give at least one a range.")

    def require_independence(self, what: str) -> None:
        if self.mixing is not None or np.isin(self.free, list(self.samples)).sum() > 1:
            raise ValueError(
                f"{what} are defined for inputs that vary independently, and these depend on each "
                "other. Give each input a distribution of its own with no correlation, or ask for "
                "Shapley effects."
            )

    def at(self, unit: np.ndarray, relaxed: bool = False) -> np.ndarray:
        """The inputs, (..., d), at points of the unit cube, (..., free).

        If ``relaxed``, an input may lie between two of its sizes. One that does not apply has a
        value all the same.
        """
        x = np.tile(self.low, (*unit.shape[:-1], 1))
        if self.mixing is not None:
            unit = ndtr(ndtri(np.clip(unit, EDGE, 1 - EDGE)) @ self.mixing.T)
        row = None
        for j, share in zip(self.free, np.moveaxis(unit, -1, 0), strict=True):
            low, high = self.low[j], self.high[j]
            if j in self.samples:
                row = _slot(share, len(self.samples[j])) if row is None else row
                x[..., j] = self.samples[j][row]
            elif j in self.choices:
                x[..., j] = self.choices[j][_slot(share, len(self.choices[j]))]
            elif j in self.quantiles:
                x[..., j] = self.quantiles[j](share)
            elif j in self.ladders and not self.logged[j]:
                x[..., j] = self.ladders[j].at(share, relaxed)
            else:
                inside = (
                    low * (high / low) ** share if self.logged[j] else low + (high - low) * share
                )
                x[..., j] = np.where(share >= 1, high, np.clip(inside, low, high))
            if j in self.ladders and not relaxed:
                x[..., j] = self.ladders[j].nearest(x[..., j])
        return x

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """In a box, the points of the cube that are nearest to these inputs."""
        rows = np.vstack([self.low, self.high, np.clip(x, self.low, self.high)])
        rows[:, self.logged] = np.log(rows[:, self.logged])
        rows = rows[:, self.free]
        unit = (rows[2:] - rows[0]) / (rows[1] - rows[0])
        for k, j in enumerate(self.free):
            if j in self.choices:
                gaps = np.abs(x[:, j, None] - self.choices[j])
                unit[:, k] = (gaps.argmin(axis=1) + 0.5) / len(self.choices[j])
            elif j in self.ladders:
                unit[:, k] = self.ladders[j].share(x[:, j])
        return self.centered(unit)

    def holds(self, x: np.ndarray) -> np.ndarray:
        """In a box, whether each row of inputs is one of its points."""
        is_same = np.isclose(self.at(self.nearest(x)), x, rtol=1e-9, atol=0)
        return np.asarray((is_same | ~self.space.applies(x)).all(axis=1))

    def centered(self, unit: np.ndarray) -> np.ndarray:
        """The same points, with one coordinate for each value, so that distances mean something."""
        counts = np.maximum(self.counts, 1)
        return np.where(self.counts > 0, (_slot(unit, counts) + 0.5) / counts, unit)

    def steps_from(self, unit: np.ndarray) -> np.ndarray:
        """The points that differ from this one in the level of a category, or by one in a count."""
        found = np.zeros((0, len(unit)))
        for k in np.flatnonzero(self.counts):
            count, own = self.counts[k], _slot(unit[k], self.counts[k])
            slots = (
                np.arange(count) if self.is_choice[k] else np.clip([own - 1, own + 1], 0, count - 1)
            )
            moved = np.tile(unit, (np.sum(slots != own), 1))
            moved[:, k] = (slots[slots != own] + 0.5) / count
            found = np.vstack([found, moved])
        return found


def _usual_ends(inputs: Inputs) -> np.ndarray:
    """(2, d): the declared bounds, or else a whole turn, or else the range of the runs."""
    ends = np.stack([inputs.low, inputs.high])
    for j in inputs.varying:
        own = inputs.space.inputs[j]
        if j in inputs.circles:
            starts = (0, -own.period / 2, inputs.low[j])
            start = next((s for s in starts if s <= ends[0, j] and ends[1, j] <= s + own.period), 0)
            ends[:, j] = start, start + own.period
        ends[:, j] = own.ends or ends[:, j]
        if own.period:  # The end of a turn is its start.
            ends[1, j] = min(ends[1, j], ends[0, j] + own.period * (1 - 1e-6 * own.is_stepped))
    return ends


def _slot(share: Any, count: Any) -> np.ndarray:
    return np.minimum(share * count, count - 1).astype(int)


def _chosen_levels(levels: Levels, entry: Any, where: str) -> np.ndarray:
    wanted = list(entry) if np.iterable(entry) and not isinstance(entry, str) else [entry]
    codes = categories.codes_of(levels, wanted)
    if not wanted or np.isnan(codes).any():
        raise ValueError(
            f"{where} is {entry!r}, and that input is a category. Give one of its levels, or a "
            f"list of them: {listed(levels)}."
        )
    return np.unique(codes)


def quasi_random(count: int, dimensions: int, rng: np.random.Generator) -> np.ndarray:
    """The first points of a scrambled Sobol sequence in the unit cube."""
    return qmc.Sobol(dimensions, rng=rng).random_base2((count - 1).bit_length())[:count]


@contextlib.contextmanager
def warned_already() -> Iterator[None]:
    """A region has said once if it lies outside the runs, and its points need not say so again."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* lies far outside the range of the runs")
        yield


def by_column(inputs: Inputs, given: Any, argument: str) -> dict[int, Any]:
    """The entries of a dictionary or a list, by the number of their input."""
    if given is None:
        return {}
    if hasattr(given, "keys"):  # a dictionary, a series, or a frame of two rows
        found = {inputs.number(key, argument): given[key] for key in given.keys()}  # noqa: SIM118
        if len(found) < len(given.keys()):
            raise ValueError(f"{argument} gives one input twice, by name and by number. Drop one.")
        return found
    entries = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    is_pair = len(entries) == 2 and all(isinstance(own, int | float | np.number) for own in entries)
    if is_pair and len(inputs) == 1:
        return {0: entries}
    if is_pair or len(entries) != len(inputs):
        what = "is one pair of numbers" if is_pair else f"has {len(entries)} entries"
        raise ValueError(
            f"{argument} {what}, and the fit has {len(inputs)} inputs. Give a (low, high) for "
            "each, or a dictionary by name."
        )
    return {j: entry for j, entry in enumerate(entries) if entry is not None}
