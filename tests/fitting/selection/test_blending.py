"""The weights, the budget, and the options that steer them."""

import numpy as np
import problems
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import X, Y

import jaxdgp
from jaxdgp import _workflow, functions, metrics
from jaxdgp._fitting.selection import blending

U, V = functions.latin_hypercube(60, 2), functions.latin_hypercube(200, 2, seed=9)


def tried(posterior):
    return {name.split()[0] for name in posterior.candidates().candidate}


@given(st.lists(st.floats(1e-8, 1e3), min_size=1, max_size=6), st.integers(2, 10**6))
def test_weights_sum_to_one_and_fall_with_the_score(scores, rows):
    weights = blending.weights(sorted(scores), [0] * len(scores), rows)
    assert sum(weights) == pytest.approx(1) and weights == sorted(weights, reverse=True)
    assert all(w == 0 for w, s in zip(weights, sorted(scores), strict=True) if s > 3 * min(scores))


def test_the_fallback_keeps_its_share_of_the_variance_until_it_is_far_behind():
    for behind in (4, 9):
        best, fallback = blending.weights([1, behind], [0, blending.fallback_share(100)], 100)
        assert fallback * behind**2 == pytest.approx(best / 2)
    assert blending.fallback_share(10_000) == blending.weights([1, 11], [0, 1], 10)[1] == 0


def test_the_table_of_candidates_has_the_weights_and_the_losers_and_is_saved(fits, tmp_path):
    table = fits("smooth").candidates()
    assert table.weight.sum() == pytest.approx(1) and (table.weight == 0).any()
    assert table.weight.idxmax() == table.score.idxmin() == 0 and (table.seconds > 0).all()
    assert "plain" in tried(fits("smooth"))
    fits("smooth").save(tmp_path / "model")
    assert jaxdgp.load(tmp_path / "model").candidates().equals(table)


def test_a_sum_of_curves_goes_to_the_additive_model():
    def curves(u):
        return np.sin(14 * u[:, 0]) + np.cos(17 * u[:, 1])

    each = [jaxdgp.fit(U, curves(U), candidates=["plain", name]) for name in ("additive", "plain")]
    own, plain = (metrics.rmse(curves(V), posterior.predict(V).mean) for posterior in each)
    assert "an additive GP" in repr(each[0]) and own < plain / 10
    assert tried(each[0]) == {"plain", "additive"} and tried(each[1]) == {"plain"}


@pytest.mark.parametrize("seed", [0, 3])
def test_a_model_that_goes_wild_in_an_empty_corner_loses_its_weight(seed):
    def conversion(u):
        return 1 - np.exp(-np.exp(9 * u[:, 0] - 5) * (0.3 + u[:, 1]))

    x = functions.latin_hypercube(30, 2)
    y = conversion(x) - 1  # By itself it spans decades, and only models of its logarithm are tried.
    assert jaxdgp.fit(x, y, seed=seed).predict([[0.96, 0.98]]).mean < 0.1


def test_a_quick_fit_tries_only_the_cheapest():
    assert tried(jaxdgp.fit(X, Y, effort="quick")) == {"plain", "smooth"}


def test_a_thorough_fit_runs_on_until_its_chains_agree_or_says_that_they_do_not(monkeypatch):
    options = {"candidates": ["plain"], "effort": "thorough"}
    assert jaxdgp.fit(U, np.sin(4 * U.sum(axis=1)) + V[:60, 0] / 9, **options).summary().converged
    monkeypatch.setattr(_workflow.summary, "_AGREEMENT", 0)
    monkeypatch.setattr(_workflow, "_MOST_DOUBLINGS", 1)
    with pytest.warns(UserWarning, match="have not settled"):
        assert "sweeps: 160," in repr(jaxdgp.fit(X, problems.NOISY, **options))


@pytest.mark.slow
def test_noise_that_varies_is_found_and_gets_intervals_that_vary():
    x = np.linspace(0, 1, 120)
    y = np.sin(5 * x) + (0.02 + 0.5 * x**3) * np.random.default_rng(0).normal(size=120)
    posterior = jaxdgp.fit(x, y)
    quiet, loud = posterior.predict([0.1, 0.95]).std
    assert "varying_noise" in tried(posterior) and loud > 2 * quiet


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"candidates": ["plane"]}, "'plain', 'smooth'"),
        ({"candidates": []}, "list of names"),
        ({"candidates": "deep", "layers": 1}, "'deep' cannot be fitted"),
        ({"candidates": ["additive"], "m": 5}, "or m=None"),
        ({"candidates": ["deep"], "gradients": X}, "Add 'plain' or 'smooth'"),
        ({"effort": "hard"}, "'quick', 'normal'"),
    ],
)
def test_a_wish_that_cannot_be_met_is_refused_with_the_reason(options, words):
    with pytest.raises(ValueError, match=words):
        jaxdgp.fit(X, Y, **options)
