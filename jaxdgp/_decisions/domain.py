"""The designs that are allowed: those in a box which meet the constraints on the inputs."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from jaxdgp._common import formatting
from jaxdgp._data import categories
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.region import Region, quasi_random
from jaxdgp._decisions.constraints import UNDEFINED, Constraint

# Margins are in units of their own spread over the box.
ROOM = 1e-7  # A search aims this far inside, so that rounding leaves it there.
_EQUAL = 1e-10
_SURPLUS = 16  # times as many points are drawn, so that those which are allowed fill their space
_NEWTON_STEPS = 25
_DIFFERENCE = 1e-7


@dataclasses.dataclass(frozen=True, eq=False)
class Domain:
    """Points are in the region's unit cube. ``spreads`` has the size of each margin."""

    inputs: Inputs
    region: Region
    constraints: tuple[Constraint, ...]
    spreads: np.ndarray

    @classmethod
    def of(cls, inputs: Inputs, region: Region, constraints: Sequence[Constraint]) -> "Domain":
        x = region.at(np.random.default_rng(0).random((256, len(region.free))))
        spreads = np.array([spread(each(x)) for each in constraints])
        return cls(inputs, region, tuple(constraints), spreads)

    @property
    def is_equality(self) -> np.ndarray:
        return np.array([each.is_equality for each in self.constraints], bool)

    def margins(self, x: np.ndarray) -> np.ndarray:
        """(r, constraints), at these inputs."""
        found = np.array([each(x) for each in self.constraints]).reshape(-1, len(x))
        return found.T / self.spreads

    def shortfalls(self, x: np.ndarray) -> np.ndarray:
        margins = self.margins(x)
        return np.maximum(np.where(self.is_equality, np.abs(margins) - _EQUAL, -margins), 0)

    def allows(self, unit: np.ndarray) -> np.ndarray:
        return np.asarray(~self.shortfalls(self.region.at(unit)).any(axis=1))

    def sample(self, count: int, rng: np.random.Generator, beyond: float = 0) -> np.ndarray:
        """At most so many points that fill the domain. It refuses one that is empty.

        Args:
            beyond: They are drawn this far past the box and clipped, so some lie on its faces.
        """
        drawn = count * (1 if self.is_equality.all() else _SURPLUS)
        unit = quasi_random(drawn, len(self.region.free), rng) * (1 + 2 * beyond) - beyond
        unit = self.region.centered(unit.clip(0, 1))
        allowed = self.allows(unit)
        moved = self.projected(unit[~allowed][: max(count - allowed.sum(), 0)])
        found = np.vstack([unit[allowed], self.among(moved)])[:count]
        if not len(found):
            x = self.region.at(np.vstack([moved, unit]))
            shortfalls = self.shortfalls(x)
            nearest = np.square(shortfalls).sum(axis=1).argmin()
            pairs = zip(self.constraints, shortfalls[nearest] * self.spreads, strict=True)
            missed = [f"{each.text}, by {formatting.number(gap)}" for each, gap in pairs if gap]
            raise ValueError(
                f"No design within the bounds meets the constraints. The nearest is "
                f"{in_words(self.inputs, x[nearest])}. It misses {'; '.join(missed)}. Loosen that, "
                "or widen the bounds."
            )
        return found

    def among(self, unit: np.ndarray) -> np.ndarray:
        """Those of these points that are allowed."""
        return unit[self.allows(unit)] if len(unit) else unit

    def near(self, unit: np.ndarray) -> np.ndarray:
        """Allowed points near these. One that leads to none is left out."""
        return self.among(self.projected(unit.clip(0, 1)))

    def projected(self, unit: np.ndarray) -> np.ndarray:
        """Moves the points onto the constraints. Sizes move at first, and are then rounded."""
        region = self.region
        if self.constraints and len(unit):
            unit = self._newton(unit, region.has_slope)
            if region.counts.any():
                unit = self._newton(region.centered(unit), region.counts == 0)
        return region.centered(unit)

    def _newton(self, unit: np.ndarray, moves: np.ndarray) -> np.ndarray:
        unit, low = unit.copy(), inner_edge(self.region)
        rows = np.arange(len(unit))
        for _ in range(_NEWTON_STEPS):
            rows = rows[self.shortfalls(self.region.at(unit[rows], relaxed=True)).any(axis=1)]
            if not len(rows):
                break
            at = unit[rows].clip(low, 1 - low)
            margins, slopes = self._with_slopes(at)
            # One that was just met stays in the system, or the next step would undo it.
            active = self.is_equality | (margins < 4 * ROOM)
            wanted = (np.where(self.is_equality, 0, 2 * ROOM) - margins) * active
            slopes = slopes * active[:, :, None] * moves
            step = _least_step(slopes, wanted)
            is_stuck = np.where(step < 0, at <= low, at >= 1 - low)
            step = _least_step(slopes * ~is_stuck[:, None], wanted)
            unit[rows] = np.clip(at + step.clip(-0.3, 0.3), low, 1 - low)
        return unit

    def _with_slopes(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The margins, and their derivatives, (r, constraints, coordinates)."""
        count, width = unit.shape
        steps = np.where(unit > 0.5, -_DIFFERENCE, _DIFFERENCE)  # They stay inside the cube.
        points = unit[:, None] + np.eye(1 + width, width, -1) * steps[:, None]
        x = self.region.at(points.reshape(count * (1 + width), width), relaxed=True)
        found = self.margins(x).reshape(count, 1 + width, -1)
        return found[:, 0], ((found[:, 1:] - found[:, :1]) / steps[:, :, None]).swapaxes(1, 2)


def _least_step(slopes: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return (np.linalg.pinv(slopes, 1e-6) @ wanted[:, :, None])[:, :, 0]


def inner_edge(region: Region) -> np.ndarray:
    """Where each coordinate's lowest value lies. An integer's is in the middle of its slot."""
    return np.where(region.counts > 0, 0.5 / np.maximum(region.counts, 1), 0)


def spread(values: np.ndarray) -> float:
    """A typical size of the differences among these values, which a few wild ones do not set."""
    values = values[np.isfinite(values) & (np.abs(values) != UNDEFINED)]
    if not values.size:
        return 1.0
    return float(np.ptp(np.quantile(values, [0.1, 0.6])) or np.ptp(values) or 1)


def in_words(inputs: Inputs, x: np.ndarray, columns: Iterable[int] | None = None) -> str:
    """A point, or some of its inputs, for a message."""

    def value(j: int) -> str:
        if levels := inputs.levels[j]:
            return categories.labels(levels, x[[j]])[0]
        return formatting.number(x[j], beside=(inputs.high[j] - inputs.low[j]) / 10, digits=5)

    applies = inputs.space.applies(x[None])[0]
    shown = (j for j in (range(len(inputs)) if columns is None else columns) if applies[j])
    return ", ".join(f"{inputs.titles[j]}={value(j)}" for j in shown)
