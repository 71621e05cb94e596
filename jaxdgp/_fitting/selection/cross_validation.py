"""Out-of-sample predictions. They choose among models, and they calibrate the winner's variance.

With many rows, some are held out of the likelihood until they have been predicted. With few, none
can be spared, and each is predicted from the others.
"""

from dataclasses import replace

import numpy as np

from jaxdgp._data.pooling import Data
from jaxdgp._fitting.selection import splits
from jaxdgp._fitting.state import FitState, Validation, ValidationKind
from jaxdgp._prediction import leave_one_out, moments
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._runtime.devices import Devices

# With fewer rows, a share that can be spared says too little about a 95% interval.
LEAST_ROWS = 300
_LEAST_BURN = 4
# From this many rows on, those held out are so small a share that the chain can do without them.
MANY_ROWS = 50_000


def kind_for(rows: int) -> ValidationKind:
    return "leave_one_out" if rows < LEAST_ROWS else "held_out"


def hold_out(state: FitState) -> FitState:
    """Takes some rows out of the likelihood, if the schedule validates so."""
    if state.schedule.validation != "held_out" or state.trial_rows is not None:
        return state
    rng = np.random.default_rng([state.options.seed, state.rows])
    used, trial_rows = splits.choose(state.data, rng)
    return replace(state, used=used, trial_rows=trial_rows)


def holds_to_the_end(state: FitState) -> bool:
    """A chain grows more confident as it runs, so the kept draws are the best ones to try.

    A very short burn-in has no draws of its own to try.
    """
    can_spare = state.candidate.memorizes or state.rows >= MANY_ROWS
    schedule = state.schedule
    return schedule.validation == "held_out" and (can_spare or schedule.burn < _LEAST_BURN)


def at_the_end(state: FitState) -> bool:
    """Whether the kept draws are validated, and not some from the burn-in."""
    return state.schedule.validation == "leave_one_out" or holds_to_the_end(state)


def predict(state: FitState, devices: Devices) -> Validation:
    """The out-of-sample predictions of the draws that the state has now."""
    data = state.data
    if state.schedule.validation == "leave_one_out":
        rows = np.flatnonzero(data.real).astype(np.int32)
        mean, var = leave_one_out.predict(state.surrogate, devices)
        return Validation(rows=rows, mean=mean[rows], var=var[rows])
    rows = state.trial_rows
    assert rows is not None
    unseen = state.used.copy()
    unseen[rows] = False
    return predict_rows(replace(state.surrogate, used=unseen), data, rows, devices)


def predict_rows(
    surrogate: Surrogate, data: Data, rows: np.ndarray, devices: Devices
) -> Validation:
    """A surrogate's predictions of these rows of ``data``, before calibration."""
    uncorrected = replace(surrogate, inflation=np.ones_like(surrogate.inflation))
    try:
        each = moments.all_components(uncorrected, data.points[rows], devices)
    except FloatingPointError:  # This candidate loses, and the others go on.
        return Validation(rows=rows, mean=data.y[rows] * np.nan, var=data.y[rows] * np.nan)
    mean, var = moments.mixture(each.mean, each.var + each.noise / data.count[None, rows, None])
    return Validation(rows=rows, mean=mean, var=var + data.noise[rows, None])
