"""Predicts rows that a fit has not seen, by the same forward pass that users call.

The draws have learned from every row. So for each fold the chains first go on for a few sweeps
without its rows, and forget them.
"""

import math
from dataclasses import replace

import numpy as np

from jaxdgp._fitting.selection import splits
from jaxdgp._fitting.selection.splits import Fold
from jaxdgp._fitting.state import FitState, Validation
from jaxdgp._prediction import draws
from jaxdgp._prediction.result import even_mixture
from jaxdgp._runtime.devices import Devices

MOST_DRAWS = 8  # by which a candidate is judged
_SHARE = 0.25  # of a fit's sweeps, which its folds take again between them
_STREAM = 2**20  # The folds' sweeps are numbered this far apart, for random numbers of their own.


def folds_of(state: FitState) -> list[Fold]:
    data, seed = state.data, state.options.seed
    if state.candidate.memorizes and state.trial_rows is not None:
        return [splits.of_rows(data, seed, state.trial_rows)]
    by_levels = splits.levels(data, state.runs.inputs.quantities, seed)
    return splits.scattered(data, seed, state.trial_rows) + by_levels


def predict(state: FitState, devices: Devices, forget: bool = True) -> Validation:
    """Without ``forget`` the draws stay as they are, which is quick and flatters them."""
    folds = folds_of(state)
    uncalibrated = state.uncalibrated()
    forgets = forget and bool(state.chains) and not state.candidate.memorizes

    def one(number: int) -> tuple[np.ndarray, ...]:
        fold = folds[number]
        own = replace(uncalibrated, used=state.data.real & ~fold.hidden)
        own = _forgetting(own, number, len(folds), devices) if forgets else own
        points = state.candidate.unseen_points(own, fold.rows)
        try:
            each = draws.moments(own.member.spaced(MOST_DRAWS), points, devices)
        except FloatingPointError:  # This candidate loses, and the others go on.
            return (state.data.y[fold.rows] * np.nan,) * 3
        return *even_mixture(each.mean, each.var + each.extra), each.noise.mean(axis=0)

    found = devices.map(one, range(len(folds)))
    mean, var, noise = (np.concatenate(each) for each in zip(*found, strict=True))
    rows = np.concatenate([fold.rows for fold in folds])
    return Validation(
        rows=rows,
        axes=np.concatenate([np.full(len(fold.rows), fold.axis, np.int32) for fold in folds]),
        mean=mean,
        var=var,
        noise=noise / state.data.count[rows, None] + state.data.noise[rows, None],
    )


def _forgetting(state: FitState, number: int, folds: int, devices: Devices) -> FitState:
    """The fit with the draws of a few more sweeps. Chains from one mode take the folds in turn."""
    own = state.chains
    if state.candidate.has_one_mode:
        own = (own[number % len(own)],)
    length = max(state.schedule.effort, state.schedule.sweeps)
    sweeps = math.ceil(_SHARE * length * len(state.chains) / (folds * len(own)))
    first = state.done + (1 + number) * _STREAM
    state = state.candidate.without_a_fold(replace(state, chains=own, done=first), number, devices)
    kept = []
    for stop in np.unique(np.ceil(np.linspace(sweeps, sweeps / 3, max(MOST_DRAWS // len(own), 1)))):
        moved = tuple(state.candidate.step(state, first + int(stop), devices))
        state = replace(state, chains=moved, done=first + int(stop))
        kept.append([chain.draw for chain in moved])
    return replace(state, draws=tuple(zip(*kept, strict=True)))
