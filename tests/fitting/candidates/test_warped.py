"""The deep model without latent GPs, which serves large tables."""

import jax
import numpy as np
import pandas as pd
import pytest
from exported import in_c

import jaxdgp
from jaxdgp import metrics
from jaxdgp._fitting.candidates.deep import warped
from jaxdgp.functions import latin_hypercube

pytestmark = pytest.mark.slow

X, X_NEW = latin_hypercube(5000, 3, seed=1), latin_hypercube(1000, 3, seed=2)
ALONE = {"candidates": ["warped"]}


def kinked(x):
    return np.abs(x[:, 0] - 0.3) * (1 + x[:, 1]) + np.maximum(x[:, 1] - 0.6, 0) * np.exp(x[:, 2])


def error(posterior, f=kinked):
    found = posterior.predict(X_NEW)
    return metrics.crps(f(X_NEW), found.mean, found.std)


@pytest.fixture(scope="module")
def posterior():
    return jaxdgp.fit(X, kinked(X), **ALONE)


def test_it_follows_kinks_with_honest_error_bars_and_a_true_verdict(posterior):
    found = posterior.predict(X_NEW)
    assert error(posterior) < error(jaxdgp.fit(X, kinked(X), method="map")) / 3
    assert 0.9 < np.mean(np.abs(found.mean - kinked(X_NEW)) < 1.96 * found.std) < 0.99
    rmse = np.sqrt(np.mean((found.mean - kinked(X_NEW)) ** 2))
    assert rmse / 3 < posterior.validate().rmse < 3 * rmse


def test_it_survives_a_file_an_update_and_a_start(posterior, tmp_path):
    posterior.save(tmp_path / "model.npz")
    loaded, more = jaxdgp.load(tmp_path / "model.npz"), latin_hypercube(50, 3, seed=5)
    assert error(loaded) == pytest.approx(error(posterior))
    later = loaded.update(more, kinked(more)), jaxdgp.fit(X, kinked(X), start=loaded, **ALONE)
    assert max(map(error, later)) < 1.3 * error(posterior)


def test_it_is_inspected_differentiated_and_exported(posterior, tmp_path):
    assert "finely warped" in repr(posterior)
    assert "no chain" in posterior.summary().advice
    assert all(np.isfinite(own).all() for own in posterior.parameters().values())
    slopes = jax.grad(lambda x: posterior.as_function()(x[None])[0].sum())(
        np.array([0.8, 0.2, 0.5])
    )
    np.testing.assert_allclose(slopes, [1.2, 0.5, 0], atol=0.05)
    posterior.export(tmp_path / "model.c")
    found, exported = posterior.predict(X_NEW[:50]), in_c(tmp_path, X_NEW[:50])
    np.testing.assert_array_less(np.abs(exported[0][:, 0] - found.mean), 0.01 * found.std)


def test_it_takes_several_outputs_categories_and_failed_runs(monkeypatch):
    monkeypatch.setattr(warped, "_FEWEST_ROWS", 500)

    def table(x):
        kind = np.where(x[:, 2] > 0.5, "steel", "brass")
        y = np.abs(x[:, 0] - 0.3) + x[:, 1] * (kind == "steel")
        return pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "kind": kind}), np.stack([y, y**2], 1)

    (x, y), (x_new, y_new) = table(X[:800]), table(X_NEW)
    y[:5] = np.nan
    posterior = jaxdgp.fit(x, y, missing="drop", **ALONE)
    assert np.abs(posterior.predict(x_new).mean - y_new).mean() < 0.002


def test_few_runs_are_refused_with_the_reason():
    with pytest.raises(ValueError, match="It needs 5,000 distinct runs"):
        jaxdgp.fit(X[:100], kinked(X[:100]), **ALONE)
