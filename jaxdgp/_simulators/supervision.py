"""Starts a simulator as a process, and ends it with all its children when it must."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil

from jaxdgp._simulators.run_folder import LOG, RunFolder

_GLANCE = 0.2  # seconds between two looks at the clock and at the campaign
_GRACE = 2.0  # seconds from the request to stop until the kill
_CANNOT_START = 127  # as a shell says it
# The statuses after SIGHUP, SIGINT, SIGKILL and SIGTERM. Someone else has ended such a run.
_KILLED = -1, -2, -9, -15


def in_a_process(path: str) -> None:
    """What an executor runs. It returns when the run has ended, or has been given up."""
    done = subprocess.run(
        [sys.executable, "-P", "-m", __package__ or "", path],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        start_new_session=True,
    )
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise OSError(said or f"The process that watched it ended with status {done.returncode}.")


def supervise(run: RunFolder) -> None:
    with run.held():
        if run.status is not None or not run.may_go_on:
            return
        _end_orphan(run.own("process"))
        run.fill(job := run.job)
        with (run.path / LOG).open("wb") as log:
            try:
                process = subprocess.Popen(
                    job.command,
                    cwd=run.path,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=subprocess.STDOUT,
                    start_new_session=True,
                )
            except OSError as error:
                log.write(f"{job.command[0]} could not be started: {error.strerror}".encode())
                return run.end(_CANNOT_START)
        with contextlib.suppress(OSError, psutil.Error):
            run.own("process").write_text(_identity(process.pid))
        status = _awaited(process, run, job.timeout)
        if status is not None and status not in _KILLED:
            run.end(status)


def _awaited(process: subprocess.Popen, run: RunFolder, timeout: float | None) -> int | str | None:
    """None if the campaign was interrupted."""
    deadline = time.monotonic() + (timeout or float("inf"))
    while True:
        with contextlib.suppress(subprocess.TimeoutExpired):
            return process.wait(_GLANCE)
        if (is_late := time.monotonic() > deadline) or not run.may_go_on:
            _end_with_children(process.pid)
            return "timeout" if is_late else None


def _identity(pid: int) -> str:
    """A number is used again for other processes, but not with the same time of birth."""
    return f"{pid} {psutil.Process(pid).create_time()}"


def _end_orphan(note: Path) -> None:
    """An earlier try, whose watcher was killed, must not write into the same folder."""
    with contextlib.suppress(OSError, ValueError, psutil.Error):
        pid = int(note.read_text().partition(" ")[0])
        if _identity(pid) == note.read_text():
            _end_with_children(pid)


def _end_with_children(pid: int) -> None:
    """A child may have left the process group, or lost its parent, but seldom both."""
    family = []
    with contextlib.suppress(psutil.Error):
        family = [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    for each in family:
        with contextlib.suppress(psutil.Error):
            each.terminate()
    for each in psutil.wait_procs(family, _GRACE)[1]:
        with contextlib.suppress(psutil.Error):
            each.kill()
    if sys.platform != "win32":
        with contextlib.suppress(OSError):
            os.killpg(pid, signal.SIGKILL)
