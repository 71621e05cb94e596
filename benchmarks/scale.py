"""Time and peak memory of the default fit on the G-function. Each case has a process of its own.

    python benchmarks/scale.py [RUNS,INPUTS[,OUTPUTS] ...]

Run it under an earlier release's interpreter to compare.
"""

import multiprocessing
import sys

import numpy as np
from common import clock, describe_machine, header, peak_gigabytes, row, scores, simulate

import jaxdgp
from jaxdgp.functions import g_function

CASES = ["10000,7", "100000,7", "1000000,4"]


def outputs(x: np.ndarray, count: int) -> np.ndarray:
    """Each has the G-function's kinks in other places."""
    shifts = np.random.default_rng(0).uniform(-0.3, 0.3, (count, x.shape[1]))
    return np.column_stack([g_function(x + shift) for shift in shifts])


def measure(n: int, d: int, q: int = 1) -> None:
    problem = simulate(g_function, n, d, tests=10_000)
    if q > 1:
        problem = problem._replace(y=outputs(problem.x, q), y_test=outputs(problem.x_test, q))
    with clock() as fitting:
        posterior = jaxdgp.fit(problem.x, problem.y)
    with clock() as predicting:
        prediction = posterior.predict(problem.x_test)
    found = scores(*map(np.ravel, (problem.y_test, prediction.mean, prediction.std)))
    chosen = repr(posterior).split(",")[0].removeprefix("Posterior: ")
    costs = f"{fitting.seconds:.0f}", f"{predicting.seconds:.0f}", peak_gigabytes()
    accuracy = found["rmse"], found["crps"], f"{found['coverage']:.1%}"
    row([f"{n:,}", d, q, *costs, *accuracy, chosen])


if __name__ == "__main__":
    describe_machine()
    costs = "Fit, s", "10,000 predictions, s", "Peak GB"
    header("Runs", "Inputs", "Outputs", *costs, "RMSE", "CRPS", "In 95%", "Chosen")
    for case in sys.argv[1:] or CASES:
        sizes = tuple(map(int, case.split(",")))
        process = multiprocessing.get_context("spawn").Process(target=measure, args=sizes)
        process.start()
        process.join()
        if process.exitcode:
            raise SystemExit(process.exitcode)
