"""The outer likelihood against dense algebra on the unpooled runs."""

from dataclasses import replace

import jax
import numpy as np
import oracles
import problems
import pytest
from scipy.stats import multivariate_normal

import jaxdgp
from jaxdgp._data.pooling import Points
from jaxdgp._model import likelihood
from jaxdgp._model.parts import Envelope, Warp, warp
from jaxdgp._model.parts.envelope import DEGREE
from jaxdgp._model.state import Field

RNG = np.random.default_rng(0)
X = problems.X[RNG.integers(45, size=90)]
Y = problems.front(X) + RNG.normal(size=len(X))
NOISE = RNG.uniform(0.5, 2, len(X))


def parts(posterior):
    state = posterior._state
    graph = jaxdgp.vecchia._neighbors.connect(state.data.x, np.flatnonzero(state.used), None)
    return state, state.pooled[0], graph, state.member.cube_points(X), (Y - Y.mean()) / Y.std()


def test_pooled_replicates_give_the_unpooled_likelihood():
    state, draw, graph, x, y = parts(problems.fit("map", X, Y))
    assert state.used.sum() == len(np.unique(X, axis=0))
    # With an envelope, and a nugget that varies.
    weights = {"envelope": RNG.normal(size=(2, DEGREE)), "offset": np.array([[0.3]])}
    noise = Field(np.sin(5 * state.data.x[:, :1]), np.ones(1), np.ones(1))
    model = replace(state.model, noise="varying", parts=(Envelope(),))
    draw = replace(draw, weights=weights, fields=(noise,), scale=np.array([1.7]))
    size, (draw, data) = (
        np.exp(Envelope().log_size(weights, Points(x, np.ones(2), None, None))),
        jax.device_put((draw, state.data)),
    )
    covariance = np.outer(size, size) * oracles.correlation(x, x, np.array(draw.theta))
    covariance += np.diag(draw.nugget * np.exp(np.sin(5 * x[:, 0])))
    expected = multivariate_normal(cov=1.7 * covariance).logpdf(y - 0.3) + 45 * np.log(2 * np.pi)
    assert likelihood.at_scale(model, data, draw, graph) == pytest.approx(expected, rel=1e-7)
    scale = (y - 0.3) @ np.linalg.solve(covariance, y - 0.3) / 90
    found = likelihood.evaluate(model, data, draw, graph)
    assert found.scale[0] == pytest.approx(scale, rel=1e-7)
    marginal = -np.linalg.slogdet(covariance)[1] / 2 - 45 * np.log(scale)
    assert found.log_likelihood == pytest.approx(marginal, rel=1e-7)


def test_known_noise_predicts_as_dense_kriging_with_those_variances():
    posterior = problems.fit("map", X, Y, noise=NOISE)
    state, draw, _, x, _ = parts(posterior)
    scale, new = draw.scale[0] * Y.var(), state.member.cube_points(problems.X_NEW)
    mean, covariance = oracles.condition(x, Y - Y.mean(), new, draw.theta, NOISE / scale)
    found = posterior.predict(problems.X_NEW)
    np.testing.assert_allclose(found.mean, Y.mean() + mean, rtol=1e-7)
    np.testing.assert_allclose(found.var, scale * np.diag(covariance), rtol=1e-5)


def test_the_envelope_is_bounded_whatever_its_weights():
    weights, x = {"envelope": np.full((1, DEGREE), 50.0)}, np.linspace(-5, 5, 99)[:, None]
    assert 2.9 < np.abs(Envelope().log_size(weights, Points(x, np.ones(1), None, None))).max() < 3


def test_the_warp_is_the_integral_of_its_slope_and_goes_on_straight():
    bends, sides = RNG.normal(size=(1, len(warp.LEVEL))), np.array([0.5])
    x = np.linspace(-0.25, 0.75, 128 * 4 + 1)
    slope = np.interp((x[1:] + x[:-1]) / 2, np.linspace(0, 0.5, 65), Warp().slopes(bends)[0])
    np.testing.assert_allclose(
        np.diff(Warp().move_points({"bends": bends}, x[:, None], sides)[:, 0]),
        slope * np.diff(x),
        rtol=1e-9,
    )


def test_a_gentle_warp_is_its_basis_and_a_wild_one_is_bounded():
    bends = RNG.normal(size=(1, len(warp.LEVEL)))

    def log_slopes(bends):
        return np.log(Warp().slopes(bends))

    np.testing.assert_allclose(log_slopes(bends / 10), bends / 10 @ warp.BASIS, atol=1e-12)
    assert 2.4 < np.abs(log_slopes(50 * bends) - 50 * bends[0, 0]).max() < 2.5
