"""The sets of problems of untuned.py. ``SETS[set][name].make()`` gives a problem's arrays.

``develop`` and ``publish`` share no seed and no real output. ``known`` has the functions on which
release 485799a is known to do badly. Without the shared data, only generated problems are left.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import DATA, Problem, load
from designs import TEST_POINTS
from problems import simulator
from untuned_generated import recipes

SEEDS = {"develop": 1_001, "publish": 4_004}


class Case(NamedTuple):
    """A problem that is yet to be made.

    Attributes:
        twins: A name shared by two problems that differ by one run or one output.
    """

    group: str
    make: Callable[[], Problem]
    quick: bool = False
    twins: str | None = None


class Subset(NamedTuple):
    """Some runs of a real table. Outputs count from 0, and a table with only one lists none."""

    table: str
    runs: int
    outputs: tuple[int, ...] = ()
    quick: bool = False


# Of a table with several outputs, these are never those of accuracy.py. A table with a single
# output belongs to one set, and has fewer runs here than there.
SUBSETS = {
    "develop": (
        Subset("bike_frames", 600, (9,)),
        Subset("bike_frames", 200, (0,)),
        Subset("bike_frames", 300, (4,)),
        Subset("bike_frames", 200, (7,)),
        Subset("cardiac_circadapt", 200, (0,)),
        Subset("cardiac_circadapt", 120, (9,)),
        Subset("cardiac_circadapt", 400, (18,)),
        Subset("genie_climate", 200, (0,)),
        Subset("genie_climate", 330, (4,)),
        Subset("al5083_flyer", 110, (1,)),
        Subset("al5083_flyer", 299, (12,)),
        Subset("al5083_flyer", 200, (23,)),
        Subset("matter_power", 50, (130,)),
        Subset("composite", 300, (2,)),
        Subset("kin40k", 120, quick=True),
        Subset("airfoil", 300),
        Subset("jag", 200),
        Subset("b777_sfc", 200),
        Subset("cardiac_circadapt", 150, (2, 7, 14, 24)),
    ),
    "publish": (
        Subset("bike_frames", 600, (8,)),
        Subset("bike_frames", 200, (2,)),
        Subset("bike_frames", 300, (5,)),
        Subset("bike_frames", 200, (6,)),
        Subset("cardiac_circadapt", 200, (5,)),
        Subset("cardiac_circadapt", 120, (16,)),
        Subset("cardiac_circadapt", 400, (23,)),
        Subset("genie_climate", 200, (3,)),
        Subset("genie_climate", 330, (6,)),
        Subset("al5083_flyer", 110, (8,)),
        Subset("al5083_flyer", 299, (19,)),
        Subset("al5083_flyer", 200, (29,)),
        Subset("matter_power", 50, (420,)),
        Subset("composite", 300, (3,)),
        Subset("grace_he", 120),
        Subset("hst", 300),
        Subset("energy", 200),
        Subset("jason3", 500),
        Subset("cardiac_circadapt", 150, (1, 10, 19, 25)),
    ),
}
TEXT_TABLES = ("grace_he", "hst", "jag", "jason3")
COMPOSITE_INPUTS = 7


def composite(output: int | list[int] | None, runs: int) -> Problem:
    """Its categories become indicators, which the exact GP can take too."""
    parts = [pd.read_csv(DATA / "simulators" / f"composite_{k}.csv") for k in ("train", "test")]
    table = pd.concat(parts)
    x = pd.get_dummies(table.iloc[:, :COMPOSITE_INPUTS]).to_numpy(float)
    y = table.iloc[:, COMPOSITE_INPUTS:].to_numpy(float)[:, output]

    first_test = len(parts[0])
    return Problem(x[:runs], y[:runs], x[first_test:], y[first_test:])


def real(subset: Subset) -> Problem:
    """The test rows are the table's own, so some lie outside the runs' box."""
    outputs = list(subset.outputs)
    output = outputs[0] if len(outputs) == 1 else outputs or None
    if subset.table in TEXT_TABLES:
        problem = load(subset.table, subset.runs)
    elif subset.table == "composite":
        problem = composite(output, subset.runs)
    else:
        problem = simulator(subset.table, output, subset.runs)

    x, y, x_test, y_test = problem
    return Problem(x, y, x_test[:TEST_POINTS], y_test[:TEST_POINTS])


def known(name: str) -> Problem:
    with np.load(DATA / "functions" / f"{name}.npz") as arrays:
        return Problem(*(arrays[field].astype(float) for field in Problem._fields))


def scored_rows(case: Case, problem: Problem) -> np.ndarray:
    """The test rows in the runs' box. The known cases keep all, as when they were found."""
    if case.group == "known":
        return np.ones(len(problem.x_test), bool)
    low, high = problem.x.min(axis=0), problem.x.max(axis=0)
    return np.all((low <= problem.x_test) & (problem.x_test <= high), axis=1)


def cases(name: str) -> dict[str, Case]:
    found = {}
    generated = recipes(SEEDS[name])
    seeds = [recipe.seed for recipe in generated]
    for recipe in generated:
        twins = f"{name}/{recipe.seed[1]}" if seeds.count(recipe.seed) > 1 else None
        found[f"{name}/{recipe.name}"] = Case(recipe.group, recipe.make, recipe.quick, twins)

    for subset in SUBSETS[name] if (DATA / "simulators").is_dir() else ():
        group = "outputs" if len(subset.outputs) > 1 else "real"
        title = "-".join([subset.table, *map(str, subset.outputs), f"{subset.runs}runs"])
        found[f"{name}/{group}/{title}"] = Case(group, partial(real, subset), subset.quick)
    return found


SETS: dict[str, dict[str, Case]] = {
    "develop": cases("develop"),
    "publish": cases("publish"),
    "known": {
        f"known/{path.stem}": Case("known", partial(known, path.stem))
        for path in sorted((DATA / "functions").glob("*.npz"))
    },
}
