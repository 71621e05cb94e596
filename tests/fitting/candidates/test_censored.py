"""A response that is cut off at a limit."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import X_NEW, X
from scipy import stats

import jaxdgp
from jaxdgp import analysis, functions, metrics
from jaxdgp._fitting.blend import Blend
from jaxdgp._fitting.fit import Fit
from jaxdgp._sampler import censoring

LOW, SPAN = X.min(axis=0), np.ptp(X, axis=0)
INSIDE = LOW + SPAN * functions.latin_hypercube(500, 2, seed=3)


def overflow(x):
    u = (x - LOW) / SPAN
    return np.maximum(np.sin(4 * u[:, 0] + u[:, 1]) + u[:, 1] ** 2 - 0.8, 0)


def fit(*candidates, sign=1):
    limits = (0, None) if sign > 0 else (None, 0)
    return jaxdgp.fit(X, sign * overflow(X), limits=limits, candidates=candidates)


def crps(posterior, sign=1):
    found = posterior.predict(INSIDE)
    return metrics.crps(sign * overflow(INSIDE), found.mean, found.std)


@pytest.fixture(scope="module")
def censored():
    return fit("plain", "censored")


@given(st.floats(-6, 4))
def test_a_site_gives_its_cavity_the_moments_of_a_truncated_normal(z):
    place, precision, _ = censoring._matched(np.array(z))
    mean, var = stats.truncnorm.stats(-z, np.inf, loc=z)
    assert 1 / (1 + precision) == pytest.approx(var, rel=1e-6)
    assert (z + precision * place) / (1 + precision) == pytest.approx(mean, rel=1e-6)


@pytest.mark.slow
def test_a_floor_or_a_ceiling_is_no_kink_to_the_censored_model(censored):
    plain = crps(fit("plain"))
    assert "cut off at a limit" in repr(censored)
    assert crps(censored) < plain / 3
    assert crps(fit("plain", "censored", sign=-1), sign=-1) < plain / 3


@pytest.mark.slow
def test_the_chance_of_leaving_the_floor_is_right(censored):
    chance = analysis.exceedance(censored, 0).probability
    assert chance == pytest.approx(np.mean(overflow(INSIDE) > 0), abs=0.03)


@pytest.mark.slow
def test_it_is_saved_resumed_and_updated(censored, tmp_path):
    censored.save(tmp_path / "model")
    loaded = jaxdgp.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.predict(X_NEW).var, censored.predict(X_NEW).var)
    for later in (loaded.resume(8), loaded.update(X_NEW[:4], overflow(X_NEW[:4]))):
        assert "cut off at a limit" in repr(later) and crps(later) < 2 * crps(censored)


@pytest.mark.slow
def test_every_method_agrees_on_a_blend_whose_members_differ_beyond_the_limit(censored):
    members = censored._state, fit("plain")._state
    posterior = jaxdgp.Posterior(Fit.of(Blend(members, (0.6, 0.4))))
    found, joint = posterior.predict(X_NEW), posterior.predict(X_NEW, joint=True)
    function = posterior.as_function()
    for mean, var in ((joint.mean, np.diag(joint.cov)), jax.jit(function)(X_NEW)):
        np.testing.assert_allclose(mean, found.mean, atol=1e-6)
        np.testing.assert_allclose(var, found.var, rtol=1e-2, atol=1e-9)
    slopes = jax.jit(jax.grad(lambda x: function(x)[0].sum()))(X_NEW)
    np.testing.assert_allclose(posterior.gradient(X_NEW) * SPAN, slopes * SPAN[None], atol=1e-4)
