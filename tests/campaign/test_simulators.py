"""Study files, and single runs of programs. Nothing here is fitted."""

import json
import sys
import time

import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxdgp._cli import main, study_file
from jaxdgp._simulators import dakota, supervision
from jaxdgp._simulators.command import Reading
from jaxdgp._simulators.run_folder import GO, RunFolder
from jaxdgp._simulators.simulator import FailedRun

STUDY = """
[inputs]
a = [0, 1]
[simulator]
command = [{python}, "program.py", "{{a}}"]
{more}
[outputs]
y = {{}}
"""


def written(folder, program, more=""):
    (folder / "program.py").write_text(program)
    (folder / "study.toml").write_text(STUDY.format(python=json.dumps(sys.executable), more=more))
    return folder / "study.toml"


def one_run(folder, program, more="", value=0.5):
    command = study_file.read(written(folder, program, more)).command
    run = RunFolder(folder / "runs/0001")
    run.prepare(command.job(run, {"a": value}))
    (folder / GO).touch()
    supervision.in_a_process(str(run.path))
    return command.results(run, ("y",))


def test_a_value_reaches_the_program_as_it_is(tmp_path):
    value = "a b; touch gone $(touch gone) '{run}'"
    (tmp_path / "deck").write_text('{"a": "{a}", "n": {run:03}, "other": {b}}')
    program = (
        "import sys; print(sys.argv[1], open('in/deck').read(), 'y = 1\\ny: 1.5D+01', sep='\\n')"
    )
    assert one_run(tmp_path, program, 'templates = {"in/deck" = "deck"}', value) == {"y": 15}
    lines = (tmp_path / "runs/0001/log.txt").read_text().splitlines()
    assert lines[:2] == [value, f'{{"a": "{value}", "n": 001, "other": {{b}}}}']
    assert not list(tmp_path.rglob("gone"))


@pytest.mark.parametrize(
    ("program", "reason"),
    [
        ("print('y = 1'); raise SystemExit(3)", "status 3"),
        ("import os; os.abort()", "status -6"),
        ("print('dy = 1')", "gave no y"),
        ("print('y = 1\\ny = NaN')", "its y is nan"),
        ("print('y = *****')", "not a number"),
    ],
)
def test_a_failed_run_says_why(program, reason, tmp_path):
    with pytest.raises(FailedRun, match=reason):
        one_run(tmp_path, program)


def test_a_time_out_ends_the_children_too(tmp_path):
    program = """import subprocess, sys, time
sleeper = "import signal, time; signal.signal(signal.SIGTERM, signal.SIG_IGN); time.sleep(99)"
for apart in (False, True):
    child = subprocess.Popen([sys.executable, "-c", sleeper], start_new_session=apart)
    print(child.pid, flush=True)
time.sleep(99)"""
    with pytest.raises(FailedRun, match="out of time"):
        one_run(tmp_path, program, "timeout = 1.5")
    time.sleep(0.2)
    children = [int(word) for word in (tmp_path / "runs/0001/log.txt").read_text().split()]
    alive = [
        pid
        for pid in children
        if psutil.pid_exists(pid) and psutil.Process(pid).status() != "zombie"
    ]
    assert len(children) == 2 and not alive


def test_a_driver_for_dakota_works(tmp_path):
    program = """import sys
words = {tag: value for value, tag in map(str.split, open(sys.argv[-2]))}
assert [*words][:4] == ["variables", "a", "functions", "ASV_1:y"]
assert [*words][4:] == ["derivative_variables", "DVV_1:a", "analysis_components", "eval_id"]
open(sys.argv[-1], "w").write(f"{2 * float(words['a'])} f\\n[ 2.0 ]")"""
    assert one_run(tmp_path, program, "dakota = true", 0.1) == {"y": 0.2}
    assert dakota.results("2 b\n1 a", "ab") == dakota.results("1\n2", "ab") == {"a": "1", "b": "2"}
    for text in ("FAIL", "1 a"):
        with pytest.raises(FailedRun):
            dakota.results(text, "ab")


@given(
    st.floats(allow_nan=False),
    st.sampled_from(["{} = {}", "{}: {} kg", '"{}": {},', "{} [kW]: {}", "({} {})"]),
)
def test_a_number_is_read_back_after_its_label(number, form):
    text = f"max c_L (x) = 7\n{form.format('c_L (x)', repr(number))}\nmaxc_L (x) = 8"
    assert float(Reading.after("c_L (x)", "").value(text)) == number
    assert Reading(key="a.1").value(json.dumps({"a": [0, number]})) == number


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("a = [0, 1]", "a = [0, 1]\nb = [0, 1]", "never gets the input 'b'"),
        ("a = [0, 1]", "a = {low = 0, hihg = 1}", "has the key 'hihg'"),
        ("a = [0, 1]", "a = [1, 0]", "lower end first"),
        ("[inputs]", 'runs = "9"\n[inputs]', "a whole number"),
        ('"{a}"', '"{a}", ">", "out"', "no shell reads"),
        (
            "[outputs]",
            'templates = {"../x" = "program.py"}\n[outputs]',
            "outside a run's own folder",
        ),
        ("y = {}", "y = {pattern = 'y'}", "one group"),
        ("y = {}", "y = {}\n[goal]\nminimize = 'z'", "The goal names 'z'"),
        ("y = {}", "y = {}\n[goal]\nconstraints = 'z < 1'", "'z', which is unknown"),
        ("y = {}", "y = {}\n[fit]\nefort = 'quick'", "'efort' is no option"),
        ("y = {}", "a = {}", "a name of its own"),
    ],
)
def test_a_mistake_in_a_study_is_named_before_any_run(old, new, words, tmp_path, capsys):
    path = written(tmp_path, "")
    path.write_text(path.read_text().replace(old, new))
    assert main(["run", str(path)]) == 1 and words in capsys.readouterr().err
    assert not (tmp_path / "study").exists()


def test_a_dry_run_warns_of_a_script_that_is_not_there(tmp_path, capsys):
    path = written(tmp_path, "")
    assert main(["run", "--dry-run", str(path)]) == 0 and not capsys.readouterr().err
    (tmp_path / "program.py").unlink()
    assert main(["run", "--dry-run", str(path)]) == 0
    assert "would not find program.py" in capsys.readouterr().err


def test_if_the_first_runs_all_fail_it_shows_why(tmp_path, capsys):
    path = written(tmp_path, "import sys; sys.exit('No licence for mesher')")
    for _ in range(2):
        assert main(["run", "-q", str(path)]) == 1
        assert "Its log ends:\nNo licence for mesher" in capsys.readouterr().err
    assert 8 <= len(list(tmp_path.glob("study/failed-1/runs/*"))) < 12
