"""Predicts rows that a fit has not seen, by the same forward pass that users call.

The draws have learned from every row. So for each fold the chains first go on for a few sweeps
without its rows, and forget them. A Newton step would not do: the posterior's valleys are curved.
"""

import math
from dataclasses import replace

import numpy as np

from jaxdgp._fitting.journal import NO_JOURNAL, Journal
from jaxdgp._fitting.selection import splits
from jaxdgp._fitting.selection.splits import Split
from jaxdgp._fitting.state import FitState, Validation
from jaxdgp._prediction import draws
from jaxdgp._prediction.forward_pass import DrawMoments
from jaxdgp._prediction.member import Member
from jaxdgp._prediction.result import even_mixture
from jaxdgp._runtime.devices import Devices

MOST_DRAWS = 8  # by which a candidate is judged
_STREAM = 2**20  # The folds' sweeps are numbered this far apart, for random numbers of their own.


def folds_of(state: FitState) -> list[Split]:
    data, seed = state.data, state.options.seed
    if state.candidate.memorizes and state.trial_rows is not None:
        return [splits.of_rows(data, seed, state.trial_rows)]
    by_levels = splits.levels(data, state.runs.inputs.quantities, seed)
    return splits.scattered(data, seed, state.trial_rows) + by_levels


def predict(
    state: FitState,
    devices: Devices,
    forget: bool = True,
    among: np.ndarray | bool = True,
    journal: Journal = NO_JOURNAL,
) -> Validation:
    """Without ``forget`` the draws stay as they are, which is quick and flatters them.

    Predictions condition only on the rows that the mask ``among`` picks.
    """
    folds = folds_of(state)
    uncalibrated = state.uncalibrated()
    forgets = forget and bool(state.chains) and not state.candidate.memorizes

    def one(number: int) -> tuple[Member, np.ndarray]:
        own = replace(uncalibrated, used=state.data.real & among & ~folds[number].hidden)
        own = _forgetting(own, number, len(folds), devices, journal) if forgets else own
        return own.member.spaced(MOST_DRAWS), state.candidate.unseen_points(own, folds[number].rows)

    questions = list((devices.map if forgets else map)(one, range(len(folds))))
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
    fresh = _gathered(new, [Split(new.used, rows)], [(mean + shift, var, noise)])
    return Validation(
        rows=np.append(fresh.rows, new.data.rows_at(old.data.x[earlier.rows])),
        axes=np.append(fresh.axes, earlier.axes),
        mean=np.vstack([fresh.mean, earlier.mean * ratio + shift]),
        var=np.vstack([fresh.var, earlier.var * ratio**2]),
        noise=np.vstack([fresh.noise, earlier.noise * ratio**2]),
    )


def _moments(each: DrawMoments) -> tuple[np.ndarray, ...]:
    return *even_mixture(each.mean, each.var + each.extra), each.noise.mean(axis=0)


def _gathered(state: FitState, folds: list[Split], found: list[tuple]) -> Validation:
    mean, var, noise = (np.concatenate(each) for each in zip(*found, strict=True))
    rows = np.concatenate([fold.rows for fold in folds])
    return Validation(
        rows=rows,
        axes=np.concatenate([np.full(len(fold.rows), fold.axis, np.int32) for fold in folds]),
        mean=mean,
        var=var,
        noise=noise / state.data.count[rows, None] + state.data.noise[rows, None],
    )


def _forgetting(
    state: FitState, number: int, folds: int, devices: Devices, journal: Journal
) -> FitState:
    """The fit with the draws of a few more sweeps. Chains from one mode take the folds in turn."""
    own, share = state.chains, 1 / 4  # of a chain's sweeps, which the folds take between them
    if state.candidate.has_one_mode:  # Its chains are short.
        is_brief = state.options.brief or state.candidate.is_brief
        own, share = (own[number % len(own)],), 1 / 2 if is_brief else 1
    sweeps = math.ceil(share * max(state.schedule.effort, state.schedule.sweeps) / folds)
    first = state.done + (1 + number) * _STREAM
    shares = np.linspace(sweeps, sweeps / 3, max(MOST_DRAWS // len(own), 1))
    stops = [first + int(stop) for stop in np.unique(np.ceil(shares))]

    def start() -> FitState:
        fresh = replace(state, chains=own, done=first)
        fresh = state.candidate.without_a_fold(fresh, number, devices)
        return replace(fresh, draws=((),) * len(own)).with_schedule(chains=len(own))

    def step(now: FitState) -> FitState:
        """Long chains stop at each draw, so that it is noted."""
        next_stops = stops if now.candidate.has_one_mode else [stops[len(now.draws[0])]]
        paths = now.candidate.step(now, next_stops, devices)
        pairs = zip(now.draws, paths, strict=True)
        draws = tuple((*old, *(chain.draw for chain in path)) for old, path in pairs)
        return replace(now, chains=tuple(p[-1] for p in paths), draws=draws, done=next_stops[-1])

    name = journal.name(state, "forget", number)
    return journal.looped(name, start, step, lambda now: now.done < stops[-1])
