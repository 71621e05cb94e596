"""What the default fit is measured against: an exact GP, and an ensemble of small networks.

Each takes ``x``, ``y`` and a seed. Like a posterior, what it returns has ``predict``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import linalg, optimize, stats
from scipy.spatial.distance import cdist

# A kernel maps squared distances r² to correlations k, and to −2 dk/dr² for the gradient.
Kernel = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

LENGTHSCALES = (1e-2, 1e4)  # The limits, as multiples of an input's range.
NUGGET_PER_RUN = 1e-13  # The smallest nugget is n times this, which Cholesky still factors.
SEARCH_RUNS = 300  # Restarts see no more runs than this. The best then goes on with all.
LONGEST_START = 50  # The longest lengthscale with which it goes on.
SEARCH_EVALUATIONS = 200
FINAL_EVALUATIONS = 60

NETWORKS = 3
WIDTH = 128
DEPTH = 3
STEPS = 20_000
BATCH = 128
LEARNING_RATE = 1e-2
DECAY_TIMES_RUNS = 30  # Weight decay acts as a prior, so it weakens as the runs grow.


class Normal(NamedTuple):
    mean: np.ndarray
    std: np.ndarray

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        reach = stats.norm.ppf(0.5 + level / 2) * self.std
        return self.mean - reach, self.mean + reach


@dataclass(frozen=True)
class Fitted:
    predict: Callable[[np.ndarray], Normal]
    description: str

    def __repr__(self) -> str:
        return self.description


def matern52(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    root = np.sqrt(5 * squares)
    decay = np.exp(-root)
    linear = (1 + root) * decay
    return linear + 5 / 3 * squares * decay, 5 / 3 * linear


def squared_exponential(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # The cap keeps subnormal numbers, which are very slow, out of the factorization.
    correlation = np.exp(-np.minimum(squares, 200) / 2)
    return correlation, correlation.copy()


class Solution(NamedTuple):
    """A GP at given lengthscales and nugget, with its constant mean and scale at their best."""

    factor: np.ndarray
    slopes: np.ndarray
    mean: float
    weights: np.ndarray
    scale: float


def solve(logs: np.ndarray, kernel: Kernel, x: np.ndarray, y: np.ndarray) -> Solution:
    """``logs`` holds the logarithms of the lengthscales, and last that of the nugget."""
    scaled = x / np.exp(logs[:-1])
    covariance, slopes = kernel(cdist(scaled, scaled, "sqeuclidean"))
    covariance[np.diag_indices(len(x))] += np.exp(logs[-1])
    factor = linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)

    sides = np.column_stack([y, np.ones(len(y))])
    of_y, of_ones = linalg.cho_solve((factor, True), sides, check_finite=False).T
    mean = of_y.sum() / of_ones.sum()
    weights = of_y - mean * of_ones
    return Solution(factor, slopes, mean, weights, scale=(y - mean) @ weights / len(y))


def loss(
    logs: np.ndarray, kernel: Kernel, x: np.ndarray, y: np.ndarray
) -> tuple[float, np.ndarray]:
    """Minus twice the profile log likelihood of a run, and its gradient in ``logs``."""
    solution = solve(logs, kernel, x, y)
    value = np.log(solution.scale) + 2 * np.mean(np.log(np.diag(solution.factor)))

    # The derivative in the covariance is K⁻¹ − w wᵀ / scale. LAPACK gives half of K⁻¹.
    half, _ = linalg.lapack.dpotri(solution.factor, lower=True, overwrite_c=True)
    derivative = half + half.T
    derivative[np.diag_indices(len(x))] /= 2
    derivative -= np.outer(solution.weights, solution.weights / solution.scale)
    in_nugget = np.exp(logs[-1]) * np.trace(derivative)

    # For a symmetric M, Σ_ij M_ij (z_i − z_j)² = 2 Σ_i z_i² Σ_j M_ij − 2 zᵀ M z.
    derivative *= solution.slopes
    z = x / np.exp(logs[:-1])
    in_lengthscales = 2 * (derivative.sum(axis=1) @ z**2 - np.sum(z * (derivative @ z), axis=0))
    return value, np.append(in_lengthscales, in_nugget) / len(y)


def descend(
    start: np.ndarray, kernel: Kernel, x: np.ndarray, y: np.ndarray, evaluations: int
) -> optimize.OptimizeResult:
    limits = np.log([LENGTHSCALES] * x.shape[1] + [(NUGGET_PER_RUN * len(x), 10)])
    return optimize.minimize(
        loss,
        np.clip(start, *limits.T),
        args=(kernel, x, y),
        jac=True,
        method="L-BFGS-B",
        bounds=limits,
        options={"maxfun": evaluations, "maxcor": 30, "maxls": 8, "ftol": 1e-7},
    )


def maximize_likelihood(
    kernel: Kernel, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
) -> optimize.OptimizeResult:
    runs, inputs = x.shape
    starts = [np.log([np.sqrt(inputs) / 3] * inputs + [nugget]) for nugget in (1e-2, 1e-6)]
    for _ in range(8 if runs <= SEARCH_RUNS else 1):
        lengthscales = starts[0][:-1] + rng.normal(size=inputs)
        starts.append(np.append(lengthscales, rng.uniform(-14, -2)))

    rows = rng.permutation(runs)[:SEARCH_RUNS]
    found = [descend(start, kernel, x[rows], y[rows], SEARCH_EVALUATIONS) for start in starts]
    best = min(found, key=lambda each: each.fun)
    if runs <= SEARCH_RUNS:
        return best

    # The gradient vanishes at a tiny nugget or a huge lengthscale. More runs may show that
    # either is wrong, so both start again from where they can move.
    lengthscales = np.minimum(best.x[:-1], np.log(LONGEST_START))
    nugget = max(best.x[-1], np.log(1e-6))
    return descend(np.append(lengthscales, nugget), kernel, x, y, FINAL_EVALUATIONS)


def exact_gp(x: np.ndarray, y: np.ndarray, seed: int) -> Fitted:
    """A lengthscale for each input and a nugget, for the likelier of two kernels."""
    center = x.mean(axis=0)
    ranges = np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1)
    coded = (x - center) / ranges
    standardized = (y - y.mean()) / y.std()

    rng = np.random.default_rng(seed)
    kernels = matern52, squared_exponential
    found = {kernel: maximize_likelihood(kernel, coded, standardized, rng) for kernel in kernels}
    kernel = min(found, key=lambda each: found[each].fun)
    solution = solve(found[kernel].x, kernel, coded, standardized)
    lengthscales = np.exp(found[kernel].x[:-1])
    nugget = np.exp(found[kernel].x[-1])

    def predict(x_new: np.ndarray) -> Normal:
        scaled = (x_new - center) / ranges / lengthscales
        cross, _ = kernel(cdist(coded / lengthscales, scaled, "sqeuclidean"))
        mean = solution.mean + solution.weights @ cross

        whitened = linalg.solve_triangular(solution.factor, cross, lower=True)
        unexplained = np.maximum(1 - np.sum(whitened**2, axis=0), 0)
        std = np.sqrt(solution.scale * (unexplained + nugget))
        return Normal(y.mean() + y.std() * mean, y.std() * std)

    return Fitted(predict, f"Exact GP, {kernel.__name__}, nugget {nugget:.1e}")


@eqx.filter_jit
def train_network(key: jax.Array, x: jax.Array, y: jax.Array) -> eqx.nn.MLP:
    first_key, batch_key = jax.random.split(key)
    network = eqx.nn.MLP(
        x.shape[1], "scalar", WIDTH, DEPTH, jax.nn.silu, dtype=jnp.float32, key=first_key
    )
    weights, structure = eqx.partition(network, eqx.is_array)
    schedule = optax.warmup_cosine_decay_schedule(0, LEARNING_RATE, STEPS // 50, STEPS)
    optimizer = optax.adamw(schedule, weight_decay=DECAY_TIMES_RUNS / len(x))

    def error(weights: eqx.nn.MLP, rows: jax.Array) -> jax.Array:
        fitted = jax.vmap(eqx.combine(weights, structure))(x[rows])
        return jnp.mean((fitted - y[rows]) ** 2)

    def step(carry: tuple, rows: jax.Array) -> tuple[tuple, None]:
        weights, state = carry
        updates, state = optimizer.update(jax.grad(error)(weights, rows), state, weights)
        return (optax.apply_updates(weights, updates), state), None

    batches = jax.random.randint(batch_key, (STEPS, BATCH), 0, len(x))
    (weights, _), _ = jax.lax.scan(step, (weights, optimizer.init(weights)), batches)
    return eqx.combine(weights, structure)


def networks(x: np.ndarray, y: np.ndarray, seed: int) -> Fitted:
    """The mean of a few networks. The variance is linear in theirs, fitted on a held-out tenth."""
    held, kept = np.split(np.random.default_rng(seed).permutation(len(x)), [len(x) // 10])

    def code(points: np.ndarray) -> jax.Array:
        return jnp.asarray((points - x.mean(axis=0)) / x.std(axis=0), jnp.float32)

    standardized = (y - y.mean()) / y.std()
    responses = jnp.asarray(standardized[kept], jnp.float32)
    keys = jax.random.split(jax.random.key(seed), NETWORKS)
    members = [train_network(key, code(x[kept]), responses) for key in keys]

    def moments(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        each = np.array([jax.vmap(member)(code(points)) for member in members], float)
        return each.mean(axis=0), each.var(axis=0)

    held_mean, held_spread = moments(x[held])
    squares = (standardized[held] - held_mean) ** 2

    def log_score(logs: np.ndarray) -> float:
        variance = np.exp(logs[0]) + np.exp(logs[1]) * held_spread
        return np.mean(np.log(variance) + squares / variance)

    floor, slope = np.exp(optimize.minimize(log_score, [np.log(squares.mean()), 0]).x)

    def predict(x_new: np.ndarray) -> Normal:
        mean, spread = moments(x_new)
        return Normal(y.mean() + y.std() * mean, y.std() * np.sqrt(floor + slope * spread))

    return Fitted(predict, f"{NETWORKS} networks of {DEPTH} × {WIDTH} units")
