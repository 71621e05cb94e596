"""Fits that learn from gradients, or from a cheaper simulator. They share what they compile."""

import functools
import pickle
import warnings

import jax
import numpy as np
import oracles
import pandas as pd
import problems
import pytest
from problems import LOW, SPAN, X_NEW

import jaxdgp
from jaxdgp import design, metrics
from jaxdgp._cli import main
from jaxdgp._model import likelihood
from jaxdgp._runtime.devices import Devices
from jaxdgp._sampler import graphs
from jaxdgp.functions import latin_hypercube
from jaxdgp.vecchia._gradient_sets import SetSizes

pytestmark = pytest.mark.slow

X = LOW + SPAN * latin_hypercube(14, 2, seed=3)
MORE = LOW + SPAN * latin_hypercube(2, 2, seed=4)
PLAIN = {"layers": 1, "method": "map", "kernel": "squared_exponential", "calibrate": False}


def simulator(x):
    u, v = ((x - LOW) / SPAN).T
    return 40 * np.exp(np.sin(5 * u + 2 * v**2) + v * np.cos(4 * u))


def coarse(x):
    return 0.6 * simulator(x) + 30 * (x[:, 0] - LOW[0]) - 80


def slopes(x):
    """By a complex step, which is exact to rounding."""
    return np.column_stack([simulator(x + 1e-30j * e[None]).imag for e in np.eye(2)]) * 1e30


def crps(posterior, truth=simulator):
    found = posterior.predict(X_NEW)
    return metrics.crps(truth(X_NEW), found.mean, found.std)


Y, DY = simulator(X), slopes(X)


@functools.cache
def fitted(name):
    if name == "cheap":
        return jaxdgp.fit(problems.X, coarse(problems.X))
    extras = {"gradients": lambda: DY, "lower": lambda: fitted("cheap")}
    return jaxdgp.fit(X, Y, **({} if name == "alone" else {name: extras[name]()}))


both = pytest.mark.parametrize("name", ["gradients", "lower"])


@both
def test_the_extra_data_cut_the_error(name):
    assert crps(fitted(name)) < crps(fitted("alone")) / 3
    assert fitted(name).validate().crps < fitted("alone").validate().crps / 3


@both
def test_the_intervals_hold_on_average_over_designs(name):
    """With so few runs, one design's coverage can be off by forty points."""
    posteriors = [fitted(name)]
    for seed in range(4, 11):
        x = LOW + SPAN * latin_hypercube(14, 2, seed)
        extra = slopes(x) if name == "gradients" else fitted("cheap")
        posteriors.append(jaxdgp.fit(x, simulator(x), **{name: extra}))
    low, high = np.stack([each.predict(X_NEW).interval(0.95) for each in posteriors], axis=1)
    assert np.mean((low < simulator(X_NEW)) & (simulator(X_NEW) < high)) >= 0.85


@both
def test_the_function_the_gradient_and_the_paths_agree_with_the_prediction(name):
    posterior = fitted(name)
    found = posterior.predict(X_NEW)
    mean, var = jax.jit(posterior.as_function())(X_NEW)
    np.testing.assert_allclose(mean, found.mean, rtol=1e-7)
    np.testing.assert_allclose(var, found.var, rtol=1e-2)

    step = np.array([[1e-4, 0]]) * SPAN
    change = posterior.predict(X_NEW + step).mean - posterior.predict(X_NEW - step).mean
    gradient = posterior.gradient(X_NEW)[:, 0]
    np.testing.assert_allclose(gradient, change / (2 * step[0, 0]), atol=1e-5 * np.ptp(gradient))

    paths = posterior.sample(X_NEW, 2000)
    assert np.abs((paths.mean(axis=0) - found.mean) / found.std).max() < 0.1
    np.testing.assert_allclose(paths.std(axis=0), found.std, rtol=0.2)


@both
def test_suggested_runs_improve_the_fit_and_it_is_saved_whole(name, tmp_path):
    posterior = fitted(name)
    more = design.suggest(posterior, 2)
    extra = {"gradients": slopes(more)} if name == "gradients" else {}
    updated = posterior.update(more, simulator(more), **extra)
    assert crps(updated) < crps(fitted("alone")) / 5
    np.testing.assert_array_equal(updated.y[-2:], simulator(more))
    # An expensive run does not remove the cheap fit's own uncertainty, even at its own point.
    cheap_std = fitted("cheap").predict(more).std / 0.6 if name == "lower" else 0
    misses = np.abs(updated.predict(more).mean - simulator(more))
    assert (misses < np.maximum(0.01 * Y.std(), 3 * cheap_std)).all()
    updated.save(tmp_path / "model.npz")
    loaded = jaxdgp.load(tmp_path / "model.npz")
    np.testing.assert_array_equal(loaded.predict(X_NEW).var, updated.predict(X_NEW).var)
    assert repr(loaded) == repr(updated)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"gradients": DY, "layers": 2}, "latent GPs cannot learn from gradients"),
        ({"lower": "cheap", "method": "ess"}, "latent GPs cannot learn from lower"),
        ({"gradients": DY, "lower": "cheap"}, "cannot be given to one fit"),
        ({"gradients": DY, "kernel": "matern12"}, "has no derivatives"),
        ({"gradients": DY.T}, r"which is \(14, 2\)"),
        ({"gradients": [["steep", "flat"]] * 14}, "NaN where a derivative is unknown"),
        ({"lower": Y}, "Give a posterior"),
    ],
)
def test_what_is_not_supported_is_refused_with_the_reason(options, words):
    if isinstance(options.get("lower"), str):
        options = options | {"lower": fitted("cheap")}
    with pytest.raises(ValueError, match=words):
        jaxdgp.fit(X, Y, **options)


def test_a_checkpoint_is_not_taken_up_with_another_fit_of_the_same_cheap_responses(tmp_path):
    options = {"checkpoint": tmp_path / "run.npz", "layers": 1, "method": "map"}
    first, again = (jaxdgp.fit(X, Y, lower=fitted("cheap"), **options) for _ in range(2))
    np.testing.assert_array_equal(first.predict(X_NEW).mean, again.predict(X_NEW).mean)
    with pytest.raises(ValueError, match="other data or settings"):
        jaxdgp.fit(X, Y, lower=fitted("cheap").trim(thin=2), **options)


# Gradients.


def test_one_new_run_with_wrong_derivatives_is_named_and_left_out():
    given = slopes(X_NEW[:5]) * np.array([[1], [1], [-30], [1], [1]])
    with pytest.warns(UserWarning, match="derivatives of row 16 .* are left out"):
        updated = fitted("gradients").update(X_NEW[:5], simulator(X_NEW[:5]), gradients=given)
    assert crps(updated) < crps(fitted("gradients"))


def test_the_derivatives_pass_through_the_warp_and_the_transform():
    (member,) = (m for m in fitted("gradients")._fit.members if "gradients (warp" in m.title)
    posterior = jaxdgp.Posterior(member)
    assert member.runs.outputs.logged.all() and "a gentle warp" in repr(posterior)
    misses = (posterior.gradient(X) - DY) / np.abs(DY).mean(axis=0, keepdims=True)
    assert np.abs(misses).max() < 0.01


def test_a_wrong_sign_is_named_and_does_no_harm():
    """With so few runs, about one fit in twelve cannot tell which is wrong, and uses neither."""
    x = pd.DataFrame(X, columns=["mach", "height"])
    given = pd.DataFrame({"dy/dheight": -DY[:, 1], "dy/dmach": DY[:, 0]})
    scores = []
    for seed in range(5):
        with warnings.catch_warnings(record=True, action="always") as said:
            posterior = jaxdgp.fit(x, Y, gradients=given, seed=seed)
        is_named = any("in input 'height' contradict" in str(each.message) for each in said)
        assert is_named or "gradients: not used" in str(posterior)
        scores.append(crps(posterior) if is_named else np.inf)
    assert np.median(scores) < crps(fitted("alone"))


@functools.cache
def plain_with_gaps():
    given = DY.copy()
    given[::3, 0] = given[5] = np.nan
    return jaxdgp.fit(X, Y, gradients=given, nugget=1e-6, **PLAIN), given


def test_predictions_are_those_of_dense_kriging_from_values_and_derivatives():
    posterior, given = plain_with_gaps()
    state = posterior._state
    draw, known = state.pooled[0], np.append(np.ones(len(X), bool), ~np.isnan(given))
    theta = draw.theta * np.ptp(X, axis=0) ** 2

    # The squared exponential's derivatives, in the user's units.
    def covariance(a, b):
        k = oracles.correlation(a, b, theta, "squared_exponential")
        pull = 2 * (a[:, None] - b[None]) / theta
        second = np.diag(2 / theta) - pull[..., :, None] * pull[..., None, :]
        mixed = k[..., None] * pull
        top = np.hstack([k, mixed.reshape(len(a), -1)])
        left = -mixed.transpose(0, 2, 1).reshape(-1, len(b))
        rest = (k[..., None, None] * second).transpose(0, 2, 1, 3).reshape(2 * len(a), -1)
        return np.vstack([top, np.hstack([left, rest])])

    shares = sum(part.gradient_nuggets(draw.weights) for part in state.model.parts)
    of_slopes = np.asarray(shares) * np.nanmean(given**2, axis=0) / Y.var()
    nuggets = np.append(np.full(len(X), 1e-6), np.tile(of_slopes, len(X)))
    k = (covariance(X, X) + np.diag(nuggets))[np.ix_(known, known)]
    cross = covariance(X, X_NEW)[known, : len(X_NEW)]
    observed = np.append(Y - Y.mean(), given)[known]
    scale = observed @ np.linalg.solve(k, observed) / len(observed)
    left = covariance(X_NEW, X_NEW)[:40, :40] - cross.T @ np.linalg.solve(k, cross)

    found = posterior.predict(X_NEW, joint=True, noise=False)
    assert draw.scale[0] * Y.var() == pytest.approx(scale, rel=1e-5)
    np.testing.assert_allclose(found.mean, Y.mean() + observed @ np.linalg.solve(k, cross), 1e-6)
    np.testing.assert_allclose(found.cov, scale * left, atol=1e-4 * found.var.max())


def test_blocks_and_cells_that_hold_all_rows_are_exact():
    posterior, _ = plain_with_gaps()
    state, sizes = posterior._state, SetSizes(own=5, with_gradients=19, others=14)

    def log_likelihood(**changes):
        conditioning = state.schedule.conditioning._replace(**changes)
        arguments = state.model, state.data, state.pooled[0]
        rng = np.random.default_rng(0)
        (graph,) = graphs.find(
            *arguments, used=state.used, conditioning=conditioning, rng=rng, devices=Devices()
        )
        return Devices().call(likelihood.evaluate, *arguments, graph).log_likelihood

    assert log_likelihood(gradient_sets=sizes, gradient_blocks=3) == pytest.approx(log_likelihood())
    conditioning = state.schedule.conditioning._replace(cells=sizes)
    in_cells = jaxdgp.Posterior(state.with_schedule(conditioning=conditioning)).predict(X_NEW)
    np.testing.assert_allclose(in_cells.mean, posterior.predict(X_NEW).mean, rtol=1e-7)


def test_a_campaign_in_the_shell_keeps_its_columns_of_derivatives(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = ["mach", "height", "lift", "dlift/dmach", "dlift/dheight"]
    for path, x in (("runs.csv", X), ("more.csv", MORE)):
        table = pd.DataFrame(np.column_stack([x, simulator(x), slopes(x)]), columns=names)
        table.to_csv(path, index=False)
    assert main(["fit", "runs.csv", "--gradients", "dlift/*", "-o", "model.npz"]) == 0
    assert main(["update", "model.npz", "more.csv"]) == 0
    assert "gradients: 32 derivatives" in capsys.readouterr().out
    assert main(["suggest", "model.npz", "-n", "2", "-o", "next.csv"]) == 0
    assert list(pd.read_csv("next.csv")) == names


# Cheaper simulators.


def test_predictions_are_a_multiple_of_the_cheap_ones_plus_dense_kriging():
    lower = fitted("cheap")
    posterior = jaxdgp.fit(X, Y, lower=lower, nugget=1e-6, **PLAIN)
    state = posterior._state
    draw, unit = state.pooled[0], lower.y.std()
    at_runs, at_new = (lower.predict(each, noise=False) for each in (X, X_NEW))
    factor = draw.weights["factor"].item() * Y.std() / unit
    level = Y.mean() + Y.std() * draw.weights["level"].item() - factor * lower.y.mean()
    assert factor == pytest.approx(1 / 0.6, rel=0.01)

    nuggets = 1e-6 + 30 * np.exp(draw.weights["cheap_noise"].item()) * at_runs.var / unit**2
    theta, rest = draw.theta * np.ptp(X, axis=0) ** 2, Y - level - factor * at_runs.mean
    mean, left = oracles.condition(X, rest, X_NEW, theta, nuggets, PLAIN["kernel"])
    found = posterior.predict(X_NEW, noise=False)
    np.testing.assert_allclose(found.mean, level + factor * at_new.mean + mean, rtol=1e-6)
    var = draw.scale[0] * Y.var() * np.diag(left) + factor**2 * at_new.var
    np.testing.assert_allclose(found.var, var, rtol=1e-3)


def test_a_nonlinear_link_is_found():
    def dear(x):
        return np.cos(coarse(x) / 25)

    x = LOW + SPAN * latin_hypercube(24, 2, seed=5)
    posterior = jaxdgp.fit(x, dear(x), lower=fitted("cheap"))
    assert "by a nonlinear link" in repr(posterior)
    assert crps(posterior, dear) < 0.05 * dear(X_NEW).std()


def test_a_useless_cheap_fit_does_no_harm():
    unrelated = jaxdgp.fit(problems.X, np.sin(9 * (problems.X[:, 1] - LOW[1]) / SPAN[1]))
    posterior = jaxdgp.fit(X, Y, lower=unrelated)
    assert "not used" in repr(posterior)
    np.testing.assert_array_equal(
        posterior.predict(X_NEW).mean, fitted("alone").predict(X_NEW).mean
    )


def test_three_levels_are_two_calls_and_one_file():
    def finest(x):
        return 1.1 * simulator(x) + 1e-5 * x[:, 1]

    x = LOW + SPAN * latin_hypercube(8, 2, seed=6)
    posterior = pickle.loads(pickle.dumps(jaxdgp.fit(x, finest(x), lower=fitted("lower"))))
    assert crps(posterior, finest) < crps(fitted("alone")) / 5


def test_a_cheap_model_is_named_in_the_shell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted("cheap").save("cheap.npz")
    np.savetxt("runs.txt", np.column_stack([X, Y]))
    assert main(["fit", "runs.txt", "--lower", "cheap.npz", "-o", "cheap.npz"]) == 1
    assert main(["fit", "runs.txt", "--lower", "cheap.npz", "-o", "model.npz"]) == 0
    assert crps(jaxdgp.load("model.npz")) == pytest.approx(crps(fitted("lower")))


# The small designs that such fits have.


def test_the_verdict_on_a_grid_says_that_it_cannot_see_between_the_levels():
    grid = LOW + SPAN * np.indices((5, 5)).reshape(2, -1).T / 4
    said = " ".join(str(jaxdgp.fit(grid, simulator(grid), layers=1).validate()).split())
    assert "only a few values of input 0, 1" in said
    assert "only a few values" not in " ".join(str(fitted("alone").validate()).split())


def test_a_few_real_runs_gain_from_coarse_ones_though_a_warp_would_flatter_them(shared):
    with np.load(shared / "data" / "simulators" / "matter_power_mf.npz") as arrays:
        x, x_low, x_test = (arrays[name] for name in ("x", "x_low", "x_test"))
        y, y_low, y_test = (arrays[name][:, 56] for name in ("y", "y_low", "y_test"))
    found = jaxdgp.fit(x, y, lower=jaxdgp.fit(x_low, y_low, layers=1)).predict(x_test)
    assert metrics.crps(y_test, found.mean, found.std) < 0.0015  # Without them it is 0.0033.
