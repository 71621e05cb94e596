"""Prepares a finished fit to go further: with more sweeps, or with more runs."""

import math
from dataclasses import replace

import numpy as np

from jaxdgp._common.checks import whole
from jaxdgp._data import pooling
from jaxdgp._data.runs import Runs
from jaxdgp._fitting import preparation
from jaxdgp._fitting.blend import Blend
from jaxdgp._fitting.candidates.gradients import screening
from jaxdgp._fitting.inference import driver
from jaxdgp._fitting.selection import calibration, cross_validation, splits
from jaxdgp._fitting.selection.contest import Contest
from jaxdgp._fitting.state import GROWTH, FitState, Schedule
from jaxdgp._fitting.updates import warm_start
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.progress import Progress

# An update starts near equilibrium, and takes this share of the first fit's sweeps.
_UPDATE_SHARE = 1 / 6
_LEAST_UPDATE = 6
_UPDATE_DRAWS = 24
# The folds are taken again when the rows pass a power of this. Until then the old ones stand.
_REVALIDATED = 1.1


def add_sweeps(state: FitState, sweeps: int, recondition: bool, devices: Devices) -> FitState:
    """The fit with a longer schedule, which the driver has yet to run."""
    if not state.schedule.has_chains:
        return state
    state = state.with_schedule(sweeps=state.schedule.sweeps + whole(sweeps, "sweeps"))
    if state.schedule.validation != "none":
        state = replace(state, validation=None)
    preparation.check_memory(state)
    if recondition:
        state = state.candidate.tune(driver.reconnect(state, devices), devices)
    return state


def add_runs(
    old: Blend, runs: Runs, sweeps: int | None, devices: Devices, progress: Progress
) -> Blend:
    """A finished fit of ``runs``, which include the old ones. The members keep their weights."""
    sweeps = None if sweeps is None else whole(sweeps, "sweeps")
    if _is_outgrown(old.lead, runs) or not all(runs.coded_like(each.runs) for each in old.members):
        fresh = Contest(runs, old.lead.options, devices, progress).blend()
        return fresh.each_member(lambda member: replace(member, table=old.lead.table))
    return old.each_member(
        lambda each: driver.finish(_with_runs(each, runs, sweeps, devices), devices, progress)
    )


def _with_runs(old: FitState, runs: Runs, sweeps: int | None, devices: Devices) -> FitState:
    """The fit with sweeps left to run. It is validated on the new rows too."""
    coded = runs.coded_like(old.runs)
    assert coded is not None
    rejected = screening.with_new_runs(old, coded, devices)
    new = old.candidate.with_runs(replace(old, rejected=rejected), coded)
    schedule = _short(old.schedule, sweeps) if old.schedule.has_chains else old.schedule
    if old.validation is not None:
        schedule = replace(schedule, validation="folds")
    added = np.unique(pooling.rows_of(coded, new.data)[len(old.runs.x) :])
    new = replace(new, schedule=schedule, used=new.data.real, validation=None, trial_rows=added)
    preparation.check(new)
    new = warm_start.initialize(replace(new, chains=(), draws=(), done=0), old, devices)
    stages = {int(math.log(each.rows, _REVALIDATED)) for each in (old, new)}
    if (
        len(stages) > 1
        or old.schedule.validation != "folds"
        or old.validation is None
        or old.member.has_more
    ):
        return new
    unseen = np.setdiff1d(added, new.data.rows_at(old.data.x[old.data.real]))
    unseen = unseen[: len(old.validation.rows) // splits.FOLDS]
    return (
        calibration.conclude(new, cross_validation.carried_over(old, new, unseen, devices))
        if len(unseen)
        else new
    )


def _is_outgrown(old: FitState, runs: Runs) -> bool:
    """Whether the rows or the derivatives have grown so far that the model is chosen again."""
    before, now = (
        0 if each.gradients is None else np.sum(~np.isnan(each.gradients))
        for each in (old.runs, runs)
    )
    has_grown = old.schedule.is_outgrown_at(runs.distinct) or now > GROWTH * before
    return bool(has_grown and (old.options.adapts or runs.has_extras))


def _short(schedule: Schedule, sweeps: int | None) -> Schedule:
    """The schedule of an update."""
    sweeps = sweeps or max(_LEAST_UPDATE, round(_UPDATE_SHARE * schedule.effort))
    burn = sweeps // 3
    after_burn = sweeps - burn
    thin = max(1, min(after_burn, after_burn * schedule.chains // _UPDATE_DRAWS))
    return replace(schedule, sweeps=sweeps, burn=burn, thin=thin, warm=True)
