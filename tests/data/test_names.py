"""Columns that have names are matched by name, and so are rows that have labels."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import problems
import pytest
from problems import OUTPUTS, X, Y
from sklearn.exceptions import NotFittedError

from jaxdgp import design, metrics, plot
from jaxdgp.sklearn import DeepGPRegressor

INPUTS = pd.DataFrame(X, columns=["a", "b"])
BOTH = pd.DataFrame(OUTPUTS, columns=["lift", "drag"])
SWAPPED = BOTH[["drag", "lift"]]


@pytest.fixture(scope="module")
def named():
    return pickle.loads(pickle.dumps(problems.fit("map", INPUTS[:50], BOTH[:50])))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_update_and_start_match_the_outputs(named, frame):
    y = frame({"drag": OUTPUTS[:, 1], "remark": ["text"] * 60, "lift": OUTPUTS[:, 0]})
    np.testing.assert_array_equal(named.update(INPUTS[50:], y[50:]).y, OUTPUTS)
    np.testing.assert_array_equal(problems.fit("map", INPUTS, y, start=named).y, OUTPUTS)


def test_outputs_with_other_names_are_never_taken_in_silence(named):
    with pytest.raises(ValueError, match="must have the column 'lift'"):
        named.update(INPUTS[50:], SWAPPED[50:].rename(columns={"lift": "Lift"}))
    one = problems.fit("map", INPUTS[:50], BOTH["lift"][:50])
    with pytest.raises(ValueError, match=r"'drag'.*'lift'.*rename"):
        one.update(INPUTS[50:], BOTH["drag"][50:])
    with pytest.raises(ValueError, match="y has more than one column named 'lift'"):
        problems.fit("map", X, BOTH[["lift", "lift"]])


@pytest.mark.parametrize("labeled", [dict, pd.Series])
def test_a_limit_for_each_output_is_matched(named, labeled):
    found = design.entropy(named, problems.X_NEW, labeled({"drag": 0.0, "lift": 100.0}))
    np.testing.assert_array_equal(found, design.entropy(named, problems.X_NEW, [100, 0]))


def test_pictures_and_metrics_match_the_outputs(named):
    plt.switch_backend("agg")
    np.testing.assert_array_equal(
        plot.predicted(named, INPUTS, SWAPPED[::-1]).lines[0].get_xdata(), Y
    )
    plt.close("all")
    assert metrics.rmse(BOTH, SWAPPED) == 0


def test_the_regressor_follows_row_labels_unless_a_pipeline_has_renumbered_them():
    regressor = DeepGPRegressor(layers=1, method="map").fit(INPUTS, BOTH[::-1])
    np.testing.assert_array_equal(regressor.posterior_.y, BOTH)
    assert regressor.score(INPUTS, BOTH[::-1]) == regressor.score(INPUTS, BOTH)
    regressor.fit(INPUTS, BOTH.set_axis(range(30, 90)))
    np.testing.assert_array_equal(regressor.posterior_.y, BOTH)


def test_the_regressor_keeps_the_names():
    regressor = DeepGPRegressor(layers=1, method="map").fit(INPUTS, BOTH)
    found = regressor.posterior_.predict(INPUTS[["b", "a"]]).mean
    np.testing.assert_array_equal(found, regressor.predict(INPUTS))
    assert regressor.score(INPUTS, SWAPPED) == regressor.score(INPUTS, BOTH) > 0.9


def test_the_regressor_refuses_masked_values_and_a_failed_fit_is_no_fit():
    regressor = DeepGPRegressor(layers=1, method="map").fit(X, Y)
    masked = np.ma.masked_equal(X, X[3, 1])
    with pytest.raises(ValueError, match="NaN"):
        regressor.predict(masked)
    for x, y in ((masked, Y), (X, np.ma.masked_equal(Y, Y[3])), (X, 0 * Y)):
        with pytest.raises(ValueError, match=r"NaN|constant"):
            regressor.fit(x, y)
        with pytest.raises(NotFittedError):
            regressor.predict(X)
