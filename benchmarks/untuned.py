"""The default fit beside an exact GP, on problems that nobody has tuned it to.

    python benchmarks/untuned.py --quick --label mine     about 30 small problems, for everyday work
    python benchmarks/untuned.py --label mine             the set to develop on
    python benchmarks/untuned.py --set known              functions on which a release did badly
    python benchmarks/untuned.py --set publish            the set to publish from: run it once
    python benchmarks/untuned.py jump '/ten/*x4'          problems whose names contain a pattern
    python benchmarks/untuned.py --shard 1/2              every second problem, from the first
    python benchmarks/untuned.py --label flat --options '{"layers": 1}'
    PYTHON benchmarks/untuned.py --label 485799a          the version that PYTHON imports
    python benchmarks/untuned.py --report --label mine --baseline 485799a
    python benchmarks/untuned.py --list                   print the names, and fit nothing

Each finished fit is appended to the results file, and is never made again, even if it raised. So a
run can be stopped and repeated, and after a change to the library it needs a new label. A change
that was made with the figures of ``publish`` in view spends that set: give it a new seed.
"""

import argparse
import json
import sys
from collections.abc import Callable
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import rivals
import untuned_report
from accuracy import Fit, covered, fit_jaxdgp
from common import Problem, clock, describe_machine
from records import Record, append_record, is_finished, read_records
from untuned_report import EXACT
from untuned_sets import SETS, Case, scored_rows

from jaxdgp import metrics

RESULTS = Path(__file__).parent / "build" / "untuned.jsonl"
METHODS = (EXACT, "default")
SEED = 0
MAPS = Path("/proc/self/maps")
MOST_MAPS = 40_000  # Linux usually allows a process 65,530, and each compiled program takes some.


def exact_gps(x: np.ndarray, y: np.ndarray, seed: int) -> rivals.Fitted:
    """An exact GP for each output."""
    fits = [rivals.exact_gp(x, column, seed) for column in as_columns(y).T]

    def predict(x_new: np.ndarray) -> rivals.Normal:
        means, stds = zip(*(fit.predict(x_new) for fit in fits), strict=True)
        shape = len(x_new), *y.shape[1:]
        return rivals.Normal(np.transpose(means).reshape(shape), np.transpose(stds).reshape(shape))

    return rivals.Fitted(predict, fits[0].description)


def as_columns(array: np.ndarray) -> np.ndarray:
    return np.reshape(array, (len(array), -1))


def of_each_output(score: Callable[..., float], *arrays: np.ndarray) -> list[float]:
    return [score(*columns) for columns in zip(*(array.T for array in arrays), strict=True)]


def scores_on_test_rows(prediction: Any, problem: Problem, rows: np.ndarray) -> Record:
    """Each score is a list with an entry for each output.

    Only ``rows`` are scored, except in the keys that end in "all" and in the largest values. The
    largest mean is measured from the middle of the runs' range, so 0.5 is at either end of it.
    """
    y, mean, std = map(as_columns, (problem.y_test, prediction.mean, prediction.std))
    inside = as_columns(covered(problem.y_test, prediction))
    low, high = problem.y.min(axis=0), problem.y.max(axis=0)
    return {
        "crps": of_each_output(metrics.crps, y[rows], mean[rows], std[rows]),
        "rmse": of_each_output(metrics.rmse, y[rows], mean[rows]),
        "coverage": inside[rows].mean(axis=0).tolist(),
        "crps_all": of_each_output(metrics.crps, y, mean, std),
        "coverage_all": inside.mean(axis=0).tolist(),
        "largest_mean": (np.abs(mean - (low + high) / 2).max(axis=0) / (high - low)).tolist(),
        "largest_std": (std.max(axis=0) / (high - low)).tolist(),
    }


def measure(fit: Fit, case: Case, problem: Problem) -> Record:
    with clock() as fitting:
        fitted = fit(problem.x, problem.y, SEED)
    with clock() as predicting:
        prediction = fitted.predict(problem.x_test)

    record = scores_on_test_rows(prediction, problem, scored_rows(case, problem))
    record["cpu_seconds"] = fitting.processor
    record["cpu_seconds_running"] = fitting.processor_running
    record["cpu_seconds_predicting"] = predicting.processor
    record["description"] = repr(fitted).splitlines()[:8]
    if hasattr(fitted, "validate"):
        verdict = fitted.validate()
        record["verdict_crps"] = np.atleast_1d(verdict.crps).tolist()
        record["verdict_rmse"] = np.atleast_1d(verdict.rmse).tolist()
        record["grade"] = np.atleast_1d(verdict.grade).tolist()
    return record


def evaluate(fit: Fit, case: Case, problem: Problem) -> Record:
    runs, inputs = problem.x.shape
    outputs = problem.y.size // runs
    record = {"group": case.group, "twins": case.twins}
    record |= {"runs": runs, "inputs": inputs, "outputs": outputs}
    try:
        return record | measure(fit, case, problem)
    except Exception as error:  # A fit that raises is a result, and the other problems go on.
        return record | {"error": f"{type(error).__name__}: {error}"}


def run(fit: Fit, key: Record, cases: dict[str, Case], results: Path) -> None:
    """Problems of like shapes follow each other, while their programs are still compiled."""
    left = [name for name in cases if not is_finished(results, key["method"], name, SEED)]
    problems = {name: cases[name].make() for name in left}

    for name in sorted(left, key=lambda name: problems[name].x.shape[::-1]):
        if is_finished(results, key["method"], name, SEED):  # Another process may have done it.
            continue
        if MAPS.exists() and MAPS.read_bytes().count(b"\n") > MOST_MAPS:
            jax.clear_caches()
        record = key | {"problem": name, "seed": SEED} | evaluate(fit, cases[name], problems[name])
        append_record(results, record)

        outcome = record.get("error") or f"{record['cpu_seconds']:.1f} CPU-s"
        print(f"{key['method']}, {name}: {outcome}", file=sys.stderr, flush=True)


def shard(text: str) -> slice:
    number, count = map(int, text.split("/"))
    if not 1 <= number <= count:
        raise ValueError(text)
    return slice(number - 1, None, count)


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("patterns", nargs="*", help="parts of problems' names, with * and ?; by default all")
    add("--set", choices=list(SETS), default="develop")
    add("--quick", action="store_true", help="only the small problems of develop")
    add("--shard", type=shard, default="1/1", metavar="K/N", help="the Kth of N parts")
    add("--methods", nargs="+", choices=METHODS, default=METHODS)
    add("--label", default="default", help="the name under which jaxdgp's fits are recorded")
    add("--options", type=json.loads, default={}, help="keywords for jaxdgp.fit, as JSON")
    add("--baseline", metavar="LABEL", help="recorded fits with which the report compares")
    add("--results", type=Path, default=RESULTS, help="the file of results, one to a line")
    add("--report", action="store_true", help="print the tables, and fit nothing")
    add("--list", action="store_true", help="print the problems' names, and fit nothing")
    return parser


def chosen(arguments: argparse.Namespace) -> dict[str, Case]:
    cases = SETS[arguments.set]
    patterns = [f"*{pattern}*" for pattern in arguments.patterns or [""]]
    names = [name for name, case in cases.items() if case.quick or not arguments.quick]
    names = [name for name in names if any(fnmatchcase(name, each) for each in patterns)]
    return {name: cases[name] for name in names[arguments.shard]}


def parse_arguments() -> argparse.Namespace:
    parser = make_parser()
    arguments = parser.parse_args()

    if arguments.quick and arguments.set != "develop":
        parser.error("--quick is for everyday work, which uses only the set develop.")
    if not SETS[arguments.set]:
        parser.error("That set needs the shared data. Set JAXDGP_SHARED to the folder with data/.")
    if not chosen(arguments):
        parser.error("No problem matches. --list prints their names.")
    if not isinstance(arguments.options, dict):
        parser.error("--options takes a JSON object, such as '{\"layers\": 1}'.")
    if arguments.options and arguments.label == "default":
        parser.error("A fit with --options is not the default. Give it a --label.")
    if EXACT in (arguments.label, arguments.baseline):
        parser.error(f"Every fit is compared with {EXACT} already. Choose another label.")

    if "default" in arguments.methods and not (arguments.report or arguments.list):
        for record in read_records(arguments.results):
            if record["method"] == arguments.label and record["options"] != arguments.options:
                parser.error(f"That label was run with the options {record['options']}.")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    cases = chosen(arguments)
    if arguments.list:
        print(*cases, sep="\n")
        return

    methods = () if arguments.report else arguments.methods
    if EXACT in methods:
        run(exact_gps, {"method": EXACT}, cases, arguments.results)
    if "default" in methods:
        key = {"method": arguments.label, "options": arguments.options}
        run(partial(fit_jaxdgp, arguments.options), key, cases, arguments.results)

    describe_machine()
    records = read_records(arguments.results)
    untuned_report.report(records, list(cases), arguments.label, arguments.baseline)


if __name__ == "__main__":
    main()
