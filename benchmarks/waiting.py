"""How long a user waits, beside an earlier release.

    python benchmarks/waiting.py [--release PYTHON]

PYTHON is an interpreter that imports the release, and has scikit-learn. Every measurement runs in a
process of its own.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np
from common import best_time, clock, describe_machine, header, load, row, simulate
from problems import PROBLEMS, valley
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import jaxdgp

FIRST_ANSWER = """
import numpy as np, jaxdgp
if {cache}:
    jaxdgp.enable_cache()
runs = np.loadtxt({path!r})
jaxdgp.fit(runs[:{runs}, :-1], runs[:{runs}, -1]).predict(runs[-1000:, :-1])
"""
BULK = 20_000


def first_answer(python: str, problem: str, runs: int, cache: str | None = None) -> float:
    """Seconds for a new process to import, fit and predict."""

    (fold,) = PROBLEMS[problem](runs)
    x, y = np.vstack([fold.x, fold.x_test]), np.append(fold.y, fold.y_test)
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment["JAXDGP_CACHE"] = cache or "off"
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/runs.txt"
        np.savetxt(path, np.column_stack([x, y]))
        script = FIRST_ANSWER.format(cache=bool(cache), path=path, runs=runs)
        began = time.perf_counter()
        subprocess.run([python, "-c", script], check=True, env=environment, cwd=folder)
        return time.perf_counter() - began


def from_1000_runs(name: str) -> dict[str, float]:

    problem = load("grace_he") if name == "grace" else simulate(valley, 1000, 2, seed=7)
    with clock() as fitting:
        posterior = jaxdgp.fit(problem.x, problem.y)
    ends = problem.x.min(axis=0), problem.x.max(axis=0)
    points = np.random.default_rng(0).uniform(*ends, (BULK, problem.x.shape[1]))
    posterior.predict(points[:5000])
    with clock() as bulk:
        posterior.predict(points)
    function = posterior.as_function()

    def log_density(x: jax.Array) -> jax.Array:
        mean, var = function(x)
        return -((mean - problem.y[0]) ** 2) / var / 2 - jax.numpy.log(var) / 2

    with_gradient = jax.jit(jax.value_and_grad(log_density))
    one_point = best_time(lambda: posterior.predict(points[:1]))
    return {
        f"{name}: fit, compilation aside, s": fitting.running,
        f"{name}: a point in bulk, µs": 1e6 * bulk.running / BULK,
        f"{name}: one point a call, ms": 1e3 * one_point,
        f"{name}: `as_function` with its gradient, ms": 1e3
        * best_time(lambda: with_gradient(points[0])),
    }


def update() -> dict[str, float]:

    (problem,) = PROBLEMS["piston-70"](0)
    with clock() as fitting:
        posterior = jaxdgp.fit(problem.x, problem.y)
    steps = []
    for _ in range(5):
        with clock() as step:
            gains = jaxdgp.design.expected_improvement(posterior, problem.x_test, log=True)
            best = [gains.argmax()]
            posterior = posterior.update(problem.x_test[best], problem.y_test[best])
        steps.append(step)
    return {
        "70 runs: fit, compilation aside, s": fitting.running,
        "70 runs: a proposal and an `update`, s": sum(step.seconds for step in steps[1:]) / 4,
        "70 runs: of that, compiling, s": sum(step.compiling for step in steps[1:]) / 4,
    }


def published_sweep() -> dict[str, float]:

    problem = simulate(jaxdgp.functions.g_function, 3000, 4)
    options = {"method": "ess", "nugget": 1e-8, "sweeps": 120, "burn": 100, "thin": 20}
    warm = jaxdgp.fit(problem.x, problem.y, **options)
    return {"A sweep of ess, n = 3,000, ms": 1e3 * best_time(lambda: warm.resume(40)) / 40}


def scikit_learn() -> float:
    """Microseconds for the mean at one of many points, from an exact GP of 1,000 runs."""

    x, y, _, _ = load("grace_he")
    kernel = kernels.Matern(np.ptp(x, axis=0), nu=2.5)
    gp = GaussianProcessRegressor(kernel, alpha=1e-6, optimizer=None).fit(x, y)
    points = np.resize(x, (BULK, x.shape[1]))
    return 1e6 * best_time(lambda: gp.predict(points)) / BULK


MEASURES = {
    "grace": lambda: from_1000_runs("grace"),
    "valley": lambda: from_1000_runs("valley"),
    "update": update,
    "sweep": published_sweep,
}


def measured(python: str, name: str) -> dict[str, float]:
    command = [python, "-E", __file__, "--measure", name]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def show(words: str, ours: float, theirs: float | None) -> None:
    row([words, ours, "" if theirs is None else theirs, theirs / ours if theirs and ours else ""])


def main(release: str | None) -> None:
    describe_machine()
    header("What", "Now", "Release", "Times as fast")
    for name in ("piston-70", "grace"):
        theirs = release and first_answer(release, name, 70)
        show(f"{name}: first answer, s", first_answer(sys.executable, name, 70), theirs)
        with tempfile.TemporaryDirectory() as cache:
            first_answer(sys.executable, name, 67, cache)
            warm = first_answer(sys.executable, name, 70, cache)
        show(f"{name}: with the cache warm from other runs, s", warm, theirs)
    for name in MEASURES:
        theirs = measured(release, name) if release else {}
        for words, ours in measured(sys.executable, name).items():
            show(words, ours, theirs.get(words))
    print(f"\nscikit-learn's mean alone, in bulk from 1,000 runs: {scikit_learn():.3g} µs")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", metavar="PYTHON")
    parser.add_argument("--measure", choices=MEASURES, help="make one, and print it as JSON")
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(MEASURES[arguments.measure]()))
    else:
        main(arguments.release)
