"""Where a question is asked: for each input its bounds, a fixed value, or a distribution."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.stats import qmc

from jaxdgp._common.checks import listed
from jaxdgp._data import categories
from jaxdgp._data.categories import Levels
from jaxdgp._data.inputs import Inputs

# By name or number, or for every column in order: (low, high), a number, or a SciPy distribution.
# For a category it is a level, or a list of them.
RegionLike = Mapping[Any, Any] | Sequence[Any] | np.ndarray | None

_TAIL = 1e-3  # A distribution with no end is taken to end where this much is left.
_EDGE = 1e-12  # keeps quantiles finite


@dataclasses.dataclass(frozen=True, eq=False)
class Region:
    """Independent inputs. A point of the unit cube has a coordinate for each one that is free.

    Attributes:
        low, high: The ends of each input, which are equal if it is fixed.
        quantiles: By column, the quantile function of each input that has a distribution.
        choices: By column, the codes of each category's levels, which are equally likely.
        logged: Whether each of the others is spread evenly in its logarithm.
    """

    low: np.ndarray
    high: np.ndarray
    quantiles: dict[int, Callable[[np.ndarray], np.ndarray]]
    choices: dict[int, np.ndarray]
    logged: np.ndarray

    @classmethod
    def of(cls, inputs: Inputs, given: RegionLike, argument: str) -> "Region":
        """Checks what a user gave. Inputs that it leaves out are uniform over the runs' range."""
        low, high, quantiles = inputs.low.copy(), inputs.high.copy(), {}
        constant = np.setdiff1d(np.arange(len(inputs)), inputs.varying)
        high[constant] = low[constant]
        choices = {j: categories.codes(levels) for j, levels in enumerate(inputs.levels) if levels}
        for j, entry in _by_column(inputs, given, argument).items():
            where = f"{argument} for {inputs.titles[j]!r}"
            if j in choices:
                choices[j] = _chosen_levels(inputs.levels[j], entry, where)
                low[j], high[j] = choices[j][[0, -1]]
                continue
            if quantile := getattr(entry, "ppf", None) or getattr(entry, "icdf", None):
                quantiles[j] = quantile
                # At zero, a discrete distribution of SciPy's gives one less than its lowest value.
                lowest = quantile(_EDGE) if hasattr(entry, "pmf") else -np.inf
                entry = np.maximum(_ends(quantile, where), lowest)
            low[j], high[j] = _bounds(entry, where)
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
        return cls(low, high, quantiles, choices, logged=np.zeros(len(inputs), bool))

    @classmethod
    def to_search(cls, inputs: Inputs, given: RegionLike, argument: str) -> "Region":
        """The box of those ends, in which inputs are spread evenly as the model sees them."""
        region = cls.of(inputs, given, argument)
        return dataclasses.replace(region, quantiles={}, logged=inputs.logged)

    @property
    def free(self) -> np.ndarray:
        """The numbers of the inputs that are not fixed."""
        return np.flatnonzero(self.low < self.high)

    def require_freedom(self, argument: str) -> None:
        if not len(self.free):
            raise ValueError(f"{argument} fixes every input. Give at least one a range.")

    def at(self, unit: np.ndarray) -> np.ndarray:
        """The inputs, (..., d), at points of the unit cube, (..., free)."""
        x = np.tile(self.low, (*unit.shape[:-1], 1))
        for j, share in zip(self.free, np.moveaxis(unit, -1, 0), strict=True):
            low, high = self.low[j], self.high[j]
            if j in self.choices:
                x[..., j] = self.choices[j][_slot(share, len(self.choices[j]))]
                continue
            if j in self.quantiles:
                x[..., j] = self.quantiles[j](np.clip(share, _EDGE, 1 - _EDGE))
                continue
            inside = low * (high / low) ** share if self.logged[j] else low + (high - low) * share
            x[..., j] = np.where(share >= 1, high, np.clip(inside, low, high))
        return x

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """In a box, the derivative of each free input in its coordinate of the cube."""
        free = self.free
        slopes = np.tile((self.high - self.low)[free], (len(x), 1))
        for k in np.flatnonzero(self.logged[free]):
            slopes[:, k] = x[:, free[k]] * np.log(self.high[free[k]] / self.low[free[k]])
        return slopes

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """In a box, the points of the cube that are nearest to these inputs."""
        rows = np.vstack([self.low, self.high, np.clip(x, self.low, self.high)])
        rows[:, self.logged] = np.log(rows[:, self.logged])
        rows = rows[:, self.free]
        unit = (rows[2:] - rows[0]) / (rows[1] - rows[0])
        for k, codes in self._free_choices():
            unit[:, k] = (np.searchsorted(codes, rows[2:, k]) + 0.5) / len(codes)
        return unit

    def centered(self, unit: np.ndarray) -> np.ndarray:
        """The same points, with one coordinate for each level, so that distances mean something."""
        unit = unit.copy()
        for k, codes in self._free_choices():
            unit[:, k] = (_slot(unit[:, k], len(codes)) + 0.5) / len(codes)
        return unit

    def other_levels(self, unit: np.ndarray) -> np.ndarray:
        """A point, and each that differs from it in the level of one category."""
        found = [unit[None]]
        for k, codes in self._free_choices():
            found.append(np.tile(unit, (len(codes), 1)))
            found[-1][:, k] = (np.arange(len(codes)) + 0.5) / len(codes)
        return np.vstack(found)

    def _free_choices(self) -> list[tuple[int, np.ndarray]]:
        """The coordinate and the codes of each category that is not fixed."""
        return [(k, self.choices[j]) for k, j in enumerate(self.free) if j in self.choices]


def _slot(share: np.ndarray, count: int) -> np.ndarray:
    return np.minimum((share * count).astype(int), count - 1)


def _chosen_levels(levels: Levels, entry: Any, where: str) -> np.ndarray:
    code_of = dict(zip(map(categories.meaning, levels), categories.codes(levels), strict=True))
    wanted = list(entry) if np.iterable(entry) and not isinstance(entry, str) else [entry]
    if not wanted or any(categories.meaning(each) not in code_of for each in wanted):
        raise ValueError(
            f"{where} is {entry!r}, and that input is a category. Give one of its levels, or a "
            f"list of them: {listed(levels)}."
        )
    return np.unique([code_of[categories.meaning(each)] for each in wanted])


def quasi_random(count: int, dimensions: int, rng: np.random.Generator) -> np.ndarray:
    """The first points of a scrambled Sobol sequence in the unit cube."""
    return qmc.Sobol(dimensions, rng=rng).random_base2((count - 1).bit_length())[:count]


@contextlib.contextmanager
def warned_already() -> Iterator[None]:
    """A region has said once if it lies outside the runs, and its points need not say so again."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* lies far outside the range of the runs")
        yield


def _by_column(inputs: Inputs, given: Any, argument: str) -> dict[int, Any]:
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


def _ends(quantile: Callable, where: str) -> np.ndarray:
    try:
        inner = np.asarray(quantile(np.array([_TAIL, 1 - _TAIL])), float)
        outer = np.asarray(quantile(np.array([0.0, 1.0])), float)
    except (TypeError, ValueError):
        inner = outer = np.zeros(0)
    if inner.shape != (2,) or not np.isfinite(inner).all():
        raise ValueError(
            f"{where} is not one distribution with valid parameters. Give one such as "
            "scipy.stats.norm(300, 10)."
        )
    # An end may lie far from the mass, as a log-normal's zero does.
    near = np.abs(outer - inner) < 0.05 * (inner[1] - inner[0])
    return np.where(near & ((outer > 0) | (inner <= 0)), outer, inner)


def _bounds(entry: Any, where: str) -> tuple[float, float]:
    try:
        ends = np.asarray(entry, float)
    except (TypeError, ValueError):
        ends = np.zeros(0)
    if ends.shape not in ((), (2,)) or not np.isfinite(ends).all():
        raise ValueError(
            f"{where} is {entry!r}. Give two finite numbers, (low, high), or one to fix it."
        )
    low, high = np.broadcast_to(ends, 2)
    if low > high:
        raise ValueError(f"{where} runs from {low:g} down to {high:g}. Give the lower end first.")
    return float(low), float(high)
