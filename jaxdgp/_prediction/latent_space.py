"""Where the outer GP sees new points, for people to look at."""

import numpy as np

from jaxdgp._devices import Devices
from jaxdgp._prediction import moments, walk
from jaxdgp._prediction.surrogate import Surrogate


def positions(surrogate: Surrogate, x: np.ndarray, nodes: int, devices: Devices) -> np.ndarray:
    """Each draw's mean latent position of the coded points, in lengthscales: (draws, r, nodes)."""
    zeros = [0 * z for z in surrogate.deviates(0)]
    found = []
    for batch, search in moments.batches(surrogate, x):
        each = []
        for way in moments.walks(surrogate, devices):
            fields = way.through_fields(batch, search, zeros)
            rows, points = way.stage(walk.outer_points, batch, fields)
            if surrogate.model.layers > 1 or surrogate.network is not None:
                points = _projected(points, rows[surrogate.used], nodes)
            each.append(points[: search.count])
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
