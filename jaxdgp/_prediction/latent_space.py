"""Where the outer GP sees new points, for people to look at."""

import numpy as np

from jaxdgp._data.pooling import capacity, padded
from jaxdgp._prediction import joint, moments
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._runtime.devices import Devices


def positions(surrogate: Surrogate, x: np.ndarray, nodes: int, devices: Devices) -> np.ndarray:
    """Each draw's mean latent position of the coded points, in lengthscales: (draws, r, nodes)."""
    found = []
    for rows in moments.portions(surrogate, x):
        full = padded(rows, capacity(len(rows)))
        each_draw = joint.each_draws_fields(surrogate, full, devices, uncertain=False)
        each = []
        for draw, fields in zip(surrogate.draws, each_draw, strict=True):
            old, new = joint.stage_of(surrogate, draw, devices)(joint.outer_points, full, fields)
            if surrogate.model.layers > 1:
                new = _projected(new, old[surrogate.used], nodes)
            each.append(new[: len(rows)])
        found.append(each)
    return np.concatenate(found, axis=1)


def _projected(points: np.ndarray, rows: np.ndarray, nodes: int) -> np.ndarray:
    """If the fit chose more coordinates than ``nodes``, the view in which the rows spread most."""
    if points.shape[1] <= nodes:
        return points
    centered = rows - rows.mean(axis=0)
    axes = np.linalg.eigh(centered.T @ centered)[1][:, -nodes:]
    # Turn that view to lie as near the first coordinates as it can.
    left, _, right = np.linalg.svd(axes[:nodes].T)
    return points @ axes @ left @ right
