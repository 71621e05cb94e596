"""A study reads curves, asks with formulas, and ends on a design that has been run."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxdgp
from jaxdgp._cli import main
from jaxdgp._simulators.curves import CurvePoint
from jaxdgp._simulators.simulator import FailedRun

SCRIPT = """
import sys
a, b = map(float, sys.argv[1:])
times = [k * (0.3 + b / 10) for k in range(15)]
open("curve.txt", "w").write("t y\\n" + "".join(f"{t} {a * t + b}\\n" for t in times))
print("cost", a * a + b * b)
"""
STUDY = f"""
runs = 14
workers = 1
[inputs]
a = [0, 1]
b = [0, 1]
[simulator]
command = ['{sys.executable}', 'solver.py', '{{a}}', '{{b}}']
[outputs]
cost = {{}}
y = {{ file = "curve.txt", at = {{ low = 0.5, high = 2, count = 4 }} }}
[fit]
effort = "quick"
[goal]
"""


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jaxdgp.Posterior, "report", lambda *_, **__: None)
    Path("solver.py").write_text(SCRIPT)

    def study(goal, text=STUDY):
        Path("study.toml").write_text(text + goal)
        return main(["run", "study.toml"])

    return study


@pytest.mark.parametrize(
    "text",
    [
        " 1e0  10 \n 1e2  30 \n",
        "# f, db\r\nf,db\r\n100,30\r\n1,10\r\n",
        "1;1.0D1;\n100;3.0d+1;",
        '"f","db",""\n"1","10",""\n"100","30",""',
    ],
)
def test_a_curve_is_read_however_it_was_written(text):
    assert CurvePoint("f", 50.5, log=False).read(text)[0] == pytest.approx(20)
    assert CurvePoint("f", 10, log=True).read(text)[0] == pytest.approx(20)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1 2\n3 4", "goes only from 1 to 3"),
        ("1,5 2,5\n9,5 1,5", "line 1 .* not two numbers"),
        ("1 2\n9 nan", "line 2 "),
        ("1 2\n9 3\n1 2\n9 4", "both rises and falls"),
        ("empty", "no curve"),
    ],
)
def test_one_that_is_unclear_fails_with_the_cause(text, words):
    with pytest.raises(FailedRun, match=words):
        CurvePoint("f", 5, log=False).read(text)


@pytest.mark.slow
def test_an_optimizer_closes_on_a_run_under_a_mask(study):
    assert study('minimize = "sqrt(cost)"\nconstraints = "min(y_*) >= 0.5"') == 0
    runs = pd.read_csv("study/runs.csv")
    np.testing.assert_allclose(runs["y_1.5"], 1.5 * runs["a"] + runs["b"])
    best = np.sqrt(runs["cost"][runs["y_0.5"] >= 0.5].min())
    assert best < 1.01 * 0.2**0.5
    assert f"is {best:.6g}, in the run at" in Path("study/answer.txt").read_text()


@pytest.mark.slow
def test_a_study_may_ask_for_a_yield(study):
    assert study('conditions = ["y_1 <= 1", "a >= 0.5"]') == 0
    assert "all the conditions hold is 12." in Path("study/answer.txt").read_text()


def test_a_formula_or_a_curve_that_cannot_be_read_is_refused_before_any_run(study, capsys):
    assert study('minimize = "cost / mass"') == 1 and "'mass', which" in capsys.readouterr().err
    assert study("", STUDY.replace("count = 4", "count = 1")) == 1
    assert "The curve 'y' needs" in capsys.readouterr().err and not Path("study/runs.csv").exists()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ngspice"), reason="It needs ngspice.")
def test_the_amplifier_of_the_examples_meets_its_limits(study):
    example = Path(__file__).parents[2] / "examples" / "amplifier"
    shutil.copy(example / "stage.template", ".")
    assert study("", (example / "study.toml").read_text().replace("runs = 70", "runs = 30")) == 0
    runs = pd.read_csv("study/runs.csv")
    assert (runs.filter(like="db_").min(axis=1)[runs["headroom"] >= 3] >= 17).any()
    assert "The lowest" in Path("study/answer.txt").read_text()
