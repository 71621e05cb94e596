"""What a fit says at some points of a question's objectives, and of its constraints."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, ndtr, ndtri

from jaxdgp._decisions import orthant
from jaxdgp._decisions.cases import ByOutput, Cases
from jaxdgp._decisions.constraints import Constraint, Formula
from jaxdgp._decisions.domain import spread
from jaxdgp._decisions.quantities import Quantities, nodes
from jaxdgp._fitting.fit import Fit

_LEAST_STD = 1e-12  # of a margin, in units of its spread
_NEVER = -40.0  # a probit
_STEPS = np.array([0.0, 1, -1])[:, None, None]


class Forecast(NamedTuple):
    """A search holds it as one matrix.

    Attributes:
        value, value_std: (r, objectives), in the user's units.
        mean, std: (r, outputs that matter), likewise.
        margin, margin_std: (r, constraints), each in units of its spread.
        probit: (r, 1), the normal quantile of the chance that a run fails.
    """

    value: np.ndarray
    value_std: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    margin: np.ndarray
    margin_std: np.ndarray
    probit: np.ndarray

    @property
    def chances(self) -> np.ndarray:
        """That each constraint holds."""
        return ndtr(self.margin / self.margin_std)


@dataclasses.dataclass(frozen=True, eq=False)
class Forecaster:
    """Call it with inputs, for their `Forecast` as one matrix.

    Attributes:
        aims: The objectives, with every output that they or the constraints name.
        spreads, cases: For each constraint, the size of its margin, and its cases. The margin of
            one that has any is a probit.
    """

    aims: Quantities
    constraints: tuple[Constraint, ...]
    spreads: np.ndarray
    cases: tuple[Cases, ...]
    noisy: bool

    @classmethod
    def of(
        cls,
        fit: Fit,
        objectives: Sequence[int | Formula],
        constraints: Sequence[Constraint],
        noisy: bool = False,
    ) -> "Forecaster":
        y = fit.runs.y
        y = dict(enumerate(np.where(np.isnan(y), np.nanmedian(y, axis=0), y).T))
        return cls(
            aims=Quantities.of(fit, objectives, (k for own in constraints for k in own.outputs)),
            constraints=tuple(constraints),
            spreads=np.array([spread(each(fit.runs.x, y)) for each in constraints]),
            cases=tuple(Cases.of(fit, each, y) for each in constraints),
            noisy=noisy,
        )

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.hstack(self.at(x))

    def at(self, x: np.ndarray) -> Forecast:
        return self.given(x, *self.aims.predicted(x, self.noisy))

    def unpacked(self, matrix: np.ndarray) -> Forecast:
        widths = len(self.aims.chosen), len(self.aims.outputs), len(self.constraints)
        return Forecast(*np.split(matrix, np.cumsum(np.repeat(widths, 2)), axis=1))

    def given(self, x: np.ndarray, mean: np.ndarray, std: np.ndarray) -> Forecast:
        """From the moments of the outputs."""
        aims, found = self.aims, np.ones((2, len(x), len(self.constraints)))
        each_node = nodes(aims.surrogate.outputs, mean, std, _STEPS)
        y, *sides = (dict(zip(aims.outputs, each.T, strict=True)) for each in each_node)

        def judged(c: int, fixed: ByOutput) -> tuple[np.ndarray, np.ndarray]:
            each, size, own = self.constraints[c], self.spreads[c], {**y, **fixed}
            margin, margin_std = each(x, own), np.zeros(len(x))
            if len(doubtful := [k for k in each.outputs if k not in fixed]) > 1:
                draws = aims.draws(each, x, mean, std, fixed)
                margin, margin_std = draws.mean(axis=0), draws.std(axis=0)
            elif doubtful:
                moved = [each(x, own | {k: side[k] for k in doubtful}) for side in sides]
                margin_std = _equivalent_std(margin, np.array(moved) - margin)
            # An output that is sure to sit on its limit meets it.
            margin = np.where((margin == 0) & (margin_std == 0), size, margin)
            return margin / size, np.clip(margin_std / size, _LEAST_STD, 1e3)

        for c, own in enumerate(self.cases):
            if not own.parts:
                found[..., c] = judged(c, {})
                continue
            cases = [(p, np.divide(*judged(c, fixed))) for p, fixed in own.at(x, y)]
            holds, fails = (sum(p * ndtr(side * z) for p, z in cases) for side in (1, -1))
            probit = np.where(holds < fails, ndtri(holds), -ndtri(fails))
            found[0, :, c] = probit.clip(_NEVER, -_NEVER)
        failures = aims.fit.failures
        probit = failures.probit(x) if failures else np.full(len(x), _NEVER)
        value, value_std = aims.moments(x, mean, std)
        return Forecast(value, value_std, mean, std, found[0], found[1], probit[:, None])

    def all_hold(self, x: np.ndarray, found: Forecast) -> np.ndarray:
        """The chance of that at each point. Margins go together as their outputs' errors do."""
        if len(self.constraints) < 2:
            return found.chances.prod(axis=1)
        draws = np.stack([self.aims.draws(c, x, found.mean, found.std) for c in self.constraints])
        draws -= draws.mean(axis=1, keepdims=True)
        draws /= np.linalg.norm(draws, axis=1, keepdims=True).clip(np.finfo(float).tiny)
        draws[[bool(own.parts) for own in self.cases]] = 0
        return orthant.all_hold(
            found.margin / found.margin_std, np.einsum("asr,bsr->rab", draws, draws)
        )


def _equivalent_std(margin: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """That of a normal margin which would hold as often, from its ``moves`` to the two nodes.

    Unequal moves are taken to grow exponentially, which is exact for a limit on a log-normal.
    """
    fall, rise = -moves.min(axis=0), moves.max(axis=0)
    is_skewed = (np.minimum(fall, rise) > 0) & ~np.isclose(fall, rise, rtol=1e-4, atol=0)
    with np.errstate(all="ignore"):
        to_zero = np.log1p(np.maximum(margin * (1 / rise - 1 / fall), 1e-12 - 1))
        skewed = fall * exprel(to_zero) / exprel(np.log(fall / rise))
    return np.where(is_skewed, skewed, np.maximum(fall, rise))
