"""The studies of Sauer, Cooper and Gramacy, beside their competitors.

    python benchmarks/paper.py [--full] [--peers PYTHON] [--report] [STUDY ...]

Each result is added to the table as it comes, and those that are there already are not run
again. PYTHON is an interpreter that has dgpsi and gpytorch; without it those are left out.
"""

import argparse
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import inducing
import numpy as np
import pandas as pd
import paper_report
import peers
from common import SCALED_GP, Problem, best_time, clock, load, scores, simulate

import jaxdgp
from jaxdgp.functions import g_function, schaffer

TABLE = Path(__file__).with_name("paper.csv")
KEY = ["study", "n", "method", "budget", "repetition"]


class Study(NamedTuple):
    make: Callable[[int, int], Problem]
    sizes: tuple[int, ...]
    nugget: float | str = 1e-8
    prescale: bool = False
    quick_sizes: int = 1


def _simulated(function: Callable, d: int, tests: int, noise: float = 0) -> Callable:
    return lambda n, seed: simulate(function, n, d, tests, noise, seed)


STUDIES = {
    "schaffer": Study(_simulated(schaffer, 2, 500), (100, 500, 1000), quick_sizes=2),
    "g4": Study(_simulated(g_function, 4, 5000), (3000, 5000, 7000)),
    "g4-noisy": Study(_simulated(g_function, 4, 5000, 0.01), (6000, 10_000, 14_000), "estimate"),
    "g6": Study(_simulated(g_function, 6, 5000), (10_000, 20_000, 30_000)),
    "grace": Study(lambda n, _: load("grace_he", n), (1000,), 1e-4, True),
    "hst": Study(lambda n, _: load("hst", n), (2000, 8970), 1e-4, True),
    "m": Study(_simulated(schaffer, 2, 500), (500,)),
}


def methods(name: str, n: int, full: bool) -> Iterator[tuple[str, int, dict[str, Any] | None]]:
    """Each method's name, its budget in sweeps or steps, and `fit`'s options if it is ours."""
    study = STUDIES[name]
    sweeps = 3000 if full or n <= 1000 else 3000 * 1000 // n
    paper = {"method": "ess", "nugget": study.nugget, "prescale": study.prescale, "sweeps": sweeps}
    if name == "m":
        yield from ((f"ess, m={m}", sweeps, paper | {"m": m}) for m in (5, 10, 25, 50, 100))
        return
    yield "default", 0, {}
    yield "ess", sweeps, paper
    yield "ess, no reset", sweeps, paper | {"recondition": False}
    if n <= (1000 if full else 100):
        yield "dense deep GP", sweeps, paper | {"m": None}
    if n <= (3000 if full else 1000):
        yield "exact GP", 0, SCALED_GP | {"m": None}
    yield "scaled Vecchia GP", 0, SCALED_GP
    yield "inducing HMC", 20_000 if full else 2000, None
    yield "dsvi", 20_000 if full else 2000, None
    yield "dgpsi", 500 if full else max(10, min(100, 50_000 // n)), None


def attempt(
    problem: Problem,
    method: str,
    budget: int,
    options: dict | None,
    seed: int,
    noisy: bool,
    python: str,
) -> dict[str, float]:
    if options is not None:
        with clock() as timed:
            found = jaxdgp.fit(problem.x, problem.y, seed=seed, **options).predict(problem.x_test)
        return scores(problem.y_test, found.mean, found.std) | {"seconds": timed.running}
    low, span, center, unit = (
        problem.x.min(0),
        np.ptp(problem.x, 0),
        problem.y.mean(),
        problem.y.std(),
    )
    coded = {
        "x": (problem.x - low) / span,
        "y": (problem.y - center) / unit,
        "x_test": (problem.x_test - low) / span,
    }
    if method == "inducing HMC":
        with clock() as timed:
            mean, std = inducing.predict(**coded, steps=budget)
        seconds = timed.running
    else:
        result = peers.run(python, method, **coded, noisy=noisy, steps=budget)
        mean, std, seconds = result["mean"], result["std"], float(result["seconds"])
    return scores(problem.y_test, center + unit * mean, unit * std) | {"seconds": seconds}


def timings(full: bool) -> Iterator[tuple[int, str, Callable[[], float]]]:
    """Seconds for 100 sweeps against n, and for one draw's prediction against the points."""

    def fitted(n: int, m: int | None) -> jaxdgp.Posterior:
        x, y, *_ = simulate(schaffer, n, 2)
        return jaxdgp.fit(x, y, method="ess", nugget=1e-8, m=m, sweeps=21, burn=20, progress=False)

    def sweeps(n: int, m: int | None) -> float:
        posterior = fitted(n, m)
        return 20 * best_time(lambda: posterior.resume(5, progress=False))

    def prediction(points: int, joint: bool) -> float:
        posterior, x = fitted(1000, 25), simulate(schaffer, points, 2, seed=1).x
        return best_time(lambda: posterior.predict(x, joint=joint))

    for n in (250, 500, 1000) if full else (250, 500):
        yield n, "100 sweeps, dense", lambda n=n: sweeps(n, None)
    for n in (250, 1000, 4000, 16_000):
        yield n, "100 sweeps, Vecchia", lambda n=n: sweeps(n, 25)
    for n, joint in itertools.product((250, 1000, 4000), (False, True)):
        yield (
            n,
            f"{'joint' if joint else 'independent'} prediction",
            lambda n=n, j=joint: prediction(n, j),
        )


def record(key: list, compute: Callable[[], dict[str, float]]) -> None:
    table = pd.read_csv(TABLE) if TABLE.exists() else pd.DataFrame(columns=KEY)
    if not (table[KEY] == key).all(axis=1).any():
        new = dict(zip(KEY, key, strict=True)) | compute()
        print(new, flush=True)
        partial = TABLE.with_suffix(".partial")
        pd.DataFrame([*table.to_dict("records"), new]).to_csv(
            partial, index=False, float_format="%.4g"
        )
        partial.replace(TABLE)


def run(name: str, full: bool, repetitions: int, python: str) -> None:
    if name == "time":
        for n, what, measure in timings(full):
            record([name, n, what, 0, 0], lambda measure=measure: {"seconds": measure()})
        return
    study = STUDIES[name]
    for seed, n in itertools.product(
        range(repetitions), study.sizes[: None if full else study.quick_sizes]
    ):
        for method, budget, options in methods(name, n, full):
            if python or method not in ("dsvi", "dgpsi"):
                arguments = (
                    study.make(n, seed),
                    method,
                    budget,
                    options,
                    seed,
                    study.nugget != 1e-8,
                    python,
                )
                record(
                    [name, n, method, budget, seed], lambda arguments=arguments: attempt(*arguments)
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "studies", nargs="*", default=[*STUDIES, "time"], help=", ".join([*STUDIES, "time"])
    )
    parser.add_argument("--full", action="store_true", help="the paper's sizes and budgets: days")
    parser.add_argument("--repetitions", type=int, help="(default: 1, or 5 with --full)")
    parser.add_argument("--peers", metavar="PYTHON", default="")
    parser.add_argument("--report", action="store_true", help="only print and draw the table")
    given = parser.parse_args()
    for name in [] if given.report else given.studies:
        run(name, given.full, given.repetitions or (5 if given.full else 1), given.peers)
    paper_report.report(pd.read_csv(TABLE), Path(__file__).parents[1] / "docs")
