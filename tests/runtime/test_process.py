"""Limits on memory and cores, forked workers and Ctrl-C."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from problems import X, Y
from threadpoolctl import threadpool_info, threadpool_limits

from jaxdgp._runtime import blas, process

GB = 10**9
ROOT = "/sys/fs/cgroup"
LAYOUTS = {
    "container, version 2": ("0::/", {f"{ROOT}/memory.max": GB}),
    "Slurm, with the limit on the job and not its step": (
        "0::/slurm/job_7/step_0",
        {f"{ROOT}/slurm/job_7/memory.max": GB, f"{ROOT}/slurm/job_7/step_0/memory.max": "max"},
    ),
    "container, version 1, which sees the host's path": (
        "5:cpu,cpuacct:/docker/a1\n4:memory:/docker/a1",
        {f"{ROOT}/memory/memory.limit_in_bytes": GB},
    ),
    "Slurm, version 1": (
        "4:memory:/slurm/job_7\n0::/",
        {
            f"{ROOT}/memory/slurm/job_7/memory.limit_in_bytes": GB,
            f"{ROOT}/memory/memory.limit_in_bytes": 2**63 - 4096,
        },
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_limit_of_a_control_group_is_seen(name, monkeypatch):
    groups, limits = LAYOUTS[name]
    files = {"/proc/self/cgroup": groups, **limits}
    monkeypatch.setattr(process, "_read", lambda path: f"{files.get(str(path), '')}\n")
    assert process.memory_limit() == GB


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux ties a process to cores")
def test_threads_keep_to_the_cores_that_the_process_has(monkeypatch):
    monkeypatch.delenv("JAXDGP_THREADS", raising=False)
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        assert process.threads() == 1
    finally:
        os.sched_setaffinity(0, cores)
    monkeypatch.setenv("JAXDGP_THREADS", "5")
    assert process.threads() == 5


def test_the_package_is_imported_without_numpy_or_jax():
    script = "import sys, jaxdgp; sys.exit(bool({'numpy', 'jax'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


POOL = """
import multiprocessing, sys, numpy as np, jaxdgp
def work(_):
    x = np.linspace(0, 1, 20)
    return jaxdgp.fit(x, x**2, layers=1, method="map").draws
def in_pool():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.map_async(work, [0]).get(100)[0]
        except RuntimeError as error:
            return error
print(in_pool())
import jax
jax.numpy.ones(3).sum().block_until_ready()
print(in_pool())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")
def test_a_forked_worker_runs_before_jax_has_and_is_refused_after():
    done = subprocess.run([sys.executable, "-c", POOL], capture_output=True, text=True)
    before, after = done.stdout.splitlines()
    assert before == "1"
    assert '"spawn"' in after


@pytest.mark.parametrize("seconds", [0.7, 3, 7])  # about when it imports, traces and compiles
def test_ctrl_c_is_one_line_and_status_130(seconds, tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    np.savetxt(tmp_path / "runs.dat", np.column_stack([X, Y]))
    command = [sys.executable, "-m", "jaxdgp", "fit", "runs.dat", "-o", "m", "--sweeps", "99999"]
    process = subprocess.Popen(
        command,
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    time.sleep(seconds)
    process.send_signal(signal.SIGINT)
    try:
        said = process.communicate(timeout=100)[1]
    finally:
        process.kill()
    assert (process.returncode, said) == (130, "jaxdgp: interrupted\n")


def test_ctrl_c_raises_nothing_inside_an_import(tmp_path):
    (tmp_path / "fragile.py").write_text(
        "import os, signal\n"
        "try:\n"
        "    signal.raise_signal(signal.SIGINT)\n"
        "except KeyboardInterrupt:\n"
        "    os._exit(1)\n"
    )
    script = (
        "import signal\n"
        "from jaxdgp._cli.interrupt import Interrupts\n"
        "signal.signal(signal.SIGINT, signal.SIG_DFL)\n"
        "with Interrupts(active=True) as interrupts:\n"
        "    interrupts.allow_cleanup()\n"
        "    import fragile\n"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr) == (130, b"jaxdgp: interrupted\n")


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_blas_has_one_thread_during_a_fit_and_then_its_own_again():
    with threadpool_limits(2, user_api="blas"):
        with blas.one_thread():
            assert blas_threads() == {1}
        assert blas_threads() == {2}
