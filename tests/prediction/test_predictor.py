"""The few draws that predict, as a function for JAX and as the host calls it."""

import builtins
import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from problems import LOW, SPAN, X_NEW, X

import jaxdgp
from jaxdgp import design, metrics
from jaxdgp._fitting.selection import picking
from jaxdgp._prediction import building, trees

MANY = LOW + SPAN * np.random.default_rng(0).random((600, 2))


def picks_of(posterior):
    return posterior._fit.blends[0].picks


def with_all_draws(posterior):
    return jaxdgp.Posterior(replace(posterior._fit.blends[0], picks=None))


@pytest.fixture(scope="module")
def blend():
    """Members with and without latent layers."""
    return jaxdgp.fit(X, problems.NOISY, candidates=["plain", "smooth", "deep"], sweeps=40)


@pytest.mark.parametrize("name", ["auto", "smooth", "ess", "deep"])
def test_a_few_draws_follow_them_all(fits, name):
    few, every = fits(name).predict(MANY), with_all_draws(fits(name)).predict(MANY)
    assert len(picks_of(fits(name)).weights) <= min(fits(name).draws, picking._MOST_PICKS)
    assert np.mean(((few.mean - every.mean) / every.std) ** 2) < 0.2**2
    assert np.median(few.std / every.std) == pytest.approx(1, abs=0.15)


def test_a_blend_predicts_about_as_well_with_two_factors_at_most(blend):
    picks, members = picks_of(blend), blend._fit.members
    assert len(members) > 2 and len(picks.weights) < blend.draws / 4
    assert sum(members[picks.members[k]].member.sizes[-1] is None for k in set(picks.lenders)) <= 2
    y = problems.front(MANY) + 0.3 * np.random.default_rng(1).normal(size=len(MANY))
    few, every = (own.predict(MANY) for own in (blend, with_all_draws(blend)))
    assert metrics.crps(y, few.mean, few.std) < 1.05 * metrics.crps(y, every.mean, every.std)
    assert metrics.coverage(y, few.mean, few.std) > 0.9


def test_a_smaller_tolerance_takes_more_draws_and_strays_less(fits, monkeypatch):
    every, found = with_all_draws(fits("auto")), []
    for tolerance in (0.1, 0.001):
        monkeypatch.setattr(picking, "_TOLERANCE", tolerance)
        posterior = every.trim()
        errors = (posterior.predict(MANY).mean - every.predict(MANY).mean) / every.predict(MANY).std
        found.append((len(picks_of(posterior).weights), -np.mean(errors**2)))
    assert np.all(np.diff(found, axis=0) > 0)


def test_quantiles_paths_and_improvements_are_of_one_distribution(blend):
    x, count = X_NEW[:6], 20_000
    found, paths = blend.predict(x, noise=False), blend.sample(x, count, noise=False)
    assert np.abs((paths.mean(axis=0) - found.mean) / found.std).max() < 4 / count**0.5
    np.testing.assert_allclose(paths.std(axis=0), found.std, rtol=0.04)
    shares = np.mean(paths < blend.quantile(x, 0.2, noise=False), axis=0)
    assert np.abs(shares - 0.2).max() < 4 * (0.16 / count) ** 0.5
    gains = np.maximum(found.mean[0] - paths, 0)
    errors = design.expected_improvement(blend, x, found.mean[0]) - gains.mean(axis=0)
    assert (np.abs(errors) < 4 * gains.std(axis=0) / count**0.5 + 1e-4).all()
    each = blend.predict_draws(x, noise=False)
    np.testing.assert_allclose(each.var.mean(axis=0) + each.mean.var(axis=0), found.var)


def test_the_verdict_is_that_of_the_calibrated_whole(blend):
    factor = picks_of(blend).calibration
    assert factor != 1
    np.testing.assert_allclose(
        blend.validate().std, factor**0.5 * with_all_draws(blend).validate().std
    )


def test_a_file_keeps_every_draw_and_says_which_predict(blend):
    again = pickle.loads(pickle.dumps(blend))
    assert again.draws == blend.draws
    np.testing.assert_array_equal(again.predict(X_NEW).var, blend.predict(X_NEW).var)


def test_new_draws_are_picked_among_anew(fits):
    for later in (fits("auto").resume(30), fits("auto").trim(burn=8)):
        assert picks_of(later).draws.max() < later.draws
        assert picks_of(later).draws.tolist() != picks_of(fits("auto")).draws.tolist()


def test_the_function_is_an_argument_of_jit_and_like_fits_share_its_program():
    traces = []

    @jax.jit
    def at(function, x):
        traces.append(None)
        return function(x)

    for y, noise in ((problems.Y, True), (3 * problems.NOISY, False)):
        posterior = problems.fit("map", X + y[0], y)
        found = posterior.predict(X_NEW + y[0], noise=noise)
        mean, var = at(posterior.as_function(noise=noise), X_NEW + y[0])
        np.testing.assert_allclose([mean, var], [found.mean, found.var], rtol=1e-5)
    assert len(traces) == 1


def test_the_function_may_first_be_asked_for_under_jit(fits):
    fresh = pickle.loads(pickle.dumps(fits("auto")))
    mean, _ = jax.jit(lambda x: fresh.as_function()(x))(X_NEW)
    np.testing.assert_allclose([mean], [fresh.predict(X_NEW).mean])


@pytest.mark.parametrize("name", ["auto", "smooth"])
def test_the_warp_can_be_traced(fits, name):
    posterior, step = fits(name).trim(thin=5), np.array([[1e-6 * SPAN[0], 0]])
    found, slopes = jax.jvp(jax.jit(posterior.warp), (X_NEW,), (step + 0 * X_NEW,))
    np.testing.assert_allclose(found, posterior.warp(X_NEW), atol=1e-8)
    change = (posterior.warp(X_NEW + step) - posterior.warp(X_NEW - step)) / 2
    np.testing.assert_allclose(slopes, change, atol=1e-3 * np.abs(change).max())


def test_a_host_method_that_meets_a_tracer_names_the_function(fits):
    posterior = fits("map")
    for method in (
        posterior.predict,
        posterior.predict_mean,
        posterior.gradient,
        lambda x: posterior.sample(x, 2),
        lambda x: design.expected_improvement(posterior, x),
    ):
        with pytest.raises(TypeError, match=r"being traced.*as_function\(\)"):
            jax.jit(method)(jnp.asarray(X_NEW))


def test_one_point_is_one_call_and_reads_no_file(blend, monkeypatch):
    blend.predict(X_NEW)
    batched, calls = blend._fit.surrogate._forward, []
    program = batched._program
    monkeypatch.setattr(batched, "_program", lambda *own: calls.append(1) or program(*own))
    with monkeypatch.context() as patch:
        patch.setattr(builtins, "open", lambda name, *_, **__: pytest.fail(f"It read {name}."))
        blend.predict(X_NEW[:1])
    assert len(calls) == 1


def test_outputs_of_one_shape_are_one_stack_and_any_of_them_needs_no_new_program(compilations):
    y = np.column_stack([problems.Y, problems.NOISY, np.cos(problems.Y / 5)])
    surrogate = jaxdgp.fit(X, y, candidates=["plain"], sweeps=12)._fit.surrogate
    assert len(surrogate.predictor.stacks) == 1
    mean, var = surrogate.moments(X_NEW, True)
    compilations.clear()
    some = surrogate.only([2, 0])
    np.testing.assert_array_equal(some.moments(X_NEW, True), [mean[:, [2, 0]], var[:, [2, 0]]])
    assert not compilations
    assert some.predictor.stacks[0].active.sum() < surrogate.predictor.stacks[0].active.sum()


def test_groups_of_outputs_have_one_size_and_so_share_a_stack():
    u = (X - LOW) / SPAN
    y = np.sin(np.outer(u[:, 0], np.linspace(1, 9, 34)) + u[:, 1:]) + 0.1 * u[:, :1] ** 5
    fit = jaxdgp.fit(X, y, candidates=["plain"], sweeps=8, calibrate=False)._fit
    assert len({len(each.outputs) for each in fit.blends}) == 1 and len(fit.blends) > 1
    assert sorted(fit.basis.columns[fit.basis.source]) == list(range(34))
    assert len(fit.surrogate.predictor.stacks) == 1
    alone = [jaxdgp.Posterior(each).predict(X_NEW).mean for each in fit.blends]
    np.testing.assert_allclose(
        fit.surrogate.mean(X_NEW, True), fit.basis.mean(np.column_stack(alone)), atol=1e-7
    )


@pytest.mark.parametrize("name", ["deep", "ess"])
@pytest.mark.parametrize("shared", [False, True])
def test_trees_on_the_host_find_what_a_scan_does(fits, name, shared, monkeypatch):
    state = fits(name)._state
    sizes = state.schedule.conditioning._replace(shared=shared, prediction_m=20, latent_m=10)
    scanned = jaxdgp.Posterior(state.with_schedule(conditioning=sizes)).trim()
    teams = picks_of(scanned).teams
    assert (len(set(teams)) < len(teams)) == shared
    expected = scanned.predict(MANY), scanned.gradient(X_NEW), scanned.sample(X_NEW, 3)
    monkeypatch.setattr(trees, "MOST_SCANNED", 0)
    assert all(scanned._fit.surrogate.trees)
    found = scanned.predict(MANY)
    np.testing.assert_allclose([found.mean, found.var], [expected[0].mean, expected[0].var], 1e-5)
    np.testing.assert_allclose(scanned.gradient(X_NEW), expected[1], rtol=1e-4, atol=1e-9)
    np.testing.assert_allclose(scanned.sample(X_NEW, 3), expected[2], rtol=1e-5)


def test_draws_without_their_factors_predict_as_those_with_them(blend, monkeypatch):
    expected = blend.predict(MANY)
    monkeypatch.setattr(building, "_SMALL_DRAW", 0)
    lean = pickle.loads(pickle.dumps(blend))
    assert any(stack.layers[-1].lower is None for stack in lean._fit.surrogate.predictor.stacks)
    found = lean.predict(MANY)
    np.testing.assert_allclose([found.mean, found.var], [expected.mean, expected.var], rtol=1e-7)


def test_results_do_not_depend_on_the_number_of_threads(blend, monkeypatch):
    found = blend.predict(MANY)
    monkeypatch.setattr("jaxdgp._runtime.devices.threads", lambda: 1)
    again = blend.predict(MANY[::-1][:301])
    np.testing.assert_array_equal(
        [again.mean, again.var], [found.mean[:298:-1], found.var[:298:-1]]
    )
