"""The folds, and that their predictions are those of rows which the fit had not seen."""

from dataclasses import replace

import numpy as np
import oracles
from hypothesis import given
from hypothesis import strategies as st
from problems import X_NEW, Y_NEW

import jaxdgp
from jaxdgp import metrics
from jaxdgp._data.pooling import pool
from jaxdgp._data.reading import read_runs
from jaxdgp._fitting.selection import cross_validation, splits
from jaxdgp._runtime.devices import Devices


def pooled(x):
    return pool(read_runs(x, x.sum(axis=1) + np.arange(len(x)), None))


@given(st.integers(2, 700), st.integers(1, 5), st.integers(0, 99))
def test_each_fold_hides_its_rows_and_leaves_some_to_predict_from(rows, inputs, seed):
    data = pooled(np.random.default_rng(seed).random((rows, inputs)))
    folds = splits.scattered(data, seed)
    scored = np.concatenate([fold.rows for fold in folds])
    assert len(np.unique(scored)) == len(scored) >= min(rows, 500) / 4
    for fold in folds:
        assert fold.hidden[fold.rows].all() and (data.real & ~fold.hidden).any()


def test_near_twins_leave_together_and_count_once():
    rng = np.random.default_rng(0)
    data = pooled(np.vstack([rng.random((30, 3)), 0.5 + 1e-4 * rng.random((70, 3))]))
    twins = data.real & (
        np.abs(data.x / data.sides - np.median(data.x / data.sides, 0)) < 1e-3
    ).all(1)
    folds = [fold for fold in splits.scattered(data, 0) if fold.hidden[twins].any()]
    assert twins.sum() == 70 and len(folds) == 1 and folds[0].hidden[twins].all()
    assert twins[folds[0].rows].sum() <= 1 and splits.is_clustered(data, 0)
    assert not splits.is_clustered(pooled(rng.random((100, 3))), 0)


def test_a_model_that_holds_rows_out_sees_no_more_of_their_twins_than_its_rivals():
    rng = np.random.default_rng(0)
    data = pooled(np.repeat(rng.random((40, 3)), 5, axis=0) + 1e-4 * rng.random((200, 3)))
    fold = splits.scattered(data, 0)[0]
    assert fold.hidden.sum() > len(fold.rows)
    assert splits.of_rows(data, 0, fold.rows).hidden[fold.hidden].all()


def test_an_inner_level_of_a_grid_leaves_whole():
    x = np.column_stack([np.tile([0, 1, 2, 3], 15), np.random.default_rng(0).random(60)])
    data = pooled(x)
    folds = splits.levels(data, np.ones(2, bool), 0)
    hidden = sorted(np.unique((data.x / data.sides)[fold.hidden, 0]).tolist() for fold in folds)
    np.testing.assert_allclose(hidden, [[1 / 3], [2 / 3]])
    assert [fold.hidden.sum() for fold in folds] == [15, 15]


def test_a_fold_is_predicted_as_dense_algebra_without_its_rows_would(fits):
    state = fits("map")._state
    draw = replace(state.pooled[0], nugget=np.array(1e-4))
    sizes = state.schedule.conditioning._replace(prediction_m=None)
    state = replace(state, draws=((draw,),)).with_schedule(conditioning=sizes)
    found, fold = cross_validation.predict(state, Devices()), cross_validation.folds_of(state)[0]
    x, y, seen = state.data.x, state.data.y[:, 0], state.data.real & ~fold.hidden
    mean, cov = oracles.condition(
        x[seen], y[seen], x[fold.rows], draw.theta, np.full(seen.sum(), 1e-4)
    )
    np.testing.assert_allclose(found.mean[: len(mean), 0], mean, rtol=1e-5)
    np.testing.assert_allclose(found.var[: len(mean), 0], np.diag(cov) * draw.scale, rtol=1e-4)


def test_the_estimate_is_near_the_error_on_new_runs(fits):
    found = fits("auto").predict(X_NEW)
    assert 0.5 < fits("auto").validate().crps / metrics.crps(Y_NEW, found.mean, found.std) < 4


def test_an_even_design_with_a_category_is_not_taken_for_clustered():
    indicators = np.eye(3)[np.arange(80) % 3]
    for seed in range(4):
        x = np.hstack([jaxdgp.functions.latin_hypercube(80, 3, seed=seed), indicators])
        assert not splits.is_clustered(pooled(x), 0)
