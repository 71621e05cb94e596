"""Starts a simulator as a process, and sees that nothing of it outlives the run."""

import contextlib
import errno
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any

import psutil

from jaxdgp._simulators.run_folder import LOG, Job, RunFolder

_GLANCE = 0.2  # seconds between two looks at the clock and at the campaign
_GRACE = 2.0  # seconds from the request to stop until the kill
_LEAST_ROOM = 2**16  # bytes. With less on the disk, a run may not have written all that it had.
_CANNOT_START = 127  # as a shell says it
# SIGHUP, SIGINT, SIGKILL and SIGTERM, as Python and as a shell report them. They come from outside.
_KILLED = {status for number in (1, 2, 9, 15) for status in (-number, 128 + number)}
# How a shell reports the death of a program, before it goes on with its script.
_DEATH = re.compile(
    rb"(?:.*: line \d+: +\d+ )?(Killed|Aborted|Segmentation fault|Bus error|Illegal instruction"
    rb"|Floating point exception)(?: *\(core dumped\).*|  .*|\s*)"
)
_MARK = "JAXDGP_RUN"  # A run's processes inherit it, whatever becomes of their parents.


def in_a_process(path: str, *_: str) -> None:
    """What an executor runs. It returns when the run has ended, or has been given up."""
    watcher = subprocess.Popen(
        [sys.executable, "-P", "-m", __package__ or "", path],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        start_new_session=True,
    )
    try:
        said = watcher.communicate()[1].decode(errors="replace").strip().rpartition("\n")[2]
    except BaseException as error:
        watcher.terminate()
        watcher.wait()
        # submitit raises this in a job whose time is nearly over.
        if type(error).__name__ != "UncompletedJobError":
            raise
        run = RunFolder(Path(path))
        return None if run.status else run.end("timeout")
    if watcher.returncode == errno.ENOSPC:
        raise OSError(errno.ENOSPC, "The disk is full", path)
    if watcher.returncode > 0:
        raise OSError(said)


def supervise(run: RunFolder) -> None:
    is_canceled = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: is_canceled.set())
    with run.held():
        _end(_family(run))  # An earlier try, whose watcher was killed, must not write here.
        if is_canceled.is_set() or not run.begin_a_try():
            return
        try:
            status = _tried(run, run.job, is_canceled)
        except OSError:
            run.forget_a_try()
            raise
        if status is not None and status not in _KILLED:
            run.end(status)
        elif not run.may_go_on:
            run.forget_a_try()


def _tried(run: RunFolder, job: Job, is_canceled: threading.Event) -> int | str | None:
    """The status, or None if the run was called off."""
    run.fill(job)
    environment = {**os.environ, **job.environment, _MARK: str(run.path)}
    if "PATH" in job.environment:
        environment["PATH"] += os.pathsep + os.environ.get("PATH", os.defpath)
    with (run.path / LOG).open("wb") as log:
        try:
            process = _started(job, cwd=run.path, env=environment, stdout=log)
        except OSError as error:
            log.write(f"{job.command[0]} could not be started: {error.strerror}".encode())
            return _CANNOT_START
    deadline, status = time.monotonic() + (job.timeout or float("inf")), None
    while status is None and run.may_go_on and not is_canceled.is_set():
        try:
            status = process.wait(_GLANCE)
        except subprocess.TimeoutExpired:
            status = "timeout" if time.monotonic() > deadline else None
    try:
        if isinstance(status, int) and job.result_files:
            run.keep({"unfinished": _unfinished(run, job, process.pid)})
            status = status if status in _KILLED else _death(run) or status
    finally:
        _end(_family(run))
        if sys.platform != "win32":  # A process may have cleared its environment.
            with contextlib.suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL)
    # A function's outputs have room of their own.
    if (status or job.result_files) and _disk_is_full(run, status):
        raise OSError(errno.ENOSPC, "The disk is full")
    return status


def _disk_is_full(run: RunFolder, status: int | str | None) -> bool:
    """A program may remove its files when it fails, or have met a quota, or another disk."""
    is_said = re.search("No space left on device|Disk quota exceeded", run.end_of(LOG))
    return status is not None and bool(is_said or shutil.disk_usage(run.path).free < _LEAST_ROOM)


def _started(job: Job, **options: Any) -> subprocess.Popen:
    """A script with no first line that names its interpreter goes to sh, as with ``execvp``."""
    options |= {"stdin": subprocess.DEVNULL, "stderr": subprocess.STDOUT, "start_new_session": True}
    try:
        return subprocess.Popen([job.command[0] or sys.executable, *job.command[1:]], **options)
    except OSError as error:
        if error.errno != errno.ENOEXEC:
            raise
        return subprocess.Popen(["sh", "-c", '"$0" "$@"', *job.command], **options)


def _death(run: RunFolder) -> int | str | None:
    """The status of a program that died under a script. What it had printed is not its result."""
    with contextlib.suppress(OSError), (run.path / LOG).open("rb") as log:
        for line in log:
            if death := _DEATH.fullmatch(line.rstrip(b"\r\n")):
                return -signal.SIGTERM if death[1] == b"Killed" else "crash"
    return None


def _unfinished(run: RunFolder, job: Job, session: int) -> list[str]:
    """The result files that a process may still be at work on, a moment after the command's end.

    A job in a script's background could be writing any of them, unless it has written nothing. A
    daemon, such as a license's, has left the session, and counts only for what it holds open.
    """
    held = set()
    for process in _awaited(_family(run)):
        with contextlib.suppress(OSError, AttributeError, psutil.Error):  # Linux alone counts.
            held |= {Path(each.path) for each in process.open_files()}
            if os.getsid(process.pid) == session and process.io_counters().write_chars:
                return [*job.result_files]
    return [
        name for name in job.result_files if name != LOG and (run.path / name).resolve() in held
    ]


def _family(run: RunFolder) -> list[psutil.Process]:
    """All the processes of the run that are alive."""
    every = psutil.process_iter(["environ"])
    family = {each for each in every if (each.info["environ"] or {}).get(_MARK) == str(run.path)}
    for each in [*family]:
        with contextlib.suppress(psutil.Error):
            family.update(each.children(recursive=True))
    return [*family]


def _awaited(processes: list[psutil.Process]) -> list[psutil.Process]:
    """Those that go on for more than a moment. In a container, nobody may collect the others."""

    def goes_on(process: psutil.Process) -> bool:
        with contextlib.suppress(psutil.Error):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        return False

    deadline = time.monotonic() + _GRACE
    while (processes := [*filter(goes_on, processes)]) and time.monotonic() < deadline:
        psutil.wait_procs(processes, _GLANCE / 10)
    return processes


def _end(processes: list[psutil.Process]) -> None:
    for request in (psutil.Process.terminate, psutil.Process.kill):
        for each in processes:
            with contextlib.suppress(psutil.Error):
                request(each)
        processes = _awaited(processes)
