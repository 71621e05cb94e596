"""The sizes in which an input comes: whole numbers, a step's multiples, a list, an E series."""

import math
from typing import Any, NamedTuple

import numpy as np

# A step, the sizes themselves, or the name of a series.
Spacing = float | tuple[float, ...] | str

_SLACK = 1e-9  # of a step, by which an end may miss a size
# IEC 60063. Up to E24 the values are traditional. Above, they are rounded powers of ten, but one.
_E24 = 10 * np.array(
    [10, 11, 12, 13, 15, 16, 18, 20, 22, 24, 27, 30, 33, 36, 39, 43, 47, 51, 56, 62, 68, 75, 82, 91]
)
_E192 = np.array([round(100 * 10 ** (k / 192)) + (k == 185) for k in range(192)])
SERIES = {
    f"E{len(own) // k}": own[::k] for own, n in ((_E24, 4), (_E192, 3)) for k in 2 ** np.arange(n)
}


class Ladder(NamedTuple):
    """Sizes by their place from 0. Between the listed ``places`` they are evenly spaced."""

    places: np.ndarray
    values: np.ndarray

    @classmethod
    def within(cls, spacing: Spacing, start: float, low: float, high: float) -> "Ladder | None":
        """None if no size lies between these ends. A step is counted from ``start``."""
        if not isinstance(spacing, str | tuple):
            first = math.ceil((low - start) / spacing - _SLACK)
            last = math.floor((high - start) / spacing + _SLACK)
            places = np.unique([0.0, last - first])
            ends = [float(f"{start + (first + k) * spacing:.15g}") for k in places]
            return cls(places, np.array(ends)) if first <= last else None
        if isinstance(spacing, str):
            decades = range(math.floor(math.log10(low)) - 3, math.ceil(math.log10(high)) - 1)
            spacing = tuple(float(f"{own}e{k}") for k in decades for own in SERIES[spacing])
        sizes = np.array(spacing)
        slack = _SLACK * np.abs(sizes)
        sizes = sizes[(low <= sizes + slack) & (sizes <= high + slack)]
        return cls(np.arange(len(sizes), dtype=float), sizes) if len(sizes) else None

    @property
    def count(self) -> int:  # pyright: ignore[reportIncompatibleMethodOverride]
        return int(self.places[-1]) + 1

    def at(self, share: np.ndarray, relaxed: bool = False) -> np.ndarray:
        """Each size has an equal part of the shares from 0 to 1. ``relaxed`` ones lie between."""
        place = share * self.count - 0.5
        if relaxed:
            return np.interp(place, self.places, self.values)
        found = np.interp(np.floor(place + 0.5), self.places, self.values)
        if len(self.places) == self.count:
            return found
        digits = 14 - math.floor(math.log10(np.abs(self.values).max()))
        return np.round(found, max(digits, 0)) + 0.0  # 0.3, and not 0.30000000000000004

    def share(self, values: Any) -> np.ndarray:
        """The inverse of `at`."""
        return (np.interp(values, self.values, self.places) + 0.5) / self.count

    def nearest(self, values: Any) -> np.ndarray:
        return self.at(self.share(values))


def read(given: Any, where: str) -> Spacing:
    if isinstance(given, str) and given.upper() in SERIES:
        return given.upper()
    try:
        sizes = np.asarray(None if isinstance(given, str | bool) else given, float)
    except (TypeError, ValueError):
        sizes = np.array(np.nan)
    if sizes.ndim > 1 or not (
        sizes.size and np.isfinite(sizes).all() and (sizes.ndim or sizes > 0)
    ):
        raise ValueError(
            f"{where} is {given!r}. Give a list of sizes, a positive step, or one of "
            f"{', '.join(sorted(SERIES, key=lambda name: len(SERIES[name])))}."
        )
    return tuple(np.unique(sizes).tolist()) if sizes.ndim else float(sizes)


def start_of(step: float, low: float, high: float) -> float:
    """Steps are counted from zero, unless the ends lie a whole number of them apart."""
    first, apart = low / step, (high - low) / step
    is_shifted = abs(first - round(first)) > 1e-6 and abs(apart - round(apart)) < 1e-6
    return float(low) if is_shifted else 0.0
