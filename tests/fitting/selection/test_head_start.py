"""Dear candidates start beside the cheap ones where cores are idle. A CPU stands in for a GPU."""

import threading
from concurrent.futures import CancelledError

import numpy as np
import pytest

import jaxdgp
from jaxdgp import functions
from jaxdgp._fitting.candidates.deep.candidate import Deep
from jaxdgp._fitting.selection.head_start import HeadStart
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.progress import Progress

U = functions.latin_hypercube(60, 2)
KINKED = np.abs(U[:, 0] - 0.4) * (1 + 3 * np.abs(U[:, 1] - 0.7))


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setenv("JAXDGP_THREADS", "2")


def test_work_that_is_dropped_ends_at_its_next_report():
    go_on, steps = threading.Event(), []

    def job(work):
        go_on.wait()
        for step in range(3):
            work.progress.show("steps", step, 3)
            steps.append(step)
        return []

    early = HeadStart(job, Devices())
    early.drop()
    go_on.set()
    with pytest.raises(CancelledError):
        early._result()
    assert not steps


def test_its_error_reaches_whoever_wants_its_entries():
    early = HeadStart(lambda work: 1 / 0, Devices())
    with pytest.raises(ZeroDivisionError):
        early.entries(Progress(False))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "rival", "launches"),
    [
        (KINKED, "networks", [False]),
        (np.exp(12 * np.sin(3 * U[:, 0] + U[:, 1])), "smooth", [False]),
    ],
    ids=["as it is", "as a logarithm"],
)
def test_an_early_start_gives_the_same_fit(y, rival, launches, monkeypatch):
    options = {"candidates": ["plain", rival, "deep"], "sweeps": 20, "chains": 1}
    in_turn = jaxdgp.fit(U, y, **options)
    on_the_main_thread, launch = [], Deep.launch

    def watched(*arguments):
        on_the_main_thread.append(threading.current_thread() is threading.main_thread())
        return launch(*arguments)

    monkeypatch.setattr(Deep, "launch", watched)
    monkeypatch.setattr(Devices, "leave_cores_idle", lambda *_: True)
    early = jaxdgp.fit(U, y, **options)
    assert on_the_main_thread == launches
    np.testing.assert_array_equal(*(each.predict(U + 0.01).mean for each in (early, in_turn)))
    np.testing.assert_array_equal(*(each.candidates()["score"] for each in (early, in_turn)))
