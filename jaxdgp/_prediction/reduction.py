"""How much a run at a candidate would lower the variance at reference points.

For a reference point r and a candidate c it is ``cov(r, c)² / (var(c) + noise)``, with both
moments given r's nearest training rows. When those are all the rows, it is exact.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxdgp._data.pooling import Data, capacity, padded
from jaxdgp._devices import Devices
from jaxdgp._model import outer
from jaxdgp._model.state import Draw, Model
from jaxdgp._prediction import joint, moments
from jaxdgp._prediction.search import Nearest
from jaxdgp._prediction.surrogate import Surrogate


def mean_reduction(
    surrogate: Surrogate, candidates: np.ndarray, reference: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The fall in the mean variance for each candidate, (r, q), and that mean now, (q,).

    Both are in the user's units. For a logarithm they hold to first order.
    """
    count = capacity(len(reference))
    outputs = surrogate.outputs
    coded_mean = np.zeros((len(reference), len(outputs)))
    if outputs.logged.any():
        coded_mean = moments.all_components(surrogate, reference, Devices()).mean.mean(axis=0)
    slopes, _ = outputs.mean_slopes(coded_mean, 0 * coded_mean)
    weights = padded(slopes**2 / len(reference), count)
    x = np.concatenate([padded(reference, count), padded(candidates, capacity(len(candidates)))])
    search = Nearest(surrogate.used, None if surrogate.takes_all_rows else surrogate.m, len(x))
    fall = np.zeros((len(candidates), len(surrogate.inflation)))
    now = np.zeros(len(surrogate.inflation))
    for stage, arrival in joint.arrivals(surrogate, x, search, Devices(), uncertain=False):
        own_fall, own_now = stage(_one_draw, arrival, weights)
        fall += own_fall[: len(candidates)]
        now += own_now
    share = surrogate.inflation / len(surrogate.draws)
    if surrogate.data.slopes is not None and not surrogate.takes_all_slopes:
        # These variances are given the values alone, so they shrink as predictions' do.
        own = moments.each_draw(surrogate, reference, Devices()).var.sum(axis=0)
        share = share * np.sum(weights[: len(reference)] * own, axis=0) / now
    return moments.checked(fall * share), now * share


def _one_draw(
    model: Model, data: Data, draw: Draw, arrival: joint.Arrival, weights: Array
) -> tuple[Array, Array]:
    """The reference points come first in ``arrival``, with their ``weights`` in the mean."""
    count = len(weights)
    _, new = joint.outer_points(model, data, draw, arrival.x, arrival.fields)
    reference, candidates = new[:count], new[count:]
    kernel = draw.outer_kernel(1.0)
    size = outer.link(model, data, draw, arrival.x).size[:, 0]
    noise = outer.run_nuggets(model, draw, arrival.fields, len(new)) / size**2
    noise = jnp.maximum(noise[count:], model.least_nugget)

    def given(rows: Array, points: Array, weights: Array) -> Array:
        """For points that share their rows: each candidate's fall, and last the variance now."""
        sets, both = arrival.sets._replace(index=rows), jnp.concatenate([points, candidates])
        cross = joint.whitened_cross(model, data, draw, sets, both)
        own, other = cross[:, : len(points)], cross[:, len(points) :]
        covariance = kernel(points, candidates) - own.T @ other
        var = jnp.maximum(1 - jnp.sum(other**2, axis=0), 0) + noise
        each_point = jnp.column_stack([covariance**2 / var[None], 1 - jnp.sum(own**2, axis=0)])
        return each_point.T @ weights

    weights *= size[:count, None] ** 2
    index = arrival.sets.index
    if index.ndim == 1:
        total = given(index, reference, weights)
    else:
        each_point = index[:count], reference[:, None], weights[:, None]
        zeros = jnp.zeros((len(candidates) + 1, weights.shape[1]))
        total, _ = lax.scan(lambda total, one: (total + given(*one), None), zeros, each_point)
    return total[:-1] * draw.scale[None], total[-1] * draw.scale
