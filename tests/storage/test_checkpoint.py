import collections
import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import problems
import pytest
from problems import X_NEW, Y

import jaxdgp
from jaxdgp._fitting.candidates.deep import coarse_start
from jaxdgp._fitting.candidates.deep.candidate import Deep
from jaxdgp._fitting.candidates.plain import Plain
from jaxdgp._fitting.inference import driver
from jaxdgp._runtime.devices import Devices
from jaxdgp._storage import files


def stop_after(monkeypatch, sweep):
    step = driver.step

    def interrupted(state, devices):
        if state.done >= sweep:
            raise KeyboardInterrupt
        return step(state, devices)

    monkeypatch.setattr(driver, "step", interrupted)


@pytest.mark.parametrize("sweep", [0, 19, 45])
def test_ctrl_c_loses_nothing(tmp_path, monkeypatch, sweep):
    path = tmp_path / "state.npz"
    monkeypatch.setattr(driver, "_ROWS_A_BLOCK", 0)  # as for a large table
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        stop_after(patch, sweep)
        problems.fit("auto", checkpoint=path)
    if sweep < 30:
        with pytest.raises(ValueError, match="Repeat the call"):
            jaxdgp.load(path)
    else:
        assert jaxdgp.load(path).draws == 10
    carried, unbroken = problems.fit("auto", checkpoint=path), problems.fit("auto")
    np.testing.assert_array_equal(carried.predict(X_NEW).var, unbroken.predict(X_NEW).var)


KILLED = """
import os, signal, sys, problems
from jaxdgp._fitting.inference import driver
from jaxdgp._storage import checkpoint
checkpoint._SECONDS, checkpoint._MOST_SHARE, step = 0, 1e9, driver.step
driver.step = lambda state, on: os.kill(os.getpid(), 9) if state.done > 120 else step(state, on)
problems.fit("ess", checkpoint=sys.argv[1])
"""


def test_a_killed_process_is_carried_on(fits, tmp_path):
    path = tmp_path / "state.npz"
    done = subprocess.run([sys.executable, "-c", KILLED, path], cwd=Path(problems.__file__).parent)
    assert done.returncode == -9
    assert files.load(path).fit.members[0].done > 100
    carried = problems.fit("ess", checkpoint=path)
    np.testing.assert_array_equal(carried.predict(X_NEW).mean, fits("ess").predict(X_NEW).mean)


@pytest.mark.parametrize(
    "change", [{"y": Y + 1e-9}, {"seed": 1}, {"nugget": 2e-6}, {"prescale": True}]
)
def test_another_fits_checkpoint_is_refused_and_kept(tmp_path, change):
    path = tmp_path / "state.npz"
    problems.fit("ess", checkpoint=path)
    contents = path.read_bytes()
    with pytest.raises(ValueError, match="other data or settings"):
        problems.fit("ess", checkpoint=path, **change)
    assert path.read_bytes() == contents


def test_a_full_disk_spares_the_last_checkpoint_and_the_fit(fits, tmp_path, monkeypatch):
    path = tmp_path / "state.npz"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        stop_after(patch, 100)
        problems.fit("ess", checkpoint=path)
    contents = path.read_bytes()

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="No space"):
        assert problems.fit("ess", checkpoint=path).draws == fits("ess").draws
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [contents]


def test_an_unfinished_checkpoint_opens_calibrated_and_updates(tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "_ROWS_A_BLOCK", 0)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        stop_after(patch, 45)
        problems.fit("auto", checkpoint=tmp_path / "state.npz")
    part = jaxdgp.load(tmp_path / "state.npz")
    assert "at 60 points" in repr(part)
    assert "variance times" in repr(part)
    later = part.update(X_NEW[:2], problems.Y_NEW[:2])
    np.testing.assert_allclose(later.predict(problems.X).mean, Y, atol=0.01)  # No row stays out.
    deep, plain = (
        jaxdgp.metrics.rmse(problems.Y_NEW, posterior.predict(X_NEW).mean)
        for posterior in (later, problems.fitted("map"))
    )
    assert deep < plain


def test_a_checkpoint_of_format_version_1_is_carried_on(tmp_path):
    path = tmp_path / "run.npz"
    arrays = dict(np.load(Path(problems.__file__).parent / "files/c4c7316/ess.npz"))
    header = json.loads(arrays["header"].tobytes())
    header["origin"] = "a digest"
    header["schedule"] |= {"sweeps": 80, "effort": 80}
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    call = {"method": "ess", "m": 5, "nugget": 1e-5, "sweeps": 80, "burn": 40, "thin": 10}
    x, y, part = arrays["x"], arrays["y"][:, 0], jaxdgp.load(path)
    with pytest.raises(ValueError, match="other data or settings"):
        jaxdgp.fit(x, y, checkpoint=path, **call | {"m": 6})
    carried = jaxdgp.fit(x, y, checkpoint=path, **call)
    np.testing.assert_array_equal(carried.predict(x / 2).mean, part.resume(20).predict(x / 2).mean)


@pytest.mark.slow
def test_a_contest_that_is_stopped_again_and_again_repeats_no_step(tmp_path, monkeypatch):
    monkeypatch.setattr(coarse_start, "LEAST_ROWS", 700)
    monkeypatch.setattr(coarse_start, "_SUBSET_ROWS", 400)
    x = jaxdgp.functions.latin_hypercube(900, 2)
    y, taken, stops = jaxdgp.functions.schaffer(x), collections.Counter(), []

    def counted(owner, name, label):
        function = getattr(owner, name)

        def call(*arguments):
            kind = label(*arguments)
            if (kind, taken[kind]) in stops:
                stops.remove((kind, taken[kind]))
                raise KeyboardInterrupt
            taken[kind] += 1
            return function(*arguments)

        monkeypatch.setattr(owner, name, call)

    def stage(_, state, *rest):
        return "subset" if state.rows < 900 else "fold" if state.done > 2**19 else "sweeps"

    counted(Deep, "step", lambda *own: "compile" if own[2] == [0] else stage(*own))
    counted(Plain, "starts", lambda own, *_: own.name)
    counted(Devices, "abreast", lambda *_: "training")
    call = {"candidates": ["plain", "smooth", "deep", "networks"], "chains": 1}
    monkeypatch.setattr(Deep, "reviews", {})
    unbroken, steps = jaxdgp.fit(x, y, **call), taken.copy()
    taken.clear()
    stops += [("smooth", 0), ("subset", 2), ("sweeps", 2), ("fold", 1), ("training", 1)]
    for _ in range(len(stops)):
        with pytest.raises(KeyboardInterrupt):
            jaxdgp.fit(x, y, checkpoint=tmp_path / "state.npz", **call)
    carried = jaxdgp.fit(x, y, checkpoint=tmp_path / "state.npz", **call)
    assert {**taken, "compile": 0} == {**steps, "compile": 0}
    np.testing.assert_array_equal(carried.candidates().score, unbroken.candidates().score)
    np.testing.assert_array_equal(carried.predict(x / 2).var, unbroken.predict(x / 2).var)
    assert [each.name for each in tmp_path.iterdir()] == ["state.npz"]


def test_a_damaged_note_is_worked_out_again(tmp_path, monkeypatch):
    path, call = tmp_path / "state.npz", {"candidates": ["plain", "smooth"]}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        stop_after(patch, 0)
        problems.fit("default", checkpoint=path, **call)
    first, _ = (tmp_path / "state.npz.parts").iterdir()
    first.write_bytes(first.read_bytes()[:999])
    carried, unbroken = (
        problems.fit("default", checkpoint=path, **call),
        problems.fit("default", **call),
    )
    np.testing.assert_array_equal(carried.predict(X_NEW).var, unbroken.predict(X_NEW).var)
