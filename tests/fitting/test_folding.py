"""A deep model folds inputs whose distant values act alike, and no others."""

import numpy as np
import pytest

import jaxdgp
from jaxdgp import metrics
from jaxdgp._fitting.candidates.deep import folding
from jaxdgp._model import parts
from jaxdgp.functions import latin_hypercube

X, X_NEW = latin_hypercube(2000, 5, seed=3), latin_hypercube(500, 5, seed=4)
DEEP = {"candidates": ["deep"], "sweeps": 24, "chains": 1}


def ackley(u):
    x = 8 * u - 3.3
    return -20 * np.exp(-0.2 * np.sqrt(np.mean(x**2, axis=1))) - np.exp(np.cos(2 * x).mean(axis=1))


def error(posterior):
    found = posterior.predict(X_NEW)
    return metrics.crps(ackley(X_NEW), found.mean, found.std)


def test_a_fold_is_the_integral_of_a_slope_that_changes_sign():
    bends, x = np.zeros((1, 65)), np.linspace(-0.0, 1, 41)[:, None]
    bends[0, 1] = 1  # The slope is 2x − 1.
    moved = parts.Fold().move_points({"bends": bends}, x, np.ones(1))
    np.testing.assert_allclose(moved, (x - 0.5) ** 2, atol=1e-12)


@pytest.mark.slow
def test_folds_pay_and_survive_a_file_an_update_and_a_start(tmp_path, monkeypatch):
    posterior = jaxdgp.fit(X, ackley(X), **DEEP)
    assert "a fold" in repr(posterior)
    posterior.save(tmp_path / "model.npz")
    loaded, more = jaxdgp.load(tmp_path / "model.npz"), latin_hypercube(9, 5, seed=5)
    assert error(loaded) == pytest.approx(error(posterior))
    later = [loaded.update(more, ackley(more)), jaxdgp.fit(X, ackley(X), start=loaded, **DEEP)]
    monkeypatch.setattr(folding, "_LEAST_ROWS", np.inf)
    warped = error(jaxdgp.fit(X, ackley(X), **DEEP))
    assert max(map(error, [posterior, *later])) < warped / 1.5


@pytest.mark.slow
def test_a_turning_main_effect_is_no_fold_where_the_two_sides_differ():
    y = np.sin(5 * X[:, 0] + X[:, 1]) + X[:, 0] * X[:, 2]
    assert "a fold" not in repr(jaxdgp.fit(X, y, **DEEP))
