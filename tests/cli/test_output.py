"""What the commands write, and what they may write over."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from problems import X, Y

import jaxdgp
from jaxdgp._cli import main, output
from jaxdgp._storage import atomic

RUNS = pd.DataFrame({"a": X[:, 0], "mean": X[:, 1], "upper": Y})
FIT = "fit runs.csv --layers 1 --method map"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.npz"
    jaxdgp.fit(RUNS.iloc[:50, :2], RUNS["upper"][:50], layers=1, method="map").save(path)
    return path


@pytest.fixture
def command(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(model, "model.npz")
    RUNS.to_csv("runs.csv", index=False)
    return lambda line: (main(line.split()), *capsys.readouterr())


@pytest.mark.parametrize(
    "line",
    [
        "design a=0:1 -o",
        f"{FIT} -o",
        f"{FIT} -o new.npz --checkpoint",
        "update model.npz runs.csv -o",
        "predict model.npz runs.csv -o",
        "predict model.npz runs.csv --with-inputs -o",
        *(f"{name} model.npz -o" for name in ("report", "validate", "sensitivity", "optimum")),
        "suggest model.npz -o",
        "demo -o",
    ],
)
def test_runs_are_refused_as_an_output_before_any_work(command, monkeypatch, line):
    monkeypatch.setattr("jaxdgp._cli.commands._checked", lambda _: pytest.fail("The work began."))
    RUNS.to_csv("kept.csv", index=False)
    RUNS.to_csv("kept.dat", header=False, sep=" ", encoding="utf-16")
    RUNS.to_excel("kept.xlsx", index=False)
    RUNS.to_parquet("kept.parquet")
    RUNS.to_html("kept.html")
    for path in Path().glob("kept.*"):
        contents = path.read_bytes()
        status, out, err = command(f"{line} {path}")
        assert (status, out, path.read_bytes()) == (1, "", contents)
        assert f"{path} exists, and may hold results" in err


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
def test_predictions_replace_predictions(command, suffix):
    Path(f"out{suffix}").touch()
    for flag in ("", "--with-inputs", ""):
        assert command(f"predict model.npz runs.csv {flag} -o out{suffix}") == (0, "", "")


def test_each_command_replaces_its_own_file_and_no_other(command):
    asked = ("validate", "sensitivity", "optimum", "report")
    lines = [FIT, "predict model.npz runs.csv", *(f"{name} model.npz" for name in asked)]
    names = [line.split()[0] for line in lines]
    for name, line in zip(names, lines, strict=True):
        assert command(f"{line} -o {name}.out")[0] == 0
        output.check(name, f"{name}.out")
        # An optimum is laid out as the prediction of one point.
        for other in set(names) - {name} - ({"predict"} if name == "optimum" else set()):
            with pytest.raises(ValueError, match="may hold results"):
                output.check(other, f"{name}.out")


def test_predictions_that_the_user_added_to_are_kept(command):
    for name in ("out.csv", "out.xlsx"):
        command(f"predict model.npz runs.csv --with-inputs -o {name}")
    pd.read_csv("out.csv").assign(measured=Y).to_csv("out.csv", index=False)
    workbook = openpyxl.load_workbook("out.xlsx")
    workbook.create_sheet("measured")
    workbook.save("out.xlsx")
    for name in ("out.csv", "out.xlsx"):
        assert "may hold results" in command(f"predict model.npz runs.csv -o {name}")[2]


def test_predictions_of_several_outputs_are_known_again(command):
    command(f"{FIT} --target mean --target upper -o two.npz")
    for _ in range(2):
        assert command("predict two.npz runs.csv --with-inputs -o out.csv")[0] == 0


def test_an_update_that_waits_builds_on_the_writer_before_it(command):
    RUNS[55:].to_csv("second.csv", index=False)
    RUNS[50:55].to_csv("first.csv", index=False)
    line = [sys.executable, "-m", "jaxdgp", "update", "model.npz", "second.csv"]
    with atomic.locked("model.npz"):
        second = subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
        assert any(b"waiting for another command" in said for said in second.stderr)
        assert command("update model.npz first.csv")[0] == 0
    second.communicate(timeout=300)
    assert len(jaxdgp.load("model.npz").x) == len(RUNS)


def test_what_is_redirected_is_utf_8_whatever_the_code_page():
    def said(*words):
        line = [sys.executable, "-m", "jaxdgp", "design", *words]
        done = subprocess.run(line, env=os.environ | western, capture_output=True)
        return (done.stdout + done.stderr).decode()

    western = {"PYTHONIOENCODING": "cp850"}
    assert said("ρ=1:2", "Länge=0:1").startswith("ρ,Länge,")
    assert "'ρ' is named twice" in said("ρ=1:2", "ρ=0:1")
