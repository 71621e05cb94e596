"""The timetable of a burn-in, and the reviews that drop what is losing.

A deep model's posterior has many modes, and its chains start differently on purpose. A review tries
each chain's latest draws on unseen rows. One that is far behind another is replaced by a copy of
that, and if all are far behind another candidate, the fit is given up. None of this happens after
the burn-in.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdgp._devices import Devices
from jaxdgp._fitting import validation
from jaxdgp._fitting.state import FitState


class Limits(NamedTuple):
    """How many times the best score a review allows: to the whole fit, and to one of its chains."""

    fit: float
    chain: float


class Events(NamedTuple):
    """The sweeps of the burn-in after which the host has work to do.

    Attributes:
        resets: The neighbors and the Hamiltonian mass are found again.
        trials: A draw is kept for the next review, or for the release.
        reviews: Those draws are scored.
        release: The held-out rows are predicted, and join the fit.
    """

    resets: set[int]
    trials: set[int]
    reviews: dict[int, Limits]
    release: int | None


# These are all shares of the burn-in.
_RESETS = {"ess": (0.3,), "auto": (0.06, 0.14, 0.25, 0.4, 0.55, 0.75)}
_RELEASE = 0.75
# A chain has much left to gain at first, above all one that started straight.
_REVIEWS = {
    0.14: Limits(fit=2.0, chain=np.inf),
    0.4: Limits(fit=1.4, chain=2.0),
    _RELEASE: Limits(fit=1.2, chain=1.4),
}
# A review tries the draws of this last share of the sweeps so far.
_WINDOW = 0.27
_TRIAL_DRAWS = 6  # of each chain


def events(state: FitState) -> Events:
    schedule, model = state.schedule, state.model
    if schedule.warm:
        return Events(resets=set(), trials=set(), reviews={}, release=None)
    shares = () if model.dense_mass else _RESETS[model.method]
    resets = {int(share * schedule.burn) for share in shares} - {0}
    reviews = {}
    if model.method == "auto" and not model.dense_mass and schedule.validation != "none":
        alone = state.score_to_beat is None
        reviews = {
            int(share * schedule.burn): limits
            for share, limits in _REVIEWS.items()
            if share * schedule.burn >= 2
            and not (alone and (schedule.chains == 1 or limits.chain == np.inf))
        }
    release = None
    if schedule.validation == "held_out" and not validation.holds_to_the_end(state):
        release = int(_RELEASE * schedule.burn)
        resets.add(release)
    ends = {*reviews, release} - {None}
    windows = [np.linspace(end, (1 - _WINDOW) * end, _TRIAL_DRAWS) for end in ends if end]
    trials = {int(np.ceil(sweep)) for window in windows for sweep in window}
    return Events(resets=resets, trials=trials, reviews=reviews, release=release)


def review(state: FitState, limits: Limits, devices: Devices) -> FitState:
    """The fit with its losing chains replaced, or marked as beaten."""
    alone = [replace(state, draws=(draws,)) for draws in state.draws]
    scores = [validation.score(each, validation.predict(each, devices)) for each in alone]
    best = int(np.argmin(scores))
    if state.score_to_beat is not None and scores[best] > limits.fit * state.score_to_beat:
        return replace(state, beaten=True)
    kept = [
        best if score > limits.chain * scores[best] else own for own, score in enumerate(scores)
    ]
    return replace(
        state,
        chains=tuple(state.chains[number] for number in kept),
        draws=tuple(state.draws[number] for number in kept),
    )
