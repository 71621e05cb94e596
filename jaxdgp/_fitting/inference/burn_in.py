"""The timetable of a burn-in, and the reviews that drop what is losing.

A deep model's posterior has many modes, and its chains start differently on purpose. A review tries
each chain's latest draws on unseen rows. One that is far behind another is replaced by a copy of
that. The fit is given up if it is far behind another candidate, and is not gaining fast enough
from more sweeps and more rows to catch up. None of this happens after the burn-in.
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
_FASTEST = 1.0  # A score that fell faster than this power of the sweeps has only left its start.
_THINNING = 4  # of the rows, to see how the score depends on their number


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
    if state.score_to_beat is not None:
        bar = state.score_to_beat * _gain_from_rows(alone[best], scores[best], devices)
        if scores[best] > bar * max(limits.fit, _gain_from_sweeps(state, scores[best])):
            return replace(state, beaten=True)
    # The chains have seen the rows that score them, so with few rows the best may only overfit.
    slack = 1 + budget.overfitting(state.rows)
    is_lost = (np.array(scores) / scores[best]) ** (1 / slack) > limits.chain
    kept = np.where(is_lost, best, range(len(scores)))
    return replace(
        state,
        chains=tuple(state.chains[number] for number in kept),
        draws=tuple(state.draws[number] for number in kept),
        reviewed=scores[best],
    )


def _gain_from_sweeps(state: FitState, score: float) -> float:
    """How many times smaller its score will be, if it goes on falling as a power of the sweeps."""
    earlier = [sweep for sweep in events(state).reviews if sweep < state.done]
    if not (earlier and state.reviewed and score > 0):
        return 1.0
    power = np.log(state.reviewed / score) / np.log(state.done / max(earlier))
    return (state.schedule.burn / state.done) ** min(power, _FASTEST)


def _gain_from_rows(state: FitState, score: float, devices: Devices) -> float:
    """The same for a fit of a subset, whose rivals have all the rows. Fewer rows show the power."""
    growth = state.schedule.first_rows / state.rows
    if growth <= 1 or not score > 0:
        return 1.0
    few = np.random.default_rng(state.options.seed).random(len(state.used)) < 1 / _THINNING
    found = cross_validation.predict(state, devices, forget=False, among=few)
    return growth ** max(np.log(calibration.score(state, found) / score) / np.log(_THINNING), 0)
