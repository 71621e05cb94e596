"""How busy a campaign keeps eight workers, and how many more runs they need than one.

    python benchmarks/loop.py [--problem NAME] [--runs 64] [--seeds 0]

With eight workers each run sleeps for 20 to 60 seconds. The one worker's runs take no time, so each
is chosen with all the results before it. Finished campaigns stay in the folder, and are read again.
"""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from common import describe_machine, header, row
from decision_problems import CONSTRAINED, Design
from decisions import constraints_of

from jaxdgp import campaign

WORKERS = 8


def conducted(problem: Design, workers: int, runs: int, seed: int, folder: Path) -> pd.DataFrame:
    """The runs in the order of their starts."""

    def simulator(x: dict[str, float]) -> dict[str, float]:
        began, point = time.time(), np.array([[*x.values()]], float)
        if workers > 1:
            time.sleep(np.random.default_rng(point.view(np.uint64)[0]).uniform(20, 60))
        with (folder / "times.txt").open("a") as file:
            print(began, time.time(), file=file)
        return dict(zip(problem.outputs, problem.run(point)[0], strict=True))

    if not (folder / "answer.txt").exists():
        question = {"output": problem.outputs[0], "constraints": constraints_of(problem)}
        with ThreadPoolExecutor(workers) as executor:
            arguments = simulator, problem.bounds, runs, "minimize", folder, executor
            campaign.run(*arguments, integer=problem.integer, seed=seed, **question)
    return pd.read_csv(folder / "runs.csv").sort_values("run")


def runs_to_the_optimum(problem: Design, table: pd.DataFrame) -> int | str:
    """Those started up to the first that is feasible, and within 1% of the best."""
    x = table[list(problem.bounds)].to_numpy(float)
    hits = problem.is_feasible(x) & (problem.run(x)[:, 0] <= 1.01 * problem.best)
    return int(hits.argmax()) + 1 if hits.any() else f"over {len(x)}"


def busy(folder: Path) -> tuple[float, float]:
    """The workers' share of time in runs: up to the last start, and up to the last end."""
    starts, ends = np.loadtxt(folder / "times.txt").T
    return tuple(
        np.sum(np.minimum(ends, last) - starts) / (WORKERS * (last - starts.min()))
        for last in (starts.max(), ends.max())
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problem", choices=CONSTRAINED, default="welded beam")
    parser.add_argument("--runs", type=int, default=64)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--folder", type=Path, default=Path("build/loop"))
    given = parser.parse_args()
    problem = CONSTRAINED[given.problem]
    describe_machine()
    header("Seed", "Busy", "With the last runs", "Runs with 8 workers", "With 1")
    for seed in given.seeds:
        many, one = (given.folder / f"{given.problem}-{seed}-{k}" for k in (WORKERS, 1))
        tables = (
            conducted(problem, WORKERS, given.runs, seed, many),
            conducted(problem, 1, 2 * given.runs // 3, seed, one),
        )
        shares = (f"{share:.1%}" for share in busy(many))
        row([seed, *shares, *(runs_to_the_optimum(problem, each) for each in tables)])
