"""What gradients and cheaper runs gain, beside the fit without them and beside SMT.

    python benchmarks/extra_data.py [--peers PYTHON] [--seeds 3] [PROBLEM ...]

PYTHON is an interpreter that has SMT. Each finished fit is appended to build/extra_data.jsonl, and
is never made again.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import formulas
import numpy as np
import pandas as pd
import peers
from common import DATA, Problem, describe_machine, header, row, scores
from formulas import FORMULAS, PAIRS, Formula
from problems import designed, simulator
from records import Record, append_record, is_finished, read_records

import jaxdgp

RESULTS = Path(__file__).parent / "build" / "extra_data.jsonl"

# SMT has no default that suits all. A table shows the setting that did best on the test points.
GEKPLS = {
    "no extra points": {"extra_points": 0},
    "2 extra points": {"extra_points": 2, "delta_x": 1e-2},
    "4 extra points": {"extra_points": 4, "n_comp": 4, "delta_x": 1e-2},
}
MFK = {"squared exponential": {"corr": "squar_exp"}, "Matérn 5/2": {"corr": "matern52"}}


class Case(NamedTuple):
    """A problem, with either the ``gradients`` of its runs or some ``cheap`` inputs and responses.

    Attributes:
        with_smt: Whether SMT can take it, in minutes.
    """

    problem: Problem
    gradients: np.ndarray | None = None
    cheap: tuple[np.ndarray, np.ndarray] | None = None
    with_smt: bool = True


def sloped(formula: Formula, runs: int, noise: float, seed: int) -> Case:
    """The noise is a share of the root mean square of each input's derivatives."""
    (problem,) = designed(formula, runs, seed)
    exact = formulas.gradients(formula.function, problem.x)
    sizes = noise * np.sqrt(np.mean(exact**2, axis=0))
    noisy = exact + sizes * np.random.default_rng(seed).normal(size=exact.shape)
    return Case(problem, gradients=noisy, with_smt=runs < 100)


def paired(name: str, dear: int, cheap: int, nested: bool, seed: int) -> Case:
    """In a nested design, which SMT needs, the cheap runs include the dear runs' inputs."""
    pair = PAIRS[name]
    (problem,) = designed(pair.dear, dear, seed)
    (others,) = designed(pair.dear, cheap - nested * dear, 100 + seed)
    x = np.vstack([others.x, problem.x]) if nested else others.x
    return Case(problem, cheap=(x, pair.cheap(x)), with_smt=nested)


def engine(seed: int) -> Case:
    problem = simulator("b777_sfc")
    with np.load(DATA / "simulators" / "b777_sfc.npz") as arrays:
        return Case(problem, gradients=arrays["dy"].astype(float), with_smt=False)


def matter_power(seed: int) -> Case:
    problem = simulator("matter_power_mf")
    with np.load(DATA / "simulators" / "matter_power_mf.npz") as arrays:
        return Case(problem, cheap=(arrays["x_low"].astype(float), arrays["y_low"].astype(float)))


def waves(x: np.ndarray) -> np.ndarray:
    """All 18 inputs matter, some more than others, and each acts together with the next."""
    weights = np.linspace(1, 0.2, x.shape[1] - 1)
    return np.sin(2 * x[:, :-1] + x[:, 1:] ** 2) @ weights + np.exp(-np.mean(x**2, axis=1))


SIZES = {"forrester": (12, 40), "currin": (12, 60), "borehole": (16, 100), "nonlinear": (14, 50)}
CASES: dict[str, Callable[[int], Case]] = {
    "borehole-exact": partial(sloped, FORMULAS["borehole"], 24, 0),
    "borehole-noisy": partial(sloped, FORMULAS["borehole"], 24, 0.05),
    "wing-exact": partial(sloped, FORMULAS["wing"], 30, 0),
    "wing-noisy": partial(sloped, FORMULAS["wing"], 30, 0.05),
    "b777_sfc": engine,
    "waves-18d": partial(sloped, Formula(waves, [(0, 1)] * 18), 1000, 0),
    **{f"{name}-nested": partial(paired, name, *SIZES[name], True) for name in PAIRS},
    **{f"{name}-apart": partial(paired, name, *SIZES[name], False) for name in PAIRS},
    "matter_power_mf": matter_power,
}
ONE_SEED = ("b777_sfc", "waves-18d", "matter_power_mf")


def ours(case: Case, informed: bool, seed: int) -> Record:
    """The time includes the fit of the cheap runs."""
    x, y, x_test, y_test = case.problem
    began, extras = time.process_time(), {}
    if informed and case.cheap:
        extras["lower"] = jaxdgp.fit(*case.cheap, seed=seed, progress=False)
    elif informed:
        extras["gradients"] = case.gradients
    posterior = jaxdgp.fit(x, y, seed=seed, progress=False, **extras)
    seconds, found = time.process_time() - began, posterior.predict(x_test)
    return _scores(y_test, found.mean, found.std) | {"seconds": seconds}


def smt(case: Case, python: str, options: dict[str, Any]) -> Record:
    x, y, x_test, y_test = case.problem
    every = np.vstack([x, x_test])
    low, span = every.min(axis=0), np.ptp(every, axis=0)
    arrays = {"x": (x - low) / span, "y": y, "x_test": (x_test - low) / span} | options
    if case.cheap:
        x_low, y_low = case.cheap
        found = peers.run(python, "mfk", x_low=(x_low - low) / span, y_low=y_low, **arrays)
    else:
        found = peers.run(python, "gekpls", gradients=case.gradients * span, **arrays)
    return _scores(y_test, found["mean"], found["std"]) | {"seconds": float(found["seconds"])}


def _scores(*arrays: np.ndarray) -> Record:
    """Over all the outputs together."""
    return {name: float(value) for name, value in scores(*map(np.ravel, arrays)).items()}


def methods(case: Case, python: str, seed: int) -> Iterator[tuple[str, Callable[[], Record]]]:
    yield "without", partial(ours, case, False, seed)
    yield "with", partial(ours, case, True, seed)
    if python and case.with_smt:
        settings = list((MFK if case.cheap else GEKPLS).items())
        # It takes many outputs one by one, which costs minutes for each setting.
        for name, options in settings if case.problem.y.ndim == 1 else settings[:1]:
            yield f"SMT, {name}", partial(smt, case, python, options)


def report(names: list[str]) -> None:
    """Medians over the seeds, but for the coverage, which is their mean."""
    table = pd.DataFrame(read_records(RESULTS))
    summaries = {"crps": "median", "coverage": "mean", "seconds": "median"}
    header("Problem", "CRPS without", "with", "SMT", "Coverage with", "SMT", "Seconds with")
    for name in names:
        own = table[table.problem == name].groupby("method").agg(summaries)
        rivals = own[own.index.str.startswith("SMT")].sort_values("crps")
        crps = [own.crps["without"], own.crps["with"], *(list(rivals.crps[:1]) or [""])]
        shares = [f"{share:.0%}" for share in (own.coverage["with"], *rivals.coverage[:1])]
        row([name, *crps, *[*shares, ""][:2], round(own.seconds["with"])])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--peers", metavar="PYTHON", default="")
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    if unknown := set(given.problems) - set(CASES):
        parser.error(f"there is no problem {', '.join(unknown)}. Choose from {', '.join(CASES)}.")
    for name in given.problems:
        for seed in range(1 if name in ONE_SEED else given.seeds):
            for method, measure in methods(CASES[name](seed), given.peers, seed):
                if not is_finished(RESULTS, method, name, seed):
                    key = {"method": method, "problem": name, "seed": seed}
                    append_record(RESULTS, key | measure())
    describe_machine()
    report(given.problems)


if __name__ == "__main__":
    main()
