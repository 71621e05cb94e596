"""The default fit beside its rivals, on unseen rows, and whether it meets its targets.

    python benchmarks/accuracy.py                    every problem, three seeds
    python benchmarks/accuracy.py --quick            eight small problems, one seed
    python benchmarks/accuracy.py functions energy   groups or single problems
    python benchmarks/accuracy.py --release PYTHON   also time the release that PYTHON imports
    python benchmarks/accuracy.py --label one-layer --options '{"layers": 1}'
    python benchmarks/accuracy.py --report           print what is there, and fit nothing

Each finished fit is appended to the results file, and is never made again. So a run can be
stopped and repeated, and after a change to the library it needs a new label.
"""

import argparse
import json
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import accuracy_report
import numpy as np
import rivals
from accuracy_report import FIXED_KERNELS, RIVALS
from common import SCALED_GP, clock, describe_machine
from problems import DESIGNED, GROUPS, PROBLEMS, QUICK, edges
from records import Record, append_record, is_finished, read_records

import jaxdgp
from jaxdgp import metrics

# From inputs, responses and a seed to something that has ``predict``.
Fit = Callable[[np.ndarray, np.ndarray, int], Any]

METHODS = ["default", *RIVALS, "release"]
RESULTS = Path(__file__).parent / "build" / "accuracy.jsonl"
DESCRIPTION_LINES = 8


def fit_jaxdgp(options: dict[str, Any], x: np.ndarray, y: np.ndarray, seed: int) -> Any:
    return jaxdgp.fit(x, y, seed=seed, progress=False, **options)


def covered(y: np.ndarray, prediction: Any) -> np.ndarray:
    low, high = prediction.interval(0.95)
    return (low <= y) & (y <= high)


def evaluate(fit: Fit, name: str, seed: int) -> Record:
    """The scores of one method on one problem. Times are those of fitting one fold."""
    folds = PROBLEMS[name](seed)
    with clock() as fitting:
        posteriors = [fit(fold.x, fold.y, seed) for fold in folds]

    y = np.concatenate([fold.y_test for fold in folds])
    pairs = list(zip(posteriors, folds, strict=True))
    predictions = [posterior.predict(fold.x_test) for posterior, fold in pairs]
    mean = np.concatenate([each.mean for each in predictions])
    std = np.concatenate([each.std for each in predictions])
    inside = np.concatenate(list(map(covered, (fold.y_test for fold in folds), predictions)))

    runs = len(folds[0].x)
    record = {
        "runs": runs,
        "inputs": folds[0].x.size // runs,
        "crps": metrics.crps(y, mean, std),
        "rmse": metrics.rmse(y, mean),
        "coverage": float(inside.mean()),
        "seconds": fitting.seconds / len(folds),
        "running": fitting.running / len(folds),
        "cpu_seconds": fitting.processor / len(folds),
        "description": repr(posteriors[0]).splitlines()[:DESCRIPTION_LINES],
    }
    if hasattr(posteriors[0], "validate"):
        record["validated_crps"] = float(np.mean([each.validate().crps for each in posteriors]))
    for place, (x_edge, y_edge) in edges(name, seed).items():
        record[f"coverage_{place}"] = float(covered(y_edge, posteriors[0].predict(x_edge)).mean())
    return record


def fits_of(method: str, arguments: argparse.Namespace) -> dict[str, Fit]:
    """A method's fits, by the labels under which they are recorded."""
    if method == "exact-gp":
        return {method: rivals.exact_gp}
    if method == "networks":
        return {method: rivals.networks}
    if method == "fixed-kernels":
        return {each: partial(fit_jaxdgp, SCALED_GP | {"kernel": each}) for each in FIXED_KERNELS}
    return {arguments.label: partial(fit_jaxdgp, arguments.options)}


def run_here(method: str, name: str, arguments: argparse.Namespace) -> None:
    # On the same rows, maximum likelihood gives all but the same answer for every seed.
    repeats = method in ("exact-gp", "fixed-kernels") and name not in DESIGNED
    seeds = 1 if repeats else arguments.seeds

    for label, fit in fits_of(method, arguments).items():
        for seed in range(seeds):
            if is_finished(arguments.results, label, name, seed):
                continue
            record = {"method": label, "problem": name, "seed": seed}
            if method == "default":
                record["options"] = arguments.options
            record |= evaluate(fit, name, seed)
            append_record(arguments.results, record)

            summary = f"CRPS {record['crps']:.3g}, {record['seconds']:.0f} s"
            print(f"{label}, {name}, seed {seed}: {summary}", file=sys.stderr, flush=True)


def run_release(name: str, arguments: argparse.Namespace) -> None:
    """Runs this script under the release's interpreter, which -E keeps from our PYTHONPATH."""
    seeds = range(arguments.seeds)
    if all(is_finished(arguments.results, "release", name, seed) for seed in seeds):
        return
    command = [arguments.release, "-E", __file__, name]
    command += ["--methods", "default", "--label", "release"]
    command += ["--seeds", str(arguments.seeds), "--results", str(arguments.results)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"Groups: {', '.join(GROUPS)}\nProblems: {', '.join(PROBLEMS)}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("problems", nargs="*", help="problems or groups; by default all")
    add("--methods", nargs="+", choices=METHODS, help="a rival runs only where a target needs it")
    add("--seeds", type=int, help="how many seeds; by default 3")
    add("--quick", action="store_true", help="eight small problems, and one seed")
    add("--label", default="default", help="the name under which jaxdgp's fits are recorded")
    add("--options", type=json.loads, default={}, help="keywords for jaxdgp.fit, as JSON")
    add("--release", metavar="PYTHON", help="an interpreter that imports the released jaxdgp")
    add("--results", type=Path, default=RESULTS, help="the file of results, one to a line")
    add("--report", action="store_true", help="print the tables, and fit nothing")
    return parser


def parse_arguments() -> argparse.Namespace:
    parser = make_parser()
    arguments = parser.parse_args()

    asked = arguments.problems or (QUICK if arguments.quick else PROBLEMS)
    names = [name for each in asked for name in GROUPS.get(each, [each])]
    arguments.problems = list(dict.fromkeys(names))
    if arguments.seeds is None:
        arguments.seeds = 1 if arguments.quick else 3
    if arguments.methods is None:
        arguments.methods = [each for each in METHODS if each != "release" or arguments.release]

    if unknown := [name for name in names if name not in PROBLEMS]:
        parser.error(f"There is no problem or group {unknown[0]}. --help lists them.")
    if "release" in arguments.methods and not arguments.release:
        parser.error("The method release needs --release PYTHON.")
    if not isinstance(arguments.options, dict):
        parser.error("--options takes a JSON object, such as '{\"layers\": 1}'.")
    if arguments.options and arguments.label == "default":
        parser.error("A fit with --options is not the default. Give it a --label.")
    if arguments.label in (*RIVALS, *FIXED_KERNELS):
        parser.error(f"The label {arguments.label} is a rival's. Choose another.")

    if "default" in arguments.methods and not arguments.report:
        for record in read_records(arguments.results):
            if record["method"] == arguments.label and record["options"] != arguments.options:
                parser.error(f"That label was run with the options {record['options']}.")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    for name in [] if arguments.report else arguments.problems:
        for method in arguments.methods:
            if method == "release":
                run_release(name, arguments)
            elif method == "default" or name in RIVALS[method]:
                run_here(method, name, arguments)

    describe_machine()
    records = read_records(arguments.results)
    accuracy_report.report(records, arguments.label, arguments.problems)


if __name__ == "__main__":
    main()
