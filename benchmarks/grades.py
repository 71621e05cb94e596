"""Whether grades and intervals hold in the whole box, when the runs lie on a grid or on lines.

    python benchmarks/grades.py                   the problems to develop on
    python benchmarks/grades.py --set publish     other seeds, to publish from
    python benchmarks/grades.py --effort quick --rounds 5

The simulators are those of untuned.py. Each round has one problem of every size. The designs that
fill the space are there to show that none of them is called unproven.
"""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from accuracy import covered, fit_jaxdgp
from common import describe_machine, header, row
from designs import TEST_POINTS
from records import Record
from simulators import KINDS
from untuned_generated import IDLE_DECK, NOISE_DECK, Recipe, dealt

from jaxdgp import metrics

SEEDS = {"develop": 77, "publish": 6_006}
# Each size is a number of inputs and one of runs.
SIZES = {
    "grid": ((4, 16), (3, 27), (4, 81), (2, 16), (3, 64), (2, 25), (2, 49), (2, 100)),
    "few_levels": ((2, 40), (4, 60), (3, 100)),
    "one_at_a_time": ((2, 21), (3, 31), (4, 41), (8, 81)),
    "latin": ((2, 20), (4, 40)),
    "random": ((3, 30),),
    "skewed": ((2, 40),),
    "history": ((2, 60), (4, 120)),
}
AWKWARD = "grid", "few_levels", "one_at_a_time"


def recipes(seed: int, rounds: int) -> Iterator[Recipe]:
    rng = np.random.default_rng(seed)
    kinds, noises, idle = (dealt(rng, deck) for deck in (list(KINDS), NOISE_DECK, IDLE_DECK))
    sizes = [(design, *size) for design, own in SIZES.items() for size in own]
    for number, (design, inputs, runs) in enumerate(rounds * sizes):
        traits = next(kinds), design, next(noises), inputs > 2 and next(idle)
        yield Recipe((seed, number), design, inputs, runs, *traits)


def measure(recipe: Recipe, effort: str) -> Record:
    x, y, x_test, y_test = recipe.make()
    # In some designs the first half of the test points lie on lines between two runs.
    x_test, y_test = x_test[TEST_POINTS // 2 :], y_test[TEST_POINTS // 2 :]
    posterior = fit_jaxdgp({"effort": effort}, x, y, 0)
    found, verdict = posterior.predict(x_test), posterior.validate()
    error = metrics.rmse(y_test, found.mean)
    return {
        "problem": recipe.name,
        "design": recipe.design,
        "grade": verdict.grade,
        "coverage": covered(y_test, found).mean(),
        "r2": 1 - error**2 / y_test.var(),
        "flattery": error / verdict.rmse if verdict.rmse else np.inf,
        "crps": metrics.crps(y_test, found.mean, found.std) / y_test.std(),
    }


def report(table: pd.DataFrame) -> None:
    table = table.assign(
        overrated=table.grade.isin(["good", "very good"]) & (table.r2 < 0.8),
        flattered=(table.grade != "unproven") & (table.flattery > 3),
    )
    groups = dict(list(table.groupby("design", sort=False)))
    groups["the first three"] = table[table.design.isin(AWKWARD)]
    intervals = "In 95%", "Lowest", "Problems over 80%", "CRPS over the spread"
    verdicts = "Good with an R² under 0.8", "Three times too good", "Error over the verdict's"
    header("Design", "Problems", "Unproven", *intervals, *verdicts, "Worst")
    for name, own in groups.items():
        shares = own.coverage.mean(), own.coverage.min(), np.mean(own.coverage >= 0.8)
        cells = [name, len(own), np.sum(own.grade == "unproven"), *(f"{s:.1%}" for s in shares)]
        cells += [np.exp(np.log(own.crps).mean()), own.overrated.sum(), own.flattered.sum()]
        row([*cells, own.flattery.median(), own.flattery.max()])
    print()
    header("Missed", "Grade", "In 95%", "R²", "Error over the verdict's")
    for own in table[table.overrated | table.flattered | (table.coverage < 0.6)].itertuples():
        row([own.problem, own.grade, f"{own.coverage:.0%}", own.r2, own.flattery])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--set", choices=list(SEEDS), default="develop")
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--effort", default="normal")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    problems = recipes(SEEDS[arguments.set], arguments.rounds)
    table = pd.DataFrame([measure(each, arguments.effort) for each in problems])
    describe_machine()
    report(table)


if __name__ == "__main__":
    main()
