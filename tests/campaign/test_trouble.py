"""Trouble of the machine costs no budget, on any executor. The campaigns end before any fit."""

import contextlib
import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import pandas as pd
import pytest

# Importing it closes all logging handlers. Inside a test, that would close pytest's own stream.
from submitit.core.utils import UncompletedJobError

from jaxdgp import campaign
from jaxdgp._cli import main
from jaxdgp._simulators import supervision
from jaxdgp._simulators.run_folder import RunFolder
from jaxdgp.campaign import _campaign, _dispatcher


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_campaign._Campaign, "finish", lambda _: (None, ""))
    monkeypatch.setattr(_dispatcher, "_PAUSE", 0.01)


def run(simulator, runs, executor=None):
    with executor or ThreadPoolExecutor(1) as pool:
        campaign.run(simulator, {"a": (0, 1)}, runs, executor=pool, first_runs=99, progress=False)
    return remarks()


def remarks():
    return pd.read_csv("study/runs.csv", keep_default_na=False).sort_values("run").remark.tolist()


def number_of(x):
    runs = map(RunFolder, sorted(Path("study/runs").iterdir()))
    return next(run.number for run in runs if run.is_prepared and run.job.values == x)


def study(script, runs=1, simulator="", more=""):
    Path("sim.sh").write_text(script)
    Path("study.toml").write_text(
        f"runs = {runs}\nfirst_runs = {runs}\nworkers = 2\n[inputs]\na = [0, 1]\n"
        f"[outputs]\ny = {{}}\n[simulator]\ncommand = 'sh sim.sh {{a}} {{run}}'\n"
        f"{simulator}\n{more}"
    )
    return main(["run", "-q", "study.toml"])


@pytest.mark.parametrize(
    ("words", "runs", "workers"), [("no license", 5, 1), ("error 17", 30, 1), ("error 17", 30, 3)]
)
def test_a_simulator_that_stops_working_stops_the_campaign_and_costs_nothing(words, runs, workers):
    calls, state = [], {"works": 4, "repeats": 1}

    def simulator(x):
        calls.append(x)
        number = number_of(x)  # Workers may call in another order than that of the runs.
        if number > state["works"] or calls.count(x) > state["repeats"]:
            time.sleep(0.5 * (number == 9))  # It fails only after the control has.
            raise RuntimeError(words)
        return x["a"]

    with pytest.raises(ValueError, match=f"(?s)stopped working.*{words}"):
        run(simulator, runs, ThreadPoolExecutor(workers))
    assert remarks() == [""] * 4 and len(calls) < 20
    state.update(works=99, repeats=99)
    assert run(simulator, runs) == [""] * runs


def test_failures_in_a_row_stand_if_an_earlier_run_still_succeeds():
    numbers = {}

    def simulator(x):
        return 1 / (numbers.setdefault(x["a"], len(numbers)) not in range(2, 9))

    assert [bool(each) for each in run(simulator, 12)] == [k in range(2, 9) for k in range(12)]
    assert Path("study/control").exists()


def test_more_workers_than_licenses_fail_no_run():
    seats = threading.Semaphore(2)

    def simulator(x):
        if not seats.acquire(blocking=False):
            raise RuntimeError("Licensed number of users already reached.")
        time.sleep(0.3)
        seats.release()
        return x["a"]

    assert run(simulator, 10, ThreadPoolExecutor(5)) == [""] * 10


def test_a_changed_function_goes_on_only_if_its_results_are_the_same():
    run(lambda x: 2 * x["a"], 3)
    assert len(run(lambda x: x["a"] + x["a"], 4)) == 4
    for _ in range(2):
        with pytest.raises(ValueError, match="The simulator has changed"):
            run(lambda x: 3 * x["a"], 6, ThreadPoolExecutor(2))
    assert len(remarks()) == 4


def test_an_output_that_the_first_run_lacks_is_kept():
    calls = []
    run(lambda x: calls.append(x) or {"f": 1.0, "g": 2.0 if len(calls) == 2 else None}, 3)
    assert pd.read_csv("study/runs.csv").g.tolist()[1] == 2
    assert remarks() == ["partly failed: its g is nan", "", "partly failed: its g is nan"]


def test_the_fit_stays_on_the_cpu_and_the_simulator_keeps_the_default_device(monkeypatch):
    seen = []

    def finish(_):
        seen.append(jax.default_device.value)
        return None, ""

    monkeypatch.setattr(_campaign._Campaign, "finish", finish)
    run(lambda x: seen.append(jax.default_device.value) or 1, 1)
    assert seen == [None, jax.devices("cpu")[0]]


@pytest.mark.parametrize("ending", ["exit $?", "[ $2 = 2 ] && echo y = 999; true"])
def test_a_solver_that_is_killed_under_a_script_gets_three_tries(ending):
    script = """echo >> ../../../tries$2
case $2:$(wc -l < ../../../tries$2) in 1:[2-9] | 3:*) echo y = 1 ;; *) sh -c 'kill -9 $$' ;; esac
ENDING"""
    assert study(script.replace("ENDING", ending), 3) == 0
    assert remarks() == ["", "failed: its process was killed again and again", ""]
    assert Path("tries2").read_text() == "\n" * 3


def test_an_outage_that_leaves_some_outputs_is_noticed_and_spares_a_struck_run():
    calls = []

    def simulator(x):
        calls.append(x)
        return {"f": 1.0, "g": 2.0 if len(calls) < 4 else None}

    run(simulator, 3)
    pd.read_csv("study/runs.csv").assign(g=[2, 2, None]).to_csv("study/runs.csv", index=False)
    with pytest.raises(ValueError, match="stopped working"):
        run(simulator, 20)
    assert remarks() == [""] * 3


def test_a_run_under_way_while_its_script_is_edited_is_made_again(capsys):
    script = "[ -e ../../../edited ] || { touch ../../../edited; echo 'echo y = 999' >> $0; }\n"
    assert study(script := "echo y = 1\n" + script) == 1 and "sim.sh" in capsys.readouterr().err
    assert study(script) == 0 and pd.read_csv("study/runs.csv").y.tolist() == [1]


@pytest.mark.parametrize("first", [1, 2])
def test_a_longer_label_does_not_stand_for_a_result_that_other_runs_give(first, capsys):
    script = f"echo allowable y = 120; [ $2 = {first} ] && echo y = 1; sleep $2"
    assert study(script, 2) == first - 1
    if first == 1:
        assert remarks() == ["", "failed: it gave 'allowable y', where earlier runs gave 'y'"]
    else:
        assert "'allowable y' was read in its place" in capsys.readouterr().err


def test_a_run_that_meets_a_full_disk_is_made_again(capsys):
    script = "[ -e ../../../room ] || echo No space left on device; echo y = 1"
    assert study(script, 2) == 1 and "disk is full" in capsys.readouterr().err
    assert not Path("study/runs.csv").exists()
    Path("room").touch()
    assert study(script, 2) == 0 and remarks() == ["", ""]


def test_a_crash_does_not_break_a_pool_of_processes():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    found = run(lambda x: os._exit(70) if x["a"] > 0.75 else x["a"], 4, pool)
    assert sorted(found) == ["", "", "", "failed: it ended with status 70"]


def test_ctrl_c_cancels_the_jobs_that_wait():
    class Queue(Executor):
        def submit(self, *_):
            jobs.append(Future())
            os.kill(os.getpid(), signal.SIGINT) if len(jobs) == 2 else None
            return jobs[-1]

    jobs = []
    with pytest.raises(KeyboardInterrupt):
        campaign.run(abs, {"a": (0, 1)}, 4, executor=Queue(), workers=2, progress=False)
    assert [job.cancelled() for job in jobs] == [True, True]


@pytest.mark.slow
def test_dask_does_not_remember_a_killed_run(tmp_path):
    from distributed import Client

    def simulator(x):
        with contextlib.suppress(FileExistsError):
            (tmp_path / "killed").touch(exist_ok=False)
            os.kill(os.getpid(), signal.SIGKILL)
        return x["a"]

    with Client(n_workers=1, host="127.0.0.1", dashboard_address=None) as client:
        assert run(simulator, 2, client.get_executor()) == ["", ""]


@pytest.fixture
def slurm(monkeypatch):
    """Stand-ins that keep the job's script, and refuse it."""
    for name in ("srun", "sbatch"):
        Path(name).write_text(f'#!/bin/sh\ncp "$1" {Path("job").resolve()}\nexit 1\n')
        Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path.cwd()}:{os.environ['PATH']}")


def test_slurm_is_asked_for_the_studys_timeout(slurm, capsys):
    assert study("", more="[cluster]\nsubmitit = {}") == 1
    assert "how long a run may take" in capsys.readouterr().err
    assert study("", 1, "timeout = 7200", "[cluster]\nsubmitit = {timeout_minutes = 9}") == 1
    assert "timeout_minutes" in capsys.readouterr().err
    study("", 1, "timeout = 7200", "[cluster]\nsubmitit = {}")
    assert "--time=125" in Path("job").read_text()


def test_a_job_that_reaches_its_limit_has_run_out_of_time(monkeypatch):
    def until_the_limit(watcher):
        while not Path("pid").exists():
            time.sleep(0.01)
        raise UncompletedJobError("Job not requeued because: timed-out and not checkpointable.")

    monkeypatch.setattr(supervision.subprocess.Popen, "communicate", until_the_limit)
    assert study("echo $$ > pid; mv pid ../../..; exec sleep 99") == 1
    assert remarks() == ["failed: it ran out of time"]
    with pytest.raises(ProcessLookupError):
        os.kill(int(Path("pid").read_text()), 0)
