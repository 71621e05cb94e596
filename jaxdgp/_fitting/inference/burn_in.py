"""The timetable of a burn-in, and the reviews that drop what is losing.

A deep model's posterior has many modes, and its chains start differently on purpose. A review tries
each chain's latest draws on unseen rows. One that is far behind another is replaced by a copy of
that, and if all are far behind another candidate, the fit is given up. None of this happens after
the burn-in.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdgp._fitting import budget
from jaxdgp._fitting.candidate import Limits
from jaxdgp._fitting.selection import calibration, cross_validation
from jaxdgp._fitting.state import FitState
from jaxdgp._runtime.devices import Devices


class Events(NamedTuple):
    """The sweeps of the burn-in after which the host has work to do.

    Attributes:
        resets: The neighbors and the Hamiltonian mass are found again.
        trials: A draw is kept for the next review.
        reviews: Those draws are scored.
    """

    resets: set[int]
    trials: set[int]
    reviews: dict[int, Limits]


# A review tries the draws of this last share of the sweeps so far.
_WINDOW = 0.27
_TRIAL_DRAWS = 6  # of each chain


def events(state: FitState) -> Events:
    schedule, candidate = state.schedule, state.candidate
    if schedule.warm:
        return Events(resets=set(), trials=set(), reviews={})
    resets = {int(share * schedule.burn) for share in candidate.resets} - {0}
    reviews = {}
    if schedule.validation != "none":
        alone = state.score_to_beat is None
        reviews = {
            int(share * schedule.burn): limits
            for share, limits in candidate.reviews.items()
            if share * schedule.burn >= 2
            and not (alone and (schedule.chains == 1 or limits.chain == np.inf))
        }
    windows = [np.linspace(end, (1 - _WINDOW) * end, _TRIAL_DRAWS) for end in reviews]
    trials = {int(np.ceil(sweep)) for window in windows for sweep in window}
    return Events(resets=resets, trials=trials, reviews=reviews)


def review(state: FitState, limits: Limits, devices: Devices) -> FitState:
    """The fit with its losing chains replaced, or marked as beaten."""
    if state.score_to_beat == np.inf and len(state.chains) == 1:  # Nothing could come of it.
        return state
    alone = [replace(state, draws=(draws,)) for draws in state.draws]
    each_chain = [cross_validation.predict(each, devices, forget=False) for each in alone]
    scores = [calibration.score(state, found) for found in each_chain]
    best = int(np.argmin(scores))
    if state.score_to_beat is not None and scores[best] > limits.fit * state.score_to_beat:
        return replace(state, beaten=True)
    # The chains have seen the rows that score them, so with few rows the best may only overfit.
    slack = 1 + budget.overfitting(state.rows)
    is_lost = (np.array(scores) / scores[best]) ** (1 / slack) > limits.chain
    kept = np.where(is_lost, best, range(len(scores)))
    return replace(
        state,
        chains=tuple(state.chains[number] for number in kept),
        draws=tuple(state.draws[number] for number in kept),
    )
