"""The fit of some outputs by weighted models."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdgp._data.outputs import Outputs
from jaxdgp._data.runs import Runs
from jaxdgp._fitting.state import FitState
from jaxdgp._prediction.building import Picked
from jaxdgp._prediction.member import Size
from jaxdgp._prediction.mixture import Picks


class Result(NamedTuple):
    """How an entry did in the contest. One that was given up early may have an infinite score."""

    name: str
    score: float
    weight: float
    seconds: float


@dataclasses.dataclass(frozen=True, eq=False)
class Blend:
    """Fits of the same runs, heaviest first. Each has its own transform of the response.

    Attributes:
        picks: The draws that predict. Without them, all do.
    """

    members: tuple[FitState, ...]
    weights: tuple[float, ...] = (1.0,)
    results: tuple[Result, ...] = ()
    picks: Picks | None = None

    @property
    def lead(self) -> FitState:
        return self.members[0]

    @property
    def draws(self) -> int:
        return sum(len(each.pooled) for each in self.members)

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

    def picked(self, m: Size = "auto") -> Picked:
        members = [each.member.with_size(m) for each in self.members]
        return Picked(members, self.picks or Picks.of_all(members, self.weights))

    def with_unfitted(self, runs: Runs) -> "Blend":
        """With the failed runs of this table, and those that it has set aside."""
        own = {"failed": runs.failed, "failed_x": runs.failed_x, "aside": runs.aside}
        return self.each_member(lambda each: replace(each, runs=replace(each.runs, **own)))

    def each_member(self, change: Callable[[FitState], FitState]) -> "Blend":
        """If any draws change, they must be picked anew."""
        members = tuple(map(change, self.members))
        is_same = all(
            new.draws is old.draws for new, old in zip(members, self.members, strict=True)
        )
        return replace(self, members=members, picks=self.picks if is_same else None)
