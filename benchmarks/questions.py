"""The answers of `analysis` beside known ones, and designs grown by `suggest` beside others.

    python benchmarks/questions.py [sobol | optimum | exceedance | predict | minimize ...]
                                   [--peers PYTHON]

PYTHON is an interpreter that has SMT, whose EGO then runs beside `minimize`.
"""

import argparse
from collections.abc import Callable

import numpy as np
import peers
from common import clock, describe_machine, header, load, row
from formulas import FORMULAS, HARTMANN, Formula

import jaxdgp
from jaxdgp import analysis, design, functions, metrics

SEEDS = range(5)
BRANIN = FORMULAS["branin"]
MINIMA = {"branin": (BRANIN, 0.397887), "hartmann": (HARTMANN, -3.32237)}


def corner(x: np.ndarray) -> np.ndarray:
    """Flat, but for ripples where both inputs are small."""
    return np.sin(25 * x[:, 0]) * np.cos(20 * x[:, 1]) / (1 + np.exp(25 * (x.sum(axis=1) - 0.55)))


def points(formula: Formula, runs: int, seed: int) -> np.ndarray:
    low, high = np.transpose(formula.bounds)
    return low + (high - low) * functions.latin_hypercube(runs, len(low), seed)


def fitted(formula: Formula, runs: int, seed: int) -> jaxdgp.Posterior:
    x = points(formula, runs, seed)
    return jaxdgp.fit(x, formula.function(x), seed=seed)


def ishigami_indices(a: float = 7, b: float = 0.1) -> np.ndarray:
    alone = np.array([(1 + b * np.pi**4 / 5) ** 2 / 2, a**2 / 8, 0])
    together = b**2 * np.pi**8 * (1 / 18 - 1 / 50)
    return np.array([alone, alone + together * np.array([1, 0, 1])]) / (alone.sum() + together)


def g_indices(inputs: int) -> np.ndarray:
    alone = 1 / (3 * (1 + (np.arange(inputs) - 1) / 2) ** 2)
    product = np.prod(1 + alone)
    return np.array([alone, alone * product / (1 + alone)]) / (product - 1)


def sobol(_: str | None) -> None:
    header("Sobol indices of", "Runs", "Largest error", "Intervals that hold", "Mean half width")
    for name, formula, runs, truth in (
        ("Ishigami", FORMULAS["ishigami"], 250, ishigami_indices()),
        ("G-function", Formula(functions.g_function, [(0, 1)] * 4), 500, g_indices(4)),
    ):
        every = [analysis.sobol(fitted(formula, runs, s), formula.bounds, seed=s) for s in SEEDS]
        error = np.abs([[each.first, each.total] for each in every] - truth).max()
        ends = np.array([[each.first_interval, each.total_interval] for each in every])
        low, high = ends[:, :, 0], ends[:, :, 1]
        holds = f"{np.mean((low <= truth) & (truth <= high)):.0%}"
        row([name, runs, error, holds, np.mean(high - low) / 2])
    print()
    header("1,000 runs of 8 inputs", "Seconds for the first call", "Compilation aside")
    hubble = load("hst", 1000)
    for name, posterior in (
        ("borehole", fitted(FORMULAS["borehole"], 1000, 0)),
        ("hst, deep", jaxdgp.fit(hubble.x, hubble.y, layers=2)),
    ):
        with clock() as timed:
            analysis.sobol(posterior)
        row([name, timed.seconds, timed.running])


def optimum(_: str | None) -> None:
    header("Minimum of", "Runs", "True", "At the points found", "Inside their intervals")
    for (name, (formula, least)), runs in zip(MINIMA.items(), (40, 400), strict=True):
        every = [analysis.optimum(fitted(formula, runs, seed), formula.bounds) for seed in SEEDS]
        values = formula.function(np.array([each.x for each in every]))
        low, high = np.transpose([each.interval for each in every])
        inside = f"{np.sum((low <= values) & (values <= high))} of {len(every)}"
        row([name, runs, least, ", ".join(f"{value:.3f}" for value in np.sort(values)), inside])


def exceedance(_: str | None) -> None:
    header("A chance of 5% in", "Runs", "Lowest", "Highest", "Intervals that hold")
    for name, runs in (("branin", 30), ("borehole", 80), ("ishigami", 120)):
        formula = FORMULAS[name]
        limit = np.quantile(formula.function(points(formula, 2_000_000, 99)), 0.95)
        every = [
            analysis.exceedance(fitted(formula, runs, seed), limit, formula.bounds, seed=seed)
            for seed in SEEDS
        ]
        chances = [f"{chance:.2%}" for chance in sorted(each.probability for each in every)]
        holds = sum(each.interval[0] <= 0.05 <= each.interval[1] for each in every)
        row([name, runs, chances[0], chances[-1], f"{holds} of {len(every)}"])


def grown(
    formula: Formula, first: jaxdgp.Posterior, size: int, goal: str, enough: Callable
) -> jaxdgp.Posterior:
    posterior = first
    while not enough(posterior):
        x = design.suggest(posterior, size, goal, formula.bounds)
        posterior = posterior.update(x, formula.function(x))
    return posterior


def predict(_: str | None) -> None:
    header("Function", "Runs", "RMSE, suggested", "RMSE, Latin hypercube", "Seeds won")
    for name, formula, first, last in (
        ("corner", Formula(corner, [(0, 1)] * 2), 35, 60),
        ("ishigami", FORMULAS["ishigami"], 40, 80),
        ("piston", FORMULAS["piston"], 35, 70),
    ):
        test, errors = points(formula, 2000, 99), []
        for seed in SEEDS:
            start = fitted(formula, first, seed)
            ours = grown(formula, start, 5, "predict", lambda each, last=last: len(each.y) >= last)
            both = ours, fitted(formula, last, seed)
            errors.append(
                [metrics.rmse(formula.function(test), e.predict(test).mean) for e in both]
            )
        won = sum(ours < theirs for ours, theirs in errors)
        row([name, f"{first} to {last}", *np.median(errors, axis=0), f"{won} of {len(errors)}"])


def runs_needed(each_seed: list[np.ndarray], goal: float) -> str:
    reached = sorted(int(np.argmax(y <= goal)) + 1 for y in each_seed if y.min() <= goal)
    return ", ".join([*map(str, reached), *["never"] * (len(each_seed) - len(reached))])


def minimize(python: str | None) -> None:
    header("Function", "Within", "Budget", "Runs needed by `suggest`", "By SMT's EGO")
    for (name, (formula, least)), first, most in zip(
        MINIMA.items(), (10, 30), (50, 70), strict=True
    ):
        within = 0.05 if name == "branin" else 0.15
        goal, ours, theirs = least + within, [], []

        def enough(each: jaxdgp.Posterior, goal: float = goal, most: int = most) -> bool:
            return each.y.min() <= goal or len(each.y) >= most

        for seed in SEEDS:
            ours.append(grown(formula, fitted(formula, first, seed), 1, "minimize", enough).y)
            if python:
                arrays = {"x": points(formula, first, seed), "goal": goal, "most": most}
                theirs.append(peers.run(python, "ego", name=name, seed=seed, **arrays)["y"])
        row([name, within, f"{first} to {most}", *(runs_needed(y, goal) for y in (ours, theirs))])


STUDIES = {study.__name__: study for study in (sobol, optimum, exceedance, predict, minimize)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=", ".join(STUDIES))
    parser.add_argument("--peers", metavar="PYTHON")
    arguments = parser.parse_args()
    describe_machine()
    for study in arguments.studies or STUDIES:
        STUDIES[study](arguments.peers)
        print()
