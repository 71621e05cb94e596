"""Kernel ridge regression of many smooth functions at the same points, with one kernel for all."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from jaxdgp._runtime.devices import compiled_for_host

_TUNED_ON = 256  # points, of which half are the latest
_STEPS = 20
_LOG_LENGTHSCALES = np.log([0.02, 200])
_LOG_RIDGES = np.log([1e-11, 10])
_FEWEST_PATTERNS = 16
_EXACT = 1e-5  # A smaller squared error, in tolerances, earns nothing.


class Smoother(eqx.Module):
    """A linear trend, plus inverse multiquadrics about the points. Spare points have no weight.

    Attributes:
        settings: The logs of the lengthscales, and last that of the ridge.
        weights, patterns: The kernel's part is a sum of a few patterns over the functions.
    """

    settings: Any
    points: Any
    weights: Any
    patterns: Any
    trend: Any

    def __call__(self, point: Any) -> jax.Array:
        scaled = point * jnp.exp(-self.settings[:-1])
        kernel = jax.lax.rsqrt(1 + jnp.sum((self.points - scaled[:, None]) ** 2, axis=0))
        return kernel @ self.weights @ self.patterns + jnp.append(point, 1) @ self.trend


def fit(
    points: np.ndarray,
    values: np.ndarray,
    tolerances: np.ndarray,
    latest: int,
    capacity: int,
    start: Smoother | None,
) -> tuple[Smoother, np.ndarray]:
    """The smoother, and its leave-one-out errors at each point.

    Args:
        points: (n, p), with a spread of about one.
        values, tolerances: (n, k), and the size of an error that matters in each column.
        latest: The kernel is tuned with most regard to this many of the last points.
        capacity: The arrays are padded to this many points.
    """
    linear = np.column_stack([points, np.ones(len(points))])
    trend = np.linalg.lstsq(linear, values, rcond=None)[0]
    rest = values - linear @ trend
    rng = np.random.default_rng(0)
    newer = len(points) - 1 - rng.permutation(latest)[: _TUNED_ON // 2]
    older = rng.permutation(np.delete(np.arange(len(points)), newer))[: _TUNED_ON // 2]
    rows = np.append(newer, older)
    first = np.append(np.full(points.shape[1], np.log(2 * points.shape[1] ** 0.5)), np.log(1e-5))
    settings = optimize.minimize(
        lambda own: jax.device_get(_loss(own, points[rows], rest[rows] / tolerances)),
        first if start is None else np.asarray(start.settings),
        jac=True,
        bounds=[_LOG_LENGTHSCALES] * points.shape[1] + [_LOG_RIDGES],
        options={"maxfun": _STEPS, "maxiter": _STEPS, "ftol": 1e-3},
    ).x
    scaled = points / np.exp(settings[:-1])
    kernel = (1 + cdist(scaled, scaled, "sqeuclidean")) ** -0.5
    lower = linalg.cholesky(kernel + np.exp(settings[-1]) * np.eye(len(points)), lower=True)
    patterns = _patterns(rest / tolerances)
    weights = linalg.cho_solve((lower, True), rest / tolerances @ patterns.T)
    dropped = rest - rest / tolerances @ patterns.T @ patterns * tolerances
    patterns = patterns * tolerances
    inverse, _ = linalg.lapack.dtrtri(lower, lower=True)  # pyright: ignore[reportAttributeAccessIssue]
    precisions = np.sum(inverse**2, axis=0)
    padding = (0, capacity - len(points)), (0, 0)
    padded = np.pad(scaled, padding).T, np.pad(weights, padding)
    errors = weights / precisions[:, None] @ patterns + dropped
    return Smoother(settings, *padded, patterns, trend), errors


def _patterns(values: np.ndarray) -> np.ndarray:
    """The principal directions that matter. Their number is rounded up, for fewer programs."""
    squares, directions = np.linalg.eigh(values.T @ values / len(values))
    count = max(int(np.sum(squares > _EXACT)), _FEWEST_PATTERNS)
    return directions.T[::-1][: 1 << (count - 1).bit_length()]


@compiled_for_host
@jax.value_and_grad
def _loss(settings: jax.Array, points: jax.Array, values: jax.Array) -> jax.Array:
    """The mean log of the squared leave-one-out errors, so that near and far points count alike."""
    scaled, identity = points * jnp.exp(-settings[None, :-1]), jnp.eye(len(points))
    kernel = jax.lax.rsqrt(1 + jnp.sum((scaled[:, None] - scaled[None]) ** 2, axis=2))
    lower = jnp.linalg.cholesky(kernel + jnp.exp(settings[-1]) * identity)
    inverse = cho_solve((lower, True), identity)
    errors = inverse @ values / jnp.diag(inverse)[:, None]
    return jnp.mean(jnp.log(jnp.mean(errors**2, axis=1) + _EXACT))
