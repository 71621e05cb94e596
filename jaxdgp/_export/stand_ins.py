"""Finds the program to export, and measures how closely it follows `Posterior.predict`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxdgp._data import limits
from jaxdgp._export import routines
from jaxdgp._export.cuts import Cuts
from jaxdgp._export.program import interpreter
from jaxdgp._export.program.steps import Program
from jaxdgp._fitting.fit import Fit

# A faithful export's means are within this many standard deviations, and those within this share.
TOLERANCE = 0.1
_MERE_ROUNDING = 1e-3
POINTS = 256
_APART = np.geomspace(1e-4, 0.3, POINTS // 4)  # of the way from a run to another point
_ROUNDING = 1e-12  # of a mean, below which no standard deviation counts


class Strays(NamedTuple):
    """For each point and output: of the mean in standard deviations, and of those as a share."""

    mean: np.ndarray
    std: np.ndarray

    @classmethod
    def of(cls, found: np.ndarray, wanted: np.ndarray) -> "Strays":
        """Both have the means and then the standard deviations on their first axis."""
        unit = wanted[1] + _ROUNDING * np.abs(wanted[0]) + np.finfo(float).tiny
        return cls(*np.abs(found - wanted) / unit)

    @property
    def largest(self) -> float:
        return float(np.max(self))


class Exported(NamedTuple):
    """A program, with the points at which it was tried, and its means and deviations there."""

    program: Program
    cuts: Cuts
    x: np.ndarray
    found: np.ndarray
    errors: Strays

    @property
    def is_faithful(self) -> bool:
        return self.errors.largest <= TOLERANCE

    def words(self) -> str:
        mean, std = self.errors
        if self.errors.largest < _MERE_ROUNDING and not self.cuts.words():
            return f"At {len(self.x)} test points it agreed with the fit to rounding."
        said = (
            f"At {len(self.x)} test points its means were within {mean.max():.2g} standard "
            f"deviations of the full fit's, and its standard deviations within {std.max():.1%}."
        )
        if not self.is_faithful:
            said += f" The medians were {np.median(mean):.2g} and {np.median(std):.1%}."
        if not (cuts := self.cuts.words()):
            return f"{said} That is rounding, which a fit with next to no noise magnifies."
        return f"The fit is too large, so this is a stand-in that {', and '.join(cuts)}. {said}"


def best_within(fit: Fit, noisy: bool, size: Callable[[np.ndarray], int], most: float) -> Exported:
    """The least cut program whose constants have a ``size`` of at most so many bytes."""
    cuts: Cuts | None = Cuts()
    while cuts is not None:
        program = routines.for_code(fit, cuts.predictor(fit), noisy)
        if (share := most / size(program.constants)) >= 1:
            x = _points(fit)
            mean, var = limits.moments(*fit.surrogate.moments(x, noisy), fit.outputs.limits)
            results = interpreter.run(program.routines["predict"], program.constants, x)
            found = np.stack(np.hsplit(results[:, : 2 * mean.shape[1]], 2))
            return Exported(program, cuts, x, found, Strays.of(found, np.stack([mean, var**0.5])))
        cuts = cuts.deeper(fit, share)
    raise ValueError(
        f"Even the smallest stand-in of this fit takes more than {most / 1e6:.2g} MB. "
        "Allow more megabytes, or fit fewer outputs."
    )


def _points(fit: Fit) -> np.ndarray:
    """They fill the region in which answers are sought.

    The last lie close to runs. An optimum often lies there, and the deviation is smallest.
    """
    from jaxdgp._data import region  # It imports SciPy's statistics, which a fit does not need.

    with region.warned_already():
        box = region.Region.to_search(fit.runs.inputs, None, "bounds")
    rng, is_continuous = np.random.default_rng(0), box.free[box.counts == 0]
    points = box.at(region.quasi_random(POINTS, len(box.free), rng))
    near = fit.runs.x[np.resize(rng.permutation(len(fit.runs.x)), len(_APART))]
    near[:, is_continuous] += (_APART[:, None] * (points[-len(near) :] - near))[:, is_continuous]
    points[-len(near) :] = near
    return points
