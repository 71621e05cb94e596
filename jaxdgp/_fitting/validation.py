"""Out-of-sample predictions. They choose among models, and they calibrate the winner's variance.

With many rows, some are held out of the likelihood until they have been predicted. With few, none
can be spared, and each is predicted from the others.
"""

from dataclasses import replace

import numpy as np

from jaxdgp import metrics
from jaxdgp._data.pooling import Data, rows_of
from jaxdgp._devices import Devices
from jaxdgp._fitting import held_out
from jaxdgp._fitting.state import FitState, Validation
from jaxdgp._prediction import leave_one_out, moments
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._sampler import coordinates

# With fewer rows, a share that can be spared says too little about a 95% interval.
LEAST_ROWS = 300
_LEAST_BURN = 4
# From this many rows on, those held out are so small a share that the chain can do without them.
MANY_ROWS = 50_000

_LEVEL = 0.95
# The coverage is brought to this many standard errors above the level. Erring wide is the lesser
# fault, and a chain grows more confident after the trial.
_MARGIN = 0.5
_LIMITS = (0.02, 1000.0)
# The correction is shrunk toward none, as if this many more rows had asked for none.
_PRIOR_ROWS = 10
# Leaving one out flatters a smooth model, whose few draws cannot be reweighted far enough. Its
# variance gains this factor, and a further share for each unknown that it has per response.
_FLATTERY = 1.4
_FLATTERY_PER_UNKNOWN = 0.6
# A deep model can bend to a few rows in ways that no reweighting undoes. Its variance and its score
# are raised by this number over the rows.
_DEEP_FLATTERY = 12
_LEAST_STEP = 1e-3  # of a finite difference, in standard deviations of a cheaper simulator


def hold_out(state: FitState) -> FitState:
    """Takes some rows out of the likelihood, if the schedule validates so."""
    if state.schedule.validation != "held_out" or state.trial_rows is not None:
        return state
    rng = np.random.default_rng([state.options.seed, int(state.data.real.sum())])
    used, trial_rows = held_out.choose(state.data, state.runs.inputs.width, rng)
    return replace(state, used=used, trial_rows=trial_rows)


def holds_to_the_end(state: FitState) -> bool:
    """A chain grows more confident as it runs, so the kept draws are the best ones to try.

    Networks err far more on held-out rows than on their own, and one GP cannot describe both. A
    very short burn-in has no draws of its own to try.
    """
    can_spare = state.network is not None or int(state.data.real.sum()) >= MANY_ROWS
    schedule = state.schedule
    return schedule.validation == "held_out" and (can_spare or schedule.burn < _LEAST_BURN)


def at_the_end(state: FitState) -> bool:
    """Whether the kept draws are validated, and not some from the burn-in."""
    return state.schedule.validation == "leave_one_out" or holds_to_the_end(state)


def predict(state: FitState, devices: Devices) -> Validation:
    """The out-of-sample predictions of the draws that the state has now."""
    found = _predicted(state, devices)
    return _with_cheap_errors(state, found, devices) if state.model.sizes.cheap else found


def _with_cheap_errors(state: FitState, found: Validation, devices: Devices) -> Validation:
    """Adds the errors of the cheaper fit that a new point would meet, and these rows have not.

    Where it has runs of its own it is exact, which would flatter it. And leaving one out takes its
    predictions for certain.
    """
    cheap, outputs = state.runs.cheap, state.model.sizes.cheap
    assert cheap is not None
    run_of_row = np.zeros(len(state.data.x), int)
    run_of_row[rows_of(state.runs, state.data)] = np.arange(len(state.runs.x))
    runs, x = run_of_row[found.rows], state.data.x[found.rows]
    unseen = cheap.features(cheap.mean[runs] + cheap.error[runs], cheap.error_var[runs])
    shift, var = unseen[:, :outputs] - x[:, -2 * outputs : -outputs], unseen[:, outputs:]
    if state.schedule.validation == "leave_one_out":
        var = var + x[:, -outputs:]

    step = np.sqrt(var) + _LEAST_STEP
    both = np.concatenate([x, x])
    both[:, -2 * outputs : -outputs] += np.concatenate([step, -step])
    try:
        means = moments.each_draw(state.with_few_draws(8).surrogate, both, devices).mean
    except FloatingPointError:
        return replace(found, mean=found.mean * np.nan)
    slope = np.subtract(*np.split(means.mean(axis=0), 2)) / (2 * step)
    return replace(found, mean=found.mean + slope * shift, var=found.var + slope**2 * var)


def _predicted(state: FitState, devices: Devices) -> Validation:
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
        each = moments.all_components(uncorrected, data.x[rows], devices)
    except FloatingPointError:  # This candidate loses, and the others go on.
        return Validation(rows=rows, mean=data.y[rows] * np.nan, var=data.y[rows] * np.nan)
    mean, var = moments.mixture(each.mean, each.var + each.noise / data.count[None, rows, None])
    return Validation(rows=rows, mean=mean, var=var + data.noise[rows, None])


def conclude(state: FitState, found: Validation) -> FitState:
    """Calibrates the variance, and lets predictions use the held-out rows."""
    if not np.isfinite([found.mean, found.var]).all():  # A covariance was singular to rounding.
        return replace(state, used=state.data.real)
    state = replace(state, validation=found, used=state.data.real)
    if state.options.calibrate is False:
        return state
    return replace(state, inflation=inflation(state, found))


def standardized_errors(state: FitState, found: Validation) -> np.ndarray:
    return (state.data.y[found.rows] - found.mean) / np.sqrt(found.var)


def inflation(state: FitState, found: Validation) -> np.ndarray:
    """The factor on each output's variance that makes the 95% intervals hold."""
    count = len(found.rows)
    squares = standardized_errors(state, found) ** 2
    if state.schedule.validation == "leave_one_out" and state.model.dense_mass:
        # A smooth model's errors are near normal, so their mean square says more than a quantile.
        factor = (squares.sum(axis=0) + _PRIOR_ROWS) / (count + _PRIOR_ROWS)
        unknowns = np.count_nonzero(
            coordinates.flatten(coordinates.typical_steps(state.model, state.parts_off))
        )
        return factor * _FLATTERY * (1 + _FLATTERY_PER_UNKNOWN * unknowns / squares.size)
    return covering_factor(squares) * _handicap(state, found)


def covering_factor(squares: np.ndarray) -> np.ndarray:
    """For each column of squared standardized errors, the factor that covers enough of them."""
    count = len(squares)
    # The factor with which each row would just be covered. A gap asks for none.
    needed = np.nan_to_num(squares, nan=0, posinf=np.inf) / metrics.half_width(_LEVEL) ** 2
    standard_error = np.sqrt(_LEVEL * (1 - _LEVEL) / count)
    factor = np.quantile(needed, min(_LEVEL + _MARGIN * standard_error, 1), axis=0)
    return np.clip(factor, *_LIMITS) ** (count / (count + _PRIOR_ROWS))


def score(state: FitState, found: Validation) -> float:
    """The calibrated CRPS in the user's units, as a share of each output's spread."""
    if not np.isfinite([found.mean, found.var]).all():
        return np.inf
    outputs, spread = state.runs.outputs, state.runs.y.std(axis=0)
    mean, var = outputs.decode_moments(found.mean, found.var * inflation(state, found))
    actual = outputs.decode(state.data.y[found.rows])
    crps = metrics.crps(actual / spread, mean / spread, np.sqrt(var) / spread)
    return crps * _handicap(state, found)


def _handicap(state: FitState, found: Validation) -> float:
    flattered = state.schedule.validation == "leave_one_out" and not state.model.dense_mass
    return 1 + flattered * _DEEP_FLATTERY / len(found.rows)
