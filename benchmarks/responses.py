"""Runs as they really come: tables with spoiled runs, and outputs that say only pass or fail.

    python benchmarks/responses.py spoiled clean outcomes     ours, and the tables
    python benchmarks/responses.py spoiled outcomes --peers PYTHON     with BoTorch and dgpsi too

The generated problems are those of untuned.py under a seed that nothing was tuned to. Results are
kept, so a stopped call can be repeated.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import peers
from common import DATA, Problem, header, row
from records import append_record, is_finished, read_records
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import ConstantKernel, Matern
from untuned_generated import recipes
from untuned_sets import SUBSETS, real

import jaxdgp
from jaxdgp import analysis, metrics
from jaxdgp._data.reading import read_runs
from jaxdgp._fitting.outliers import screened
from jaxdgp.functions import latin_hypercube

RESULTS = Path(__file__).with_suffix(".jsonl")
SEED = 6_006
# How far a spoiled run is moved, in standard deviations of the response: evenly in the logarithm.
AMOUNTS = {"believable": (0.5, 2), "wild": (5, 1000)}
BOUNDARIES: dict[str, tuple[int, int, Callable]] = {
    "plane": (4, 60, lambda u: u @ [1, 0.6, 0.3, 0] > 0.95),
    "curve": (2, 40, lambda u: (1 + 2 * u[:, 0]) * (1 + 0.6 * u[:, 1]) > 2.3),
    "ball": (3, 100, lambda u: np.sum((u - 0.6) ** 2, axis=1) < 0.25),
    "wave": (5, 150, lambda u: u[:, 0] > 0.5 + 0.25 * np.sin(7 * u[:, 1]) * u[:, 2]),
}
DESIGN_SEEDS, SCORED_SEEDS = range(100, 110), 3


def record(method: str, problem: str, measure: Callable[[], dict]) -> None:
    if not is_finished(RESULTS, method, problem, SEED):
        append_record(RESULTS, {"method": method, "problem": problem, "seed": SEED} | measure())


def results(key: str) -> pd.DataFrame:
    """A row for each problem that has this figure, and a column for each method."""
    found = pd.DataFrame(read_records(RESULTS)).dropna(subset=key)
    return found.pivot(index="problem", columns="method", values=key)


def crps(problem: Problem, **options: object) -> dict:
    found = jaxdgp.fit(problem.x, problem.y, progress=False, **options).predict(problem.x_test)
    return {"crps": metrics.crps(problem.y_test, found.mean, found.std)}


def generated() -> dict[str, Problem]:
    own = (each for each in recipes(SEED) if each.outputs == 1 and each.noise != "outliers")
    return {each.name: each.make() for each in own if not each.extra_run}


def geometric_mean(ratios: pd.Series) -> float:
    return float(np.exp(np.log(ratios).mean()))


def spoiled(python: str | None) -> None:
    """A twentieth of the runs of the problems with ten runs an input. BoTorch gets every third."""
    tables = [(n, p) for n, p in generated().items() if n.startswith("ten") and p.x.shape[1] <= 8]
    for number, (name, clean) in enumerate(tables):
        record("clean", name, lambda own=clean: crps(own))
        for kind, ends in AMOUNTS.items():
            rng, y = np.random.default_rng([SEED, number]), clean.y.copy()
            rows = rng.choice(len(y), max(1, round(len(y) / 20)), replace=False)
            sizes = np.exp(rng.uniform(*np.log(ends), len(rows)))
            y[rows] += rng.choice([-1, 1], len(rows)) * sizes * y.std()
            table = clean._replace(y=y)
            record(kind, name, lambda own=table: crps(own))

            def of_botorch(own: Problem = table) -> dict:
                found = peers.run(str(python), "robust_gp", x=own.x, y=own.y, x_test=own.x_test)
                return {"crps": metrics.crps(own.y_test, found["mean"], found["std"])}

            if python and number % 3 == 0:
                record(f"{kind}, BoTorch", name, of_botorch)
    found = results("crps").dropna(subset="wild")
    header(
        "Spoiled by",
        "Problems",
        "CRPS over the clean table's",
        "Worst",
        "Over 2",
        "BoTorch's over ours",
        "Ours ahead",
    )
    for kind in AMOUNTS:
        ratios = found[kind] / found["clean"]
        theirs = (found.get(f"{kind}, BoTorch", np.nan) / found[kind]).dropna()
        ours = geometric_mean(ratios), ratios.max(), int(np.sum(ratios > 2))
        row(
            [
                kind,
                len(ratios),
                *ours,
                geometric_mean(theirs),
                f"{np.sum(theirs > 1)} of {len(theirs)}",
            ]
        )


def clean(_: str | None) -> None:
    """A table of which nothing is set aside gets the same fit either way, and is not fitted."""
    tables = {"generated": generated()}
    if DATA.is_dir():
        own = (each for each in SUBSETS["publish"] if len(each.outputs) < 2)
        tables["real"] = {f"{each.table}{each.outputs}": real(each) for each in own}
    header(
        "Clean problems",
        "Count",
        "With any aside",
        "Runs",
        "Set aside",
        "CRPS over outliers='keep'",
        "Worst",
    )
    for group, problems in tables.items():
        aside = {n: len(screened(read_runs(p.x, p.y, None)).set_aside) for n, p in problems.items()}
        for name in (name for name, count in aside.items() if count):
            record("clean", name, lambda own=problems[name]: crps(own))
            record("keep", name, lambda own=problems[name]: crps(own, outliers="keep"))
        found = results("crps")
        ratios = pd.Series(
            [found["clean"][n] / found["keep"][n] if k else 1 for n, k in aside.items()]
        )
        counts = np.count_nonzero([*aside.values()]), sum(len(p.y) for p in problems.values())
        row(
            [
                group,
                len(aside),
                *map(int, counts),
                sum(aside.values()),
                f"{geometric_mean(ratios):.3f}",
                float(ratios.max()),
            ]
        )


def pass_or_fail() -> Iterator[tuple[str, Problem]]:
    for (name, (inputs, runs, passes)), seed in itertools.product(BOUNDARIES.items(), DESIGN_SEEDS):
        x, x_test = latin_hypercube(runs, inputs, seed=seed), latin_hypercube(2000, inputs)
        yield f"{name}/{seed}", Problem(x, passes(x), x_test, passes(x_test))
    if DATA.is_dir():
        files = (DATA / "simulators" / f"ocean_crashes_{k}.csv" for k in ("train", "test"))
        train, test = (pd.read_csv(each).to_numpy(float) for each in files)
        yield (
            "ocean_crashes/0",
            Problem(train[:, :-1], train[:, -1] > 0, test[:, :-1], test[:, -1] > 0),
        )


def ours(name: str, problem: Problem) -> dict:
    """On a made-up boundary it also asks for the cheapest design that passes with 95%."""
    x, y, x_test, y_test = problem
    posterior = jaxdgp.fit(
        x,
        pd.DataFrame({"cost": x @ (1 + np.arange(x.shape[1])) + 2 * x[:, 0], "passes": y}),
        progress=False,
    )
    found = {"log_loss": metrics.log_loss(y_test, posterior.chances(x_test, "passes")[True])}
    if name in BOUNDARIES:
        best = analysis.optimum(posterior, output="cost", constraints="passes")
        found["holds"] = float(BOUNDARIES[name][2](best.x[None]).item())
    return found


def scikit_learn(problem: Problem) -> dict:
    x, y, x_test, y_test = problem
    kernel = ConstantKernel(10) * Matern(np.ptp(x, axis=0) * x.shape[1] ** 0.5, nu=2.5)
    model = GaussianProcessClassifier(kernel, random_state=0).fit(x, y)
    return {"log_loss": metrics.log_loss(y_test, model.predict_proba(x_test)[:, 1])}


def outcomes(python: str | None) -> None:
    problems = dict(pass_or_fail())
    scored = [name for name in problems if int(name.split("/")[1]) < DESIGN_SEEDS[SCORED_SEEDS]]
    for name, problem in problems.items():
        record("jaxdgp", name, lambda name=name, own=problem: ours(name.split("/")[0], own))
        if name in scored:
            record("scikit-learn", name, lambda own=problem: scikit_learn(own))
    if python and (left := [n for n in scored if not is_finished(RESULTS, "dgpsi", n, SEED)]):
        arrays = {
            f"{key}{k}": problems[name][j]
            for k, name in enumerate(left)
            for j, key in enumerate("xyt")
        }
        for name, chance in zip(
            left, peers.run(python, "dgpsi_classifiers", **arrays).values(), strict=True
        ):
            loss = metrics.log_loss(problems[name].y_test, chance.clip(0, 1))
            record("dgpsi", name, lambda loss=loss: {"log_loss": loss})
    losses = results("log_loss").loc[scored].groupby(lambda name: name.split("/")[0]).mean()
    holds = results("holds")["jaxdgp"].groupby(lambda name: name.split("/")[0])
    header("Log loss", *losses.columns, "Designs at 95% that pass")
    for name, own in losses.iterrows():
        designs = holds.get_group(name) if name in BOUNDARIES else []
        row([name, *map(float, own), f"{sum(designs):.0f} of {len(designs)}"])


if __name__ == "__main__":
    parts = {each.__name__: each for each in (spoiled, clean, outcomes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--peers", metavar="PYTHON", help="one that has botorch and dgpsi")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    jaxdgp.enable_cache()
    for part in given.parts:
        parts[part](given.peers)
