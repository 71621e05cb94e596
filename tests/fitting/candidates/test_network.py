"""The candidate whose prior mean is learned by networks, through all that a posterior does."""

import functools
import pickle

import jax
import numpy as np
import pytest

import jaxdgp
from jaxdgp import functions, metrics
from jaxdgp._fitting.candidates.networks import candidate, training

pytestmark = pytest.mark.slow

X = functions.latin_hypercube(1000, 6)
X_NEW = functions.latin_hypercube(500, 6, seed=1)


def folded(x):
    """Kinks along four oblique planes, which a network finds and a warp of each input cannot."""
    directions = np.random.default_rng(0).normal(size=(6, 4))
    return np.abs((x - 0.5) @ directions) @ [1, -1, 1, -1]


@pytest.fixture(scope="module")
def posterior():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(candidate, "_STEPS", [2400] * len(candidate._STEPS))
        return jaxdgp.fit(X, folded(X), sweeps=12, candidates=["plain", "networks"])


def test_it_wins_and_its_intervals_hold_although_it_has_seen_its_rows(posterior):
    assert "networks" in repr(posterior)
    assert posterior.candidates().candidate.tolist() == ["networks", "plain"]
    found, plain = posterior.predict(X_NEW), jaxdgp.fit(X, folded(X), method="map").predict(X_NEW)
    scores = [metrics.crps(folded(X_NEW), each.mean, each.std) for each in (found, plain)]
    assert scores[0] < 0.5 * scores[1]
    assert metrics.coverage(folded(X_NEW), found.mean, found.std) > 0.88


def test_gradients_paths_and_the_function_go_through_the_networks(posterior):
    few, x = posterior.trim(thin=3), X_NEW[:20]
    found, function = few.predict(x), few.as_function()
    np.testing.assert_allclose(function(x), [found.mean, found.var], rtol=1e-6)
    expected = jax.grad(lambda x: function(x)[0].sum())(x)
    np.testing.assert_allclose(few.gradient(x), expected, rtol=1e-5, atol=1e-8)
    assert np.abs((few.sample(x, 200).mean(axis=0) - found.mean) / found.std).max() < 0.3


def test_it_is_saved_resumed_and_updated_with_its_calibration_intact(posterior):
    before, copy = posterior.predict(X_NEW), pickle.loads(pickle.dumps(posterior))
    np.testing.assert_array_equal(copy.predict(X_NEW).var, before.var)
    for later in (copy.resume(4), copy.update(X_NEW[:5], folded(X_NEW[:5]))):
        assert np.median(later.predict(X_NEW).std / before.std) == pytest.approx(1, abs=0.25)


def test_every_product_in_training_asks_for_full_precision():
    first = training._start([2, 4, 1], np.random.default_rng(0))
    rows = training._Rows(np.float32(X[:, :2]), np.float32(X[:, :1]), np.int32(1000))
    advance = jax.jit(functools.partial(training._advance, None))
    text = advance.lower(first, 0, rows, (0, 1), 1).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
