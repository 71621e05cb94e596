"""Our rendering of Havasi, Hernández-Lobato and Murillo-Fuentes's deep GP, in NumPyro.

Two layers with 100 inducing points each, whose whitened values are sampled by Hamiltonian Monte
Carlo. The original uses stochastic gradients, and tunes the other parameters as it samples. Here
Adam fits those first, and the sampler sees all rows. The latent layer is its conditional mean.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from jax.scipy.linalg import solve_triangular
from numpyro import handlers
from numpyro.infer import HMC, MCMC, SVI, Predictive, Trace_ELBO, init_to_feasible, init_to_value
from numpyro.infer.autoguide import AutoNormal
from scipy.cluster.vq import kmeans2

from jaxdgp.kernels import Matern52

POINTS, BATCH, LEAPFROGS = 100, 512, 10


def _positive(name: str, value: jax.Array | float) -> jax.Array:
    return numpyro.param(name, value, constraint=dist.constraints.positive)


def _layer(name: str, x: jax.Array, centers: np.ndarray, nodes: int, amplitude: float) -> tuple:
    kernel = Matern52(_positive(f"{name} theta", jnp.full(x.shape[1], 0.1)))
    points = numpyro.param(f"{name} points", centers)
    lower = jnp.linalg.cholesky(kernel(points) + 1e-6 * jnp.eye(POINTS))
    cross = solve_triangular(lower, kernel(points, x), lower=True).T
    whitened = numpyro.sample(name, dist.Normal().expand((POINTS, nodes)).to_event(2))
    size = _positive(f"{name} amplitude", amplitude)
    return size * cross @ whitened, size**2 * (1 - jnp.sum(cross**2, axis=1))


def _model(x: jax.Array, centers: np.ndarray, y: jax.Array | None, batch: int | None) -> None:
    plate = numpyro.plate("rows", len(x), subsample_size=batch)
    with plate as rows:
        x, y = x[rows], None if y is None else y[rows]
    w = x + _layer("latent", x, centers, x.shape[1], 0.1)[0]
    mean, var = _layer("outer", w, centers, 1, 1.0)
    std = jnp.sqrt(var + _positive("noise", 0.01) + 1e-6)
    numpyro.deterministic("moments", jnp.stack([mean[:, 0], std]))
    with plate:
        numpyro.sample("y", dist.Normal(mean[:, 0], std), obs=y)


def predict(
    x: np.ndarray, y: np.ndarray, x_test: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """For inputs in the unit cube and a standardized response."""
    key, centers = jax.random.key(0), kmeans2(x, POINTS, minit="++", seed=0)[0]
    data = jnp.asarray(x), centers, jnp.asarray(y)
    guide = AutoNormal(_model, init_loc_fn=init_to_feasible)
    svi = SVI(_model, guide, optax.adam(0.01), Trace_ELBO())
    fitted = svi.run(key, steps, *data, min(BATCH, len(x)), progress_bar=False).params
    model, start = handlers.substitute(_model, fitted), init_to_value(values=guide.median(fitted))
    kernel = HMC(
        model, step_size=0.01, num_steps=LEAPFROGS, trajectory_length=None, init_strategy=start
    )
    sampler = MCMC(kernel, num_warmup=steps // 40, num_samples=steps // 40, progress_bar=False)
    sampler.run(key, *data, None)
    draws = {name: sampler.get_samples()[name] for name in ("latent", "outer")}
    mean, std = Predictive(model, draws)(key, jnp.asarray(x_test), centers, None, None)[
        "moments"
    ].swapaxes(0, 1)
    return np.array(mean.mean(axis=0)), np.sqrt(np.mean(std**2, axis=0) + mean.var(axis=0))
