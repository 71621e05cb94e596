"""What `Posterior.predict` returns."""

import dataclasses
from typing import Any

import numpy as np

from jaxdgp._data import limits
from jaxdgp._data.outputs import Outputs
from jaxdgp.metrics import half_width


@dataclasses.dataclass(frozen=True, eq=False)
class Prediction:
    """Moments at r new points, in the units of ``y``. With q outputs, each has a last axis of q.

    Attributes:
        mean: (r,), the predicted response.
        var: (r,), its variance.
        cov: With ``joint=True``, the (r, r) covariance between the points. With a ``block`` too,
            a list of such matrices for consecutive blocks. Otherwise None.
    """

    mean: np.ndarray
    var: np.ndarray
    cov: np.ndarray | list[np.ndarray] | None = None
    # For each output that was modeled as a logarithm, the value that it cannot cross. Else NaN.
    _poles: np.ndarray | float = dataclasses.field(default=np.nan, repr=False, kw_only=True)
    # If an output has limits: the prediction that was clipped to them, and their (2, q) ends.
    _clipped: "tuple[Prediction, np.ndarray] | None" = dataclasses.field(
        default=None, repr=False, kw_only=True
    )

    @property
    def std(self) -> np.ndarray:
        """The standard deviation, shaped like ``mean``."""
        return np.sqrt(self.var)

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The central interval of a normal distribution with these moments.

        Where the fit took the response's logarithm, the distribution is log-normal instead. The
        interval is then wider on one side, and that of a response over many decades stays positive.
        It never passes the response's limits.

        Args:
            level: The probability that the interval holds the response.

        Returns:
            The lower and the upper ends, each shaped like ``mean``.

        Raises:
            ValueError: If ``level`` is not between 0 and 1.
        """
        if self._clipped is not None:
            unclipped, (low, high) = self._clipped
            lower, upper = np.fmin(np.fmax(unclipped.interval(level), low), high)
            return lower, upper
        return central_interval(self.mean, self.std, self._poles, level, np)


def within_limits(outputs: Outputs, mean: np.ndarray, var: np.ndarray) -> Prediction:
    """From moments before any limits: (r, q), or (draws, r, q) for an even mixture."""
    shaped = outputs.shaped
    found = Prediction(shaped(mean), shaped(var), _poles=shaped(outputs.poles))
    if np.isnan(outputs.limits).all():
        return found
    pooled = even_mixture(mean, var) if mean.ndim == 3 else (mean, var)
    center, left = limits.moments(*pooled, outputs.limits)
    # Near a limit each draw has the clipped moments, so that they still add up.
    is_near = ~np.isclose(left, pooled[1], rtol=1e-9, atol=0)
    mean = limits.clip(np.where(is_near, center, mean), outputs.limits)
    var = np.where(is_near, left, var)
    return Prediction(shaped(mean), shaped(var), _clipped=(found, shaped(outputs.limits)))


def even_mixture(means: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The moments of one along the first axis, by the law of total variance."""
    return means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)


def ratio(wanted: np.ndarray, present: np.ndarray) -> np.ndarray:
    return np.divide(wanted, present, out=np.ones_like(present), where=present > 0)


def central_interval(mean: Any, std: Any, poles: Any, level: float, xp: Any) -> tuple[Any, Any]:
    """`Prediction.interval`, before any limits. ``xp`` is NumPy, or JAX's NumPy."""
    z, from_pole = half_width(level), mean - poles
    with np.errstate(divide="ignore", invalid="ignore"):
        log_std = xp.sqrt(xp.log1p((std / from_pole) ** 2))

    def end(z: float) -> Any:
        skewed = poles + from_pole * xp.exp(z * xp.sign(from_pole) * log_std - log_std**2 / 2)
        return xp.where(xp.isnan(skewed), mean + z * std, skewed)

    return end(-z), end(z)
