"""The fit of some outputs by weighted models."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdgp._data.outputs import Outputs
from jaxdgp._fitting.state import FitState
from jaxdgp._prediction import draw_stack
from jaxdgp._prediction.mixture import Mixture
from jaxdgp._prediction.surrogate import Surrogate


class Result(NamedTuple):
    """How an entry did in the contest. One that was given up early may have an infinite score."""

    name: str
    score: float
    weight: float
    seconds: float


@dataclasses.dataclass(frozen=True, eq=False)
class Blend:
    """Fits of the same runs, heaviest first. Each has its own transform of the response."""

    members: tuple[FitState, ...]
    weights: tuple[float, ...] = (1.0,)
    results: tuple[Result, ...] = ()

    @property
    def lead(self) -> FitState:
        return self.members[0]

    @functools.cached_property
    def outputs(self) -> Outputs:
        """The scale on which the mixture is near normal: a logarithm, if all members take it."""
        runs = self.lead.runs
        poles = np.array([member.runs.outputs.poles for member in self.members])
        if len(poles) == 1:
            return runs.outputs
        return runs.outputs.with_poles(
            runs.y, np.where(np.ptp(poles, axis=0) == 0, poles[0], np.nan)
        )

    @functools.cached_property
    def mixture(self) -> Mixture:
        return Mixture(tuple(map(_thinned, self.members, self.weights)), self.weights)

    def each_member(self, change: Callable[[FitState], FitState]) -> "Blend":
        return replace(self, members=tuple(map(change, self.members)))


def _thinned(member: FitState, weight: float) -> Surrogate:
    """A member predicts with its weight's share of its draws, so a blend costs about one model."""
    if weight == 1:
        return member.surrogate
    stacks = max(1, round(weight * len(member.pooled) / draw_stack.SIZE))
    return member.with_few_draws(stacks * draw_stack.SIZE).surrogate
