"""What `Posterior.predict` returns."""

import dataclasses

import numpy as np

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

    @property
    def std(self) -> np.ndarray:
        """The standard deviation, shaped like ``mean``."""
        return np.sqrt(self.var)

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The central normal interval.

        Args:
            level: The probability that the interval holds the response.

        Returns:
            The lower and the upper ends, each shaped like ``mean``.

        Raises:
            ValueError: If ``level`` is not between 0 and 1.
        """
        reach = half_width(level) * self.std
        return self.mean - reach, self.mean + reach
