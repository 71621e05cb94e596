"""Study files, and single runs of programs. Nothing here is fitted."""

import json
import shutil
import sys
import time

import psutil
import pytest

from jaxdgp._cli import main, study_file
from jaxdgp._simulators import dakota, supervision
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


def one_run(folder, program, more="", value=0.5, outputs="y = {}"):
    path = written(folder, program, more)
    path.write_text(path.read_text().replace("y = {}", outputs))
    command = study_file.read(path).command
    run = RunFolder(folder / "runs/0001")
    run.prepare(command.job(run, {"a": value}))
    (folder / GO).touch()
    supervision.in_a_process(str(run.path))
    outcome = command.outcome(run, command.outputs)
    if outcome.faults:
        raise FailedRun(outcome.remark)
    return outcome.results


def is_alive(pid):
    return psutil.pid_exists(pid) and psutil.Process(pid).status() != "zombie"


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
    assert len(children) == 2 and not any(map(is_alive, children))


def test_what_a_run_leaves_in_the_background_is_ended_and_its_result_kept(tmp_path):
    program = """import subprocess
for apart in (False, True):
    print(subprocess.Popen(["sleep", "99"], start_new_session=apart).pid)
print("Solver Terminated normally")
print("y = 2", end="")"""
    assert one_run(tmp_path, program) == {"y": 2}
    children = (tmp_path / "runs/0001/log.txt").read_text().split()[:2]
    assert not any(is_alive(int(pid)) for pid in children)


@pytest.mark.parametrize(
    "script",
    [
        "(printf 'y = 12' > out; sleep 9; echo 3.4 >> out) &",
        "(echo 'y = 12'; sleep 9; echo 'y = 13') > out &",
        "(echo 'y = 12' >> out; sleep 9; echo 'y = 13' >> out) &",
        "setsid sh -c 'echo y = 12; sleep 9' > out &",
        "sh -c \"echo 'y = 12' > out; kill -SEGV \\$\\$\"; true",
    ],
)
def test_a_half_written_result_is_not_read(script, tmp_path):
    with pytest.raises(FailedRun, match=r"not have finished out|crashed"):
        one_run(tmp_path, f"import os; os.system({script!r})", outputs="y = {file = 'out'}")


@pytest.mark.parametrize("program", ["", "open('case/out', 'a').write('diverged')"])
def test_an_old_result_in_a_copied_folder_is_not_read(program, tmp_path):
    (tmp_path / "case").mkdir()
    (tmp_path / "case/out").write_text("y = 777\n")
    (tmp_path / "case/link").symlink_to("nowhere")
    with pytest.raises(FailedRun, match=r"left no file|gave no y"):
        one_run(tmp_path, program, "copy = ['case']", outputs="y = {file = './case/out'}")
    assert (tmp_path / "case/out").exists()


def test_a_run_keeps_the_outputs_that_it_gave(tmp_path):
    with pytest.raises(FailedRun, match=r"^partly failed: it gave no z$"):
        one_run(tmp_path, "print('y = 1')", outputs="y = {}\nz = {}")


def test_a_driver_for_dakota_works(tmp_path):
    program = """import sys
words = {tag: value for value, tag in map(str.split, open(sys.argv[-2]))}
assert [*words][:4] == ["variables", "a", "functions", "ASV_1:y"]
assert [*words][4:] == ["derivative_variables", "DVV_1:a", "analysis_components", "eval_id"]
open(sys.argv[-1], "w").write(f"{2 * float(words['a'])} f\\n[ 2.0 ]")"""
    assert one_run(tmp_path, program, "dakota = true", 0.1) == {"y": 0.2}


def test_a_driver_for_dakota_has_its_environment_and_any_status_but_255(tmp_path):
    (tmp_path / "solver").write_text('#!/bin/sh\necho 3 > "$DAKOTA_RESULTS_FILE"')
    (tmp_path / "solver").chmod(0o755)
    program = "import os; open(os.environ['DAKOTA_PARAMETERS_FILE']); os.system('solver'); exit(%d)"
    assert one_run(tmp_path, program % 1, "dakota = true") == {"y": 3}
    shutil.rmtree(tmp_path / "runs")
    with pytest.raises(FailedRun, match="status 255"):
        one_run(tmp_path, program % 255, "dakota = true")


def test_dakotas_variables_come_in_its_order_with_labels_of_one_word(tmp_path, capsys):
    path = written(tmp_path, "", "dakota = true")
    more = "r = [0.5, 1.5, 2]\ns = ['p', 'q']\nn = {low = 1, high = 9, integer = true}\n"
    path.write_text(path.read_text().replace("a = [0, 1]", more + "a = [0, 1]\n'b c' = [0, 1]"))
    assert main(["run", "--dry-run", str(path)]) == 0
    words = capsys.readouterr().out.partition("5 variables")[2].split()
    assert words[1:10:2] == ["a", "b_c", "n", "s", "r"] and "DVV_2:b_c" in words


def test_dakotas_results_are_read_by_label_or_in_order():
    names, both = ["u[1]", "v w"], {"u[1]": "1", "v w": "2"}
    for text in ("v_w 2\nu[1] 1", "2 v_w\n1 u[1]", "1\n2", "1 f[0] 2 g [3 4]\n[[5]]", "1 u[1]\n2"):
        assert dakota.results(text, names) == both
    assert dakota.results("2 v_w", names) == {"v w": "2"}
    for text in ("FAIL", "1 f", "1 v_w\n2 g", "1 2 3"):
        with pytest.raises(FailedRun):
            dakota.results(text, names)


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
        ("y = {}", "y = {file = '../y'}", "outside a run's own folder"),
        ("a = [0, 1]", "a = " + "[" * 5000 + "]" * 5000, "5,000 levels of nesting"),
        ("a = [0, 1]", "a" + ".a" * 5000 + " = 1", "5,000 levels of nesting"),
        ("[inputs]", "runs = 1000000\nfirst_runs = 1000000\n[inputs]", "limit is 100,000"),
        (
            "[outputs]\ny = {}",
            "copy = ['program.py']\n[outputs]\ny.file = 'program.py'",
            "old ones",
        ),
        ("y = {}", "a = {}", "a name of its own"),
    ],
    ids=lambda text: text[:30],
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
    path.write_text("workers = 4" + path.read_text())  # Three more may be under way at the eighth.
    for _ in range(2):
        assert main(["run", "-q", str(path)]) == 1
        assert "Its log ends:\nNo licence for mesher" in capsys.readouterr().err
    assert 8 <= len(list(tmp_path.glob("study/failed-1/runs/*"))) < 12


def test_a_start_table_in_another_unit_is_refused(tmp_path, capsys):
    path = written(tmp_path, "")
    path.write_text('start = "old.csv"' + path.read_text().replace("y = {}", "y = {unit = 'mm'}"))
    for unit, status in (("mm", 0), ("in", 1)):
        (tmp_path / "old.csv").write_text(f"a,y [{unit}]\n0.1,1.5\n0.7,2.5\n")
        assert main(["run", "--dry-run", str(path)]) == status
    assert "in [in], and the study has it in [mm]" in capsys.readouterr().err
