"""What a posterior answers, against dense algebra and against itself."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import problems
import pytest
from numpyro.diagnostics import split_gelman_rubin
from problems import LOW, SPAN, X_NEW, X
from scipy.stats import lognorm, norm

import jaxdgp
from jaxdgp._data.pooling import padded
from jaxdgp._model.state import kernel_code

EVERY = pytest.mark.parametrize("name", problems.SETTINGS)


@pytest.mark.parametrize("m", [None, 60, 100])
def test_one_draw_at_full_m_is_dense_kriging(fits, m):
    posterior, x = fits("map"), X_NEW[:20]
    old, new, y, center, nugget, scale = problems.outer_layer(posterior, 0, x)
    mean, covariance = oracles.condition(old, y, new, 1.0, nugget)
    alone = posterior.predict(x, m=m, noise=False)
    np.testing.assert_allclose(alone.mean, center + mean, rtol=1e-7)
    np.testing.assert_allclose(alone.var, scale * np.diag(covariance), rtol=1e-5)
    if m != 60:
        joint = posterior.predict(x, m=m, joint=True)
        np.testing.assert_allclose(joint.mean, center + mean, rtol=1e-7)
        np.testing.assert_allclose(joint.cov, scale * (covariance + nugget * np.eye(20)), atol=1e-6)


@EVERY
@pytest.mark.parametrize("options", [{}, {"m": None, "noise": False}])
def test_the_mean_alone_is_that_of_the_prediction(fits, name, options):
    x = np.vstack([X_NEW, X_NEW + SPAN / 10])
    expected = fits(name).predict(x, **options).mean
    np.testing.assert_allclose(fits(name).predict_mean(x, **options), expected, rtol=1e-8)


def test_the_latent_layer_is_kriged_and_its_neighbors_are_found_in_the_warped_space(fits):
    posterior = fits("ess").trim(9)
    state, draw = posterior._state, posterior._state.pooled[0]
    x, new, field = state.data.x[:60], state.member.cube_points(X_NEW), draw.fields[0]
    w = [oracles.condition(x, field.values[:60, j], new, field.theta[j], 1.5e-8)[0] for j in (0, 1)]
    np.testing.assert_allclose(
        posterior.warp(X_NEW, m=None)[0], np.transpose(w) / draw.theta**0.5, atol=1e-5
    )
    old, found = posterior.warp(X)[0], posterior.predict(X_NEW, m=5).mean
    for point, mean in zip(posterior.warp(X_NEW, m=5)[0], found, strict=True):
        near = np.argsort(np.linalg.norm(old - point, axis=1))[:5]
        y = problems.Y[near] - problems.Y.mean()
        expected = oracles.condition(old[near], y, point[None], 1.0, 1e-6)[0]
        assert mean == pytest.approx(problems.Y.mean() + expected[0], rel=1e-7)


def test_one_draws_joint_correlation_matches_deepgp(reference):
    x, y, x_new = (np.array(reference[key]) for key in ("x", "y", "x_new"))
    state = jaxdgp.fit(x, y, layers=1, method="map")._state
    uncoded = replace(state.runs.inputs, origin=np.zeros(3), unit=np.ones(3))
    data = replace(state.data, x=padded(x, 64), y=padded(y[:, None], 64))
    state = state.with_data(replace(state.runs, inputs=uncoded), data)
    cases = [case for case in reference["cases"] if np.size(case["theta"]) == 1]
    assert cases
    for case in cases:
        values = {"theta": np.full(3, case["theta"]), "scale": np.full(1, case["scale"], float)}
        draw = replace(
            state.pooled[0],
            kernel=kernel_code(case["kernel"]),
            nugget=np.array(case["nugget"]),
            **values,
        )
        one = jaxdgp.Posterior(replace(state, draws=((draw,),)))
        cov = one.predict(x_new, m=reference["m"], joint=True).cov
        # deepgp's joint marginals differ from its independent ones, and ours do not.
        found, expected = (
            c / np.sqrt(np.outer(np.diag(c), np.diag(c)))
            for c in (cov, np.array(case["joint_cov"]))
        )
        np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.fixture(params=["map", "auto", "deep", "smooth"])
def inflated(request, fits):
    state = fits(request.param)._state
    return jaxdgp.Posterior(replace(state, inflation=2 * state.inflation))


def test_the_draws_mix_to_the_prediction_and_its_quantiles(inflated):
    each, pooled = inflated.predict_draws(X_NEW), inflated.predict(X_NEW)
    np.testing.assert_allclose(each.mean.mean(axis=0), pooled.mean)
    np.testing.assert_allclose(each.var.mean(axis=0) + each.mean.var(axis=0), pooled.var)
    each_draw = norm(each.mean, each.std)
    if "the logarithm" in repr(inflated):
        log_variance = np.log1p(each.var / each.mean**2)
        each_draw = lognorm(np.sqrt(log_variance), scale=each.mean * np.exp(-log_variance / 2))
    for level, at in zip((0.01, 0.6), inflated.quantile(X_NEW, [0.01, 0.6]), strict=True):
        np.testing.assert_allclose(each_draw.cdf(at).mean(axis=0), level, rtol=1e-6)


def test_paths_have_the_joint_moments(inflated):
    x = LOW + SPAN * np.linspace([0.4, 0.2], [0.7, 0.3], 20)[::-1]
    joint, found = inflated.predict(x, joint=True), inflated.sample(x, 1000, seed=1)
    assert found.shape == (1000, *joint.mean.shape)
    std, cov = joint.std.reshape(20, -1)[:, -1], joint.cov.reshape(20, 20, -1)[..., -1]
    z = (found - joint.mean).reshape(1000, 20, -1)[..., -1] / std
    assert np.abs(z.mean(axis=0)).max() < 0.13  # four standard errors
    assert np.abs(np.cov(z.T) - cov / np.outer(std, std)).mean() < 0.1
    np.testing.assert_allclose(z.std(axis=0), 1, atol=0.15)
    np.testing.assert_allclose(joint.mean, inflated.predict(x).mean, rtol=1e-9)
    np.testing.assert_allclose(joint.std, inflated.predict(x).std, rtol=1e-6)


def test_blocks_are_joint_within_themselves(fits):
    blocks = fits("auto").predict(X_NEW, joint=True, block=30)
    assert [cov.shape for cov in blocks.cov] == [(30, 30), (10, 10)]
    np.testing.assert_array_equal(blocks.cov[1], fits("auto").predict(X_NEW[30:], joint=True).cov)
    np.testing.assert_array_equal(np.diag(blocks.cov[0]), blocks.var[:30])


@EVERY
def test_a_prediction_does_not_depend_on_the_other_points(fits, name):
    together = fits(name).predict(np.vstack([X_NEW] * 8))
    alone = fits(name).predict(X_NEW[7:8])
    np.testing.assert_allclose(alone.mean[0], together.mean[287], rtol=1e-9)
    np.testing.assert_allclose(alone.var[0], together.var[287], rtol=1e-6)


@EVERY
def test_training_points_and_far_ones_have_finite_variances(fits, name):
    x = np.vstack([X, LOW + SPAN * np.array([[3, -3], [1e6, 0.5], [-1e200, 1e200]])])
    with pytest.warns(UserWarning, match="far outside"):
        prediction = fits(name).predict(x, noise=False)
    assert np.isfinite(prediction.mean).all()
    assert np.all(np.isfinite(prediction.var) & (prediction.var >= 0))
    assert np.all(prediction.var[60:].min(axis=0) > np.median(prediction.var[:60], axis=0) * 10)
    with pytest.warns(UserWarning, match="far outside"):
        assert np.isfinite(fits(name).sample(x[[0, 0, 1, 60]], 3, noise=False)).all()


@EVERY
def test_the_gradient_is_the_slope_of_the_mean(fits, name):
    # With every row a neighbor, no set changes between the two ends of a difference.
    posterior, found = fits(name), fits(name).gradient(X_NEW, m=60)
    for j, step in enumerate(1e-5 * np.diag(SPAN)):
        change = (
            posterior.predict(X_NEW + step, m=60).mean - posterior.predict(X_NEW - step, m=60).mean
        )
        slope = change / (2 * step[j])
        np.testing.assert_allclose(found[:, j], slope, atol=1e-3 * np.abs(slope).max())
    assert np.isfinite(posterior.gradient(X)).all()


@pytest.mark.parametrize("name", ["auto", "deep", "dense", "smooth"])
def test_the_function_agrees_with_predict_under_jit_vmap_and_grad(fits, name):
    function, expected = fits(name).as_function(), fits(name).predict(X_NEW)

    def total(point):
        mean, var = function(point)
        return mean.sum(), (mean, var)

    slope, (mean, var) = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(jnp.asarray(X_NEW))
    np.testing.assert_allclose(mean, expected.mean, rtol=1e-7)
    np.testing.assert_allclose(var, expected.var, rtol=1e-4)
    gradient = fits(name).gradient(X_NEW).reshape(40, 2, -1).sum(axis=2)
    np.testing.assert_allclose(slope * SPAN[None], gradient * SPAN, rtol=1e-4, atol=1e-4)
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        function(X_NEW)


def test_the_summary_says_when_chains_disagree(fits):
    state = fits("auto")._state
    rng = np.random.default_rng(0)
    mixed = tuple(tuple(state.pooled[k] for k in rng.integers(20, size=60)) for _ in range(2))
    agreeing = jaxdgp.Posterior(replace(state, draws=mixed)).summary()
    assert agreeing.converged
    assert "The chains agree" in str(agreeing)
    # A shorter lengthscale moves the means. The smaller scale keeps the error bars as they were.
    apart = tuple(replace(own, theta=own.theta / 30, scale=own.scale / 50**2) for own in mixed[1])
    summary = jaxdgp.Posterior(replace(state, draws=(mixed[0], apart))).summary()
    assert not summary.converged
    assert "disagree" in summary.advice
    assert summary.monte_carlo_error > 2 * agreeing.monte_carlo_error
    assert "Too few" in str(fits("dense").summary())


def test_long_chains_agree_although_each_ordering_has_its_own_likelihood():
    x = np.random.default_rng(3).random((200, 5))
    y = np.cos(x @ np.arange(5, 0, -1)) + x[:, 2] ** 2
    posterior = jaxdgp.fit(x, y, layers=1, kernel="matern52", m=25, chains=2, sweeps=300, thin=1)
    own = np.array([[draw.log_likelihood for draw in chain] for chain in posterior._state.draws])
    assert split_gelman_rubin(own) > 1.1
    assert posterior.summary().converged, posterior.summary()


def test_paths_at_many_points_of_an_exact_fit_have_its_variance_and_are_smooth(fits):
    posterior = fits("smooth").trim(thin=20)
    x = LOW + SPAN * np.linspace([0.02, 0.02], [0.98, 0.98], 2048)
    found, paths = posterior.predict(x, noise=False), posterior.sample(x, 400, noise=False)
    z = (paths - found.mean) / found.std
    np.testing.assert_allclose(z.std(axis=0), 1, atol=0.2)
    assert np.median(np.diff(z).std(axis=0)) < 0.3  # Independent points would give 1.4.
