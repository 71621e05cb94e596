import warnings

import numpy as np
import pandas as pd
import problems
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import X_NEW, Y_NEW, X, Y

import jaxdgp
from jaxdgp._data.reading import extend_runs, read_runs


def test_runs_with_no_response_are_left_out_named_and_still_counted(fits, tmp_path):
    x, y = np.insert(X, [3, 9], np.nan, axis=0), np.insert(Y, [3, 9], [np.nan, np.inf])
    with pytest.raises(ValueError, match="missing='drop'"):
        problems.fit("map", X, y[:60])
    with pytest.warns(UserWarning, match="left out: row 3, 10 "):
        problems.fit("map", x, y, missing="drop").save(tmp_path / "model")
    posterior = jaxdgp.load(tmp_path / "model")
    np.testing.assert_allclose(posterior.predict(X_NEW).mean, fits("map").predict(X_NEW).mean)
    frame = posterior.validate().to_frame()
    np.testing.assert_array_equal(frame["observed"], y[frame["run"]])

    with pytest.warns(UserWarning, match="left out: row 0 "):
        more = posterior.update(X_NEW[:2], [np.nan, Y_NEW[1]], missing="drop")
    with pytest.warns(UserWarning, match="left out: row 0 "):
        more = more.update(X_NEW[2:3], [None], missing="drop")
    assert len(more.y) == 61 and more.validate().to_frame()["run"].max() == 63


@pytest.mark.parametrize(
    "code", [-999, -9999.99, 99999, 99999999, 1e8, 1e30, 3.4028235e38, -1.7e20, 65535]
)
def test_a_failure_code_is_a_failed_run(code):
    y = pd.Series(np.where(np.isin(np.arange(60), [7, 8]), code, Y)).rename_axis("case")
    with pytest.warns(UserWarning, match="case 7, 8 is .* failed run"):
        runs = read_runs(X, y, None)
    assert runs.failed == (7, 8) and runs.y.max() == Y.max()
    np.testing.assert_array_equal(runs.failed_x, X[7:9])
    with pytest.warns(UserWarning, match="row 0, 1 .* failed run"):
        assert extend_runs(read_runs(X, Y, None), X_NEW[:2], [code, code], None).failed == (60, 61)
    assert read_runs(X, y, None, outliers="keep").y[7] == code


@pytest.mark.filterwarnings("error")
def test_powers_of_ten_are_not_taken_for_the_nines_that_they_are_close_to():
    for runs in range(8, 61):
        powers = 10.0 ** np.arange(runs) / 1e4
        np.testing.assert_array_equal(read_runs(X[:runs], powers, None).y.ravel(), powers)


@given(st.floats(-1e30, -1e5) | st.floats(1e5, 1e30), st.integers(2, 40))
def test_any_value_that_repeats_far_from_the_others_is_a_code(code, count):
    y = np.where(np.arange(60) < count, code, Y)
    with pytest.warns(UserWarning, match="row 0, 1.* failed run"):
        assert len(read_runs(X, y, None).failed) == count


def test_a_frequent_value_of_the_wrong_sign_is_named_though_it_is_near():
    y = np.where(np.arange(60) < 9, -1, 10 * (Y - Y.min()))
    with pytest.warns(UserWarning, match="and 4 more .* is -1.0"):
        read_runs(X, y, None)


@pytest.mark.filterwarnings("error")
def test_floors_counts_and_two_regimes_are_no_failure_codes():
    columns = np.maximum(Y, 100), np.round(Y), Y + 1000 * (Y > 105), np.linspace(0, 999, 60)
    read_runs(X, np.column_stack(columns), None, limits=(None, None))


@pytest.mark.parametrize(
    "tail",
    [
        lambda rng, runs: rng.standard_cauchy(runs),
        lambda rng, runs: np.exp(6 * rng.normal(size=runs)),
        lambda rng, runs: np.round(1000 * rng.pareto(1, runs)),
        lambda rng, runs: rng.exponential(size=runs),
    ],
)
def test_a_heavy_tail_is_seldom_taken_for_a_failure_code(tail):
    """In about one table of fifty, a Cauchy tail does give a value far from all the others."""
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for runs in rng.integers(8, 61, 400):
            read_runs(X[:runs], tail(rng, runs), None)
    assert len(said) <= 10
