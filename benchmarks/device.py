"""The main jobs on JAX's default device, each timed and checked against two cores of the CPU.

    python benchmarks/device.py [JOB ...] [--only {device,cpu}] [--folder FOLDER]

Each job has a process of its own, and its time includes compilation unless it is the density.
Results stay in the folder, so the same command goes on where it was stopped. It needs Linux.
"""

import argparse
import functools
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import speed
from common import clock, header, row, scores, simulate

import jaxdgp
from jaxdgp import functions

MILLION = 1_000_000


def density(function: Callable, folder: Path) -> dict:
    arguments = jax.device_put(speed.rows(MILLION, 4, 25))
    return {"seconds": speed.seconds(function, arguments), "values": jax.jit(function)(*arguments)}


def fit(n: int, folder: Path, **options: object) -> dict:
    problem = simulate(functions.g_function, n, 4, tests=5000)
    with clock() as timed:
        posterior = jaxdgp.fit(problem.x, problem.y, progress=False, **options)
    if not options and not (folder / f"model-{n}.npz").exists():
        posterior.save(folder / f"model-{n}.npz")
    found = posterior.predict(problem.x_test)
    crps = scores(problem.y_test, found.mean, found.std)["crps"]
    return {"seconds": timed.seconds, "compiling": timed.compiling, "crps": crps}


def ess(folder: Path) -> dict:
    """So few runs would stay on the CPU, unless a device is named."""
    return fit(10_000, folder, method="ess", sweeps=100, chains=1, devices=jax.devices()[0])


def predictions(folder: Path) -> dict:
    """Both sides load the model that the first of them fitted."""
    posterior, x = jaxdgp.load(folder / "model-100000.npz"), functions.latin_hypercube(MILLION, 4)
    with clock() as timed:
        found = posterior.predict(x)
    values = np.stack([found.mean, found.std])[:, ::100]
    return {"seconds": timed.seconds, "compiling": timed.compiling, "values": values}


JOBS = {
    "density": functools.partial(density, speed.density("auto")),
    "xla": functools.partial(density, speed.density("xla")),
    "vmap": functools.partial(density, speed.plain_vmap),
    "ess": ess,
    "fit-1000": functools.partial(fit, 1000),
    "fit-100000": functools.partial(fit, 100_000),
    "predictions": predictions,
}


def measure(job: str, side: str, folder: Path) -> None:
    command = [sys.executable, __file__, job, "--folder", str(folder), "--here", side]
    if side == "cpu":
        cores = ",".join(map(str, sorted(os.sched_getaffinity(0))[:2]))
        command = ["env", "JAX_PLATFORMS=cpu", "taskset", "--cpu-list", cores, *command]
    subprocess.run(command, check=True)


def agreement(own: dict, cpu: dict) -> tuple[str, bool]:
    """Rounding sends two chains different ways, so fits are compared by their scores."""
    if "crps" in own:
        return f"CRPS {own['crps']:.3g} and {cpu['crps']:.3g}", own["crps"] < 1.25 * cpu["crps"]
    gap = np.abs(own["values"] - cpu["values"]).max() / np.abs(cpu["values"]).max()
    return f"values differ by {gap:.1g} of the largest", gap < 1e-6


def report(jobs: list[str], folder: Path) -> bool:
    header("Job", "Device", "Seconds", "Compiling", "Two cores", "Times as fast", "Check")
    verdicts = []
    for job in jobs:
        own = dict(np.load(folder / f"{job}-device.npz"))
        cpu = dict(np.load(folder / f"{reference(job)}-cpu.npz"))
        words, agrees = agreement(own, cpu)
        times = own["seconds"], own.get("compiling", 0), cpu["seconds"]
        check = words if agrees else f"FAILS: {words}"
        row([job, own["device"], *map(float, (*times, times[2] / times[0])), check])
        verdicts.append(agrees)
    return all(verdicts)


def reference(job: str) -> str:
    """A plain ``vmap`` of a million rows does not fit into a small machine's memory."""
    return "density" if job in ("xla", "vmap") else job


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--only", choices=("device", "cpu"), help="measure one side, and stop")
    parser.add_argument("--folder", type=Path, default=Path("build/device"))
    parser.add_argument("--here", help=argparse.SUPPRESS)
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    if given.here:
        found = JOBS[given.jobs[0]](given.folder) | {"device": jax.devices()[0].device_kind}
        np.savez(given.folder / f"{given.jobs[0]}-{given.here}.npz", **found)
        sys.exit()
    for job in (jobs := given.jobs or list(JOBS)):
        for side, name in (("device", job), ("cpu", reference(job))):
            if given.only in (None, side) and not (given.folder / f"{name}-{side}.npz").exists():
                measure(name, side, given.folder)
    sys.exit(not (given.only or report(jobs, given.folder)))
