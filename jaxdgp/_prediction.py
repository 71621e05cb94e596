"""What `Posterior.predict` returns."""

import dataclasses
from typing import Any

import numpy as np

from jaxdgp.metrics import half_width


@dataclasses.dataclass(frozen=True, eq=False)
class Prediction:
    """Moments in the units of ``y``, and with its trailing shape.

    Attributes:
        cov: With ``joint=True``, the covariance between the points: (r, r), or (r, r, q). With a
            ``block`` too, a list of these for consecutive blocks. Otherwise None.
    """

    mean: np.ndarray
    var: np.ndarray
    cov: Any = None

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(self.var)

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of the central normal interval."""
        reach = half_width(level) * self.std
        return self.mean - reach, self.mean + reach
