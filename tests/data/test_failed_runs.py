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
def test_a_failure_code_is_named(code):
    y = pd.Series(np.where(np.isin(np.arange(60), [7, 8]), code, Y)).rename_axis("case")
    with pytest.warns(UserWarning, match="case 7, 8 is .* failed run"):
        read_runs(X, y, None)
    with pytest.warns(UserWarning, match="row 0 .* failed run"):
        extend_runs(read_runs(X, Y, None), X_NEW[:1], [code], None)


@pytest.mark.filterwarnings("error")
def test_powers_of_ten_are_not_taken_for_the_nines_that_they_are_close_to():
    for runs in range(8, 61):
        powers = 10.0 ** np.arange(runs) / 1e4
        np.testing.assert_array_equal(read_runs(X[:runs], powers, None).y.ravel(), powers)


@given(st.integers(0, 1000), st.integers(8, 60))
def test_a_heavy_tail_is_no_failure_code(seed, runs):
    rng = np.random.default_rng(seed)
    tails = [
        rng.standard_cauchy(runs),
        np.exp(6 * rng.normal(size=runs)),
        np.round(1000 * rng.pareto(1, runs)),
        np.linspace(0, 999, runs),
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        read_runs(X[:runs], np.column_stack(tails), None)
