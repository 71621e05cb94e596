"""The studies of Sauer, Cooper and Gramacy, beside their competitors at their own budgets.

    python benchmarks/paper.py [--peers PYTHON] [--methods NAME ...] [--report] [STUDY ...]

Each result is added to paper.csv as it comes, and those that are there already are not run again:
delete the file to start over. Processes that are given different methods or studies can share it.
PYTHON is an interpreter that has dgpsi and gpytorch; without it those are left out.
"""

import argparse
import itertools
from collections.abc import Callable, Iterator
from functools import partial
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
COLUMNS = [*KEY, "steps", "crps", "rmse", "coverage", "seconds"]

SWEEPS = 3000  # as in the paper
DGPSI_ITERATIONS = 500  # its default
DGPSI_CUT_SHORT = {"g4-noisy": 100, "g6": 50}  # The default would take hours on these.
MOST_STEPS = 20_000  # of the methods with inducing points
M_SWEEPS = 1000


class Study(NamedTuple):
    """``repetitions`` has those of each size. ``nugget`` and ``prescale`` are the paper's."""

    make: Callable[[int, int], Problem]
    repetitions: dict[int, int]
    noisy: bool = False
    nugget: float | str = 1e-8
    prescale: bool = False


class Method(NamedTuple):
    """Only our own methods have options, those of `fit`. The others have a limit on their steps."""

    name: str
    options: dict[str, Any] | None = None
    steps: int = 0

    @property
    def budget(self) -> int:
        return self.steps if self.options is None else self.options.get("sweeps", 0)


def _simulated(function: Callable, d: int, tests: int, noise: float = 0) -> Callable:
    return lambda n, seed: simulate(function, n, d, tests, noise, seed)


def _drag(name: str, repetitions: dict[int, int]) -> Study:
    return Study(lambda n, _: load(name, n), repetitions, noisy=True, nugget=1e-4, prescale=True)


STUDIES = {
    "schaffer": Study(_simulated(schaffer, 2, 500), {100: 5, 500: 5, 1000: 5}),
    "grace": _drag("grace_he", {1000: 3}),
    "g4": Study(_simulated(g_function, 4, 5000), {3000: 3, 5000: 1, 7000: 1}),
    "hst": _drag("hst", {2000: 1}),
    "g4-noisy": Study(
        _simulated(g_function, 4, 5000, 0.01), {6000: 1, 10_000: 1, 14_000: 1}, True, "estimate"
    ),
    "g6": Study(_simulated(g_function, 6, 5000), {10_000: 1, 20_000: 1, 30_000: 1}),
    "m": Study(_simulated(schaffer, 2, 500), {500: 1}),
}


def methods(name: str, n: int, seed: int) -> Iterator[Method]:
    study = STUDIES[name]
    paper = {"method": "ess", "nugget": study.nugget, "prescale": study.prescale, "sweeps": SWEEPS}
    if name == "m":
        for m in (5, 10, 25, 50, 100):
            yield Method(f"ess, m={m}", paper | {"m": m, "sweeps": M_SWEEPS})
            yield Method(f"scaled Vecchia GP, m={m}", SCALED_GP | {"m": m})
        return
    yield Method("default", {})
    yield Method("ess", paper)
    if n <= 500:
        yield Method("ess, no reset", paper | {"recondition": False})
    if n <= 100:
        yield Method("dense deep GP", paper | {"m": None})
    if n <= 1000:
        yield Method("exact GP", SCALED_GP | {"m": None})
    yield Method("scaled Vecchia GP", SCALED_GP)
    yield Method("dsvi", steps=MOST_STEPS)
    yield Method("dgpsi", steps=DGPSI_CUT_SHORT.get(name, DGPSI_ITERATIONS))
    if seed == 0:
        yield Method("inducing HMC", steps=MOST_STEPS)


def attempt(name: str, n: int, method: Method, seed: int, python: str) -> dict[str, float]:
    """The scores, and the processor's seconds to fit and predict, compilation aside."""
    x, y, x_test, y_test = STUDIES[name].make(n, seed)
    if method.options is not None:
        with clock() as timed:
            found = jaxdgp.fit(x, y, seed=seed, progress=False, **method.options).predict(x_test)
        return scores(y_test, found.mean, found.std) | {"seconds": timed.processor_running}
    low, span, center, unit = x.min(0), np.ptp(x, 0), y.mean(), y.std()
    coded = {"x": (x - low) / span, "y": (y - center) / unit, "x_test": (x_test - low) / span}
    if method.name == "inducing HMC":
        with clock() as timed:
            mean, std = inducing.predict(**coded, steps=method.steps)
        spent = {"steps": method.steps, "seconds": timed.processor_running}
    else:
        settings = {"noisy": STUDIES[name].noisy, "steps": method.steps, "seed": seed}
        result = peers.run(python, method.name, **coded, **settings)
        mean, std = result["mean"], result["std"]
        spent = {"steps": int(result["steps"]), "seconds": float(result["seconds"])}
    return scores(y_test, center + unit * mean, unit * std) | spent


def timings() -> Iterator[tuple[int, str, Callable[[], float]]]:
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

    for n in (250, 1000, 4000, 16_000):
        yield n, "100 sweeps, Vecchia", partial(sweeps, n, 25)
    for n in (250, 1000):
        yield n, "100 sweeps, dense", partial(sweeps, n, None)
    for kind, n in itertools.product(("independent", "joint"), (250, 1000, 4000)):
        yield n, f"{kind} prediction", partial(prediction, n, kind == "joint")


def record(key: list, compute: Callable[[], dict[str, float]]) -> None:
    if not TABLE.exists():
        TABLE.write_text(",".join(COLUMNS) + "\n")
    if not (pd.read_csv(TABLE)[KEY] == key).all(axis=1).any():
        new = pd.DataFrame([dict(zip(KEY, key, strict=True)) | compute()], columns=COLUMNS)
        line = new.to_csv(index=False, header=False, float_format="%.5g")
        print(line, end="", flush=True)
        with TABLE.open("ab", buffering=0) as file:  # One write, for processes that share it.
            file.write(line.encode())


def run(name: str, asked: list[str] | None, python: str) -> None:
    if name == "time":
        for n, what, measure in timings():
            record([name, n, what, 0, 0], lambda measure=measure: {"seconds": measure()})
        return
    for n, repetitions in STUDIES[name].repetitions.items():
        for seed in range(repetitions):
            for method in methods(name, n, seed):
                can_run = python or method.name not in ("dsvi", "dgpsi")
                if can_run and (asked is None or method.name in asked):
                    key = [name, n, method.name, method.budget, seed]
                    record(key, partial(attempt, name, n, method, seed, python))


if __name__ == "__main__":
    every = [*STUDIES, "time"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=every, help=", ".join(every))
    parser.add_argument("--methods", nargs="+", metavar="NAME", help="(default: all)")
    parser.add_argument("--peers", metavar="PYTHON", default="")
    parser.add_argument("--report", action="store_true", help="only print and draw the table")
    given = parser.parse_args()
    if unknown := set(given.studies) - set(every):
        parser.error(f"there is no study {', '.join(unknown)}. Choose from {', '.join(every)}.")
    for name in [] if given.report else given.studies:
        run(name, given.methods, given.peers)
    if not given.methods:
        paper_report.report(pd.read_csv(TABLE), Path(__file__).parents[1] / "docs")
