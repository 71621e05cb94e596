"""Predicts each training row from all the others, with no refit.

Within one draw that is closed-form GP algebra. But the draw has seen the row, so for row i each
draw is weighted by ``1 / p(y_i | the other rows, the draw)``. That is importance sampling of the
posterior without the row (Bürkner, Gabry and Vehtari, 2021). In a deep model the row's latent
position has seen it too, so the position is kriged from the other rows, and averaged over.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float
from scipy import special

from jaxdgp._data.pooling import Data
from jaxdgp._model import layers, outer
from jaxdgp._model.state import Draw, Model
from jaxdgp._prediction import gradient_enhanced, joint, moments
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._runtime.devices import Devices
from jaxdgp.kernels import Kernel
from jaxdgp.vecchia import _linalg
from jaxdgp.vecchia._conditional import leave_one_out

_POSITIONS = 16  # of each row in each draw. They come in pairs on opposite sides of the mean.


def predict(surrogate: Surrogate, devices: Devices) -> tuple[np.ndarray, np.ndarray]:
    """The coded mean and variance of each row's mean response, (n, q), before calibration."""
    model, rows = surrogate.model, len(surrogate.data.x)
    rng = np.random.default_rng(surrogate.seed)
    found = []
    for draw in surrogate.draws:
        if surrogate.data.gradients is not None:
            mean, var = gradient_enhanced.left_out(surrogate, draw, devices.single())
            log_density = -((surrogate.data.y - mean) ** 2 / var + np.log(var)) / 2
            found.append((mean, var, log_density[:, 0]))
            continue
        half = rng.normal(size=(_POSITIONS // 2, rows, model.sizes.nodes * bool(model.depth)))
        stage = joint.stage_of(surrogate, draw, devices.single())
        found.append(stage(_one_draw, np.concatenate([half, -half])))
    means, variances, log_densities = (np.array(each) for each in zip(*found, strict=True))
    weights = special.softmax(-log_densities, axis=0)[:, :, None]
    mean = np.sum(weights * means, axis=0)
    return mean, np.sum(weights * (variances + (means - mean) ** 2), axis=0)


def _one_draw(
    model: Model, data: Data, draw: Draw, deviates: Float[Array, "positions n nodes"]
) -> tuple[Array, Array, Array]:
    """Each row's mean and variance given the others, and the log density of its response."""
    gp = outer.outer_gp(model, data, draw)
    root = _inverse_root(model, gp.kernel, gp.points, gp.nuggets, data.real)
    errors, left = leave_one_out(root, gp.values)

    def at(points: Array) -> tuple[Array, Array]:
        # Kriging from all rows, less what row i itself adds at its new position.
        cross = root @ (gp.kernel(gp.points, points) * data.real[:, None])
        own = jnp.sum(cross * root, axis=0)
        mean = cross.T @ (root @ gp.values) - own[:, None] * errors
        var = 1 - jnp.sum(cross**2, axis=0) + own**2 * left[:, 0]
        return mean, jnp.maximum(var, 0) + gp.nuggets

    if model.depth:
        center, std = _latent_positions(model, data, draw)
        means, variances = lax.map(at, center[None] + std[None] * deviates)
    else:
        means, variances = (gp.values - errors)[None], left.T

    offset, size = outer.link(model, data, draw, data.points)
    means = offset[None] + size[None] * means
    variances = variances[:, :, None] * (size**2 * draw.scale[None])[None]
    each_position = -jnp.sum((data.y[None] - means) ** 2 / variances + jnp.log(variances), -1) / 2
    # A new point has none of what the parts add to a training row's nugget.
    added = outer.row_nuggets(model, data, draw)[:, None] * draw.scale[None]
    variances = jnp.maximum(variances - added[None], model.least_nugget * draw.scale[None, None])
    return *moments.mixture(means, variances), logsumexp(each_position, axis=0)


def _latent_positions(model: Model, data: Data, draw: Draw) -> tuple[Array, Array]:
    """The mean and the sd of each row's values in the last latent layer, given the other rows'."""
    k = model.depth - 1
    field = draw.fields[k]
    points = layers.field_inputs(model, k, data.x, draw.field_values)
    f = layers.grouped(layers.deviation(model, data, draw, k), model.theta_groups(k))

    def group(theta: Array, f: Array) -> Array:
        root = _inverse_root(model, model.covariance(theta), points, layers.JITTER, data.real)
        errors, var = leave_one_out(root, f)
        return jnp.stack([errors, jnp.broadcast_to(jnp.sqrt(var), f.shape)])

    each_group = layers.each_group(group, field.theta, f)
    errors, std = layers.ungrouped(each_group[:, 0]), layers.ungrouped(each_group[:, 1])
    return field.values - errors, std * field.amplitude[None]


def _inverse_root(
    model: Model, kernel: Kernel, points: Array, nuggets: Array | float, real: Array
) -> Array:
    """``L⁻¹``, where ``LLᵀ`` is the covariance of the real rows. Padding acts as the identity."""
    lower = model.engine.cholesky(kernel, points, nuggets, real)
    return _linalg.solve_lower(lower, jnp.eye(len(points)))
