import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from problems import X_NEW, Y_NEW, X, Y

import jaxdgp
from jaxdgp import metrics
from jaxdgp._cli import main

QUICK = "--layers 1 --method map"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"a": X[:, 0], "=y": Y, "b": X[:, 1]}).to_csv("train.csv", index=False)
    pd.DataFrame({"B": X_NEW[:, 1], "=Y": Y_NEW, "A": X_NEW[:, 0]}).to_csv(
        "test.csv", sep=";", decimal=","
    )
    np.savetxt("bare.dat", np.column_stack([X_NEW[:, 0], Y_NEW, X_NEW[:, 1]]))
    np.savetxt("inputs.dat", X_NEW)

    def command(line):
        return main(line.split()), *capsys.readouterr()

    assert command(f"fit train.csv -o model.npz --target =y {QUICK}")[0] == 0
    return command


@pytest.mark.parametrize("table", ["test.csv", "bare.dat", "inputs.dat"])
def test_predictions_are_the_librarys(command, fits, table):
    status, out, err = command(f"predict model.npz {table} --level 0.9")
    expected = fits("map").predict(X_NEW)
    found = pd.read_csv(io.StringIO(out))
    assert (status, err, list(found)) == (0, "", ["mean", "std", "lower", "upper"])
    np.testing.assert_allclose(found.T, [expected.mean, expected.std, *expected.interval(0.9)])


@pytest.mark.parametrize("table", ["test.csv", "bare.dat"])
def test_scores_are_the_librarys(command, fits, table):
    scores = dict(line.split() for line in command(f"score model.npz {table}")[1].splitlines())
    expected = fits("map").predict(X_NEW)
    assert float(scores["crps"]) == pytest.approx(
        metrics.crps(Y_NEW, expected.mean, expected.std), rel=1e-5
    )


def test_several_targets_and_no_name_starts_a_formula(command):
    command(f"fit train.csv -o two.npz --target =y --target b {QUICK}")
    assert command("predict two.npz test.csv -o out.csv") == (0, "", "")
    assert list(pd.read_csv("out.csv"))[:3] == ["mean_=y", "mean_b", "std_=y"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit missing.csv -o m.npz", "missing.csv: No such file"),
        ("fit train.csv -o no/folder.npz", "cannot be written"),
        ("fit train.csv -o train.csv", "would be lost"),
        ("fit train.csv -o m.npz --target c", "no column 'c'"),
        ("fit train.csv -o m.npz --layers 0", "layers is 0"),
        ("predict train.csv test.csv", "not a jaxdgp file"),
        ("predict model.npz test.csv --level 95", "between 0 and 1"),
        ("score model.npz inputs.dat", "has 2 columns"),
    ],
)
def test_a_mistake_is_one_line(command, line, message):
    status, out, err = command(line)
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err


def test_a_nameless_column_that_counts_is_not_guessed_at(command):
    pd.read_csv("train.csv").to_csv("counted.csv", header=False)
    assert "--inputs" in command("fit counted.csv -o m.npz")[2]
    assert (
        "predicts 3 from 2, 4"
        in command(f"fit counted.csv -o m.npz --inputs 2 4 --target 3 {QUICK}")[1]
    )


def test_the_module_runs_and_a_bad_flag_is_one_line():
    done = subprocess.run(
        [sys.executable, "-m", "jaxdgp", "fit", "--m", "x"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)


def test_targets_are_scored_by_name_in_any_order(command):
    command(f"fit train.csv -o two.npz --target =y --target b {QUICK}")
    expected = command("score two.npz test.csv")
    assert command("score two.npz test.csv --target b --target =y") == expected
    assert "twice" in command("score two.npz test.csv --target b --target b")[2]


def test_a_model_from_python_is_scored_by_its_outputs_names(command):
    train = pd.read_csv("train.csv")
    jaxdgp.fit(train[["a"]], train[["=y", "b"]], layers=1, method="map").save("python.npz")
    command(f"fit train.csv -o two.npz --target =y --target b {QUICK}")
    assert command("score python.npz test.csv") == command("score two.npz test.csv")


def test_known_noise_priors_and_a_start_reach_the_fit(command):
    train = pd.read_csv("train.csv").assign(variance=0.5)
    train.to_csv("noisy.csv", index=False)
    flags = f"--target =y --noise variance --priors theta=3,2 --start model.npz {QUICK}"
    assert command(f"fit noisy.csv -o noisy.npz {flags}")[0] == 0
    options = {"noise": 0.5, "priors": {"theta": (3, 2)}, "start": jaxdgp.load("model.npz")}
    expected = jaxdgp.fit(X, Y, layers=1, method="map", **options).predict(X_NEW)
    np.testing.assert_allclose(jaxdgp.load("noisy.npz").predict(X_NEW).std, expected.std)
