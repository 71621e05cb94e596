"""Prepares a finished fit to go further: with more sweeps, or with more runs."""

from dataclasses import replace

from jaxdgp._arrays import whole
from jaxdgp._data.pooling import pool
from jaxdgp._data.runs import Runs
from jaxdgp._devices import Devices
from jaxdgp._fitting import cold_start, driver, prepare, warm_start
from jaxdgp._fitting.state import FitState, Schedule

# An update starts near equilibrium, and takes this share of the first fit's sweeps.
_UPDATE_SHARE = 1 / 6
_LEAST_UPDATE = 3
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


def add_runs(old: FitState, runs: Runs, sweeps: int | None, devices: Devices) -> FitState:
    """A fit of ``runs``, which include the old ones, ready for its first sweep."""
    sweeps = None if sweeps is None else whole(sweeps, "sweeps")
    coded = runs.coded_like(old.runs)
    if coded is None:  # The scaling and the calibration must be found again.
        fresh = prepare.prepare(runs, old.options, devices)
        return cold_start.initialize(replace(fresh, table=old.table), devices)
    data = pool(coded, old.data.sides)
    new = replace(
        old,
        schedule=old.schedule if old.model.method == "map" else _short(old.schedule, sweeps),
        runs=coded,
        data=data,
        used=data.real,
        chains=(),
        draws=(),
        done=0,
    )
    prepare.check(new)
    return warm_start.initialize(new, old, devices)


def _short(schedule: Schedule, sweeps: int | None) -> Schedule:
    """The schedule of an update."""
    sweeps = sweeps or max(_LEAST_UPDATE, round(_UPDATE_SHARE * schedule.effort))
    burn = sweeps // 3
    after_burn = sweeps - burn
    thin = max(1, min(after_burn, after_burn * schedule.chains // _UPDATE_DRAWS))
    return replace(schedule, sweeps=sweeps, burn=burn, thin=thin, calibrate=False, warm=True)
