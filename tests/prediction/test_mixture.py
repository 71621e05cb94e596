"""Members with unlike transforms of the response answer every question as one distribution."""

import pickle

import jax
import numpy as np
import problems
import pytest
from problems import SPAN, X_NEW, X
from scipy import stats

import jaxdgp
from jaxdgp import design
from jaxdgp._fitting.blend import Blend

WEIGHTS = np.array([0.7, 0.3])


@pytest.fixture(scope="module")
def members():
    """A fit of the logarithm, and one of the response itself. Neither has a limit."""
    each = (
        problems.fit(name, y=problems.growth(X), limits=(None, None)) for name in ("smooth", "map")
    )
    found = [jaxdgp.Posterior(own._state) for own in each]
    assert [each._state.runs.outputs.logged[0] for each in found] == [True, False]
    return found


@pytest.fixture(scope="module")
def blended(members):
    return jaxdgp.Posterior(Blend(tuple(each._state for each in members), tuple(WEIGHTS)))


def test_the_moments_are_those_of_the_law_of_total_variance(members, blended):
    mean, var = np.array([[(p := each.predict(X_NEW)).mean, p.var] for each in members]).swapaxes(
        0, 1
    )
    found = pickle.loads(pickle.dumps(blended)).predict(X_NEW)
    np.testing.assert_allclose(found.mean, WEIGHTS @ mean)
    np.testing.assert_allclose(found.var, WEIGHTS @ (var + mean**2) - found.mean**2, rtol=1e-6)
    np.testing.assert_allclose(jax.jit(blended.as_function())(X_NEW), [found.mean, found.var], 1e-4)
    each = blended.predict_draws(X_NEW)
    np.testing.assert_allclose(each.mean.mean(axis=0), found.mean)
    np.testing.assert_allclose(each.var.mean(axis=0) + each.mean.var(axis=0), found.var)


def test_paths_have_the_covariance_and_the_quantiles(blended):
    joint, paths = blended.predict(X_NEW[:8], joint=True), blended.sample(X_NEW[:8], 20_000)
    np.testing.assert_allclose(np.diag(joint.cov), blended.predict(X_NEW[:8]).var, rtol=1e-6)
    assert np.abs((np.cov(paths.T) - joint.cov) / np.outer(joint.std, joint.std)).max() < 0.08
    for level in (0.05, 0.5, 0.9):
        shares = np.mean(paths < blended.quantile(X_NEW[:8], level), axis=0)
        assert np.abs(shares - level).max() < 4 * stats.binom.std(20_000, level) / 20_000


def test_the_gradient_is_the_slope_of_the_mean(blended):
    step = np.array([[1e-6, 0]]) * SPAN
    change = blended.predict(X_NEW + step).mean - blended.predict(X_NEW - step).mean
    np.testing.assert_allclose(blended.gradient(X_NEW)[:, 0], change / (2 * step[0, 0]), rtol=1e-3)


def test_the_design_criteria_see_the_whole_mixture(blended):
    found, outputs = blended.predict(X_NEW, noise=False), blended._fit.outputs
    coded = blended._fit.surrogate.in_coded_units().predict(X_NEW, noisy=False)
    np.testing.assert_allclose(coded.mean, outputs.encode(found.mean[:, None]), atol=1e-9)
    total = design.alc(blended, X_NEW) + design.imse(blended, X_NEW)
    np.testing.assert_allclose(total, found.var.mean())
    assert design.suggest(blended, 2, "maximize").shape == (2, 2)
