"""The studies of Sauer, Cooper and Gramacy, beside their competitors.

    python benchmarks/paper.py [--full] [--peers PYTHON] [--report] [STUDY ...]

Each result is added to paper.csv as it comes, and those that are there already are not run again:
delete the file to start over. PYTHON is an interpreter that has dgpsi and gpytorch; without it
those are left out.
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


class Study(NamedTuple):
    """The quick setting takes the first ``quick_sizes`` sizes, ``quick_repetitions`` times."""

    make: Callable[[int, int], Problem]
    sizes: tuple[int, ...]
    nugget: float | str = 1e-8
    prescale: bool = False
    quick_sizes: int = 1
    quick_repetitions: int = 1


class Method(NamedTuple):
    """The budget is in sweeps or steps. Only our own methods have options, those of `fit`."""

    name: str
    budget: int = 0
    options: dict[str, Any] | None = None


def _simulated(function: Callable, d: int, tests: int, noise: float = 0) -> Callable:
    return lambda n, seed: simulate(function, n, d, tests, noise, seed)


STUDIES = {
    "schaffer": Study(
        _simulated(schaffer, 2, 500), (100, 500, 1000), quick_sizes=2, quick_repetitions=5
    ),
    "g4": Study(_simulated(g_function, 4, 5000), (3000, 5000, 7000)),
    "g4-noisy": Study(_simulated(g_function, 4, 5000, 0.01), (6000, 10_000, 14_000), "estimate"),
    "g6": Study(_simulated(g_function, 6, 5000), (10_000, 20_000, 30_000)),
    "grace": Study(lambda n, _: load("grace_he", n), (1000,), 1e-4, True),
    "hst": Study(lambda n, _: load("hst", n), (2000, 8970), 1e-4, True),
    "m": Study(_simulated(schaffer, 2, 500), (500, 1000)),
}
FULL_REPETITIONS = 5


def ours(name: str, n: int, full: bool) -> Iterator[Method]:
    study = STUDIES[name]
    sweeps = 3000 if full else 1000 if name == "m" else int(np.clip(3e6 / n, 600, 3000))
    paper = {"method": "ess", "nugget": study.nugget, "prescale": study.prescale, "sweeps": sweeps}
    if name == "m":
        for m in (5, 10, 25, 50, 100):
            yield Method(f"ess, m={m}", sweeps, paper | {"m": m})
            yield Method(f"scaled Vecchia GP, m={m}", 0, SCALED_GP | {"m": m})
        return
    yield Method("default", 0, {})
    yield Method("ess", sweeps, paper)
    if full or name in ("schaffer", "g4"):
        yield Method("ess, no reset", sweeps, paper | {"recondition": False})
    if n <= (1000 if full else 100):
        yield Method("dense deep GP", sweeps, paper | {"m": None})
    if n <= (3000 if full else 1000):
        yield Method("exact GP", 0, SCALED_GP | {"m": None})
    yield Method("scaled Vecchia GP", 0, SCALED_GP)


def others(n: int, full: bool, seed: int, python: str) -> Iterator[Method]:
    if full or seed == 0:
        yield Method("inducing HMC", 20_000 if full else 2000)
    if python and (full or seed == 0):
        yield Method("dsvi", 20_000 if full else 3000)
    if python and (full or n <= 3000):
        yield Method("dgpsi", 500 if full else min(100, 40_000 // n))


def attempt(name: str, n: int, method: Method, seed: int, python: str) -> dict[str, float]:
    """The scores, and the seconds to fit and predict, compilation aside."""
    x, y, x_test, y_test = STUDIES[name].make(n, seed)
    if method.options is not None:
        with clock() as timed:
            found = jaxdgp.fit(x, y, seed=seed, progress=False, **method.options).predict(x_test)
        return scores(y_test, found.mean, found.std) | {"seconds": timed.running}
    low, span, center, unit = x.min(0), np.ptp(x, 0), y.mean(), y.std()
    coded = {"x": (x - low) / span, "y": (y - center) / unit, "x_test": (x_test - low) / span}
    if method.name == "inducing HMC":
        with clock() as timed:
            mean, std = inducing.predict(**coded, steps=method.budget)
        seconds = timed.running
    else:
        noisy = STUDIES[name].nugget != 1e-8
        result = peers.run(python, method.name, **coded, noisy=noisy, steps=method.budget)
        mean, std, seconds = result["mean"], result["std"], float(result["seconds"])
    return scores(y_test, center + unit * mean, unit * std) | {"seconds": seconds}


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

    for n in (250, 1000, 4000, 16_000):
        yield n, "100 sweeps, Vecchia", partial(sweeps, n, 25)
    for n in (250, 1000, 4000) if full else (250, 1000):
        yield n, "100 sweeps, dense", partial(sweeps, n, None)
    for kind, n in itertools.product(("independent", "joint"), (250, 1000, 4000)):
        yield n, f"{kind} prediction", partial(prediction, n, kind == "joint")


def record(key: list, compute: Callable[[], dict[str, float]]) -> None:
    table = pd.read_csv(TABLE) if TABLE.exists() else pd.DataFrame(columns=KEY)
    if not (table[KEY] == key).all(axis=1).any():
        new = dict(zip(KEY, key, strict=True)) | compute()
        print(new, flush=True)
        table, draft = pd.DataFrame([*table.to_dict("records"), new]), TABLE.with_suffix(".partial")
        table.to_csv(draft, index=False, float_format="%.4g")
        draft.replace(TABLE)


def run(name: str, full: bool, repetitions: int | None, python: str) -> None:
    if name == "time":
        for n, what, measure in timings(full):
            record([name, n, what, 0, 0], lambda measure=measure: {"seconds": measure()})
        return
    study = STUDIES[name]
    seeds = range(repetitions or (FULL_REPETITIONS if full else study.quick_repetitions))
    for seed, n in itertools.product(seeds, study.sizes[: None if full else study.quick_sizes]):
        compared = () if name == "m" else others(n, full, seed, python)
        for method in (*ours(name, n, full), *compared):
            key = [name, n, method.name, method.budget, seed]
            record(key, partial(attempt, name, n, method, seed, python))


if __name__ == "__main__":
    every = [*STUDIES, "time"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=every, help=", ".join(every))
    parser.add_argument("--full", action="store_true", help="the paper's sizes and budgets: days")
    parser.add_argument("--repetitions", type=int, help="(default: 5 with --full or where cheap)")
    parser.add_argument("--peers", metavar="PYTHON", default="")
    parser.add_argument("--report", action="store_true", help="only print and draw the table")
    given = parser.parse_args()
    if unknown := set(given.studies) - set(every):
        parser.error(f"there is no study {', '.join(unknown)}. Choose from {', '.join(every)}.")
    for name in [] if given.report else given.studies:
        run(name, given.full, given.repetitions, given.peers)
    paper_report.report(pd.read_csv(TABLE), Path(__file__).parents[1] / "docs")
