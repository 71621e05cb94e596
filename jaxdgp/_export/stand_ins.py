"""Finds the program to export, and measures how closely it follows `Posterior.predict`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxdgp._data import limits
from jaxdgp._export.cuts import Cuts
from jaxdgp._export.program import interpreter, tracing
from jaxdgp._export.program.steps import Program
from jaxdgp._export.subject import Subject
from jaxdgp._export.thinning import Thinned, thinned
from jaxdgp._prediction.predictor import Predictor
from jaxdgp._prediction.surrogate import Surrogate

# A faithful export's means are within this many standard deviations, and those within this share.
TOLERANCE = 0.1
POINTS = 256
_APART = np.geomspace(1e-4, 0.3, POINTS // 4)  # of the way from a run to another point
# Draws are dropped while that uses up this share of the tolerance. The rest is for other points.
_SPARE = 0.6
_ROUNDING = 1e-12  # of a mean, below which no standard deviation counts


class NotExportable(ValueError):
    def __init__(self, cause: str, advice: str = "") -> None:
        super().__init__(f"{cause} {advice}".strip())
        self.cause = cause


class Errors(NamedTuple):
    """For each point and output: of the mean in standard deviations, and of those as a share."""

    mean: np.ndarray
    std: np.ndarray

    @classmethod
    def of(cls, found: np.ndarray, wanted: np.ndarray) -> "Errors":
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
    errors: Errors

    @property
    def is_faithful(self) -> bool:
        return self.errors.largest <= TOLERANCE

    def words(self) -> str:
        mean, std = self.errors
        said = (
            f"At {len(self.x)} test points its means were within {mean.max():.2g} standard "
            f"deviations of the full fit's, and its standard deviations within {std.max():.1%}."
        )
        if self.is_faithful:
            return said
        said += f" The medians were {np.median(mean):.2g} and {np.median(std):.1%}."
        if not (cuts := self.cuts.words()):
            return f"{said} That is more than an export should stray."
        return f"The fit is too large, so this is a stand-in that {', and '.join(cuts)}. {said}"


def best_within(
    subject: Subject,
    routines: Callable[..., dict[str, Any]],
    noisy: bool,
    size: Callable[[np.ndarray], int],
    most: float,
) -> Exported:
    """The least cut program whose constants have a ``size`` of at most so many bytes."""
    predictor = subject.predictor
    to_choose, to_test = _points(predictor, subject.fit.runs.x)
    wanted = _clipped(predictor, *predictor.moments(to_test, noisy))
    whole = {member: Thinned.whole(member) for member in predictor.members}

    def tried(kept: dict[Surrogate, Thinned], cuts: Cuts) -> Exported | None:
        # Half of a factor is zeros, and no other number takes less than eight bytes.
        if 4 * sum(cuts.numbers(*pair) for pair in kept.items()) > most:
            return None
        program = _traced(predictor, kept, cuts, routines, noisy)
        if size(program.constants) > most:
            return None
        results = interpreter.run(program.routines["predict"], program.constants, to_test)
        found = np.stack(np.hsplit(results[:, : 2 * wanted.shape[2]], 2))
        return Exported(program, cuts, to_test, found, Errors.of(found, wanted))

    kept = whole | _thinned(predictor, to_choose, noisy)
    if found := tried(kept, Cuts()):
        return found if found.is_faithful else tried(whole, Cuts()) or found
    for cuts in Cuts.ever_deeper(max(int(member.used.sum()) for member in whole)):
        if found := tried(kept, cuts):
            return found
    raise NotExportable(
        f"Even the smallest stand-in of this fit takes more than {most / 1e6:.2g} MB.",
        "Allow more megabytes, or fit fewer outputs.",
    )


def _points(predictor: Predictor, runs: np.ndarray) -> list[np.ndarray]:
    """Two sets that fill the region in which answers are sought.

    Each ends with points close to runs. An optimum often lies there, and the deviation is smallest.
    """
    from jaxdgp._data import region  # It imports SciPy's statistics, which a fit does not need.

    with region.warned_already():
        box = region.Region.to_search(predictor.inputs, None, "bounds")
    rng, is_continuous = np.random.default_rng(0), box.free[box.counts == 0]
    sets = np.split(box.at(region.quasi_random(2 * POINTS, len(box.free), rng)), 2)
    for points in sets:
        near = runs[np.resize(rng.permutation(len(runs)), len(_APART))]
        moves = _APART[:, None] * (points[-len(near) :] - near)
        near[:, is_continuous] += moves[:, is_continuous]
        points[-len(near) :] = near
    return sets


def _clipped(predictor: Predictor, mean: np.ndarray, var: np.ndarray) -> np.ndarray:
    mean, var = limits.moments(mean, var, predictor.outputs.limits)
    return np.stack([mean, np.sqrt(var)])


def _thinned(predictor: Predictor, x: np.ndarray, noisy: bool) -> dict[Surrogate, Thinned]:
    wanted = _clipped(predictor, *predictor.moments(x, noisy))

    def strays(mean: np.ndarray, var: np.ndarray) -> float:
        return Errors.of(_clipped(predictor, mean, var), wanted).largest / (_SPARE * TOLERANCE)

    return thinned(predictor, x, noisy, strays)


def _traced(
    predictor: Predictor,
    kept: dict[Surrogate, Thinned],
    cuts: Cuts,
    routines: Callable,
    noisy: bool,
) -> Program:
    moments = predictor.on_rows(noisy, lambda own, noisy: cuts.function(own, kept[own], noisy))
    try:
        return tracing.trace(lambda x: routines(x, *moments(x)), len(predictor.inputs))
    except NotImplementedError as error:
        raise NotExportable(
            f"This model uses an operation of JAX that cannot be exported: {error}."
        ) from error
