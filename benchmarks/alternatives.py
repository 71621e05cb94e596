"""The default fit beside what a user would pick instead, on all the problems of accuracy.py.

    python benchmarks/alternatives.py [PROBLEM ...] [--peers PYTHON] [--methods NAME ...] [--report]

Each result is added to alternatives.jsonl as it comes, and those that are there already are not
run again. PYTHON is an interpreter that has scikit-learn and SMT; without it those are left out.
The times are the processor's, so run it on one core.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import peers
import rivals
from common import Problem, clock, header, row, scores
from problems import DESIGNED, PROBLEMS
from records import Record, append_record, is_finished, read_records
from scipy.stats import gmean

import jaxdgp

RESULTS = Path(__file__).with_suffix(".jsonl")
PICTURE = Path(__file__).parents[1] / "docs" / "alternatives.png"
METHODS = ("jaxdgp", "scikit-learn", "SMT", "networks")
SEED = 0
# Past this the peers' exact GPs take many minutes for each problem.
MOST_EXACT_RUNS = 1400
# Past this many runs times inputs SMT does too.
MOST_CELLS_FOR_SMT = 15_000
# Past this their search starts once, and not ten times as SMT's usually does,
# for the same reason.
MOST_RUNS_FOR_RESTARTS = 200
# With so few inputs SMT keeps its ten starts. They are cheap there, and one start often fails.
FEW_INPUTS = 3
# SMT interpolates unless it is told of noise. These problems have some, or repeat their inputs.
NOISY = ("mcycle", "noisy-7d", "airfoil", "energy", "grace", "genie_climate", "al5083_flyer")

# The means and the standard deviations at a problem's test points, and the seconds of the fit.
Outcome = tuple[np.ndarray, np.ndarray, float]


def in_this_process(fit: Callable[[np.ndarray, np.ndarray], Any], fold: Problem) -> Outcome:
    with clock() as fitting:
        fitted = fit(fold.x, fold.y)
    found = fitted.predict(fold.x_test)
    return found.mean, found.std, fitting.processor_running


def by_a_peer(python: str, task: str, fold: Problem, **options: Any) -> Outcome:
    low, span = fold.x.min(axis=0), np.ptp(fold.x, axis=0)
    x, x_test = ((each - low) / np.where(span > 0, span, 1) for each in (fold.x, fold.x_test))
    found = peers.run(python, task, x=x, y=fold.y, x_test=x_test, seed=SEED, **options)
    return found["mean"], found["std"], float(found["seconds"])


def attempt(method: str, name: str, fold: Problem, python: str) -> Outcome:
    if method == "jaxdgp":
        return in_this_process(partial(jaxdgp.fit, seed=SEED, progress=False), fold)
    if method == "networks":
        return in_this_process(partial(rivals.networks, seed=SEED), fold)
    starts = 10 if len(fold.x) <= MOST_RUNS_FOR_RESTARTS else 1
    if method == "scikit-learn":
        return by_a_peer(python, "scikit_learn", fold, starts=starts)
    if fold.x.shape[1] <= FEW_INPUTS:
        starts = 10
    return by_a_peer(python, "kriging", fold, n_start=starts, eval_noise=name.startswith(NOISY))


def measure(method: str, name: str, folds: list[Problem], python: str) -> Record:
    means, stds, seconds = zip(
        *(attempt(method, name, fold, python) for fold in folds), strict=True
    )
    y = np.concatenate([fold.y_test for fold in folds])
    found = scores(y, np.concatenate(means), np.concatenate(stds)) | {"seconds": np.mean(seconds)}
    return {score: float(f"{value:.4g}") for score, value in found.items()}


def can_run(method: str, fold: Problem, python: str) -> bool:
    if method in ("jaxdgp", "networks"):
        return True
    if method == "SMT" and fold.x.size > MOST_CELLS_FOR_SMT:
        return False
    return bool(python) and len(fold.x) <= MOST_EXACT_RUNS


def run(name: str, methods: list[str], python: str) -> None:
    folds = [
        fold._replace(
            x=fold.x.reshape(len(fold.y), -1), x_test=fold.x_test.reshape(len(fold.y_test), -1)
        )
        for fold in PROBLEMS[name](SEED)
    ]
    runs = len(folds[0].x)
    for method in methods:
        if can_run(method, folds[0], python) and not is_finished(RESULTS, method, name, SEED):
            key = {"method": method, "problem": name, "seed": SEED, "runs": runs}
            append_record(RESULTS, key | measure(method, name, folds, python))


def show(table: pd.DataFrame) -> None:
    """Each rival beside the default, on the problems that both have."""
    ours = table[table.method == "jaxdgp"].set_index("problem")
    header(
        "Rival",
        "Problems",
        "Our CRPS over its",
        "On functions",
        "On the rest",
        "Lost",
        "In 95%",
        "Our time over its",
    )
    for method in METHODS[1:]:
        own = table[table.method == method].set_index("problem")
        ratios, times = ((ours[each] / own[each]).dropna() for each in ("crps", "seconds"))
        designed = ratios.index.isin(DESIGNED)
        means = map(gmean, (ratios, ratios[designed], ratios[~designed]))
        lost = ", ".join(f"{name} ({ratio:.2f})" for name, ratio in ratios[ratios > 1].items())
        row([method, len(ratios), *means, lost, f"{own.coverage.mean():.0%}", gmean(times)])


def draw(table: pd.DataFrame) -> None:
    """A dot for each fit. The large marks are geometric means over the problems that all have."""
    table = table.assign(ratio=table.crps / table.groupby("problem").crps.transform("min"))
    shared = table.groupby("problem").method.transform("size") == len(METHODS)
    figure, ax = plt.subplots(figsize=(8, 4.4), layout="constrained")
    for color, (method, marker) in enumerate(zip(METHODS, "osD^", strict=True)):
        own, style = table.method == method, {"color": f"C{color}", "marker": marker, "ls": ""}
        ax.loglog(table.seconds[own], table.ratio[own], alpha=0.45, markersize=4, **style)
        center = gmean(table.seconds[own & shared]), gmean(table.ratio[own & shared])
        ax.loglog(*center, markersize=14, markeredgecolor="k", label=method, zorder=3, **style)
    ax.set(
        xlabel="seconds to fit, on one core", ylabel="error (CRPS) over the best on that problem"
    )
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:,g}")
    figure.legend(loc="outside right center", frameon=False, markerscale=0.7)
    figure.savefig(PICTURE, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS), help="by default all")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--peers", metavar="PYTHON", default="")
    parser.add_argument("--report", action="store_true", help="only print and draw the results")
    given = parser.parse_args()
    if unknown := set(given.problems) - set(PROBLEMS):
        parser.error(f"there is no problem {', '.join(unknown)}. accuracy.py --help lists them.")
    for name in [] if given.report else given.problems:
        run(name, given.methods, given.peers)
    table = pd.DataFrame(read_records(RESULTS))
    if set(table.method) == set(METHODS):
        show(table)
        draw(table)


if __name__ == "__main__":
    main()
