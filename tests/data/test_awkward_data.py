"""Each gets the right answer or, at once, an error that names the cause."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import problems
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import X_NEW, Y_NEW, X, Y

import jaxdgp


def spoiled(array, where, value):
    array = array.astype(object if isinstance(value, str) else float)
    array[where] = value
    return array


MANY = np.linspace(0, 1, 300_000)
REFUSED = [
    ({"x": spoiled(X, (7, 1), np.nan)}, "row 7 .* column 1"),
    (
        {"x": pd.DataFrame(spoiled(X, (3, 0), "n/a"), columns=["a", "b"])},
        "row 3 .* column 'a'.*n/a",
    ),
    ({"x": np.ma.masked_array(X, X[4, 1] == X)}, "row 4"),
    ({"x": X + 1j}, "real numbers"),
    ({"x": [[1, 2], [3]], "y": [1, 2]}, "differ in length"),
    ({"y": spoiled(Y, 9, np.inf)}, "y has .* row 9"),
    ({"y": Y[1:]}, "59 rows .* 60"),
    ({"y": np.full(60, 0.1)}, "y is constant"),
    ({"y": np.column_stack([Y, np.full(60, np.nan)]), "missing": "drop"}, "Column 1 .* fewer"),
    ({"y": spoiled(Y, 9, "oops"), "missing": "drop"}, "row 9 .*oops"),
    ({"missing": "skip"}, "'drop'"),
    ({"categorical": [2]}, "categorical names 2"),
    ({"categorical": [0]}, "60 levels in 60 runs"),
    ({"noise": np.ones((60, 2))}, "noise has shape"),
    ({"x": X[:1], "y": Y[:1]}, "at least 2 runs"),
    ({"x": np.ones((60, 2))}, "2 distinct"),
    (
        {"x": X[[*range(59), 2]], "nugget": 1e-8, "outliers": "keep"},
        r"\(2, 59\).*nugget='estimate'",
    ),
    (
        {"x": np.vstack([X[:59], X[2] * (1 + 1e-12)]), "nugget": 1e-8, "outliers": "keep"},
        r"\(2, 59\)",
    ),
    ({"noise": -np.ones(60)}, "negative"),
    ({"noise": 0.1, "nugget": 0.1}, "only one"),
    ({"nugget": -1}, "nugget is -1"),
    ({"kernel": "rbf"}, "squared_exponential"),
    ({"layers": 0}, "layers is 0"),
    ({"m": 2.5}, "whole number"),
    ({"method": "map", "layers": 2}, "layers=1"),
    ({"sweeps": 10, "burn": 10}, "keeps no draw"),
    ({"priors": {"theta": (1, -1)}}, "positive"),
    ({"priors": {"length": (1, 1)}}, "latent_theta"),
    ({"mean": "zero", "amplitude": 0}, "mean='warp'"),
    ({"devices": ["cpu"]}, "jax.devices"),
    ({"x": MANY, "y": MANY, "m": None}, r"GB.*m=25"),
    ({"sweeps": 10**10, "burn": 1, "thin": 1}, r"GB.*thin"),
]


@pytest.mark.parametrize(("change", "message"), REFUSED, ids=[each[1] for each in REFUSED])
def test_bad_input_is_refused_before_any_work(change, message, compilations):
    with pytest.raises(ValueError, match=message):
        jaxdgp.fit(**{"x": X, "y": Y} | change)
    assert not compilations


@pytest.mark.parametrize(
    ("x_new", "options", "message"),
    [
        (X_NEW[:, :1], {}, "had 2 columns"),
        (X_NEW[0], {}, r"one point is \(1, 2\)"),
        (X_NEW[:0], {}, "no rows"),
        (spoiled(X_NEW, (5, 0), np.nan), {}, "x_new .* row 5"),
        (X_NEW, {"m": 0}, "m is 0"),
        (np.zeros((400_000, 2)), {"joint": True}, "GB.*block"),
    ],
)
def test_bad_new_points_are_refused(fits, x_new, options, message):
    with pytest.raises(ValueError, match=message):
        fits("map").predict(x_new, **options)


def test_a_constant_column_is_ignored_with_a_warning_if_it_moves(fits):
    posterior = problems.fit("map", np.insert(X, 1, 4.0, axis=1))
    found = posterior.predict(np.insert(X_NEW, 1, 4.0, axis=1))
    np.testing.assert_array_equal(found.mean, fits("map").predict(X_NEW).mean)
    with pytest.warns(UserWarning, match="Column 1 was constant"):
        assert (posterior.gradient(np.insert(X_NEW, 1, 5.0, axis=1))[:, 1] == 0).all()
    with pytest.raises(ValueError, match="Column 1 was constant"):
        jaxdgp.analysis.optimum(posterior, bounds={1: 5.0})
    with pytest.raises(ValueError, match="Column 1 was constant"):
        jaxdgp.analysis.calibrate(posterior, 100.0, sd=1.0, at={1: 5.0})


GRID = problems.LOW + problems.SPAN * np.mgrid[0:1:8j, 0:1:8j].reshape(2, -1).T
DESIGNS = {
    "grid": GRID,
    "repeats": np.vstack([X, X[:30]]),
    "near repeats": np.vstack([X, X[:4] * (1 + 1e-9)]),
}


@pytest.mark.parametrize("method", ["auto", "ess", "smooth"])
@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.slow
def test_ties_and_repeats_are_fitted(name, method):
    x = DESIGNS[name]
    prediction = problems.fit(method, x, problems.front(x)).predict(X_NEW)
    assert jaxdgp.metrics.rmse(Y_NEW, prediction.mean) < 0.15 * Y_NEW.std()


def test_identical_columns_are_one_input():
    x, x_new = X[:, [0, 0]], X_NEW[:, [0, 0]]
    prediction = problems.fit("auto", x, np.sin(9 * x[:, 0])).predict(x_new)
    np.testing.assert_allclose(prediction.mean, np.sin(9 * x_new[:, 0]), atol=0.01)


@pytest.mark.parametrize(
    ("n", "d", "name"),
    [(2, 2, "auto"), (9, 2, "auto"), (3, 8, "map"), (2, 2, "smooth"), (5, 2, "smooth")],
)
@pytest.mark.slow
def test_very_few_rows(n, d, name):
    rng = np.random.default_rng(0)
    x, y = rng.random((n, d)), rng.normal(size=n)
    prediction = problems.fit(name, x, y).predict(np.vstack([x, rng.random((20, d))]))
    assert np.all(np.abs(prediction.mean[:n] - y) <= 3 * prediction.std[:n])
    assert np.all(np.isfinite(prediction.var) & (prediction.var > 0))


@given(powers=st.tuples(*[st.floats(-9, 12)] * 3))
def test_units_change_nothing_else(powers):
    *inputs, output = 10.0 ** np.array(powers)
    found = problems.fit("map", X * inputs, Y * output).predict(X_NEW * inputs)
    expected = problems.fitted("map").predict(X_NEW)
    np.testing.assert_allclose(found.mean / output, expected.mean, rtol=1e-9)
    np.testing.assert_allclose(found.std / output, expected.std, rtol=1e-6)


def test_units_do_not_change_a_chain(fits):
    found = problems.fit("auto", X * [1e-9, 1e12], 3e-9 * Y).predict(X_NEW * [1e-9, 1e12])
    np.testing.assert_allclose(found.mean / 3e-9, fits("auto").predict(X_NEW).mean, rtol=1e-8)


@pytest.mark.parametrize(
    "convert",
    [np.ndarray.tolist, jnp.asarray, lambda a: a.astype(np.float32), pd.DataFrame, pl.DataFrame],
)
def test_containers_and_types_give_the_same_result(convert):
    x, y = (
        np.round((X - problems.LOW) / problems.SPAN * 1000).astype(int),
        np.round(10 * Y).astype(int),
    )
    found = problems.fit("map", convert(x), convert(y)).predict(convert(x[:5] + 3))
    np.testing.assert_array_equal(
        found.mean.ravel(), problems.fit("map", x, y).predict(x[:5] + 3).mean
    )


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_frames_are_matched_by_name(fits, frame):
    posterior = problems.fit("map", frame({"a": X[:, 0], "b": X[:, 1]}))
    found = posterior.predict(frame({"note": ["text"] * 40, "b": X_NEW[:, 1], "a": X_NEW[:, 0]}))
    np.testing.assert_array_equal(found.mean, fits("map").predict(X_NEW).mean)
    with pytest.raises(ValueError, match="must have the column 'b'"):
        posterior.predict(frame({"a": X_NEW[:, 0], "c": X_NEW[:, 1]}))


def test_changing_the_callers_arrays_does_not_change_a_posterior():
    x, y = X.copy(), Y.copy()
    posterior = problems.fit("map", x, y)
    x[:], y[:], posterior.x[:], posterior.y[:] = 0, 0, 0, 0
    np.testing.assert_array_equal(
        np.column_stack([posterior.x, posterior.y]), np.column_stack([X, Y])
    )


def test_a_table_that_was_pasted_twice_gives_the_same_fit():
    once = problems.fit("map", problems.X, problems.NOISY)
    twice = problems.fit("map", np.tile(problems.X, (2, 1)), np.tile(problems.NOISY, 2))
    expected, found = once.predict(problems.X_NEW), twice.predict(problems.X_NEW)
    np.testing.assert_allclose([found.mean, found.std], [expected.mean, expected.std], rtol=1e-4)
