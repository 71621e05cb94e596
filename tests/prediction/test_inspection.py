"""The parameters are in the user's units, and the summary's error and advice mean what they say."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import problems
import pytest
from problems import NOISY, SPAN, X, Y

import jaxdgp
from jaxdgp import plot


def test_the_parameters_of_a_plain_gp_give_its_predictions_in_the_users_units():
    x = pd.DataFrame(X, columns=["gap", "load"])
    posterior = jaxdgp.fit(
        x, pd.Series(NOISY, name="heat"), layers=1, method="map", kernel="matern52", m=None
    )
    found = {name: own.item() for name, own in posterior.parameters().items()}
    assert [*found] == ["lengthscale[gap]", "lengthscale[load]", "nugget", "scale[heat]"]
    lengths = [found["lengthscale[gap]"], found["lengthscale[load]"]]

    def kernel(a, b):
        r = 5**0.5 * np.linalg.norm((a[:, None] - b) / lengths, axis=2)
        return (1 + r + r**2 / 3) * np.exp(-r)

    matrix = kernel(X, X) + found["nugget"] * np.eye(len(X))
    new, centered = X[:9] + SPAN / 99, NOISY - NOISY.mean()
    weights = np.linalg.solve(matrix, centered)
    expected = NOISY.mean() + kernel(new, X) @ weights
    np.testing.assert_allclose(posterior.predict_mean(new), expected, rtol=1e-6)
    assert found["scale[heat]"] == pytest.approx(centered @ weights / len(X), rel=0.05)


@pytest.mark.parametrize("name", ["auto", "default", "ess"])
def test_a_front_has_a_short_lengthscale_across_it(fits, name):
    found = fits(name).parameters()
    across, along = (np.median(found[f"lengthscale[input {j}]"]) / SPAN[j] for j in (0, 1))
    assert 0.01 < across < along / 1.5
    assert {len(own) for own in found.values()} == {len(fits(name)._state.pooled)}
    assert [*fits(name).summary().parameters] == [*found]


def test_logarithms_categories_and_outputs_are_named():
    x = pd.DataFrame({"r/s": 10 ** (X[:, 0] * 8 - 80), "load": X[:, 1], "kind": ["a", "b"] * 30})
    y = pd.DataFrame({"front": Y, "growth": problems.growth(X)})
    posterior = jaxdgp.fit(x, y, log=["r/s", "growth"], effort="quick")
    found = posterior.parameters("growth")
    assert [*found][:3] == ["lengthscale[log r/s]", "lengthscale[load]", "nugget"]
    assert "scale[log growth]" in found
    (axes,) = plot.traces(posterior, output="growth", parameters=["nugget"])
    np.testing.assert_array_equal(
        np.ravel([own.get_ydata() for own in axes.lines]), found["nugget"]
    )
    assert any("log r÷s" in name for name in posterior.to_arviz()["posterior"].data_vars)


def test_the_monte_carlo_error_is_the_scatter_of_fits_with_other_seeds():
    each = [jaxdgp.fit(X, NOISY, candidates=["smooth"], seed=seed) for seed in range(6)]
    states = [max(own._fit.members, key=lambda state: state.title) for own in each]
    alone = [jaxdgp.Posterior(state) for state in states]
    found = [own.predict(problems.X_NEW) for own in alone]
    scatter = np.var([own.mean for own in found], axis=0, ddof=1)
    share = np.mean(scatter / np.mean([own.var for own in found], axis=0)) ** 0.5
    said = np.mean([own.summary().monte_carlo_error for own in alone])
    assert said / 2 < share < 2 * said


def test_chains_in_different_modes_are_told_to_multiply_and_not_to_run_on(fits):
    state = fits("auto")._state
    weights = [draw.weights | {"bends": 0 * draw.weights["bends"]} for draw in state.draws[1]]
    apart = tuple(
        replace(draw, weights=own, theta=draw.theta / 9, scale=draw.scale / 1e4)
        for draw, own in zip(state.draws[1], weights, strict=True)
    )
    summary = jaxdgp.Posterior(replace(state, draws=(state.draws[0], apart))).summary()
    assert "resume" not in summary.advice
    assert int(re.search(r"fit with chains=(\d+)", summary.advice)[1]) > 2
