"""Decides which outputs are fitted as their logarithm, before the models compete.

They compete by errors in the user's units, in which the small end of a wide output counts for
nothing. So the scale is settled first, by a `Critic`'s likelihood, in which every run counts alike.
"""

import numpy as np

from jaxdgp._data.runs import Runs
from jaxdgp._fitting import critic
from jaxdgp._fitting.critic import Critic
from jaxdgp._fitting.options import Options

_MOST_JUDGED = 3  # Of more wide outputs, each follows the nearest that was judged.
_SHIFTS = np.array([0, 0.3, 3, 100])  # of the logarithm, in medians. The last is nearly straight.
_MARGIN = 1.0  # nats, by which the plain logarithm must beat every shifted one


def coded(runs: Runs, options: Options) -> Runs:
    """The runs with the logarithms that were declared, and with those that suit them."""
    logs = runs.outputs.is_log.copy()
    if options.adapts:
        runs = runs.with_log_inputs()
        # Known variances are in the response's own units.
        wide = np.flatnonzero(runs.outputs.is_wide & ~logs & (runs.noise is None))
        for own in np.array_split(wide, min(len(wide), _MOST_JUDGED)) if len(wide) else ():
            logs[own] = suits(runs.inputs.encode(runs.x), np.abs(runs.y[:, own[len(own) // 2]]))
    return runs.with_poles(np.where(logs, 0.0, np.nan)) if logs.any() else runs


def suits(x: np.ndarray, y: np.ndarray) -> bool:
    """Not where the response only comes near zero, as a sum of squares does at its least."""
    rows = np.random.default_rng(0).permutation(len(y))[: critic.MOST_ROWS]
    each = np.log(y[rows] + _SHIFTS[:, None] * np.median(y))
    if not np.ptp(each, axis=1).all():
        return False
    losses = len(rows) * np.array([Critic.of(x[rows], own).loss + own.mean() for own in each])
    return bool(losses[0] + _MARGIN < losses[1:].min())
