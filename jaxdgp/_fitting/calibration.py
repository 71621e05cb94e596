"""Corrects the predictive variance from rows that the chains have not yet seen."""

import numpy as np

from jaxdgp._devices import Devices
from jaxdgp._draws import predict, search
from jaxdgp._draws.run import Run
from jaxdgp._model.state import replace
from jaxdgp.metrics import half_width

LEVEL = 0.95
# With fewer rows, a share that can be spared says too little about a 95% interval.
LEAST_ROWS = 300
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


def hold_out(run: Run, rows: np.ndarray) -> Run:
    """Takes some of these rows out of the likelihood, if calibration is wanted and can work."""
    count = min(int(_SHARE * run.used.sum()), _MOST_HELD, len(rows))
    if not run.schedule.calibrate or count < int(_SHARE * LEAST_ROWS):
        return replace(run, schedule=replace(run.schedule, calibrate=False))
    rng = np.random.default_rng([run.schedule.seed, len(rows)])
    used = run.used.copy()
    used[rng.choice(rows, count, replace=False)] = False
    return replace(run, used=used)


def holds_to_the_end(run: Run) -> bool:
    """A chain grows more confident as it runs, so the kept draws are the best ones to try."""
    return run.schedule.calibrate and int(np.count_nonzero(run.data.count)) >= MANY_ROWS


def release(run: Run, devices: Devices) -> Run:
    """Sets the inflation from the draws so far, and lets predictions use the held-out rows."""
    data, real = run.data, run.data.count > 0
    seen = run.chains[0].graphs[-1].index[:, -1] >= 0
    held = np.flatnonzero(real & ~seen)
    if not len(held):
        return run
    plain = replace(run, used=seen, inflation=np.ones_like(run.inflation))
    mean, var, noise = predict.pooled(plain, data.x[held], search.size(run, "auto"), devices)
    var = var + noise / data.count[held, None] + data.noise[held, None]
    needed = (data.y[held] - mean) ** 2 / var / half_width(LEVEL) ** 2
    error = np.sqrt(LEVEL * (1 - LEVEL) / len(held))
    factor = np.quantile(needed, min(LEVEL + _MARGIN * error, 1), axis=0)
    inflation = np.clip(factor, *_LIMITS) ** (len(held) / (len(held) + _PRIOR_ROWS))
    return replace(run, used=real, inflation=inflation)
