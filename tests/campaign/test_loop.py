"""Campaigns from Python: what they find, and that they lose no run and make none twice."""

import errno
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import psutil
import pytest

import jaxdgp
from jaxdgp import analysis, campaign
from jaxdgp._data.space import Space
from jaxdgp._storage import atomic
from jaxdgp.campaign._campaign import without_nearest

BOUNDS = {"a": (0, 1), "b": (-1, 1)}
QUICK = {"options": {"layers": 1, "method": "map"}, "progress": False}
SCRIPT = """
import os, time, jaxdgp

def simulator(x):
    open("started", "a").write(f"{os.getpid()}\\n")
    time.sleep(SECONDS)
    open("finished", "a").write(f"{x['a']!r}\\n")
    return x["a"] ** 2 + x["b"]

jaxdgp.Posterior.report = lambda *_, **__: None
bounds, options = {"a": (0, 1), "b": (-1, 1)}, {"layers": 1, "method": "map"}
jaxdgp.campaign.run(simulator, bounds, RUNS, first_runs=RUNS, workers=2, options=options)
"""


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    """The report takes most of a small campaign's time, and the example's test has it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jaxdgp.Posterior, "report", lambda *_, **__: None)


class Counted:
    def __init__(self):
        self.calls = []

    def __call__(self, x):
        self.calls.append(x)
        if x["a"] > 0.85:
            raise RuntimeError("The mesh is tangled.")
        return {"f": (x["a"] - 0.4) ** 2 + x["b"] ** 2, "g": x["a"] + x["b"]}


def run(simulator, runs, goal="predict", bounds=BOUNDS, **more):
    with ThreadPoolExecutor(2) as executor:
        return campaign.run(simulator, bounds, runs, goal, "study", executor, **QUICK | more)


def table():
    return pd.read_csv("study/runs.csv", converters={"a": float}).sort_values("run")


def lines(name):
    return open(name).read().split() if os.path.exists(name) else []


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_it_finds_a_constrained_optimum_and_goes_on_when_given_more_runs(tmp_path, capsys):
    simulator, question = Counted(), {"output": "f", "constraints": "g >= 0.6"}
    run(simulator, 10, "minimize", **question, first_runs=10)
    posterior = run(simulator, 16, "minimize", **question, progress=True)
    np.testing.assert_allclose(analysis.optimum(posterior, **question).x, [0.5, 0.1], atol=0.03)
    runs = table()
    assert sorted(runs.a) == sorted(x["a"] for x in simulator.calls) and [*runs.run] == [
        *range(1, 17)
    ]
    failed = runs[runs.a > 0.85]
    assert (
        len(failed)
        and failed.f.isna().all()
        and (failed.remark == "failed: it ended with status 1").all()
    )
    assert "tangled" in (tmp_path / f"study/runs/{failed.run.iloc[0]:04}/log.txt").read_text()
    said = capsys.readouterr().err
    assert f"{len(failed)} failed, 0 pending, of 16" in said and "lowest value of f" in said
    assert "The lowest value of f" in (tmp_path / "study/answer.txt").read_text()

    (tmp_path / "study/runs.csv").unlink()
    run(simulator, 16)
    assert len(simulator.calls) == 16 and table().reset_index(drop=True).equals(
        runs.reset_index(drop=True)
    )
    with pytest.raises(ValueError, match="a change in the inputs"):
        run(simulator, 20, bounds=BOUNDS | {"c": (0, 1)})


def test_it_starts_from_a_table_and_stops_at_an_accuracy():
    x = pd.DataFrame(np.random.default_rng(0).random((8, 2)), columns=["a", "b"])
    posterior = run(
        lambda x: {"y": np.sin(3 * x["a"]) + x["b"]},
        50,
        start=x.assign(y=np.sin(3 * x.a) + x.b),
        first_runs=8,
        accuracy=0.03,
    )
    assert table().run.isna().sum() == 8 and 10 <= len(posterior.y) < 40
    assert posterior.validate().rmse <= 0.03


def test_integers_and_levels_arrive_as_they_were_given_and_a_small_space_is_used_up():
    seen, bounds = [], {"n": (1, 4), "kind": ["=a", 7], "fixed": 2.5}
    run(
        lambda x: seen.append(x) or x["n"] ** 2 + (x["kind"] == 7),
        30,
        bounds=bounds,
        integer=["n"],
        first_runs=6,
    )
    assert {tuple(map(repr, x.values())) for x in seen} == {
        (n, k, "2.5") for n in "1234" for k in ("'=a'", "7")
    }
    assert len(seen) == 8


def test_a_run_that_starts_during_a_choice_displaces_its_like_and_not_the_best():
    space = Space.of({"a": (0, 1), "b": (0, 1000), "kind": ["p", "q"]})
    cells = [(0.5, 500, "p"), (0.9, 100, "q"), (0.2, 100, "p"), (0.9, 200, "p")]
    chosen, started = [*map(space.values, cells)], space.values((0.9, 100, "p"))
    assert without_nearest(space, chosen, [started]) == chosen[:3]
    assert without_nearest(space, chosen, [started] * 5) == []


def test_a_full_disk_loses_nothing(monkeypatch):
    simulator, write = Counted(), atomic.write_whole

    def until_full(path, fill):
        if len(simulator.calls) > 4:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, fill)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="the same command goes on"):
        patch.setattr(atomic, "write_whole", until_full)
        run(simulator, 10, first_runs=10)
    assert len(table()) < len(simulator.calls)
    run(simulator, 10, first_runs=10)
    assert sorted(table().a) == sorted(x["a"] for x in simulator.calls) and len(table()) == 10


def started(runs, seconds):
    script = SCRIPT.replace("RUNS", str(runs)).replace("SECONDS", str(seconds))
    return subprocess.Popen(
        [sys.executable, "-c", script], start_new_session=True, stderr=subprocess.PIPE
    )


def test_ctrl_c_ends_the_runs_and_a_second_campaign_is_refused():
    process = started(6, 99)
    wait_for(lambda: len(lines("started")) == 2)
    with pytest.raises(ValueError, match="Another campaign is running"):
        run(Counted(), 6)
    process.send_signal(signal.SIGINT)
    assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
    assert not any(psutil.pid_exists(int(pid)) for pid in lines("started"))
    assert not os.path.exists("study/runs.csv")


@pytest.mark.slow
def test_killed_at_twenty_random_moments_it_ends_with_every_run_once():
    for pause in np.random.default_rng(0).uniform(0, 0.6, 20):
        before = (
            os.stat("study/.study.json").st_mtime_ns if os.path.exists("study/.study.json") else 0
        )
        process = started(90, 0.2)
        wait_for(
            lambda then=before: (
                os.path.exists("study/.study.json")
                and os.stat("study/.study.json").st_mtime_ns > then
            )
        )
        time.sleep(pause)
        os.killpg(process.pid, signal.SIGKILL)
        process.communicate()
        assert process.returncode == -signal.SIGKILL
    assert 20 < len(lines("finished")) < 90
    (process := started(90, 0.2)).communicate()
    assert process.returncode == 0 and [*table().run] == [*range(1, 91)]
    assert (
        sorted(map(float, lines("finished"))) == sorted(table().a) and len(lines("started")) == 90
    )


@pytest.mark.slow
def test_a_run_whose_dask_worker_is_killed_is_tried_again(tmp_path):
    from distributed import Client, LocalCluster

    def simulator(x):
        with open(tmp_path / "started", "a") as file:
            file.write(f"{os.getpid()}\n")
        time.sleep(0.5)
        with open(tmp_path / "finished", "a") as file:
            file.write(f"{x['a']!r}\n")
        return x["a"] ** 2 + x["b"]

    def kill_a_worker():
        wait_for(lambda: len(lines("started")) > 4)
        os.kill(int(lines("started")[-1]), signal.SIGKILL)

    settings = {
        "n_workers": 3,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        threading.Thread(target=kill_a_worker, daemon=True).start()
        campaign.run(simulator, BOUNDS, 15, executor=client.get_executor(), first_runs=12, **QUICK)
    assert len(lines("started")) > 15 and table().response.notna().all() and len(table()) == 15
    assert sorted(map(float, lines("finished"))) == sorted(table().a)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("goal", "question", "words"),
    [
        ("pareto", {"minimize": "f", "maximize": "g"}, "trade"),
        ("limit", {"output": "g", "limit": 1.2, "inputs": {"a": (0, 0.8)}}, "above 1.2 is 11"),
        ("history_match", {"measured": {"g": 0.5}, "sd": 0.05}, "ruled out"),
    ],
)
def test_the_other_goals_end_with_their_answers(goal, question, words, tmp_path):
    assert len(run(Counted(), 14, goal, first_runs=12, **question).y) >= 10
    assert words in (tmp_path / "study/answer.txt").read_text()


@pytest.mark.slow
def test_a_search_under_tolerances_runs_the_catalog_design_that_it_answers_with():
    def divider(x):
        return {"cost": x["a"] + x["b"], "gain": x["a"] * x["b"]}

    bounds, steps = {"a": (1, 8.2), "b": (1, 8.2)}, {"a": "E12", "b": "E12"}
    limits = {"constraints": ["gain >= 9"], "tolerances": {"a": "5%", "b": "5%"}}
    asked = {"output": "cost", **limits}
    posterior = campaign.run(divider, bounds, 16, "minimize", steps=steps, **asked, **QUICK)
    best = analysis.optimum(posterior, **asked)
    assert best.x.prod() > 9.5 and np.isclose(posterior.x, best.x).all(axis=1).any()

    # A tolerance of 5% reaches no other size of this series.
    nominal = {"a": 2.2, "b": 3.9}
    (run,) = jaxdgp.design.suggest(posterior, 1, "chance", inputs=nominal, **limits)
    assert np.abs(np.log(run / [2.2, 3.9])).max() < 0.25
    within = {"a": (2.2, 8.2), "b": (1, 3.9)}
    runs = jaxdgp.design.suggest(posterior, 1, "chance", within, inputs=nominal, **limits)
    assert runs.tolist() == [[2.2, 3.3]]  # The other neighbors in there have been run.
