"""What the default fit chooses, that it obeys what it is given, and its honesty at the edges."""

from dataclasses import replace

import numpy as np
import pandas as pd
import problems
import pytest
from from_benchmarks import generated
from problems import X_NEW, Y_NEW, X, Y

import jaxdgp
from jaxdgp import functions, metrics
from jaxdgp._fitting.candidates.deep import candidate, coarse_start
from jaxdgp._fitting.inference import driver

pytestmark = pytest.mark.slow

U = functions.latin_hypercube(60, 2)
V = functions.latin_hypercube(200, 2, seed=9)


def wavy(u):
    return np.sin(4 * u[:, 0] + u[:, 1]) + u[:, 1] ** 2


def kinked(u):
    return np.abs(u[:, 0] - 0.4) * (1 + 3 * np.abs(u[:, 1] - 0.7))


def crps(posterior, x, y):
    found = posterior.predict(x)
    return metrics.crps(y, found.mean, found.std)


def coverage(posterior, x, y):
    low, high = posterior.predict(x).interval()
    return np.mean((low <= y) & (y <= high))


def test_a_smooth_response_gets_the_smooth_model_and_beats_the_plain_gp():
    posterior, plain = jaxdgp.fit(U, wavy(U)), problems.fit("map", U, wavy(U))
    assert "a smooth GP, no latent layer, squared_exponential, exact" in repr(posterior)
    assert crps(posterior, V, wavy(V)) < 0.2 * crps(plain, V, wavy(V))


def test_kinks_get_the_deep_model_and_a_checkpoint_carries_its_trial_on(tmp_path, monkeypatch):
    options = {"sweeps": 120, "checkpoint": tmp_path / "run.npz"}
    step = driver.step

    def interrupted(state, devices):
        if state.model.depth and state.done > 30:
            raise KeyboardInterrupt
        return step(state, devices)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(driver, "step", interrupted)
        jaxdgp.fit(U, kinked(U), **options)
    carried, unbroken = jaxdgp.fit(U, kinked(U), **options), jaxdgp.fit(U, kinked(U), sweeps=120)
    assert "a deep GP" in repr(unbroken)
    np.testing.assert_array_equal(carried.predict(V).var, unbroken.predict(V).var)
    assert unbroken.warp(V).shape[1:] == (200, 2)  # although it chose spare nodes


def test_a_plain_gp_takes_its_smoothness_from_the_data():
    x = np.linspace(0, 1, 60)
    walk = np.random.default_rng(0).normal(size=60).cumsum()
    assert "plain GP, 1 layer, matern12" in repr(jaxdgp.fit(x, walk, layers=1, nugget=1e-8))
    assert "squared_exponential" in repr(jaxdgp.fit(x, np.sin(9 * x), layers=1, nugget=1e-8))


def test_what_is_given_is_obeyed_and_the_rest_is_chosen():
    posterior = jaxdgp.fit(U, wavy(U), kernel="matern72", chains=3, sweeps=12, calibrate=False)
    assert "a smooth GP, no latent layer, matern72" in repr(posterior)
    assert "chains: 3; sweeps: 12" in repr(posterior)
    assert "variance times" not in repr(posterior)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_response_over_many_decades_has_small_relative_errors_and_keeps_its_sign(sign):
    noise = np.exp(0.01 * np.random.default_rng(0).normal(size=60))
    posterior = jaxdgp.fit(U, sign * 10 ** (4 * wavy(U)) * noise)
    assert "the logarithm of the response" in repr(posterior)
    found = posterior.predict(V)
    assert np.median(np.abs(found.mean / (sign * 10 ** (4 * wavy(V))) - 1)) < 0.02
    low, high = found.interval(0.999)
    assert (low < high).all()
    for values in (low, high, posterior.quantile(V, [1e-4, 1 - 1e-4]), posterior.sample(V[:9], 9)):
        assert (sign * values > 0).all()
    np.testing.assert_allclose(found.interval(), posterior.quantile(V, [0.025, 0.975]), rtol=0.03)


def test_a_response_over_many_decades_is_fitted_as_well_as_its_logarithm_would_be():
    y, truth = 10 ** (3 * wavy(U)), 10 ** (3 * wavy(V))
    means = jaxdgp.fit(U, y).predict(V).mean, np.exp(jaxdgp.fit(U, np.log(y)).predict(V).mean)
    own, by_hand = (np.median(np.abs(mean / truth - 1)) for mean in means)
    assert own < 3 * by_hand


def test_a_skewed_response_gets_a_shifted_logarithm():
    posterior = jaxdgp.fit(U, np.exp(1.5 * wavy(U)) - 5)
    assert posterior._state.runs.outputs.poles == pytest.approx(-5, abs=0.05)


def test_an_input_sampled_in_its_logarithm_is_found():
    def raw(u):
        return pd.DataFrame({"rate": 10 ** (6 * u[:, 0] - 9), "angle": 1 + 99 * u[:, 1]})

    posterior = jaxdgp.fit(raw(U), wavy(U))
    assert "the logarithm of input 'rate'," in repr(posterior).replace("\n", ",")
    assert crps(posterior, raw(V), wavy(V)) < 2 * crps(jaxdgp.fit(U, wavy(U)), V, wavy(V))
    slope = 4 * np.cos(4 * V[:, 0] + V[:, 1]) / (6 * np.log(10))
    found = posterior.gradient(raw(V))[:, 0] * raw(V)["rate"]
    np.testing.assert_allclose(found, slope, atol=1e-3)


def test_three_inputs_that_matter_are_found_among_24():
    x, x_new = functions.latin_hypercube(90, 24), functions.latin_hypercube(200, 24, seed=1)

    def few(x):
        return np.cos(4 * x[:, 5]) + x[:, 17] * np.exp(x[:, 9])

    assert crps(jaxdgp.fit(x, few(x)), x_new, few(x_new)) < 2e-3


def test_a_model_with_more_unknowns_than_runs_does_not_flatter_itself():
    recipe = generated.Recipe((59, 81), "extremes", 20, 50, "smooth", "latin", "exact", idle=True)
    problem = recipe.make()
    posterior = jaxdgp.fit(problem.x, problem.y)
    assert coverage(posterior, problem.x_test, problem.y_test) > 0.88
    assert crps(posterior, problem.x_test, problem.y_test) < 2 * posterior.validate().crps


@pytest.mark.parametrize("name", ["smooth", "auto"])
def test_intervals_hold_on_the_bounds_and_a_little_past_them(name):
    def rising(u):
        return (1 + 3 * u[:, 0]) ** 3 * (2 - u[:, 1])

    posterior = problems.fit(name, U, rising(U))
    for beyond in (0, 0.1):
        x = V * [beyond, 1] + [1, 0]
        assert coverage(posterior, x, rising(x)) >= 0.85
        assert metrics.rmspe(rising(x), posterior.predict(x).mean) < 3


def test_the_wide_intervals_past_the_runs_leave_a_logarithms_mean_in_place():
    y = np.exp(5 * U[:, 0] + U[:, 1] + 0.3 * np.sin(9 * U[:, 0] + 7 * U[:, 1]))
    state = jaxdgp.fit(U, y, effort="quick", candidates=["smooth"], calibrate=False)._state
    unwidened = replace(state, model=replace(state.model, widens_outside=False))
    wide, narrow = (jaxdgp.Posterior(each).predict([[-0.2, 0.5]]) for each in (state, unwidened))
    assert state.runs.outputs.logged.all() and wide.std > 3 * narrow.std
    assert wide.mean == pytest.approx(narrow.mean, rel=1e-3)


def test_far_outside_one_warning_names_the_column_and_its_range():
    frame = pd.DataFrame(X, columns=["mach", "height"])
    posterior = problems.fit("map", frame)
    with pytest.warns(
        UserWarning, match=r"far outside .* column 'mach' \(10.* to 10.*\)\."
    ) as said:
        posterior.predict(frame + np.array([1, 0]))
    assert len(said) == 1
    assert said[0].filename == __file__


def test_the_winner_is_resumed_started_from_and_chosen_again_once_the_runs_have_grown(fits):
    first = fits("smooth")
    truth = problems.growth(X_NEW)
    for later in (first.resume(20), problems.fit("smooth", start=first)):
        assert "the logarithm of the response" in repr(later)
        assert crps(later, X_NEW, truth) < 1.5 * crps(first, X_NEW, truth)
    few = jaxdgp.fit(U[:36], wavy(U[:36]))
    grown = few.update(U[36:], wavy(U[36:]))
    np.testing.assert_array_equal(grown.predict(V).mean, jaxdgp.fit(U, wavy(U)).predict(V).mean)


def test_a_start_that_chose_a_model_which_is_now_ruled_out_is_passed_over(fits):
    found = problems.fit("auto", start=fits("smooth"))
    assert crps(found, X_NEW, Y_NEW) == crps(fits("auto"), X_NEW, Y_NEW)


def test_a_response_that_crosses_the_pole_is_coded_afresh(fits):
    later = fits("smooth").update(X_NEW[:1], [-1.0], sweeps=6)
    assert "the logarithm of" not in repr(later)
    assert later.y[-1] == -1 != Y[-1]


def test_a_deep_fit_of_many_rows_starts_from_a_subset(monkeypatch):
    monkeypatch.setattr(coarse_start, "LEAST_ROWS", 60)
    monkeypatch.setattr(coarse_start, "_SUBSET_ROWS", 40)
    monkeypatch.setattr(candidate, "_usual_sweeps", lambda *_: 60)
    posterior = jaxdgp.fit(X, Y, layers=2)
    assert "sweeps: 40" in repr(posterior) and "60 runs at 60 points" in repr(posterior)
    assert crps(posterior, X_NEW, Y_NEW) < crps(problems.fitted("map"), X_NEW, Y_NEW)


@pytest.mark.parametrize("options", [{"sweeps": 7}, {"burn": 3}])
def test_a_very_short_burn_in_still_gets_a_contest_and_a_calibration(options):
    u = functions.latin_hypercube(300, 2)
    posterior = jaxdgp.fit(u, wavy(u), **options)
    assert "variance times" in repr(posterior) and posterior.candidates().score.count() > 1
    assert coverage(posterior, V, wavy(V)) > 0.85


@pytest.mark.slow
def test_a_smooth_leader_whose_error_lies_in_a_few_runs_leaves_room_for_the_deep_gp():
    u = functions.latin_hypercube(500, 2, seed=1)
    posterior = jaxdgp.fit(u, functions.schaffer(u))
    smooth = jaxdgp.fit(u, functions.schaffer(u), candidates=["smooth"])
    assert crps(posterior, V, functions.schaffer(V)) < crps(smooth, V, functions.schaffer(V)) / 1.3
