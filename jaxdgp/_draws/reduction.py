"""How much a run at a candidate would lower the variance at reference points.

For a reference point r and a candidate c it is ``cov(r, c)² / (var(c) + noise)``, with both
moments given r's nearest training rows. When those are all the rows, it is exact.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxdgp._devices import Devices
from jaxdgp._draws import predict, walk
from jaxdgp._draws.coding import capacity, padded
from jaxdgp._draws.run import Run
from jaxdgp._draws.search import Nearest, takes_all
from jaxdgp._model import likelihood
from jaxdgp._model.state import Data, Draw, Model
from jaxdgp.vecchia._conditional import whitened_cross


def _one_draw(model: Model, data: Data, draw: Draw, reached: walk.Reached, weights: Array) -> tuple:
    """The reference points come first in ``reached``, with their ``weights`` in the mean."""
    old, new = walk.frame(model, data, draw, reached.x, reached.fields)
    kernel, count, index = model.covariance(1.0), len(weights), reached.sets.index
    nuggets, candidates = likelihood.observed(model, data, draw)[0], new[count:]
    size = likelihood.sizes(draw, reached.x)[1][:, 0]
    noise = likelihood.run_nuggets(model, draw, reached.fields, len(new)) / size**2
    noise = jnp.maximum(noise[count:], likelihood.LEAST_NUGGET)

    def given(rows: Array, points: Array, weights: Array) -> Array:
        cross = whitened_cross(kernel, old, nuggets, rows, jnp.concatenate([points, candidates]))[1]
        own, other = cross[:, : len(points)], cross[:, len(points) :]
        covariance = kernel(points, candidates) - own.T @ other
        var = jnp.maximum(1 - jnp.sum(other**2, axis=0), 0) + noise
        return jnp.append(weights @ covariance**2 / var, weights @ (1 - jnp.sum(own**2, axis=0)))

    weights *= size[:count] ** 2
    if index.ndim == 1:
        total = given(index, new[:count], weights)
    else:
        each = index[:count], new[:count, None], weights[:, None]
        zeros = jnp.zeros(len(candidates) + 1)
        total = lax.scan(lambda total, one: (total + given(*one), None), zeros, each)[0]
    return jnp.outer(total[:-1], draw.scale), total[-1] * draw.scale


def mean_reduction(
    run: Run, candidates: np.ndarray, reference: np.ndarray, m: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The fall in the mean variance for each candidate, (r, q), and that mean now, (q,)."""
    count, devices = capacity(len(reference)), Devices()
    m = None if takes_all(run, m) else m  # Then one factor serves every point.
    weights = padded(np.full(len(reference), 1 / len(reference)), count)
    x = np.concatenate([padded(reference, count), padded(candidates, capacity(len(candidates)))])
    fall, now = np.zeros((len(candidates), len(run.inflation))), np.zeros(len(run.inflation))
    for draw, reached in predict.reach(run, x, Nearest(run, m, len(x)), devices, uncertain=False):
        parts = devices.call(_one_draw, run.model, run.data, draw, reached, weights)
        fall, now = fall + parts[0][: len(candidates)], now + parts[1]
    share = run.inflation / len(run.pooled)
    return predict.checked(fall * share), now * share
