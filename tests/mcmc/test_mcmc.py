"""Each step on a skewed target with known moments, within Monte Carlo error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from jaxdgp import mcmc

CHAINS = 400


def assert_mean(step, state, statistic, expected):
    """Independent chains give the standard error, whatever their autocorrelation."""
    keys = jax.random.split(jax.random.key(0), CHAINS)
    states, _ = jax.jit(jax.vmap(lambda key: mcmc.chain(key, state, step, 60, thin=5)))(keys)
    means = np.mean(statistic(states.position)[:, 20:], axis=1)
    error = means.std() / np.sqrt(CHAINS)
    assert error < 0.02
    assert abs(means.mean() - expected) < 4 * error


def test_metropolis_finds_a_gamma():
    def density(x):
        return 1.5 * jnp.log(x) - 2 * x

    state = mcmc.init(jnp.array(1.0), density)
    assert_mean(lambda key, state: mcmc.metropolis(key, state, density), state, jnp.array, 1.25)


@pytest.mark.parametrize("width", [2 * np.pi, 1.5])
def test_slice_finds_a_poisson_posterior_with_a_prior_mean(width):
    def likelihood(x):
        return 2 * x - jnp.exp(x)

    def step(key, state):
        key, other = jax.random.split(key)
        return mcmc.elliptical_slice(key, state, likelihood, jax.random.normal(other), -1.0, width)

    grid = np.linspace(-10, 5, 2001)
    weight = np.exp(likelihood(grid)) * stats.norm.pdf(grid, -1)
    expected = integrate.trapezoid(grid * weight) / integrate.trapezoid(weight)
    assert_mean(step, mcmc.init(jnp.array(0.0), likelihood), jnp.array, expected)


def test_hamiltonian_finds_a_log_gamma_and_holds_still_what_has_no_scale():
    def density(p):
        return 2 * p["free"] - jnp.exp(p["free"]) * p["held"]

    def step(key, state):
        return mcmc.hamiltonian(key, state, density, 0.9, 3, {"free": 0.8, "held": 0.0})

    state = mcmc.init({"free": jnp.array(0.0), "held": jnp.array(2.0)}, density)
    assert_mean(step, state, lambda p: jnp.exp(p["free"]), 1.0)


def test_no_step_accepts_nan_and_the_slice_gives_up():
    def broken(x):
        return jnp.nan * x

    key, state = jax.random.key(0), mcmc.State(jnp.array(1.0), jnp.array(0.0))
    for new, info in (
        mcmc.metropolis(key, state, broken),
        mcmc.elliptical_slice(key, state, broken, jnp.array(1.0)),
        mcmc.hamiltonian(key, state, broken, 0.1, 5),
    ):
        assert (new.position, info.acceptance) == (1, 0)
        assert info.evaluations <= 100
