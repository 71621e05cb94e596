"""`jaxdgp update` loses no run, counts none twice, and lets no typo spoil a model unnoticed."""

import os
import warnings

import numpy as np
import pandas as pd
import problems
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import X_NEW, Y_NEW, X, Y

import jaxdgp
from jaxdgp._cli import known_runs, main
from jaxdgp.functions import latin_hypercube

TABLE = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": Y})


@pytest.fixture
def update(tmp_path, monkeypatch, capsys):
    """Updates a model of the first 56 runs with a table. It returns the status and all it said."""
    monkeypatch.chdir(tmp_path)
    problems.fit("map", TABLE[["a", "b"]][:56], TABLE["y"][:56]).save("model.npz")

    def run(table, *flags, **saving):
        table.to_csv("runs.csv", index=False, **saving)
        status = main(["update", "model.npz", "runs.csv", *flags])
        return status, " ".join(" ".join(capsys.readouterr()).split())

    return run


def responses(path="model.npz"):
    return jaxdgp.load(path).y


def test_the_model_that_is_replaced_is_kept_and_stays_private(update):
    os.chmod("model.npz", 0o600)
    assert update(TABLE[56:])[0] == 0
    assert (len(responses()), len(responses("model.npz.bak"))) == (60, 56)
    assert os.stat("model.npz.bak").st_mode == os.stat("model.npz").st_mode


@pytest.mark.parametrize("digits", ["%.4g", "%.3f", "%.6e"])
def test_a_growing_table_with_fewer_digits_adds_only_its_new_runs(update, digits):
    assert "already has 56 of these runs. Adding 4." in update(TABLE, float_format=digits)[1]
    assert "already has every run" in update(TABLE)[1]


@pytest.mark.parametrize(("column", "change"), [("y", 0.7), ("a", 0.03)])
def test_a_changed_cell_is_asked_about_and_then_mended_in_its_place(update, column, change):
    mended = TABLE.copy()
    mended.loc[5, column] += change
    status, said = update(mended)
    assert status == 1 and "Line 7 " in said and "--changed replace" in said
    assert len(responses()) == 56
    assert update(mended, "--changed", "add", "-o", "added.npz")[0] == 0
    assert jaxdgp.load("added.npz")._fit.runs.total == 61
    assert "Adding 4, and mending 1." in update(mended, "--changed", "replace")[1]
    runs = jaxdgp.load("model.npz")._fit.runs.whole()
    np.testing.assert_allclose(np.column_stack([runs.x, runs.y]), mended)


def test_a_second_run_of_the_same_inputs_is_added(update):
    again = TABLE[5:6].assign(y=Y[5] + 0.01)
    assert update(pd.concat([TABLE, again]))[0] == 0
    assert len(responses()) == 61
    assert update(again.assign(y=Y[5] - 0.01))[0] == 0
    assert len(responses()) == 62


def test_a_lone_run_with_another_response_must_be_settled(update):
    status, said = update(TABLE[5:6].assign(y=Y[5] + 0.01))
    assert status == 1 and "--changed replace" in said and len(responses()) == 56


def test_outputs_that_a_run_lacked_are_filled_in(update):
    table = TABLE.assign(z=problems.OUTPUTS[:, 1])
    gappy = table[["y", "z"]].mask((table.index == 3)[:, None] & np.array([False, True]))
    with pytest.warns(UserWarning, match="lack some outputs"):
        problems.fit("map", table[["a", "b"]], gappy, missing="drop").save("model.npz")
    assert "Adding 0, and mending 1." in update(table)[1]
    np.testing.assert_allclose(responses(), table[["y", "z"]])


def test_a_growing_table_counts_each_failed_run_once(update):
    table = TABLE.assign(y=np.where(TABLE.index == 56, np.nan, Y))
    assert update(table[:58])[0] == update(table)[0] == 0
    assert jaxdgp.load("model.npz").validate().to_frame()["run"].max() == 59


@given(st.integers(0, 1000), st.sampled_from([".2f", ".3g", ".5e", ".15g"]), st.booleans())
def test_rounded_runs_are_known_again_and_new_ones_are_not(seed, digits, is_model_rounded):
    rng = np.random.default_rng(seed)
    exact = rng.normal(size=(50, 3)) * 10.0 ** rng.integers(0, 4, 3)
    rounded = np.vectorize(lambda value: float(format(value, digits)))(exact)
    runs, rows = (rounded, exact) if is_model_rounded else (exact, rounded)
    order = rng.permutation(50)
    found = known_runs.match(runs[:40], rows[order], inputs=2)
    np.testing.assert_array_equal(found.same, np.where(order < 40, order, -1))
    assert found.is_whole and (found.changed < 0).all()


def test_a_round_value_that_is_mended_is_not_taken_for_rounding():
    runs = np.random.default_rng(0).random((30, 3))
    runs[4, 2] = 1
    rows = runs.copy()
    rows[4, 2] = 0.7
    assert known_runs.match(runs, rows, inputs=2).changed[4] == 4
    assert known_runs.match(runs, np.round(runs[9:10], 1), inputs=2).same[0] == -1


@pytest.mark.parametrize("options", [{}, {"method": "map"}])
def test_with_many_runs_a_typo_is_named_and_set_aside(update, options):
    u = latin_hypercube(300, 2)
    y = np.sin(4 * u[:, 0] + u[:, 1]) + 2
    jaxdgp.fit(pd.DataFrame(u, columns=["a", "b"]), pd.Series(y, name="y"), **options).save(
        "model.npz"
    )
    new = pd.DataFrame({"a": [0.2, 0.3], "b": [0.5, 0.4], "y": np.sin([1.3, 1.6]) + 2})

    slips = new.assign(y=new["y"] * [1, 1000]), new.assign(y=new["y"] + [0.3, 0])
    for row, slip in zip((301, 300), slips, strict=True):
        status, said = update(slip, "-o", "slip.npz")
        assert status == 0 and f"set aside: row {row} " in said
        assert jaxdgp.load("slip.npz").validate().set_aside.tolist() == [row]
    status, said = update(new)
    assert status == 0 and "set aside" not in said
    assert {300, 301} <= set(jaxdgp.load("model.npz").validate().rows)


@pytest.mark.parametrize("name", ["map", "auto"])
def test_true_runs_on_a_steep_front_are_not_called_wild(fits, name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fits(name).update(X_NEW[:4], Y_NEW[:4])
