"""The default fit beside the scaled Vecchia GP: the median of three seeds, on unseen rows.

    python benchmarks/accuracy.py [PROBLEM ...]

The time of 3,000 published sweeps is extrapolated from a short run that follows a warm-up.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
from common import (
    SCALED_GP,
    Problem,
    clock,
    describe_machine,
    header,
    load,
    read,
    row,
    scores,
    simulate,
)

import jaxdgp
from jaxdgp import metrics


def mcycle(folds: int = 10) -> list[Problem]:
    x, y = read("mcycle.csv").T
    fold = np.random.default_rng(0).permutation(len(x)) % folds
    return [Problem(x[fold != k], y[fold != k], x[fold == k], y[fold == k]) for k in range(folds)]


def jump(x: np.ndarray) -> np.ndarray:
    return (np.hypot(x[:, 0] - 0.4, x[:, 1] - 0.5) < 0.3) + np.sin(3 * x[:, 0]) * x[:, 1]


def front(x: np.ndarray) -> np.ndarray:
    return np.tanh(40 * (x[:, :3] @ [1, 0.7, -0.5] - 0.6)) + 0.3 * np.sin(4 * x[:, 1])


def valley(x: np.ndarray) -> np.ndarray:
    return np.log1p(100 * (4 * x[:, 1] - 1 - (4 * x[:, 0] - 2) ** 2) ** 2 + (3 - 4 * x[:, 0]) ** 2)


def friedman(x: np.ndarray) -> np.ndarray:
    return 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + x[:, 3:5] @ [10, 5]


def stationary(x: np.ndarray) -> np.ndarray:
    """Nearly a draw from a GP with a squared exponential kernel, by random Fourier features."""
    rng = np.random.default_rng(x.shape[1])
    frequencies = rng.normal(size=(x.shape[1], 300)) * 9 / x.shape[1]
    return np.cos(x @ frequencies + rng.uniform(0, 2 * np.pi, 300)).sum(axis=1) / 12


PROBLEMS: dict[str, Callable[[], list[Problem]]] = {
    "schaffer-100": lambda: [load("schaffer_100")],
    "schaffer-500": lambda: [load("schaffer_500")],
    "g-3000": lambda: [load("g4_3000")],
    "grace": lambda: [load("grace_he")],
    "hst-2000": lambda: [load("hst", 2000)],
    "jag-2000": lambda: [load("jag", 2000)],
    "hst": lambda: [load("hst")],
    "jag": lambda: [load("jag")],
    "jason3": lambda: [load("jason3")],
    "mcycle": mcycle,
    "jump-2d": lambda: [simulate(jump, 400, 2, seed=7)],
    "front-4d": lambda: [simulate(front, 1000, 4, seed=7)],
    "valley-2d": lambda: [simulate(valley, 1000, 2, seed=7)],
    "noisy-7d": lambda: [simulate(friedman, 1000, 7, noise=1, seed=7)],
    "stationary-3d": lambda: [simulate(stationary, 200, 3, seed=7)],
    "stationary-8d": lambda: [simulate(stationary, 1000, 8, seed=7)],
}


def evaluate(folds: list[Problem], seeds: int, **options: Any) -> dict[str, float]:
    found = []
    for seed in range(seeds):
        with clock() as fitting:
            fits = [
                jaxdgp.fit(fold.x, fold.y, seed=seed, progress=False, **options) for fold in folds
            ]
        predictions = [fit.predict(fold.x_test) for fit, fold in zip(fits, folds, strict=True)]
        y = np.concatenate([fold.y_test for fold in folds])
        mean, std = np.concatenate([(each.mean, each.std) for each in predictions], axis=1)
        more = {
            "rmspe": metrics.rmspe(y, mean) if y.all() else np.nan,
            "log": metrics.log_score(y, mean, std),
        }
        found.append(scores(y, mean, std) | more | {"seconds": fitting.running / len(folds)})
    return {name: float(np.median([each[name] for each in found])) for name in found[0]}


def published_seconds(problem: Problem) -> float:
    warm = jaxdgp.fit(
        problem.x, problem.y, method="ess", sweeps=50, burn=40, thin=10, progress=False
    )
    with clock() as timed:
        warm.resume(30, progress=False)
    return timed.running * 3000 / 30


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS), help=", ".join(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    describe_machine()
    errors = "CRPS", "GP's", "RMSE", "GP's"
    header("Problem", "Runs", "Inputs", *errors, "In 95%", "Seconds", "Share of ess")
    notes = []
    for name in options.problems:
        folds = PROBLEMS[name]()
        ours, gp = evaluate(folds, options.seeds), evaluate(folds, options.seeds, **SCALED_GP)
        n, d = folds[0].x.reshape(len(folds[0].x), -1).shape
        share = f"{ours['seconds'] / published_seconds(folds[0]):.2f}" if n >= 1000 else ""
        errors = ours["crps"], gp["crps"], ours["rmse"], gp["rmse"]
        costs = f"{ours['seconds']:.0f}", share
        row([name, f"{n:,}", d, *errors, f"{ours['coverage']:.1%}", *costs])
        if name == "grace":
            paper = evaluate(folds, 1, method="ess", nugget=1e-4, prescale=True)
            notes += [("grace", ours), ("grace, ess with nugget 1e-4, one seed", paper)]
        if name == "mcycle":
            notes += [
                ("mcycle", ours),
                ("mcycle, varying nugget, one seed", evaluate(folds, 1, nugget="varying")),
            ]
    for name, found in notes:
        print(f"\n{name}:", ", ".join(f"{key} {value:.3g}" for key, value in found.items()))


if __name__ == "__main__":
    main()
