"""Time, peak memory and error of large fits. Each has a process of its own, and compiles afresh.

    python benchmarks/scale.py [CASE ...] [--alone CANDIDATE ...] [--label LABEL] [--report]

A case is RUNS,INPUTS[,OUTPUTS] of the G-function, or the name of a real table. ``--alone`` fits
those candidates in place of the default. To compare with an earlier release, run this with a label
under that release's interpreter. Results are kept, so a stopped call can be repeated.
"""

import argparse
import multiprocessing
import os
from pathlib import Path

import numpy as np
from common import Problem, clock, describe_machine, header, peak_gigabytes, row, scores, simulate
from problems import PROBLEMS
from records import append_record, is_finished, read_records

import jaxdgp
from jaxdgp.functions import g_function

RESULTS = Path(__file__).with_suffix(".jsonl")
CASES = [f"{runs},{inputs}" for runs in (10_000, 100_000) for inputs in (4, 7)]
CASES += ["hst", "jag", "jason3", "kin40k-36000", "1000000,4"]


def outputs(x: np.ndarray, count: int) -> np.ndarray:
    """Each has the G-function's kinks in other places."""
    shifts = np.random.default_rng(0).uniform(-0.3, 0.3, (count, x.shape[1]))
    return np.column_stack([g_function(x + shift) for shift in shifts])


def problem_of(case: str) -> Problem:
    if case in PROBLEMS:
        return PROBLEMS[case](0)[0]
    runs, inputs, *count = map(int, case.split(","))
    found = simulate(g_function, runs, inputs, tests=10_000)
    if count:
        return found._replace(y=outputs(found.x, *count), y_test=outputs(found.x_test, *count))
    return found


def measure(label: str, case: str, options: dict, results: Path) -> None:
    problem = problem_of(case)
    with clock() as fitting:
        posterior = jaxdgp.fit(problem.x, problem.y, progress=False, **options)
    with clock() as predicting:
        prediction = posterior.predict(problem.x_test)
    found = scores(*map(np.ravel, (problem.y_test, prediction.mean, prediction.std)))
    found |= {"seconds": fitting.seconds, "processor": fitting.processor, "gb": peak_gigabytes()}
    found |= {"predicting": predicting.seconds, "leader": posterior.candidates().candidate[0]}
    append_record(results, {"method": label, "problem": case, "seed": 0} | found)


def report(cases: list[str], results: Path) -> None:
    header("Case", "Fit", "Seconds", "CPU seconds", "Peak GB", "CRPS", "In 95%", "Leader")
    for case in cases:
        for own in (each for each in read_records(results) if each["problem"] == case):
            costs = f"{own['seconds']:.0f}", f"{own['processor']:.0f}", f"{own['gb']:.1f}"
            row([case, own["method"], *costs, own["crps"], f"{own['coverage']:.1%}", own["leader"]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--alone", nargs="+", metavar="CANDIDATE", default=[])
    parser.add_argument("--label", default="default")
    parser.add_argument("--results", type=Path, default=RESULTS)
    parser.add_argument("--report", action="store_true", help="only print the table")
    given = parser.parse_args()
    os.environ["JAXDGP_CACHE"] = "off"
    fits = {name: {"candidates": [name]} for name in given.alone} or {given.label: {}}
    describe_machine()
    for case in [] if given.report else given.cases:
        for label, options in fits.items():
            if not is_finished(given.results, label, case, 0):
                arguments = label, case, options, given.results
                process = multiprocessing.get_context("spawn").Process(
                    None, measure, args=arguments
                )
                process.start()
                process.join()
                if process.exitcode:
                    raise SystemExit(process.exitcode)
    report(given.cases, given.results)
