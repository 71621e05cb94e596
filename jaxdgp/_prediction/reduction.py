"""How much a run at a candidate would lower the variance at reference points.

A run at a candidate c explains the share ``cov(r, c)² / (var(r) (var(c) + noise))`` of the outer
GP's variance at a reference point r, with all moments given r's nearest training rows. It is taken
to remove that share of the whole predicted variance there. For a single GP that is exact.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxdgp._data.pooling import Data, capacity, padded
from jaxdgp._model import outer
from jaxdgp._model.state import Draw, Model
from jaxdgp._prediction import joint, moments
from jaxdgp._prediction.search import Nearest
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._runtime.devices import Devices


def mean_reduction(
    surrogate: Surrogate, candidates: np.ndarray, reference: np.ndarray, var: np.ndarray
) -> np.ndarray:
    """For each candidate, the fall in the mean of ``var``, the reference points' variances."""
    count = capacity(len(reference))
    weights = padded(var / len(reference), count)
    x = np.concatenate([padded(reference, count), padded(candidates, capacity(len(candidates)))])
    search = Nearest(surrogate.used, None if surrogate.takes_all_rows else surrogate.m, len(x))
    latent_points = joint.latent_points(surrogate, x, search, Devices(), uncertain=False)
    falls = [
        stage(_one_draw, latent, weights)[: len(candidates)] for stage, latent in latent_points
    ]
    return moments.checked(np.mean(falls, axis=0))


def _one_draw(
    model: Model, data: Data, draw: Draw, latent: joint.LatentPoints, weights: Array
) -> Array:
    """The reference points come first in ``latent``. Their shares are summed with ``weights``."""
    count = len(weights)
    _, new = joint.outer_points(model, data, draw, latent.x, latent.fields)
    reference, candidates = new[:count], new[count:]
    kernel = model.outer_kernel(draw, 1.0)
    size = outer.link(model, data, draw, latent.x).size[:, 0]
    noise = outer.run_nuggets(model, draw, latent.fields, len(new)) / size**2
    noise = jnp.maximum(noise[count:], model.least_nugget)

    def given(rows: Array, points: Array, weights: Array) -> Array:
        """Each candidate's fall, for points that share their rows."""
        sets, both = latent.sets._replace(index=rows), jnp.concatenate([points, candidates])
        cross = joint.whitened_cross(model, data, draw, sets, both)
        own, other = cross[:, : len(points)], cross[:, len(points) :]
        covariance = kernel(points, candidates) - own.T @ other
        own_var = jnp.maximum(1 - jnp.sum(own**2, axis=0), model.least_nugget)
        other_var = jnp.maximum(1 - jnp.sum(other**2, axis=0), 0) + noise
        return jnp.minimum(covariance**2 / jnp.outer(own_var, other_var), 1).T @ weights

    index = latent.sets.index
    if index.ndim == 1:
        return given(index, reference, weights)
    each_point = index[:count], reference[:, None], weights[:, None]
    zeros = jnp.zeros((len(candidates), weights.shape[1]))
    return lax.scan(lambda total, one: (total + given(*one), None), zeros, each_point)[0]
