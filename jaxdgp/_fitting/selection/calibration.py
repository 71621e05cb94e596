"""What out-of-sample predictions say of a fit: the factor on its variance, and its score."""

from dataclasses import replace

import numpy as np

from jaxdgp import metrics
from jaxdgp._data import limits
from jaxdgp._fitting.state import FitState, Validation

_LEVEL = 0.95
# The correction is shrunk toward none, as if this many more rows had asked for none.
_PRIOR_ROWS = 10
# With this many rows, the few that lie beyond the quantile say as much as the size of all errors.
_QUANTILE_ROWS = 500


def conclude(state: FitState, found: Validation) -> FitState:
    """Calibrates the variance, and lets predictions use every row."""
    state = replace(state, used=state.data.real)
    if not found.is_finite:  # A covariance was singular to rounding.
        return replace(state, validation=None)
    state = replace(state.with_schedule(validation="folds"), validation=found)
    if state.options.calibrate is False:
        return state
    factor = _factor(state, found)
    # Cross-validation flatters the model's own variance, and not the noise.
    return replace(state, inflation=factor * state.candidate.optimism, noise_inflation=factor)


def losses(state: FitState, found: Validation) -> np.ndarray:
    """Each prediction's calibrated CRPS in the user's units, as a share of the outputs' spreads."""
    if not found.is_finite:
        return np.full(len(found.rows), np.inf)
    outputs, spread = state.runs.outputs, state.runs.y.std(axis=0)
    mean, var = outputs.decode_moments(
        found.mean, (found.var + found.noise) * _factor(state, found)
    )
    mean, var = limits.moments(mean, var, outputs.limits)
    error = np.abs(outputs.decode(state.data.y[found.rows]) - mean)
    each = metrics._each_crps(error / spread, np.sqrt(var) / spread)
    own_share = found.var.mean(axis=0) / (found.var + found.noise).mean(axis=0)
    return np.mean(each * np.sqrt(1 + own_share * (state.candidate.optimism - 1)), axis=1)


def score(state: FitState, found: Validation) -> float:
    """The mean loss. Folds of levels count as much as scattered ones, whatever their size."""
    each, between = losses(state, found), found.axes >= 0
    if between.any():
        return float(each[between].mean() + each[~between].mean()) / 2
    return float(each.mean())


def standardized_errors(state: FitState, found: Validation) -> np.ndarray:
    """Those of the scattered folds."""
    errors = state.errors(found) / np.sqrt(found.var + found.noise)
    return errors[found.axes < 0]


def _factor(state: FitState, found: Validation) -> np.ndarray:
    return variance_factor(standardized_errors(state, found) ** 2)


def variance_factor(squares: np.ndarray) -> np.ndarray:
    """For each column of squared standardized errors, the factor that covers enough of them.

    Of a few rows, one or two would settle the quantile. So those follow the mean absolute error.
    """
    count = np.sum(~np.isnan(squares), axis=0)
    sizes = np.sqrt(np.nan_to_num(squares, nan=0, posinf=np.inf))  # A gap asks for no correction.
    by_quantile = np.quantile(sizes, _LEVEL, axis=0) / metrics.half_width(_LEVEL)
    by_mean = sizes.sum(axis=0) / np.maximum(count, 1) * np.sqrt(np.pi / 2)
    trust = count / (count + _QUANTILE_ROWS)
    factor = (by_quantile**trust * by_mean ** (1 - trust)) ** 2
    return np.clip(factor, 0.02, 1000) ** (count / (count + _PRIOR_ROWS))
