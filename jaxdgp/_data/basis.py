"""How a fit's outputs are made from its *components*, which are what its models predict.

Components are independent of each other. They, or the outputs, are the last axis of each array.
"""

import dataclasses
from dataclasses import replace
from typing import Any

import numpy as np

from jaxdgp._data.columns import along

_MOST_ROWS = 1500  # The basis functions are found from no more runs than this.
_FOLDS = 5
_FILLINGS = 12  # rounds in which gaps are filled from the basis functions
_RIDGE = 1e-13
_RANK = 1e-9  # A basis function this much weaker than the first is rounding error.


@dataclasses.dataclass(frozen=True, eq=False)
class Selection:
    """Each output is one of the components, or a constant.

    Attributes:
        source: (q,), the component of each output, or −1 for a constant one.
        center: (q,), the value of each constant output, and zero for the others.
        columns: (k,), the output that each component was fitted to. One output may have several.
    """

    source: np.ndarray
    center: np.ndarray
    columns: np.ndarray

    @classmethod
    def of_all(cls, outputs: int) -> "Selection":
        every = np.arange(outputs, dtype=np.int32)
        return cls(source=every, center=np.zeros(outputs), columns=every)

    def components(self, y: np.ndarray) -> np.ndarray:
        return y[:, self.columns]

    def changes(self, values: Any) -> Any:
        """The outputs' changes for these of the components. The arrays are NumPy's or JAX's."""
        xp = values.__array_namespace__()
        return xp.where(along(self.source >= 0, values), values[..., self.source], 0)

    def mean(self, values: Any) -> Any:
        return self.changes(values) + along(self.center, values)

    covariance = variance = changes

    def weights(self, output: int) -> np.ndarray:
        """How much of each component the output has."""
        return 1.0 * (np.arange(len(self.columns)) == self.source[output])

    @property
    def needed(self) -> np.ndarray:
        """Whether any output has some of each component. Constants alone take the first."""
        return np.isin(np.arange(len(self.columns)), self.source if self.source.max() >= 0 else 0)

    def only(self, outputs: np.ndarray) -> "Selection":
        return replace(self, source=self.source[outputs], center=self.center[outputs])

    def of_needed(self) -> "Selection":
        """For the `needed` components alone."""
        source = np.where(self.source < 0, -1, np.cumsum(self.needed)[self.source] - 1)
        return replace(self, source=source, columns=self.columns[self.needed])

    def rescaled(self, origin: np.ndarray, unit: np.ndarray) -> "Selection":
        """For outputs in other units, to which the components have been converted too."""
        return replace(self, center=np.where(self.source < 0, (self.center - origin) / unit, 0))


@dataclasses.dataclass(frozen=True, eq=False)
class Basis:
    """A curve or a field is its center, plus each component times a basis function.

    Attributes:
        center: (q,), each output's mean.
        scale: (q,), each output's range, by which all count alike. It is zero for a constant one.
        functions: (k, q), orthonormal rows, in units of those ranges.
        left_out: (q,), the variance of what the functions miss in a run that they have not seen.
        inflation: (q,), the factor on each output's variance, from calibration.
    """

    center: np.ndarray
    scale: np.ndarray
    functions: np.ndarray
    left_out: np.ndarray
    inflation: np.ndarray

    @property
    def loadings(self) -> np.ndarray:
        return self.functions * self.scale[None]

    def components(self, y: np.ndarray) -> np.ndarray:
        """The weights that come closest to each run's responses, of which some may be missing."""
        coded = _coded(y, self.center, self.scale)
        found = np.nan_to_num(coded) @ self.functions.T
        for row in np.flatnonzero(np.isnan(coded).any(axis=1)):
            found[row] = self._projection(coded[row]) @ np.nan_to_num(coded[row])
        return found

    def component_noise(self, y: np.ndarray, noise: np.ndarray) -> np.ndarray:
        coded = noise / np.where(self.scale > 0, self.scale, np.inf) ** 2
        found = coded @ self.functions.T**2
        for row in np.flatnonzero(np.isnan(y).any(axis=1)):
            found[row] = self._projection(y[row]) ** 2 @ coded[row]
        return found

    def component_changes(self, changes: np.ndarray) -> np.ndarray:
        """The components' changes for these of the outputs. They are NaN if any of those is."""
        coded = _coded(changes, 0 * self.center, self.scale)
        return np.where(self.scale > 0, coded, 0) @ self.functions.T

    def _projection(self, run: np.ndarray) -> np.ndarray:
        """Least squares for a run with gaps. It is NaN if they hide the most of some function."""
        seen = self.functions * ~np.isnan(run)
        gram = seen @ seen.T + _RIDGE * np.eye(len(seen))
        inverse = np.linalg.inv(gram)
        return np.where(np.diag(inverse)[:, None] < 10, inverse @ seen, np.nan)

    def changes(self, values: Any) -> Any:
        """The outputs' changes for these of the components. The arrays are NumPy's or JAX's."""
        return values @ self.loadings

    def mean(self, values: Any) -> Any:
        return self.changes(values) + along(self.center, values)

    def covariance(self, values: Any) -> Any:
        """From the components' covariances between two points."""
        return values @ (self.loadings**2 * self.inflation[None])

    def variance(self, values: Any) -> Any:
        return self.covariance(values) + along(self.left_out * self.inflation, values)

    def weights(self, output: int) -> np.ndarray:
        """How much of each component the output has."""
        return np.abs(self.functions[:, output])

    @property
    def needed(self) -> np.ndarray:
        return np.ones(len(self.functions), bool)

    def of_needed(self) -> "Basis":
        return self

    def only(self, outputs: np.ndarray) -> "Basis":
        arrays = self.center, self.scale, self.functions, self.left_out, self.inflation
        return Basis(*(each[..., outputs] for each in arrays))

    def rescaled(self, origin: np.ndarray, unit: np.ndarray) -> "Basis":
        """For outputs in other units, with the components as they are."""
        center, scale = (self.center - origin) / unit, self.scale / unit
        return replace(self, center=center, scale=scale, left_out=self.left_out / unit**2)


def principal(y: np.ndarray, noise: np.ndarray | None, scale: np.ndarray, most: int) -> list[Basis]:
    """The bases of the first principal component, the first two, and so on to ``most`` at most."""
    rows = np.random.default_rng(0).permutation(len(y))[:_MOST_ROWS]
    center = np.where(scale > 0, np.nanmean(y, axis=0), np.nanmin(y, axis=0))
    coded = _filled(_coded(y[rows], center, scale), most)
    functions = _functions(coded, most)

    # A run lies closer to functions that were made from it, so each fold is left out in turn.
    squares = np.zeros((len(functions), y.shape[1]))
    for fold in np.array_split(np.arange(len(rows)), min(_FOLDS, len(rows))):
        others = _functions(np.delete(coded, fold, axis=0), len(functions))
        rest = coded[fold]
        for k in range(len(functions)):
            rest = rest - rest @ others[k : k + 1].T @ others[k : k + 1]
            squares[k] += np.sum(rest**2 * ~np.isnan(y[rows[fold]]), axis=0)
    left_out = squares / np.maximum(np.sum(~np.isnan(y[rows]), axis=0), 1) * scale**2
    if noise is not None:  # Predictions leave known noise out.
        left_out = np.maximum(left_out - noise.mean(axis=0), 0)
    return [
        Basis(center, scale, functions[: k + 1], left_out[k], inflation=np.ones(len(scale)))
        for k in range(len(functions))
    ]


def _coded(y: np.ndarray, center: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return (y - center) / np.where(scale > 0, scale, np.inf)


def _functions(coded: np.ndarray, most: int) -> np.ndarray:
    _, strengths, functions = np.linalg.svd(coded, full_matrices=False)
    return functions[strengths > _RANK * strengths[0]][:most]


def _filled(coded: np.ndarray, most: int) -> np.ndarray:
    """Fills the gaps from ever more functions, so that the filling does not lead the first."""
    gaps, filled = np.isnan(coded), np.nan_to_num(coded)
    for count in np.geomspace(1, most, _FILLINGS).round() if gaps.any() else ():
        functions = _functions(filled, int(count))
        for _ in range(_FILLINGS):
            filled = np.where(gaps, filled @ functions.T @ functions, filled)
    return filled
