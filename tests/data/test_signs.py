"""An output of one sign that spans decades keeps that sign, and is accurate at its small end."""

import numpy as np
import pandas as pd
import pytest

import jaxdgp
from jaxdgp import analysis
from jaxdgp.functions import latin_hypercube

U, NEW = latin_hypercube(40, 2), 0.05 + 0.9 * latin_hypercube(300, 2, seed=1)


def cutoff(u, k=0):
    return np.exp(12 * u[:, 0] + (2 + k / 20) * np.sin(4 * u[:, 1]))


@pytest.mark.parametrize(("sign", "options"), [(1, {"effort": "quick"}), (-1, {"layers": 1})])
def test_the_small_end_is_accurate(sign, options):
    found = jaxdgp.fit(U, sign * cutoff(U), **options).predict(NEW)
    np.testing.assert_allclose(found.mean, sign * cutoff(NEW), rtol=0.1)
    assert (sign * np.array(found.interval(0.9999)) > 0).all()


@pytest.mark.slow
def test_so_it_is_among_many_outputs():
    def every(u):
        return np.column_stack([cutoff(u, k) for k in range(40)])

    np.testing.assert_allclose(jaxdgp.fit(U, every(U)).predict_mean(NEW), every(NEW), rtol=0.2)


def test_one_that_only_comes_near_zero_keeps_its_sign_on_its_own_scale():
    def square(u):
        return np.sum((u - U[3] - 0.01) ** 2, axis=1)

    posterior = jaxdgp.fit(U, square(U), effort="quick")
    np.testing.assert_allclose(posterior.predict_mean(NEW), square(NEW), atol=1e-3)
    assert jaxdgp.fit(U, cutoff(U), method="map").predict(NEW).interval()[0].min() == 0
    assert 0 < analysis.exceedance(posterior, -1e-6, below=True).probability < 0.01


def test_log_names_an_output_in_fits_files_and_updates(tmp_path):
    def table(u):
        return pd.DataFrame({"drag": np.exp(2 * u[:, 0]), "lift": u[:, 1] - 0.5})

    x = pd.DataFrame(1 + U, columns=["a", "b"])
    jaxdgp.fit(x, table(U), log=["drag", "a"], effort="quick").save(tmp_path / "model")
    posterior = jaxdgp.load(tmp_path / "model").update(1 + NEW[:30], table(NEW[:30]))
    assert posterior.space["log"] == ["a"]
    np.testing.assert_array_equal(posterior._fit.outputs.poles, [0, np.nan])
    with pytest.raises(ValueError, match="log names 'lift', which is zero or changes its sign"):
        jaxdgp.fit(x, table(U), log="lift")
