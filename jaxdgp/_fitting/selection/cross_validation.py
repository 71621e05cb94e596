"""Predicts rows that a fit has not seen, by the same forward pass that users call.

The draws have learned from every row. So for each fold the candidate first makes them forget its
rows.
"""

from dataclasses import replace

import numpy as np

from jaxdgp._fitting.selection import splits
from jaxdgp._fitting.selection.splits import Fold
from jaxdgp._fitting.state import FitState, Validation
from jaxdgp._prediction import draws
from jaxdgp._prediction.forward_pass import DrawMoments
from jaxdgp._prediction.member import Member
from jaxdgp._prediction.result import even_mixture
from jaxdgp._runtime.devices import Devices

MOST_DRAWS = 8  # by which a candidate is judged


def folds_of(state: FitState) -> list[Fold]:
    data, seed = state.data, state.options.seed
    if state.candidate.memorizes and state.trial_rows is not None:
        return [splits.of_rows(data, seed, state.trial_rows)]
    by_levels = splits.levels(data, state.runs.inputs.quantities, seed)
    folds = splits.scattered(data, seed, state.trial_rows) + by_levels
    return [fold._replace(number=k, count_of_all=len(folds)) for k, fold in enumerate(folds)]


def predict(state: FitState, devices: Devices, forget: bool = True) -> Validation:
    """Without ``forget`` the draws stay as they are, which is quick and flatters them."""
    folds = folds_of(state)
    uncalibrated = state.uncalibrated()
    forgets = forget and bool(state.chains) and not state.candidate.memorizes

    def one(fold: Fold) -> tuple[Member, np.ndarray]:
        own = state.candidate.forgetting(uncalibrated, fold, devices) if forgets else uncalibrated
        own = replace(own, used=state.data.real & ~fold.hidden)
        return own.member.spaced(MOST_DRAWS), state.candidate.unseen_points(own, fold.rows)

    questions = devices.map(one, folds) if forgets else list(map(one, folds))
    try:
        found = list(map(_moments, draws.moments_of_each(questions, devices)))
    except FloatingPointError:  # This candidate loses, and the others go on.
        found = [(state.data.y[fold.rows] * np.nan,) * 3 for fold in folds]
    return _gathered(state, folds, found)


def carried_over(old: FitState, new: FitState, rows: np.ndarray, devices: Devices) -> Validation:
    """The old fit's validation in the new one's units, with its predictions of these new rows."""
    earlier = old.validation
    assert earlier is not None
    added = _moments(
        draws.moments(old.uncalibrated().member.spaced(MOST_DRAWS), new.data.x[rows], devices)
    )
    before, after = old.runs.outputs, new.runs.outputs
    ratio, shift = before.unit / after.unit, (before.origin - after.origin) / after.unit
    mean, var, noise = (own * ratio**power for own, power in zip(added, (1, 2, 2), strict=True))
    fresh = _gathered(new, [Fold(new.used, rows)], [(mean + shift, var, noise)])
    return Validation(
        rows=np.append(fresh.rows, new.data.rows_at(old.data.x[earlier.rows])),
        axes=np.append(fresh.axes, earlier.axes),
        mean=np.vstack([fresh.mean, earlier.mean * ratio + shift]),
        var=np.vstack([fresh.var, earlier.var * ratio**2]),
        noise=np.vstack([fresh.noise, earlier.noise * ratio**2]),
    )


def _moments(each: DrawMoments) -> tuple[np.ndarray, ...]:
    return *even_mixture(each.mean, each.var + each.extra), each.noise.mean(axis=0)


def _gathered(state: FitState, folds: list[Fold], found: list[tuple]) -> Validation:
    mean, var, noise = (np.concatenate(each) for each in zip(*found, strict=True))
    rows = np.concatenate([fold.rows for fold in folds])
    return Validation(
        rows=rows,
        axes=np.concatenate([np.full(len(fold.rows), fold.axis, np.int32) for fold in folds]),
        mean=mean,
        var=var,
        noise=noise / state.data.count[rows, None] + state.data.noise[rows, None],
    )
