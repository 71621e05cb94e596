"""The main job, and what `fit` promises about its options."""

import subprocess
import sys

import numpy as np
import pandas as pd
import problems
import pytest
from problems import X_NEW, Y_NEW, X, Y

import jaxdgp
from jaxdgp import metrics


def crps(posterior, x=X_NEW, y=Y_NEW):
    prediction = posterior.predict(x)
    return metrics.crps(y, prediction.mean, prediction.std)


def test_depth_beats_the_stationary_gp_on_a_front(fits):
    assert crps(fits("auto")) < 0.6 * crps(fits("map"))


@pytest.mark.parametrize("name", problems.SETTINGS)
def test_every_kind_of_fit_predicts_in_the_users_units(fits, name):
    prediction = fits(name).predict(X_NEW)
    mean, std = (each.reshape(len(X_NEW), -1)[:, 0] for each in (prediction.mean, prediction.std))
    assert isinstance(mean, np.ndarray)
    assert prediction.mean.shape[1:] == fits(name).y.shape[1:]
    truth = problems.responses(name, X_NEW).reshape(len(X_NEW), -1)[:, 0]
    assert metrics.rmse(truth, mean) < 0.3 * truth.std()
    assert metrics.coverage(truth, mean, std) >= 0.8
    low, high = prediction.interval(0.95)
    if name != "smooth":  # whose intervals are log-normal
        np.testing.assert_allclose(high - low, 2 * 1.959964 * prediction.std, rtol=1e-6)


def test_the_seed_decides_the_result(fits):
    first = fits("auto").predict(X_NEW).mean
    np.testing.assert_array_equal(problems.fit("auto").predict(X_NEW).mean, first)
    assert not np.array_equal(problems.fit("auto", seed=1).predict(X_NEW).mean, first)


def test_the_backends_give_the_same_chain_to_rounding():
    short = {"sweeps": 8, "burn": 4, "thin": 1}
    means = [
        problems.fit("ess", backend=name, **short).predict(X_NEW).mean for name in ("native", "xla")
    ]
    np.testing.assert_allclose(*means, rtol=1e-7)


def test_each_chain_has_its_own_ordering_and_the_reset_is_optional(fits):
    # This sampler has no review, which might replace one chain by a copy of the other.
    first, second = problems.fit("ess", burn=0, sweeps=1, thin=1, chains=2)._state.chains
    assert not np.array_equal(first.graphs[0].order, second.graphs[0].order)
    kept = problems.fit("ess", recondition=False)._state.chains[0].graphs[-1]
    np.testing.assert_array_equal(kept.index, first.graphs[-1].index)
    assert not np.array_equal(fits("ess")._state.chains[0].graphs[-1].index, kept.index)


def test_a_prior_moves_the_posterior():
    draws = problems.fit("map", priors={"theta": (1e4, 1e4 / 7)})._state.pooled
    np.testing.assert_allclose(draws[0].theta, 7, rtol=0.05)


@pytest.mark.slow
def test_a_purely_per_axis_warp_has_no_latent_gp():
    posterior = problems.fit("auto", amplitude=0)
    corners = posterior.warp([X[0], [X[0, 0], X[1, 1]], [X[1, 0], X[0, 1]], X[1]])
    np.testing.assert_allclose(
        corners[:, 0] + corners[:, 3], corners[:, 1] + corners[:, 2], atol=1e-9
    )


def test_a_resumed_fit_is_validated_as_one_longer_fit_is():
    short, long = (problems.fit("auto", sweeps=sweeps, burn=30) for sweeps in (45, 60))
    tried = [each._state.validation.var.sum() for each in (short, long, short.resume(15))]
    assert tried[0] != tried[1] == tried[2]
    np.testing.assert_allclose(long.predict(X).mean, Y, atol=0.01 * Y.std())


def test_a_second_fit_and_a_new_number_of_points_compile_nothing(fits, compilations):
    fits("auto").predict(X_NEW)
    compilations.clear()
    problems.fit("auto", y=problems.NOISY, seed=3).predict(X_NEW[:7])
    assert not compilations


def test_float64_is_used_and_the_callers_setting_is_left_alone():
    script = """
import jax, numpy as np, jaxdgp
x = np.linspace(0, 1, 30)
mean = jaxdgp.fit(x, np.sin(5 * x), layers=1, method="map").predict(x).mean
assert mean.dtype == np.float64 and np.abs(mean - np.sin(5 * x)).max() < 1e-5
assert not jax.config.jax_enable_x64
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")  # In a log, there is no bar.


def test_a_terminal_shows_the_stage_and_the_time_left(fits, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    fits("auto").resume(6)
    shown = capsys.readouterr().err
    assert "sampling" in shown
    assert "left" in shown
    assert "a deep GP, 2 layers" in repr(fits("auto"))


@pytest.mark.slow
def test_the_published_sampler_reaches_the_r_packages_score(shared):
    train, test = (
        pd.read_csv(shared / f"data/schaffer_500_{part}.csv") for part in ("train", "test")
    )
    posterior = jaxdgp.fit(train.iloc[:, :2], train.iloc[:, 2], method="ess", nugget=1e-8)
    assert crps(posterior, test, test.iloc[:, 2]) <= 0.003


def test_a_varying_nugget_is_quiet_before_the_impact(shared):
    time, acceleration = pd.read_csv(shared / "data/mcycle.csv").to_numpy().T
    posterior = jaxdgp.fit(time, acceleration, layers=1, nugget="varying", chains=1, sweeps=200)
    before, after = posterior.predict([8.0, 32.0]).std
    assert before < 5
    assert after > 18
