"""The correlation of the outputs' errors, and its use in paths."""

import numpy as np
import problems
import pytest

from jaxdgp._fitting.selection.correlation import estimate


def test_a_correlation_is_recovered_despite_gaps_and_a_constant_output():
    truth, rng = (
        np.array([[1, 0.9, -0.5], [0.9, 1, -0.4], [-0.5, -0.4, 1]]),
        np.random.default_rng(0),
    )
    z = np.column_stack([rng.multivariate_normal(np.zeros(3), truth, 600), np.zeros(600)])
    z[:10, 0] = np.nan
    found = estimate(z)
    np.testing.assert_allclose(found.matrix[:3, :3], truth, atol=0.07)
    assert found.matrix[3].tolist() == [0, 0, 0, 1] and found.scatter < 0.2


def test_more_independent_outputs_than_runs_stay_independent():
    found = estimate(np.random.default_rng(0).normal(size=(30, 60)))
    assert np.linalg.eigvalsh(found.matrix)[0] > 0.8


def test_a_factor_that_a_run_shares_is_measured():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(300, 20)) * np.exp(0.6 * rng.normal(size=(300, 1)))
    assert estimate(z).scatter == pytest.approx(0.6, abs=0.08)


def test_paths_have_the_correlation_of_the_errors_and_keep_their_variance():
    noise = 0.3 * np.random.default_rng(0).normal(size=60)
    a, b = ((problems.X - problems.LOW) / problems.SPAN).T
    posterior = problems.fit("map", y=np.column_stack([5 * a + noise, 5 * b - noise]))
    paths = posterior.sample(problems.X_NEW, 400)
    predicted = posterior.predict(problems.X_NEW)
    z = ((paths - predicted.mean) / predicted.std).reshape(-1, 2)
    assert np.corrcoef(z.T)[0, 1] < -0.85
    np.testing.assert_allclose(z.std(axis=0), 1, atol=0.05)
