"""Prepares a finished fit to go further: with more sweeps, or with more runs."""

from dataclasses import replace

import numpy as np

from jaxdgp._arrays import whole
from jaxdgp._data.pooling import Data, pool
from jaxdgp._data.runs import Runs
from jaxdgp._devices import Devices
from jaxdgp._fitting import (
    driver,
    informed,
    network_start,
    prepare,
    screening,
    validation,
    warm_start,
)
from jaxdgp._fitting.choice import Contest
from jaxdgp._fitting.state import GROWTH, FitState, Schedule, Validation
from jaxdgp._progress import Progress
from jaxdgp.vecchia._neighbors import tree

# An update starts near equilibrium, and takes this share of the first fit's sweeps.
_UPDATE_SHARE = 1 / 6
_LEAST_UPDATE = 6
_UPDATE_DRAWS = 24


def add_sweeps(state: FitState, sweeps: int, recondition: bool, devices: Devices) -> FitState:
    """The fit with a longer schedule, which the driver has yet to run."""
    if state.model.method == "map":
        raise ValueError("method='map' has no chain to resume. Fit with method='auto'.")
    state = state.with_schedule(sweeps=state.schedule.sweeps + whole(sweeps, "sweeps"))
    prepare.check_memory(state)
    if recondition:
        state = driver.retune(driver.reconnect(state, devices), devices)
    return state


def add_runs(
    old: FitState, runs: Runs, sweeps: int | None, devices: Devices, progress: Progress
) -> FitState:
    """A fit of ``runs``, which include the old ones. It has sweeps left to run."""
    sweeps = None if sweeps is None else whole(sweeps, "sweeps")
    coded = runs.coded_like(old.runs)
    if coded and old.network is not None:  # The networks give responses in the old units.
        coded = replace(coded, outputs=old.runs.outputs.spanning(coded.y))
    data = coded and pool(coded)
    if not (coded and data) or _is_outgrown(old, coded, data):
        prepared = prepare.afresh(runs, old.options, devices)
        return replace(Contest(prepared, devices, progress).winner(), table=old.table)
    if old.network is not None:
        data = network_start.featured(data, old.network)
    doubted = screening.with_new_runs(old, coded, devices)
    if old.is_informed:
        data = replace(old, doubted=doubted).with_data_of(coded).data
    data = replace(data, x=data.x * old.data.sides, sides=old.data.sides)
    schedule = old.schedule
    if old.model.method != "map":
        schedule = _short(schedule, sweeps, int(data.real.sum()))
    new = replace(
        old,
        schedule=schedule,
        runs=coded,
        data=data,
        used=data.real,
        chains=(),
        draws=(),
        done=0,
        doubted=doubted,
    )
    new = _with_new_trials(new, old, devices)
    if data.slopes is not None:
        new = informed.sized_for_slopes(new)
    prepare.check(new)
    if old.network is not None:
        new = _holding_unseen_rows(new, old)
    return warm_start.initialize(new, old, devices)


def _is_outgrown(old: FitState, runs: Runs, data: Data) -> bool:
    """Whether the rows or the derivatives have grown so far that the model is chosen again."""
    before, now = (
        0 if each.gradients is None else np.sum(~np.isnan(each.gradients))
        for each in (old.runs, runs)
    )
    chooses = old.model.method == "auto" or runs.has_extras
    return chooses and (old.schedule.is_outgrown_by(data) or now > GROWTH * before)


def _holding_unseen_rows(new: FitState, old: FitState) -> FitState:
    """Rows that the networks never saw stay out of the likelihood, and calibrate the variance."""
    seen = old.data.real.copy()
    seen[old.trial_rows] = False
    unseen = new.data.real.copy()
    unseen[_new_rows(old, new.data, np.flatnonzero(seen))] = False
    new = replace(
        new, used=new.data.real & ~unseen, trial_rows=np.flatnonzero(unseen).astype(np.int32)
    )
    return new.with_schedule(validation="held_out")


def _new_rows(old: FitState, data: Data, rows: np.ndarray) -> np.ndarray:
    """The numbers in ``data`` of these rows of the old fit."""
    _, nearest = tree(data.x[data.real]).query(old.data.x[rows])
    return np.asarray(nearest, np.int32)


def _with_new_trials(new: FitState, old: FitState, devices: Devices) -> FitState:
    """The old fit has not seen the new rows, so its predictions of them join the verdict's."""
    known = _new_rows(old, new.data, np.flatnonzero(old.data.real))
    added = np.setdiff1d(np.flatnonzero(new.data.real), known).astype(np.int32)
    if old.validation is None:  # The verdict is made when it is asked for, and tries these too.
        earlier = added[:0] if old.trial_rows is None else _new_rows(old, new.data, old.trial_rows)
        return replace(new, trial_rows=np.union1d(earlier, added))
    mean, var = old.validation.mean, old.validation.var
    if len(added):
        found = validation.predict_rows(old.surrogate, new.data, added, devices)
        mean, var = np.vstack([mean, found.mean]), np.vstack([var, found.var])
    before, after = old.runs.outputs, new.runs.outputs
    moved = Validation(
        rows=np.append(_new_rows(old, new.data, old.validation.rows), added),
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
    again = schedule.validation == "leave_one_out" and rows < 2 * validation.LEAST_ROWS
    kind = "leave_one_out" if again else "none"
    return replace(schedule, sweeps=sweeps, burn=burn, thin=thin, validation=kind, warm=True)
