"""New points taken together: joint covariances and sample paths, in the user's units.

Both describe the mixture of `jaxdgp._prediction.moments`. In each draw the points take the latent
positions and the mean that they have by themselves, and the outer GP joins their deviations.
"""

from collections.abc import Callable, Collection, Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdgp._data.pooling import Data, capacity, padded
from jaxdgp._model import outer
from jaxdgp._model.state import Draw, Model
from jaxdgp._prediction import joint, moments
from jaxdgp._prediction.joint import LatentPoints
from jaxdgp._prediction.search import ConditioningSets, Joint, Nearest
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._runtime.devices import Devices
from jaxdgp.vecchia import _conditional, _linalg
from jaxdgp.vecchia._neighbors import maximin, tree

# So few points nearly all condition on each other, in any order, and keep the one they came in.
_FEW_POINTS = 16
# Given all training rows, up to twice this many points are drawn together exactly. Of more, this
# many anchors are drawn first, and then each group of nearby points given the anchors.
_ANCHORS = 512
_JITTER = 2e-12


def ordering(x: np.ndarray) -> np.ndarray:
    """An order of the points that is good for conditioning each on those before it."""
    return maximin(x, np.random.default_rng(0)) if len(x) > _FEW_POINTS else np.arange(len(x))


def covariance(
    surrogate: Surrogate, x: np.ndarray, noisy: bool, devices: Devices
) -> tuple[np.ndarray, np.ndarray]:
    """The mixture's mean, (r, q), and covariance, (r, r, q), by the law of total covariance."""
    r, draws = len(x), len(surrogate.draws)
    order = ordering(x)
    each = moments.all_components(surrogate, x[order], devices)
    variances = each.total_var(noisy)
    means, _ = surrogate.outputs.decode_moments(each.mean, variances)
    center = means.mean(axis=0)
    apart = (means - center).T
    total = (apart @ apart.swapaxes(1, 2)).T
    latent_points = _joint_latent_points(surrogate, x[order], range(draws), devices)
    for mean, var, (stage, latent) in zip(each.mean, variances, latent_points, strict=True):
        correlation = stage(_correlation, latent, static=(noisy,))[:r, :r]
        total += surrogate.outputs.decode_covariance(mean, var, correlation)
    back = np.argsort(order)
    total = moments.checked(total[back[:, None], back] / draws)
    return center[back], (total + total.swapaxes(0, 1)) / 2


def sample(
    surrogate: Surrogate,
    x: np.ndarray,
    count: int,
    seed: list[int],
    noisy: bool,
    z: np.ndarray | None,
) -> np.ndarray:
    """(count, r, q). The paths are dealt out evenly among the kept draws.

    Args:
        z: Standard normal deviates of that shape, if the outputs' are to be correlated.
    """
    outputs, draws = len(surrogate.inflation), len(surrogate.draws)
    rng = np.random.default_rng(seed)
    draw_of_path = rng.permutation(np.resize(rng.permutation(draws), count))
    batches = [
        (batch.mean[draw_of_path], batch.total_var(noisy)[draw_of_path])
        for batch in moments.components(surrogate, x, Devices())
    ]
    mean, var = np.concatenate(batches, axis=2)
    z = rng.normal(size=mean.shape) if z is None else z
    tied = np.empty_like(z)
    numbers = np.unique(draw_of_path).tolist()
    most_paths = -(-count // draws)
    for rows in _groups(surrogate, x):
        latent_points = _joint_latent_points(surrogate, x[rows], numbers, Devices())
        for number, (stage, latent) in zip(numbers, latent_points, strict=True):
            own = np.flatnonzero(draw_of_path == number)[:, None]
            # A column for each path and output, in one shape for all the draws.
            columns = padded(z[own, rows], most_paths).swapaxes(0, 1).reshape(len(rows), -1)
            columns = stage(_tied, latent, padded(columns, len(latent.x)), static=(noisy,))
            tied[own, rows] = (
                columns[: len(rows)].reshape(len(rows), -1, outputs).swapaxes(0, 1)[: len(own)]
            )
    return surrogate.outputs.decode(moments.checked(mean + np.sqrt(var) * tied))


def _groups(surrogate: Surrogate, x: np.ndarray) -> Iterator[np.ndarray]:
    """Ordered groups of points to draw together. Points that start every group come out alike."""
    order = ordering(x)
    if not surrogate.takes_all_rows or len(x) <= 2 * _ANCHORS:
        yield order
        return
    anchors, rest = order[:_ANCHORS], order[_ANCHORS:]
    rest = rest[tree(x[rest]).indices]
    for start in range(0, len(rest), _ANCHORS):
        yield np.append(anchors, rest[start : start + _ANCHORS])


def _joint_latent_points(
    surrogate: Surrogate, x: np.ndarray, numbers: Collection[int], devices: Devices
) -> Iterator[tuple[Callable, LatentPoints]]:
    """Ordered points at the outer layer of these draws, where each conditions on earlier ones."""
    exact = surrogate.takes_all_rows
    alone = Nearest(surrogate.used, None if exact else surrogate.m, len(x))
    together = Joint(surrogate.used, surrogate.m, len(x))

    def search(points: np.ndarray, queries: np.ndarray) -> ConditioningSets:
        sets = alone(points, queries)
        return sets if exact else together(points, queries)._replace(alone=sets.index)

    return joint.latent_points(
        surrogate, padded(x, capacity(len(x))), search, devices, numbers=numbers
    )


def _correlation(model: Model, noisy: bool, data: Data, draw: Draw, latent: LatentPoints) -> Array:
    root = _tied(model, noisy, data, draw, latent, jnp.eye(len(latent.x)))
    root /= jnp.linalg.norm(root, axis=1, keepdims=True)
    return root @ root.T


def _tied(
    model: Model, noisy: bool, data: Data, draw: Draw, latent: LatentPoints, z: Float[Array, "r k"]
) -> Float[Array, "r k"]:
    """Turns independent standard normals into ones with the outer GP's correlation."""
    size = outer.link(model, data, draw, latent.x).size[:, 0]
    noise = noisy * outer.run_nuggets(model, draw, latent.fields, len(size)) / size**2
    problem = joint.outer_problem(model, data, draw, latent, noise)
    if latent.sets.among is not None:
        _, factor = _conditional.joint(**problem, among=latent.sets.among)
        _, var = _conditional.independent(**problem | {"index": latent.sets.alone})
        return factor.solve(z) / jnp.sqrt(var)[:, None]
    kernel, new, nuggets = problem["kernel"], problem["x_new"], problem["nuggets"]
    cross = joint.whitened_cross(model, data, draw, latent.sets, new)
    # What the rows leave unexplained can be as small as the rounding of a large factor.
    jitter = jnp.maximum(nuggets[len(data.x) :], _JITTER)
    lower = _linalg.cholesky(kernel(new) + jnp.diag(jitter) - cross.T @ cross)
    return lower @ z / jnp.linalg.norm(lower, axis=1, keepdims=True)
