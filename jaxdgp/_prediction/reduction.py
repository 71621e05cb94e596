"""How much a run at a candidate would lower the variance at reference points.

A run at a candidate c explains the share ``cov(r, c)² / (var(r) (var(c) + noise))`` of the outer
GP's variance at a reference point r, with all moments given r's nearest training rows. It is taken
to remove that share of the whole predicted variance there. For a single GP that is exact.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxdgp._data.pooling import capacity, padded
from jaxdgp._model.state import Model
from jaxdgp._prediction import joint
from jaxdgp._prediction.batches import checked
from jaxdgp._prediction.stack import Stack
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._runtime.devices import in_float64
from jaxdgp.vecchia import _conditional


@in_float64
def of_mean_variance(
    surrogate: Surrogate, candidates: np.ndarray, reference: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How far a run at each candidate would lower the mean variance, (r, q), and that mean now."""
    count, size = len(reference), capacity(len(reference))
    normals = np.concatenate(list(surrogate.normals(reference, False)), axis=1)
    _, var = surrogate.mixture.moments(*normals)
    fall = np.zeros((len(candidates), var.shape[1]))
    for lender in joint.lenders(surrogate, np.vstack([reference, candidates])):
        share = np.sum(surrogate.mixture.slots.weights * lender.slots, axis=0)
        own = np.flatnonzero(share)
        points, nuggets = lender.points, np.maximum(lender.nuggets, lender.draw.model.least_nugget)
        rest = (padded(each[count:], capacity(len(candidates))) for each in (points, nuggets))
        index = None if lender.is_exact else padded(lender.nearest(points[:count]), size, -1)
        weights = padded(var[:, own] * share[own] / count, size)
        found = lender.call(_fall, padded(points[:count], size), index, weights, *rest)
        fall[:, own] += found[: len(candidates)]
    return surrogate.basis.covariance(checked(fall)), surrogate.basis.variance(var.mean(axis=0))


def _fall(
    model: Model,
    draw: Stack,
    reference: Array,
    index: Array | None,
    weights: Array,
    candidates: Array,
    nuggets: Array,
) -> Array:
    """For each candidate, the reference points' shares summed with ``weights``."""
    layer, kernel = draw.layers[-1], draw.kernel

    def given(rows: Array | None, points: Array, weights: Array) -> Array:
        """For points that share their rows."""
        both = jnp.concatenate([points, candidates])
        if rows is None:
            cross = joint.whitened_cross(draw, both)
        else:
            _, cross = _conditional.whitened_cross(kernel, layer.points, layer.nuggets, rows, both)
        own, other = cross[:, : len(points)], cross[:, len(points) :]
        covariance = kernel(points, candidates) - own.T @ other
        own_var = jnp.maximum(1 - jnp.sum(own**2, axis=0), model.least_nugget)
        other_var = jnp.maximum(1 - jnp.sum(other**2, axis=0), model.least_nugget) + nuggets
        return jnp.minimum(covariance**2 / jnp.outer(own_var, other_var), 1).T @ weights

    if index is None:
        return given(None, reference, weights)
    each_point = index, reference[:, None], weights[:, None]
    zeros = jnp.zeros((len(candidates), weights.shape[1]))
    return lax.scan(lambda total, one: (total + given(*one), None), zeros, each_point)[0]
