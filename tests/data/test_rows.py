"""Rows follow their pandas labels, and those that sum up the runs are left out."""

import numpy as np
import pandas as pd
import pytest

from jaxdgp import functions, metrics
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.reading import extend_runs, read_runs
from jaxdgp._data.region import Region

pytestmark = pytest.mark.filterwarnings("error")

X = pd.DataFrame(1 + functions.latin_hypercube(20, 2), columns=["a", "b"])
Y = pd.DataFrame({"lift": X.a * X.b, "drag": np.sin(X.a)})
NOISE = (Y / 100).add_prefix("var_")
SLOPES = pd.DataFrame({"dlift/da": X.b, "dlift/db": X.a})
TABLE = X.join(Y.lift)


def shuffled(table, seed=0):
    return table.sample(frac=1, random_state=seed)


def test_responses_noise_and_gradients_follow_their_labels():
    x = shuffled(X)
    runs = read_runs(x, Y.lift.sort_values(), shuffled(Y.drag, 1), gradients=shuffled(SLOPES, 2))
    np.testing.assert_array_equal(runs.x, x)
    np.testing.assert_array_equal(runs.y[:, 0], x.a * x.b)
    np.testing.assert_array_equal(runs.noise, np.sin(x.a))
    np.testing.assert_array_equal(runs.gradients[:, :, 0], x[["b", "a"]])


def test_an_update_follows_the_labels_of_rows_and_of_variances():
    first = read_runs(X[:10], Y[:10], NOISE[:10])
    runs = extend_runs(first, X[10:], shuffled(Y[10:]), NOISE.iloc[:9:-1, ::-1])
    np.testing.assert_array_equal(runs.y, Y)
    np.testing.assert_array_equal(runs.noise, NOISE)


def test_scores_follow_the_labels():
    assert metrics.rmse(Y, shuffled(Y).iloc[:, ::-1].add_suffix("_mean")) == 0


def test_responses_made_anew_for_later_rows_go_by_place():
    runs = read_runs(X[10:], Y[10:].reset_index(drop=True), None)
    np.testing.assert_array_equal(runs.y, Y[10:])


@pytest.mark.parametrize(
    ("x", "y", "noise", "cause"),
    [
        (X[:15], Y[5:], None, "y lacks 0, 1, 2, 3, 4"),
        (shuffled(X), Y, None, "those of y only count from 0"),
        (X, shuffled(Y), np.ones(20), "noise has none"),
        (X.rename(lambda k: k // 2), shuffled(Y.rename(lambda k: k // 2)), None, "repeated"),
    ],
)
def test_labels_that_leave_the_pairs_in_doubt_are_refused(x, y, noise, cause):
    with pytest.raises(ValueError, match=cause):
        read_runs(x, y, noise)


@pytest.mark.parametrize(
    "table",
    [
        pd.concat([TABLE, TABLE.sum().to_frame("Total").T]),
        pd.concat([TABLE, TABLE.agg(["mean", "std", "min", "max"])]),
        pd.concat([TABLE, TABLE.agg(["sum", "mean"])], ignore_index=True),
        pd.concat([TABLE.agg(["sum"]), TABLE], ignore_index=True),
    ],
)
def test_totals_are_left_out(table):
    with pytest.warns(UserWarning, match="sum up the others are left out"):
        runs = read_runs(table[["a", "b"]], table.lift, np.ones(len(table)))
    np.testing.assert_array_equal(np.column_stack([runs.x, runs.y]), TABLE)


def test_no_run_is_taken_for_a_total():
    rng = np.random.default_rng(0)
    corners = np.indices((2, 2, 2)).reshape(3, -1).T * 2.0 - 1
    designs = [np.vstack([corners, [0, 0, 0]]), 2.0 ** np.arange(12)[:, None]]
    designs += [rng.random((rng.integers(6, 30), 2)).round(3) for _ in range(200)]
    for x in designs:
        assert len(read_runs(x, x @ (1 + np.arange(x.shape[1])), None).x) == len(x)


def test_samples_of_the_inputs_are_paired_by_their_labels():
    inputs = Inputs.of(X.to_numpy(), ("a", "b"))
    region = Region.of(inputs, {"a": X.a, "b": X.b.sort_values()}, "inputs")
    np.testing.assert_array_equal(region.samples[1], X.b)
