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
from jaxdgp._data.declarations import read_ends
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.marginals import EDGE, Marginal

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
        integer: Whether each takes only whole numbers.
        samples: By column, the values of the inputs that come from the same row of a table.
        mixing: If inputs are correlated, the Cholesky factor of the free ones' Gaussian copula.
    """

    low: np.ndarray
    high: np.ndarray
    quantiles: dict[int, Marginal]
    choices: dict[int, np.ndarray]
    logged: np.ndarray
    integer: np.ndarray
    samples: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)
    mixing: np.ndarray | None = None

    @classmethod
    def of(
        cls, inputs: Inputs, given: RegionLike, argument: str, correlation: Any = None
    ) -> "Region":
        """Checks what a user gave. Inputs that it leaves out are uniform over their usual range."""
        (low, high), quantiles = _usual_ends(inputs), {}
        integer = inputs.declarations.integer.copy()
        choices = {j: categories.codes(levels) for j, levels in enumerate(inputs.levels) if levels}
        entries = by_column(inputs, dependence.as_columns(given, len(inputs)), argument)
        samples = dependence.samples(inputs, entries, argument)
        for j, entry in entries.items():
            where = f"{argument} for {inputs.titles[j]!r}"
            if j in samples:
                if j in choices:
                    choices[j] = np.unique(samples[j])
                entry = samples[j].min(), samples[j].max()
            elif j in choices:
                choices[j] = _chosen_levels(inputs.levels[j], entry, where)
                entry = choices[j][[0, -1]]
            elif marginal := marginals.read(entry, where):
                quantiles[j] = marginal
                integer[j] |= marginal.is_whole
                entry = np.round(marginal.ends) if integer[j] else marginal.ends
            low[j], high[j] = read_ends(entry, where)
        for j in range(len(inputs)):
            where = f"{argument} for {inputs.titles[j]!r}"
            if integer[j]:
                low[j], high[j] = _whole_ends(low[j], high[j], where)
            if inputs.logged[j] and low[j] <= 0:
                raise ValueError(
                    f"{where} reaches down to {low[j]:g}, and the fit took that input's logarithm. "
                    "Keep it positive."
                )
        corners = np.stack([low, high])
        if len(moved := inputs.moved_constants(corners)):
            raise ValueError(
                f"Column {inputs.labels(moved)} was constant in the runs, so the fit knows nothing "
                f"of its effect. Leave it out of {argument}."
            )
        inputs.warn_of_unseen(corners, argument)
        region = cls(low, high, quantiles, choices, np.zeros(len(inputs), bool), integer, samples)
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
        return cls.of(inputs, given, argument).box(inputs)

    def box(self, inputs: Inputs) -> "Region":
        logged = inputs.logged & ~self.integer
        return replace(self, quantiles={}, samples={}, mixing=None, logged=logged)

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
        counts = np.where(self.integer, self.high - self.low + 1, 0)
        for j, codes in self.choices.items():
            counts[j] = len(codes)
        return counts[self.free]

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
                "other. Give each input a distribution of its own, with no correlation."
            )

    def at(self, unit: np.ndarray, relaxed: bool = False) -> np.ndarray:
        """The inputs, (..., d), at points of the unit cube, (..., free).

        If ``relaxed``, an integer may lie between two whole numbers.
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
            elif self.integer[j] and not self.logged[j]:
                x[..., j] = np.clip(low - 0.5 + (high - low + 1) * share, low, high)
            else:
                inside = (
                    low * (high / low) ** share if self.logged[j] else low + (high - low) * share
                )
                x[..., j] = np.where(share >= 1, high, np.clip(inside, low, high))
        return x if relaxed else np.where(self.integer, x.round() + 0.0, x)  # and no minus zero

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """In a box, the points of the cube that are nearest to these inputs."""
        ends = self.low - self.integer / 2, self.high + self.integer / 2
        rows = np.vstack([*ends, np.clip(x, self.low, self.high)])
        rows[:, self.logged] = np.log(rows[:, self.logged])
        rows = rows[:, self.free]
        unit = (rows[2:] - rows[0]) / (rows[1] - rows[0])
        for k in np.flatnonzero(self.is_choice):
            codes = self.choices[self.free[k]]
            unit[:, k] = (np.searchsorted(codes, rows[2:, k]) + 0.5) / len(codes)
        return self.centered(unit)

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
    ends, (_, period, declared) = np.stack([inputs.low, inputs.high]), inputs.declarations
    for j in inputs.circles:
        starts = (0, -period[j] / 2, inputs.low[j])
        start = next((s for s in starts if s <= ends[0, j] and ends[1, j] <= s + period[j]), 0)
        ends[:, j] = start, start + period[j] - inputs.declarations.integer[j]
    ends = np.where(np.isnan(declared), ends, declared)
    return np.where(np.isin(np.arange(len(inputs)), inputs.varying), ends, inputs.low)


def _whole_ends(low: float, high: float, where: str) -> tuple[float, float]:
    if np.ceil(low) > high:
        raise ValueError(f"{where} holds no whole number, and that input is an integer. Widen it.")
    return np.ceil(low), np.floor(high)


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
    if len(entries) == 2 and all(isinstance(entry, int | float | np.number) for entry in entries):
        if len(inputs) == 1:
            return {0: entries}
        raise ValueError(
            f"{argument} is one pair of numbers, and the fit has {len(inputs)} inputs. Give a "
            "(low, high) for each, or a dictionary by name."
        )
    if len(entries) != len(inputs):
        raise ValueError(
            f"{argument} has {len(entries)} entries, and the fit has {len(inputs)} inputs. Give a "
            "(low, high) for each, or a dictionary by name."
        )
    return {j: entry for j, entry in enumerate(entries) if entry is not None}
