"""Leaving one out, against dense algebra that really leaves the row out."""

from dataclasses import replace

import numpy as np
import oracles
from problems import X_NEW, Y_NEW
from scipy.stats import norm

from jaxdgp import metrics
from jaxdgp._model import outer
from jaxdgp._prediction import leave_one_out
from jaxdgp._runtime.devices import Devices


def without(row, x, y, at, theta, nuggets):
    others = np.arange(len(x)) != row
    nuggets = np.broadcast_to(nuggets, len(x))
    mean, covariance = oracles.condition(x[others], y[others], at, theta, nuggets[others])
    return mean, np.diag(covariance) + nuggets[row]


def test_draws_are_weighted_against_their_density_of_the_row(fits):
    surrogate = fits("map")._state.surrogate
    x, y = surrogate.data.x[:60], surrogate.data.y[:60, 0]
    first = replace(surrogate.draws[0], nugget=np.array(1e-4))
    draws = first, replace(first, theta=first.theta / 2)
    mean, var = leave_one_out.predict(replace(surrogate, draws=draws), Devices())
    for row in (0, 17, 59):
        each = np.array([without(row, x, y, x[[row]], d.theta, 1e-4) for d in draws])[..., 0]
        means, variances = each[:, 0], each[:, 1] * first.scale
        weights = 1 / norm.pdf(y[row], means, np.sqrt(variances))
        expected = np.average(means, weights=weights)
        spread = np.average(variances + (means - expected) ** 2, weights=weights)
        np.testing.assert_allclose([mean[row, 0], var[row, 0]], [expected, spread], rtol=1e-6)


def test_a_latent_position_is_kriged_from_the_other_rows(fits):
    surrogate = fits("ess")._state.surrogate
    model, data, draw = surrogate.model, surrogate.data, surrogate.draws[-1]
    field, x = draw.fields[0], data.x[:60]
    deviates = np.ones((1, len(data.x), 2))
    found = Devices().call(leave_one_out._one_draw, model, data, draw, deviates)
    nuggets = np.asarray(outer.outer_gp(model, data, draw).nuggets[:60])
    for row in (3, 41):
        nodes = [
            without(row, x, field.values[:60, j], x[[row]], field.theta[j], 1.5e-8) for j in (0, 1)
        ]
        position = np.array([mean + np.sqrt(var) for mean, var in nodes]).T
        mean, var = without(row, field.values[:60], data.y[:60, 0], position, draw.theta, nuggets)
        np.testing.assert_allclose(found[0][row], mean, rtol=1e-5)
        np.testing.assert_allclose(found[1][row], var * draw.scale, rtol=1e-3)


def test_the_estimate_is_near_the_error_on_new_runs(fits):
    state, found = fits("auto")._state, fits("auto").predict(X_NEW)
    estimate = state.validation
    coded = metrics.crps(state.data.y[estimate.rows], estimate.mean, np.sqrt(estimate.var))
    assert 0.5 < coded * state.runs.outputs.unit / metrics.crps(Y_NEW, found.mean, found.std) < 3
