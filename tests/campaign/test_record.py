"""Nothing that the user or the simulator wrote is lost or mixed. Nothing here is fitted."""

import functools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxdgp._cli import study_file
from jaxdgp._data.space import Space
from jaxdgp._simulators.fingerprint import fingerprint
from jaxdgp._simulators.function import Function
from jaxdgp.campaign._ledger import Ledger
from jaxdgp.campaign._table import Row

SPACE = Space.of({"a": (0, 1), "kind": ["ä", "b"]})


def opened(folder):
    return Ledger(folder, SPACE, Function(abs, None, None))


def filled(folder, seed=0):
    a, y = np.random.default_rng(seed).random((2, 6)).tolist()
    numbers = [None, None, 1, 2, 3, 4]
    (ledger := opened(folder)).add(
        *(
            Row(number, {"a": a[k], "kind": "äb"[k % 2]}, {"y": 101325 + 1e4 * y[k], "z": y[k]})
            for k, number in enumerate(numbers)
        )
    )
    return ledger


def table(folder):
    return pd.read_csv(folder / "runs.csv")


@given(
    st.integers(0, 99),
    st.sampled_from([None, "%.2E", "%.6g", "%.4f"]),
    st.sampled_from(
        [
            {},
            {"sep": ";", "decimal": ",", "encoding": "cp1252"},
            {"sep": "\t", "encoding": "utf-16"},
        ]
    ),
)
def test_a_table_that_is_sorted_and_saved_with_fewer_digits_changes_nothing(
    tmp_path_factory, seed, digits, dialect
):
    exact = filled(folder := tmp_path_factory.mktemp("study"), seed).rows
    saved = table(folder).sort_values("a")
    saved.to_csv(folder / "runs.csv", index=False, float_format=digits, **dialect)
    assert list(opened(folder).rows) == sorted(exact, key=lambda row: row.values["a"])


@pytest.mark.parametrize("digits", [None, "%.3f"])
def test_edits_and_notes_made_during_the_campaign_are_kept(tmp_path, digits):
    ledger = filled(tmp_path)
    before, edited = ledger.rows, table(tmp_path)
    edited.loc[2, "z"], edited.loc[3, ["y", "z"]] = round(edited.z[2]), np.nan
    edited["notes"] = ["", "", "mended, by hand", "", "", "7"]
    ledger.add(fifth := Row(5, {"a": 0.5, "kind": "b"}, {"y": 1.0, "late": 2.0}))
    edited.to_csv(tmp_path / "runs.csv", index=False, float_format=digits)
    ledger.add(Row(6, {"a": 0.6, "kind": "b"}, {"y": 1.0}))
    for rows in (ledger.rows, opened(tmp_path).rows):
        assert rows[2].results == before[2].results | {"z": round(before[2].results["z"])}
        assert not rows[3].results and rows[4].results == before[4].results
        assert rows[2].notes == {"notes": "mended, by hand"} and rows[6][:3] == fifth[:3]
    assert opened(tmp_path).outputs == ("y", "z", "late")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (",y,", ",why,", "no column 'y'"),
        ("\n2,", "\n1,", "one number"),
        (",b,", ",b,x", "no number"),
    ],
)
def test_a_table_that_cannot_be_read_is_left_as_it_is(tmp_path, old, new, cause):
    ledger, path = filled(tmp_path), tmp_path / "runs.csv"
    path.write_text(text := path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=cause):
        ledger.add()
    assert path.read_text() == text


@pytest.mark.parametrize(
    ("exact", "saved", "kept"),
    [
        ([1025.3, 12.345], ["1.025", "12,345"], [1025.3, 12.345]),
        ([1.2345678e-05, 0.0023456789], ["1.23E-05", "0.002345679"], [1.2345678e-05, 0.0023456789]),
        ([0.04, 2.0], ["0", "2"], [0, 2]),
    ],
)
def test_the_record_tells_a_spreadsheets_numbers_from_edits(tmp_path, exact, saved, kept):
    values = {"a": 0.5, "kind": "b"}
    opened(tmp_path).add(Row(None, values, {"y": exact[0]}), Row(1, values, {"y": exact[1]}))
    opened(tmp_path).add(Row(2, values, {"y": exact[0]}))
    lines = f";run;a;kind;y;remark\n1;2;0,5;b;{saved[0]};\n2;1;0,5;b;{saved[1]};\n"
    (tmp_path / "runs.csv").write_text(lines)
    assert [row.results["y"] for row in opened(tmp_path).rows] == [*kept, exact[0]]


def test_a_mended_start_replaces_the_old_one_and_another_is_added(tmp_path):
    def started(a, y):
        (ledger := opened(tmp_path)).start_from(pd.DataFrame({"a": a, "kind": "b", "y": y}))
        return sorted((row.values["a"], row.results["y"]) for row in ledger.rows)

    started([0.1, 0.1, 0.5, 9.0], [-999, 2, 3, 4])
    mended = [(0.1, 1), (0.1, 2), (0.5, 3), (0.9, 4)]
    assert started(*zip(*mended, strict=True)) == mended
    mended = [(0.1, 1), (0.1, 2), (0.5, 3), (0.5, 3.2), (0.9000001, 4.1)]
    assert started(*zip(*mended, strict=True)) == mended
    assert started([0.95], [5]) == started([0.95], [5]) == [*mended, (0.95, 5)]
    assert started(*zip(*mended, strict=True)) == [*mended, (0.95, 5)]


@pytest.mark.parametrize("name", ["sim.py", "deck.in", "case/mesh", "settings", "absolute"])
def test_a_change_in_any_file_that_the_study_names_is_refused(tmp_path, name):
    (tmp_path / "case").mkdir()
    for each in ("sim.py", "deck.in", "case/mesh", "case/out", "settings", "absolute"):
        (tmp_path / each).write_text("1")
    (tmp_path / "s.toml").write_text(
        f"[inputs]\na = [0, 1]\nkind = ['ä', 'b']\n[outputs]\ny = {{file = 'case/out'}}\n"
        f"[simulator]\ncommand = 'python -u sim.py {{a}} {{kind}} deck.in --x={tmp_path}/absolute'"
        "\ncopy = ['case', 'settings']"
    )

    def again():
        return Ledger(tmp_path, SPACE, study_file.read(tmp_path / "s.toml").command)

    (ledger := again()).add(Row(1, {"a": 0.5, "kind": "b"}, {"y": 1.0}))
    (tmp_path / "case/out").write_text("an old result")
    assert again().rows == ledger.rows
    (tmp_path / name).write_text("22")
    for check in (again, ledger.require_the_same_files):
        with pytest.raises(ValueError, match=f"a change in .*{name.partition('/')[0]}"):
            check()


def test_a_functions_fingerprint_follows_its_code_and_constants():
    source = "LOG = []\nP = {'E': 2}\ndef g(x): return P['E'] * x\n"
    source += "def f(x, k=1): LOG.append(x); return g(x) + k"

    def of(text, wrap=lambda f: f):
        exec(text, names := {"__name__": "solver"})
        return fingerprint(wrap(names["f"]))

    assert of(source) == of("# A remark\n" + source.replace("[]", "[1]"))
    changes = [(": 2", ": 3"), ("* x", "+ x"), ("k=1", "k=2")]
    for wrap in (functools.partial, functools.cache):
        versions = {of(source.replace(*change), wrap) for change in [("", ""), *changes]}
        assert len(versions) == 4
