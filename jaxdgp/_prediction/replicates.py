"""Whether making a run again could tell us anything."""

import numpy as np

from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp.vecchia._neighbors import tree

# Points this close, as a share of each input's range, are one run. float32 rounds by less.
_SAME = 1e-5
# A fit explains what it cannot resolve by a nugget. Under this share of the response's standard
# deviation, that is no evidence of noise.
_LEAST_NOISE = 0.02
_SURE = 0.1  # the share of the draws that may find less noise than that


def repeats_exact_run(surrogate: Surrogate, x: np.ndarray) -> np.ndarray:
    """(r, q): whether each row of inputs is a run whose output would come out the same again."""
    data, rows = surrogate.data, np.flatnonzero(surrogate.data.real)
    gaps, nearest = tree(data.x[rows] / data.sides).query(surrogate.inputs.encode(x), p=np.inf)
    return np.less_equal(gaps, _SAME)[:, None] & ~_noisy(surrogate)[rows[nearest]]


def _noisy(surrogate: Surrogate) -> np.ndarray:
    """(n, q): whether each row's outputs have noise."""
    data = surrogate.data
    if surrogate.model.noise == "known":
        noisy = np.sqrt(data.noise[:, None]) > _SAME
    elif surrogate.has_repeats:  # Replicates settle it.
        noisy = np.sqrt(data.scatter.max(axis=0)) > _SAME**2
    else:
        variances = [draw.nugget * draw.scale for draw in surrogate.draws]
        noisy = np.quantile(variances, _SURE, axis=0) > _LEAST_NOISE**2
    return np.broadcast_to(noisy, data.y.shape)
