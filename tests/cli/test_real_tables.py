"""Tables as simulation tools write them. They are in the shared folder, with a README."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxdgp
from jaxdgp._cli import main


@pytest.fixture
def command(shared, tmp_path, monkeypatch, capsys):
    """It returns the status, the standard output, and the standard error."""
    for path in (shared / "tables").iterdir():
        (tmp_path / path.name).symlink_to(path)
    monkeypatch.chdir(tmp_path)

    def command(line):
        quick = " -o m.npz --method map" * line.startswith("fit")
        with warnings.catch_warnings():
            warnings.simplefilter("always")
            return main((line + quick).split()), *capsys.readouterr()

    return command


def results(command, line):
    status, out, _ = command(line)
    assert status == 0
    return pd.read_csv(io.StringIO(out))


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("units_mixed.csv", "alpha [deg]"),
        ("units_plain.csv", "drag [N]"),
        ("units_name.txt", "alpha [deg]"),
        ("comsol.txt", "drag [N]"),
        ("tecplot.dat", ""),
        ("tecplot2.dat", ""),
        ("hashname_train.csv --inputs mach alpha", ""),
        ("hashname_all.csv", "'run': it labels the runs"),
        ("dakota_old.dat", "'eval_id': it numbers the runs"),
        ("dakota.dat", "'interface': it is the same in every run"),
        ("num_Case.csv", "'Case': it numbers"),
        ("num_run_id.csv", "'run_id': it numbers"),
        ("named.csv", "'run': it labels"),
        ("ansys.csv", "'Name': it labels"),
        ("status.csv", "'status'"),
        ("X.csv Y.csv", ""),
        ("runs.xlsx", ""),
        ("runs.parquet", ""),
        ("runs.csv.gz", ""),
    ],
)
def test_each_is_understood_as_the_clean_table_is(command, arguments, said):
    status, out, err = command(f"fit {arguments}")
    assert (status, err) == (0, "")
    assert out.startswith("Read 30 runs") and said in out and "drag from mach, alpha" in out
    posterior = jaxdgp.load("m.npz")
    found = np.column_stack([posterior.x, posterior.y])
    np.testing.assert_allclose(found, pd.read_csv("runs.csv"))


@pytest.mark.parametrize(
    ("arguments", "status", "said"),
    [
        ("units_same.csv", 0, ["drag from span, chord"]),
        ("pipe_id_sweep.csv", 0, ["'ID': it numbers the runs", "drag from OD, mach"]),
        ("pipe_id_sweep.csv --inputs ID OD mach", 0, ["drag from ID, OD, mach"]),
        ("multi.csv --target drag lift", 0, ["drag, lift from mach, alpha"]),
        ("--target drag multi.csv --inputs mach", 0, ["drag from mach\n"]),
        ("num_run.csv --inputs 2 --target 3", 0, ["alpha from mach\n"]),
        ("num_run.csv --inputs 1 2 --target 3", 1, ["numbers the runs"]),
        ("status01.csv", 1, ["may be the response, or say which runs finished"]),
        (
            "status01.csv --target drag",
            0,
            ["it says which runs finished", "drag from mach, alpha\n"],
        ),
        ("failed_empty.csv", 0, ["Read 28 runs", "line 5, 11"]),
        ("failed_nan.csv", 0, ["Read 28 runs", "line 5, 11"]),
        ("status_failed.csv", 0, ["Read 28 runs", "line 5, 11", "drag from mach, alpha\n"]),
        ("failed_nan.csv --missing raise", 1, ["line 5, 11"]),
        ("failed_9999.csv", 0, ["line 5, 11 is -9999"]),
        ("cat.csv", 0, ["model (a category of", "drag from mach, alpha, model"]),
        ("bool.csv", 0, ["flap (a category of 2 levels)"]),
        ("runs.mat", 1, ["binary file"]),
    ],
)
def test_what_is_done_is_said(command, arguments, status, said):
    found, out, err = command(f"fit {arguments}")
    assert found == status and all(each in out + err for each in said), out + err


def test_new_tables_are_matched_by_name_and_lose_no_row(command):
    command("fit runs.csv")
    right = results(command, "predict m.npz new_right.csv")
    for table in ("new_units_swapped.txt", "new_comsol_swapped.txt"):
        assert results(command, f"predict m.npz {table}").equals(right)
    labeled = results(command, "predict m.npz new_hashname.csv --with-inputs")
    assert labeled["run"].str.lstrip("'").tolist() == ["#1", "#2", "base"]
    assert labeled[list(right)][:2].equals(right) and labeled["alpha"].tolist() == [1, 2, 3]
    blank = results(command, "predict m.npz new_blank.csv")
    assert blank["mean"].isna().tolist() == [False, True, False]
    assert "'alpha' (-" in command("predict m.npz new_far.csv")[2]


def test_other_units_get_a_warning(command):
    command("fit units_br.csv")
    assert "[rad]" in command("predict m.npz units_br_new.csv")[2]
    assert command("predict m.npz units_name.txt")[2] == ""


def test_targets_are_scored_by_name(command):
    command("fit multi.csv --target drag --target lift")
    out = command("score m.npz multi_test.csv --target lift --target drag")[1]
    assert float(dict(map(str.split, out.splitlines()))["rmse_drag"]) < 0.001
