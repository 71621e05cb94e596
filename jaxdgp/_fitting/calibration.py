"""Corrects the predictive variance from rows that the chains have not yet seen."""

from dataclasses import replace

import numpy as np

from jaxdgp._devices import Devices
from jaxdgp._fitting.state import FitState
from jaxdgp._prediction import moments
from jaxdgp.metrics import half_width

_LEVEL = 0.95
# With fewer rows, a share that can be spared says too little about a 95% interval.
LEAST_ROWS = 300
# A shorter burn-in has too few draws to try.
LEAST_BURN = 15
# From this many rows on, those held out are so small a share that the chain can do without them.
MANY_ROWS = 50_000
_SHARE = 0.15
_MOST_HELD = 1500
# The held-out coverage is brought to this many standard errors above the level. Erring wide is
# the lesser fault, and a chain grows more confident after the trial.
_MARGIN = 0.5
_LIMITS = (0.1, 25.0)
# The correction is shrunk toward none, as if this many more rows had asked for none.
_PRIOR_ROWS = 10


def hold_out(state: FitState) -> FitState:
    """Takes some rows out of the likelihood, if the schedule calibrates."""
    if not state.schedule.calibrate:
        return state
    rows = np.flatnonzero(state.used)
    count = min(int(_SHARE * len(rows)), _MOST_HELD)
    rng = np.random.default_rng([state.options.seed, len(rows)])
    used = state.used.copy()
    used[rng.choice(rows, count, replace=False)] = False
    return replace(state, used=used)


def holds_to_the_end(state: FitState) -> bool:
    """A chain grows more confident as it runs, so the kept draws are the best ones to try."""
    return state.schedule.calibrate and int(state.data.real.sum()) >= MANY_ROWS


def release(state: FitState, devices: Devices) -> FitState:
    """Sets the inflation from the draws so far, and lets predictions use the held-out rows."""
    data = state.data
    seen = state.chains[0].graphs[-1].index[:, -1] >= 0
    held = np.flatnonzero(data.real & ~seen)
    if not len(held):
        return state
    uncorrected = replace(state.surrogate, used=seen, inflation=np.ones_like(state.inflation))
    mean, var, noise = moments.pooled(uncorrected, data.x[held], devices)
    var = var + noise / data.count[held, None] + data.noise[held, None]
    # The factor on the variance with which each row would just be covered.
    needed = (data.y[held] - mean) ** 2 / var / half_width(_LEVEL) ** 2
    standard_error = np.sqrt(_LEVEL * (1 - _LEVEL) / len(held))
    factor = np.quantile(needed, min(_LEVEL + _MARGIN * standard_error, 1), axis=0)
    inflation = np.clip(factor, *_LIMITS) ** (len(held) / (len(held) + _PRIOR_ROWS))
    return replace(state, used=data.real, inflation=inflation)
