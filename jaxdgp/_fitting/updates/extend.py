"""Prepares a finished fit to go further: with more sweeps, or with more runs."""

from dataclasses import replace

import numpy as np

from jaxdgp._common.checks import whole
from jaxdgp._data.runs import Runs
from jaxdgp._fitting import preparation
from jaxdgp._fitting.candidates.gradients import screening
from jaxdgp._fitting.inference import driver
from jaxdgp._fitting.selection import cross_validation
from jaxdgp._fitting.selection.contest import Contest
from jaxdgp._fitting.state import GROWTH, FitState, Schedule, Validation
from jaxdgp._fitting.updates import warm_start
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.progress import Progress

# An update starts near equilibrium, and takes this share of the first fit's sweeps.
_UPDATE_SHARE = 1 / 6
_LEAST_UPDATE = 6
_UPDATE_DRAWS = 24


def add_sweeps(state: FitState, sweeps: int, recondition: bool, devices: Devices) -> FitState:
    """The fit with a longer schedule, which the driver has yet to run."""
    if not state.schedule.has_chains:
        raise ValueError("method='map' has no chain to resume. Fit with method='auto'.")
    state = state.with_schedule(sweeps=state.schedule.sweeps + whole(sweeps, "sweeps"))
    preparation.check_memory(state)
    if recondition:
        state = state.candidate.tune(driver.reconnect(state, devices), devices)
    return state


def add_runs(
    old: FitState, runs: Runs, sweeps: int | None, devices: Devices, progress: Progress
) -> FitState:
    """A fit of ``runs``, which include the old ones. It has sweeps left to run."""
    sweeps = None if sweeps is None else whole(sweeps, "sweeps")
    coded = runs.coded_like(old.runs)
    if coded is None or _is_outgrown(old, coded):
        return replace(Contest(runs, old.options, devices, progress).winner(), table=old.table)
    rejected = screening.with_new_runs(old, coded, devices)
    new = old.candidate.with_runs(replace(old, rejected=rejected), coded)
    schedule = _short(old.schedule, sweeps, new.rows) if old.schedule.has_chains else old.schedule
    new = replace(new, schedule=schedule, used=new.data.real, chains=(), draws=(), done=0)
    preparation.check(new)
    return warm_start.initialize(_with_new_trials(new, old, devices), old, devices)


def _is_outgrown(old: FitState, runs: Runs) -> bool:
    """Whether the rows or the derivatives have grown so far that the model is chosen again."""
    before, now = (
        0 if each.gradients is None else np.sum(~np.isnan(each.gradients))
        for each in (old.runs, runs)
    )
    has_grown = old.schedule.is_outgrown_at(len(np.unique(runs.x, axis=0))) or now > GROWTH * before
    return bool(has_grown and (old.options.adapts or runs.has_extras))


def _with_new_trials(new: FitState, old: FitState, devices: Devices) -> FitState:
    """The old fit has not seen the new rows, so its predictions of them join the verdict's."""
    known = new.data.rows_at(old.data.x[old.data.real])
    added = np.setdiff1d(np.flatnonzero(new.data.real), known).astype(np.int32)
    if old.validation is None:  # The verdict is made when it is asked for, and tries these too.
        earlier = (
            added[:0] if old.trial_rows is None else new.data.rows_at(old.data.x[old.trial_rows])
        )
        return replace(new, trial_rows=np.union1d(earlier, added))
    mean, var = old.validation.mean, old.validation.var
    if len(added):
        found = cross_validation.predict_rows(old.surrogate, new.data, added, devices)
        mean, var = np.vstack([mean, found.mean]), np.vstack([var, found.var])
    before, after = old.runs.outputs, new.runs.outputs
    moved = Validation(
        rows=np.append(new.data.rows_at(old.data.x[old.validation.rows]), added),
        mean=(mean * before.unit + before.origin - after.origin) / after.unit,
        var=var * (before.unit / after.unit) ** 2,
    )
    return replace(new, trial_rows=None, validation=moved)


def _short(schedule: Schedule, sweeps: int | None, rows: int) -> Schedule:
    """The schedule of an update."""
    sweeps = sweeps or max(_LEAST_UPDATE, round(_UPDATE_SHARE * schedule.effort))
    burn = sweeps // 3
    after_burn = sweeps - burn
    thin = max(1, min(after_burn, after_burn * schedule.chains // _UPDATE_DRAWS))
    # Leaving one out costs no rows, so it is done again. Otherwise the old calibration stands.
    again = schedule.validation == "leave_one_out" and rows < 2 * cross_validation.LEAST_ROWS
    kind = "leave_one_out" if again else "none"
    return replace(schedule, sweeps=sweeps, burn=burn, thin=thin, validation=kind, warm=True)
