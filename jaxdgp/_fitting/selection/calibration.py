"""What out-of-sample predictions say of a fit: the factor on its variance, and its score."""

from dataclasses import replace

import numpy as np

from jaxdgp import metrics
from jaxdgp._fitting.state import FitState, Validation

_LEVEL = 0.95
# The coverage is brought to this many standard errors above the level. Erring wide is the lesser
# fault, and a chain grows more confident after the trial.
_MARGIN = 0.5
_LIMITS = (0.02, 1000.0)
# The correction is shrunk toward none, as if this many more rows had asked for none.
_PRIOR_ROWS = 10


def conclude(state: FitState, found: Validation) -> FitState:
    """Calibrates the variance, and lets predictions use the held-out rows."""
    if not np.isfinite([found.mean, found.var]).all():  # A covariance was singular to rounding.
        return replace(state, used=state.data.real)
    state = replace(state, validation=found, used=state.data.real)
    if state.options.calibrate is False:
        return state
    return replace(state, inflation=_inflation(state, found))


def score(state: FitState, found: Validation) -> float:
    """The calibrated CRPS in the user's units, as a share of each output's spread."""
    if not np.isfinite([found.mean, found.var]).all():
        return np.inf
    outputs, spread = state.runs.outputs, state.runs.y.std(axis=0)
    mean, var = outputs.decode_moments(found.mean, found.var * _inflation(state, found))
    actual = outputs.decode(state.data.y[found.rows])
    crps = metrics.crps(actual / spread, mean / spread, np.sqrt(var) / spread)
    return crps * state.candidate.handicap(state)


def standardized_errors(state: FitState, found: Validation) -> np.ndarray:
    return (state.data.y[found.rows] - found.mean) / np.sqrt(found.var)


def _inflation(state: FitState, found: Validation) -> np.ndarray:
    return state.candidate.variance_factor(state, standardized_errors(state, found) ** 2)


def covering_factor(squares: np.ndarray) -> np.ndarray:
    """For each column of squared standardized errors, the factor that covers enough of them."""
    count = len(squares)
    # The factor with which each row would just be covered. A gap asks for none.
    needed = np.nan_to_num(squares, nan=0, posinf=np.inf) / metrics.half_width(_LEVEL) ** 2
    standard_error = np.sqrt(_LEVEL * (1 - _LEVEL) / count)
    factor = np.quantile(needed, min(_LEVEL + _MARGIN * standard_error, 1), axis=0)
    return np.clip(factor, *_LIMITS) ** (count / (count + _PRIOR_ROWS))


def mean_square_factor(squares: np.ndarray) -> np.ndarray:
    """For errors that are near normal, their mean square says more than a quantile."""
    return (squares.sum(axis=0) + _PRIOR_ROWS) / (len(squares) + _PRIOR_ROWS)
