"""The way from a normal prediction in coded units to the response.

A normal prediction of a logarithm is a log-normal one of the response. A classifier predicts a
probit, and its response is the chance that goes with that.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxdgp._data.columns import along
from jaxdgp._data.limits import ndtr

# The exponential of a doubtful logarithm explodes. So its median, and as far as it can the top of
# its interval, stay within this many times the farthest run's distance from the pole.
REACH = 10.0
_LOG_VARIANCES = 0.25, 4.0  # The variance is never cut below the first, nor left above the second.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


class Scale(NamedTuple):
    """Its arrays are NumPy's or JAX's, and match the last axes of the values that it is given.

    Attributes:
        origin, unit: A coded value c stands for ``origin + unit c``, the *straight* value.
        side: 0 where that is the response. Otherwise it is ``side log(side (response − pole))``.
        top: The largest logarithm that is within reach.
        probit: If any straight value is a probit, 1 for those and 0 for the others.
    """

    origin: Any
    unit: Any
    side: Any
    pole: Any
    top: Any
    probit: Any = None

    @property
    def log_units(self) -> Any:
        """How far each logarithm moves in a coded unit, and zero for the others."""
        return self.side * self.unit

    @property
    def most_variance(self) -> np.ndarray:
        """The largest coded variance that a prediction is given."""
        with np.errstate(divide="ignore"):
            return _LOG_VARIANCES[1] / self.log_units**2

    def at(self, index: Any) -> "Scale":
        return Scale(*(None if each is None else each[index] for each in self))

    def encode(self, values: np.ndarray) -> np.ndarray:
        if self.probit is not None:
            values = np.where(self.probit, ndtri(values.clip(1e-300, 1 - 1e-16)), values)
        distance = np.maximum(self.side * (values - self.pole), np.finfo(float).tiny)
        return (np.where(self.side, self.side * np.log(distance), values) - self.origin) / self.unit

    def decode(self, coded: np.ndarray) -> np.ndarray:
        """Responses, or their quantiles."""
        straight = self.origin + self.unit * coded
        if self.probit is not None:
            straight = np.where(self.probit, ndtr(straight), straight)
        if self._is_linear:
            return straight
        distance = np.exp(np.minimum(self.side * straight, self.top))
        return np.where(self.side, self.pole + self.side * distance, straight)

    def slopes(self, coded: np.ndarray) -> np.ndarray:
        """The derivative of the response in its coded value."""
        return self.unit * np.exp(self.side * self.straight_moments(coded, 0 * coded)[0])

    def moments(self, mean: Any, var: Any) -> tuple[Any, Any]:
        """The mean and the variance of the response, from those of a coded normal."""
        mean, var = self.straight_moments(mean, var)
        if self.probit is not None:
            xp, own = mean.__array_namespace__(), along(self.probit, mean) != 0
            chance, doubt = _chance(xp.where(own, mean, 0), xp.where(own, var, 0))
            mean, var = xp.where(own, chance, mean), xp.where(own, doubt, var)
        if self._is_linear:
            return mean, var
        xp, side, pole = mean.__array_namespace__(), along(self.side, mean), along(self.pole, mean)
        log_var = side**2 * var
        distance = xp.exp(side * mean + log_var / 2)
        return (
            xp.where(side != 0, pole + side * distance, mean),
            xp.where(side != 0, distance**2 * xp.expm1(log_var), var),
        )

    def straight_moments(self, mean: Any, var: Any) -> tuple[Any, Any]:
        """Those of the straight value, with a logarithm kept within reach."""
        xp = mean.__array_namespace__()
        (origin, unit, side, _, top) = (along(a, mean) for a in self[:5])
        mean, var = origin + unit * mean, unit**2 * var
        if self._is_linear:
            return mean, var
        most_var = (xp.maximum(top - side * mean, 0) ** 2 / 4).clip(*_LOG_VARIANCES)
        mean = xp.where(side != 0, side * xp.minimum(side * mean, top), mean)
        return mean, xp.where(side != 0, xp.minimum(var, most_var), var)

    def covariance(self, mean: np.ndarray, var: np.ndarray, correlation: np.ndarray) -> np.ndarray:
        """(r, r, q), from the (r, q) moments of coded normals and their (r, r) correlation."""
        std, logged = np.sqrt(self.straight_moments(mean, var)[1]), self.side != 0
        if self.probit is not None:
            std = np.where(self.probit, np.sqrt(self.moments(mean, var)[1]), std)
        covariance = correlation[:, :, None] * std[:, None] * std[None]
        distance = np.abs(self.moments(mean, var)[0] - self.pole)[:, logged]
        of_logs = covariance[..., logged]
        covariance[..., logged] = distance[:, None] * distance[None] * np.expm1(of_logs)
        return covariance

    def in_units_of(self, coding: "Scale") -> "Scale":
        """The way to the coded units of ``coding``. A logarithm that it takes must be ours too."""
        stays, shrinkage = (self.side != 0) & (coding.side == 0), np.log(coding.unit)
        shifted = (self.origin - coding.origin) / coding.unit
        return Scale(
            origin=np.where(stays, self.origin - self.side * shrinkage, shifted),
            unit=np.where(stays, self.unit, self.unit / coding.unit),
            side=self.side * stays,
            pole=stays * (self.pole - coding.origin) / coding.unit,
            top=self.top - shrinkage,
            probit=self.probit,
        )

    @property
    def _is_linear(self) -> bool:
        return isinstance(self.side, np.ndarray) and not self.side.any()


def _chance(mean: Any, var: Any) -> tuple[Any, Any]:
    """The mean and the variance of Φ(f) for a normal f. The second is a difference of Owen's T."""
    xp, h, start = mean.__array_namespace__(), mean / (1 + var) ** 0.5, (1 + 2 * var) ** -0.5
    squares = (1 + (start + (1 - start) * (1 + node) / 2) ** 2 for node in _NODES)
    total = sum(w * xp.exp(-(h**2) * s / 2) / s for w, s in zip(_WEIGHTS, squares, strict=True))
    return ndtr(h), total * (1 - start) / (2 * np.pi)
