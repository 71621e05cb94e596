"""Whether making a run again could tell us anything."""

import numpy as np

from jaxdgp._data.basis import Basis
from jaxdgp._fitting.fit import Fit
from jaxdgp._fitting.state import FitState
from jaxdgp.vecchia._neighbors import tree

# Points this close, as a share of each input's range, are one run. float32 rounds by less.
_SAME = 1e-5
# A fit explains what it cannot resolve by a nugget. Under this share of the response's standard
# deviation, that is no evidence of noise.
_LEAST_NOISE = 0.02
_SURE = 0.1  # the share of the draws that may find less noise than that
# Models that pass through the runs, and earn this much weight by it, show that it is no noise.
_LEAST_WEIGHT = 1 / 3


def repeats_exact_run(fit: Fit, x: np.ndarray) -> np.ndarray:
    """(r, q): whether each row of inputs is a run whose output would come out the same again."""
    votes = (
        np.tensordot(blend.weights, [_of_a_model(each, x) for each in blend.members], 1)
        for blend in fit.blends
    )
    repeats = np.hstack([*votes]) > _LEAST_WEIGHT
    if isinstance(fit.basis, Basis):  # Weak components pass for noise, so the first decides.
        return np.broadcast_to(repeats[:, :1], (len(x), len(fit.outputs)))
    return fit.basis.changes(1.0 * ~repeats) == 0


def _of_a_model(state: FitState, x: np.ndarray) -> np.ndarray:
    data, rows = state.data, np.flatnonzero(state.data.real)
    gaps, nearest = tree(data.x[rows] / data.sides).query(state.runs.inputs.encode(x), p=np.inf)
    return np.less_equal(gaps, _SAME)[:, None] & ~_noisy(state)[rows[nearest]]


def _noisy(state: FitState) -> np.ndarray:
    """(n, q): whether each row's outputs have noise."""
    data = state.data
    if state.model.noise == "known":
        noisy = np.sqrt(data.noise[:, None]) > _SAME
    elif (
        len(state.runs.x) > state.rows or state.runs.outputs.is_chance.any()
    ):  # Replicates settle it.
        noisy = np.sqrt(data.scatter.max(axis=0)) > _SAME**2
    else:
        variances = [draw.nugget * draw.scale for draw in state.pooled]
        noisy = np.quantile(variances, _SURE, axis=0) > _LEAST_NOISE**2
    return np.broadcast_to(noisy, data.y.shape)
