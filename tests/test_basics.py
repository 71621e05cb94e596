"""Kernels, metrics and test functions, against closed forms."""

import jax
import numpy as np
import oracles
import pytest
from scipy import integrate, stats

from jaxdgp import functions, kernels, metrics


@pytest.mark.parametrize("name", kernels.BUILT_IN)
def test_kernels_follow_their_formulas_and_are_flat_at_zero(name):
    x, theta = np.random.default_rng(0).random((6, 2)), np.array([0.2, 3.0])
    kernel = kernels.BUILT_IN[name](theta)
    np.testing.assert_allclose(kernel(x), oracles.correlation(x, x, theta, name))
    assert not jax.grad(lambda point: kernel(point, x[:1]).sum())(x[:1]).any()


def test_crps_is_its_integral():
    def squared_gap(t):
        return (stats.norm.cdf(t, 1, 2) - (t > 2.5)) ** 2

    expected = integrate.quad(squared_gap, -30, 30, points=[2.5])[0]
    assert metrics.crps(2.5, 1, 2) == pytest.approx(expected)
    assert metrics.crps([2.5, 1], 1, 0) == 0.75


def test_the_other_scores():
    y, mean = np.array([1.0, 2.0]), np.array([1.1, 1.6])
    assert metrics.rmse(y, mean) == pytest.approx(0.085**0.5)
    assert metrics.rmspe(y, mean) == pytest.approx(250**0.5)
    assert metrics.coverage(y, mean, 0.2) == 0.5
    assert metrics.log_score(y, y, 1) == pytest.approx(np.log(2 * np.pi) / 2)
    with pytest.raises(ValueError, match="shape"):
        metrics.rmse(y, mean[:, None])


@pytest.mark.parametrize(
    ("name", "function"), [("schaffer_100", functions.schaffer), ("g4_3000", functions.g_function)]
)
def test_the_functions_are_the_papers(shared, name, function):
    table = np.loadtxt(shared / f"data/{name}_test.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(function(table[:, :-1]), table[:, -1], atol=1e-6)
