"""Time and peak memory on the G-function. Each case runs in a process of its own.

python benchmarks/scale.py [growth | largest | million]
"""

import multiprocessing
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from common import SCALED_GP, clock, describe_machine, header, peak_gigabytes, row, scores, simulate

import jaxdgp
from jaxdgp.functions import g_function


def whole(name: str, n: int, d: int, options: dict[str, Any], paths: bool = False) -> None:
    problem = simulate(g_function, n, d, tests=50_000)
    with clock() as fitting:
        posterior = jaxdgp.fit(problem.x, problem.y, **options)
    with clock() as predicting:
        prediction = posterior.predict(problem.x_test)
    found = scores(problem.y_test, prediction.mean, prediction.std)
    times = f"{fitting.seconds:.0f}", f"{predicting.seconds:.0f}"
    row(
        [
            name,
            f"{n:,}",
            d,
            *times,
            peak_gigabytes(),
            found["rmse"],
            found["crps"],
            f"{found['coverage']:.1%}",
        ]
    )


def sweeps(n: int) -> None:
    problem = simulate(g_function, n, 4)
    posterior = jaxdgp.fit(problem.x, problem.y, layers=2, sweeps=4, chains=1)
    with clock() as timed:
        posterior.resume(4)
    memory = peak_gigabytes()
    with clock() as sampling:
        posterior.sample(np.random.default_rng(0).random((n, 4)), 1)
    row([f"{n:,}", timed.running / 4, memory, sampling.running])


def alone(function: Callable, *arguments: Any) -> None:
    process = multiprocessing.get_context("spawn").Process(target=function, args=arguments)
    process.start()
    process.join()
    if process.exitcode:
        raise SystemExit(process.exitcode)


if __name__ == "__main__":
    chosen = sys.argv[1:] or ["growth", "largest", "million"]
    describe_machine()
    if "growth" in chosen:
        header("n", "Seconds a sweep", "Peak GB", "Seconds for a path at n points")
        for n in (10_000, 100_000):
            alone(sweeps, n)
        print()
    header("Fit", "n", "d", "Fit, s", "50,000 predictions, s", "Peak GB", "RMSE", "CRPS", "In 95%")
    if "largest" in chosen:
        alone(whole, "scaled Vecchia GP", 100_000, 7, SCALED_GP)
        alone(whole, "default", 100_000, 7, {})
    if "million" in chosen:
        short = {"method": "ess", "nugget": 1e-8, "sweeps": 4, "burn": 2}
        alone(whole, "ess, 4 sweeps", 1_000_000, 4, short)
