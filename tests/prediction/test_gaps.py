"""Where the design cannot show something, the intervals stay wide, and the verdict says why."""

import numpy as np
import pytest

import jaxdgp
from jaxdgp import functions, metrics

V = functions.latin_hypercube(200, 2, seed=9)


def product(u):
    return np.sin(3 * u[:, 0]) + u[:, 1] + 2 * (u[:, 0] - 0.5) * (u[:, 1] - 0.5)


def fitted(x, function):
    posterior = jaxdgp.fit(x, function(x), effort="quick")
    found, words = posterior.predict(V), " ".join(repr(posterior.validate()).split())
    return posterior, metrics.coverage(function(V), found.mean, found.std), words


def test_one_input_at_a_time_leaves_room_for_an_interaction():
    line, middle = np.linspace(0, 1, 30), np.full(30, 0.5)
    posterior, coverage, words = fitted(np.r_[np.c_[line, middle], np.c_[middle, line]], product)
    assert coverage > 0.9 and "one input at a time" in words
    assert posterior.predict([[0.21, 0.5]]).std < 1e-3


def test_between_few_levels_the_intervals_hold():
    def steep(u):
        return np.sin(3 * u[:, 0]) + np.tanh(6 * (u[:, 1] - 0.45))

    _, coverage, words = fitted(np.c_[V[:60, 0], np.tile(np.linspace(0, 1, 4), 15)], steep)
    assert coverage > 0.85 and "only a few values of input 1" in words
    assert "wholly between two values cannot be seen" in words


def test_an_optimizers_history_does_not_flatter_the_verdict():
    steps = 0.3 + V[:45] * 0.7 ** np.arange(45)[:, None] / 2
    posterior, _, words = fitted(np.r_[functions.latin_hypercube(15, 2), steps], product)
    error = metrics.rmse(product(V), posterior.predict(V).mean)
    assert posterior.validate().rmse > error / 5 and "clustered" in words


def test_the_verdict_counts_the_failed_runs_and_gives_the_median_error():
    y = np.where(np.arange(63) < 3, np.nan, product(V[:63]))
    with pytest.warns(UserWarning):
        verdict = jaxdgp.fit(V[:63], y, missing="drop", method="map").validate()
    assert "3 of the 63 runs failed" in " ".join(repr(verdict).split())
    assert 0 < verdict.median_error < verdict.rmse
