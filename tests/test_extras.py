"""scikit-learn, ArviZ and the pictures."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from problems import X_NEW, Y_NEW, X, Y
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxdgp
from jaxdgp import plot
from jaxdgp.sklearn import DeepGPRegressor

plt.switch_backend("agg")


def test_the_regressor_passes_scikit_learns_checks():
    # The checks use a dozen shapes of data, and a deep model would compile for each.
    check_estimator(DeepGPRegressor(layers=1, method="map"), on_skip=None)


def test_the_regressor_is_fit_in_a_pipeline(fits):
    regressor = DeepGPRegressor(layers=2, sweeps=60, chains=2, thin=3)
    expected = fits("auto").predict(X_NEW)
    found = regressor.fit(X, Y).predict(X_NEW, return_std=True)
    np.testing.assert_array_equal(found, [expected.mean, expected.std])
    assert cross_val_score(make_pipeline(StandardScaler(), regressor), X, Y, cv=3).min() > 0.95


def test_arviz_gets_the_traces(fits):
    data = fits("auto").to_arviz()
    assert data.posterior["prediction"].shape == (2, 10, 8)
    own = [draw.log_likelihood for draw in fits("auto")._state.draws[1]]
    np.testing.assert_allclose(np.diff(data.sample_stats["lp"][1]), np.diff(own), atol=1e-9)


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_the_line_is_the_prediction(fits, ax):
    assert plot.fit(fits("auto"), ax, inputs=1) is ax
    along, mean = ax.lines[0].get_data()
    points = np.column_stack([np.full_like(along, np.median(X[:, 0])), along])
    np.testing.assert_allclose(mean, fits("auto").predict(points).mean)


def test_the_map_has_the_first_input_across(fits, ax):
    values = plot.fit(fits("map"))[0].collections[0].get_array()
    corner = fits("map").predict([[X[:, 0].max(), X[:, 1].min()]]).mean
    np.testing.assert_allclose(values[0, -1], corner[0])


def test_the_other_pictures_draw_on_the_given_axes(fits, ax):
    posterior = fits("auto").trim(8)
    for picture, arguments, lines in (
        (plot.warp, (), 34),
        (plot.axis_warps, (), 2),
        (plot.predicted, (X_NEW, Y_NEW), 2),
        (plot.calibration, (X_NEW, Y_NEW), 2),
    ):
        ax.clear()
        assert picture(posterior, *arguments, ax=ax) is ax
        assert len(ax.lines) == lines
    assert [len(each.lines) for each in jaxdgp.plot.traces(fits("auto"))] == [2, 2, 2]


def test_the_validation_and_the_answers_are_drawn_as_they_are(fits, ax):
    posterior, verdict = fits("map"), fits("map").validate()
    np.testing.assert_array_equal(
        plot.predicted(posterior, ax=ax).lines[0].get_ydata(), verdict.mean
    )
    surprise = (posterior.y - verdict.mean) / verdict.std
    np.testing.assert_allclose(plot.errors(posterior).lines[0].get_ydata(), surprise, atol=1e-6)
    indices, curves = jaxdgp.analysis.sobol(posterior), jaxdgp.analysis.effects(posterior)
    bars = [bar.get_width() for bar in plot.sobol(indices).patches]
    np.testing.assert_array_equal(bars, [*indices.first, *indices.total])
    (only,) = plot.effects(curves, inputs="input 1")
    np.testing.assert_array_equal(only.lines[0].get_data(), [curves.x[1], curves.mean[1]])
