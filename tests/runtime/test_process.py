"""Limits on memory and cores, forked workers and Ctrl-C."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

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


V1 = f"{ROOT}/cpu,cpuacct/cpu.cfs_"
QUOTAS = [
    ("0::/", {f"{ROOT}/cpu.max": "250000 100000"}, 3),
    ("0::/", {f"{ROOT}/cpu.max": "max 100000"}, 64),
    ("0::/", {f"{ROOT}/cpu.max": "9000000 100000"}, 64),
    ("0::/pod/a", {f"{ROOT}/pod/cpu.max": "1000 100000", f"{ROOT}/pod/a/cpu.max": "max 100"}, 1),
    ("5:cpu,cpuacct:/docker/a1", {f"{V1}quota_us": 200000, f"{V1}period_us": 50000}, 4),
    ("5:cpu,cpuacct:/docker/a1", {f"{V1}quota_us": -1, f"{V1}period_us": 100000}, 64),
]


@pytest.mark.parametrize(("groups", "limits", "expected"), QUOTAS)
def test_threads_keep_within_a_cpu_quota(groups, limits, expected, monkeypatch):
    files = {"/proc/self/cgroup": groups, **limits}
    monkeypatch.setattr(process, "_read", lambda path: f"{files.get(str(path), '')}\n")
    monkeypatch.setattr(process, "_cpu_quotas", process._cpu_quotas.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("JAXDGP_THREADS", raising=False)
    assert process.threads() == expected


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


def test_blas_has_one_thread_until_the_last_fit_ends_and_then_its_own_again():
    first, second = blas.one_thread(), blas.one_thread()
    with threadpool_limits(2, user_api="blas"):
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == {2}


def test_blas_gets_its_threads_back_from_another_thread_than_took_them():
    before = blas_threads()
    if before == {1}:
        pytest.skip("BLAS has one thread here in any case")
    first, second = blas.one_thread(), blas.one_thread()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        assert blas_threads() == {1}
        other.submit(second.__exit__, None, None, None).result()
        assert blas_threads() == before
        with threadpool_limits(1, user_api="blas"):  # Neither thread has kept the control.
            assert blas_threads() == {1}
