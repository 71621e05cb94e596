"""Campaigns with conditional inputs and catalog sizes, beside Ax's own treatment of them.

    python benchmarks/spaces.py                     ours, and the table
    PYTHON benchmarks/spaces.py --tool ax           with a Python that has ax-platform

Each tool starts as it does by default, and makes one run at a time. It stops at the first run that
is feasible and within 1% of the optimum. Results are kept, so a stopped call can be repeated.
"""

import _thread
import argparse
import contextlib
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from records import append_record, is_finished, read_records

SEEDS = range(5)
TOOLS = "jaxdgp", "ax"


class Problem(NamedTuple):
    """The first output is the cost, and each other must stay under 1.

    Attributes:
        inputs: A pair is a range, a list of text has levels, and a list of numbers has sizes.
        only_if: The parent of each conditional input, and the level at which it applies.
    """

    inputs: dict[str, Any]
    only_if: dict[str, tuple[str, str]]
    simulator: Callable[[dict[str, Any]], dict[str, float]]
    best: float
    budget: int

    def is_hit(self, found: dict[str, float]) -> bool:
        cost, *others = found.values()
        return cost <= self.best + 0.01 * abs(self.best) and max(others, default=0) <= 1


def tree(x: dict[str, Any]) -> dict[str, float]:
    """Jenatton, Archambeau, González and Seeger (2017), with the ranges of Ax's benchmark."""
    is_left = x["x1"] == "left"
    leaf = 2 * (not is_left) + (x["x2" if is_left else "x3"] == "right")
    return {"cost": x[f"x{4 + leaf}"] ** 2 + 0.1 * (leaf + 1) + x["r8" if is_left else "r9"]}


def network(x: dict[str, Any]) -> dict[str, float]:
    """The hierarchical problem of a neural network's settings, as SMT 2.15.0 tests its EGO."""
    weights = {"relu": (2, 1, -0.5), "selu": (-1, 2, -0.5), "isrlu": (-1, 1, 0.5)}[x["activation"]]
    cost = np.dot(weights, [x["rate"], x["momentum"], x["batch"]]) + x["first"] ** 2
    if x["deep"] == "yes":
        cost += 0.3 * x["second"] - (0.1 * x["third"] ** 3 if x["deeper"] == "yes" else 0)
    return {"cost": float(cost)}


def vessel(x: dict[str, Any]) -> dict[str, float]:
    """Sandgren's (1990) pressure vessel, whose plates come in sixteenths of an inch."""
    shell, head, radius, length = (x[name] for name in ("shell", "head", "radius", "length"))
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return {
        "cost": cost + 3.1661 * shell**2 * length + 19.84 * shell**2 * radius,
        "of_shell": 0.0193 * radius / shell,
        "of_head": 0.00954 * radius / head,
        "of_volume": 1_296_000 / (np.pi * radius**2 * (length + 4 / 3 * radius)),
    }


_SIDES, _SWITCH, _NODES = ["left", "right"], ["no", "yes"], list(range(6))
_PLATES = [k / 16 for k in range(4, 25)]
PROBLEMS = {
    "tree": Problem(
        dict.fromkeys(("x1", "x2", "x3"), _SIDES)
        | dict.fromkeys(("x4", "x5", "x6", "x7", "r8", "r9"), (0.0, 1.0)),
        dict.fromkeys(("x2", "r8"), ("x1", "left"))
        | dict.fromkeys(("x3", "r9"), ("x1", "right"))
        | {f"x{4 + k}": (f"x{2 + k // 2}", _SIDES[k % 2]) for k in range(4)},
        tree,
        0.1,
        40,
    ),
    "network": Problem(
        {"rate": (-5.0, 2.0), "momentum": (-5.0, 2.0), "batch": [2**k for k in range(3, 9)]}
        | {"activation": ["relu", "selu", "isrlu"], "deep": _SWITCH, "deeper": _SWITCH}
        | dict.fromkeys(("first", "second", "third"), _NODES),
        {"second": ("deep", "yes"), "deeper": ("deep", "yes"), "third": ("deeper", "yes")},
        network,
        -155.5,
        40,
    ),
    "vessel": Problem(
        {"shell": _PLATES, "head": _PLATES, "radius": (10.0, 70.0), "length": (10.0, 200.0)},
        {},
        vessel,
        6059.714,
        40,
    ),
}


def has_sizes(entry: Any) -> bool:
    return isinstance(entry, list) and not isinstance(entry[0], str)


def of_jaxdgp(problem: Problem, seed: int) -> list[dict[str, float]]:
    import jaxdgp

    found = []

    def simulator(x: dict[str, Any]) -> dict[str, float]:
        found.append(problem.simulator(x))
        if problem.is_hit(found[-1]):
            _thread.interrupt_main()
        return found[-1]

    steps = {name: own for name, own in problem.inputs.items() if has_sizes(own)}
    question = {
        "steps": steps,
        "only_if": {name: "{} == {}".format(*own) for name, own in problem.only_if.items()},
        "output": "cost",
        "constraints": [f"of_{own} <= 1" for own in ("shell", "head", "volume")]
        * (not problem.only_if),
    }
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(KeyboardInterrupt):
        arguments = problem.inputs | dict.fromkeys(steps), problem.budget, "minimize", folder
        jaxdgp.campaign.run(
            simulator, *arguments, ThreadPoolExecutor(1), seed=seed, progress=False, **question
        )
    return found


def of_ax(problem: Problem, seed: int) -> list[dict[str, float]]:
    from ax.api.client import Client
    from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

    def parameter(name: str, entry: Any) -> Any:
        if isinstance(entry, tuple):
            return RangeParameterConfig(name, entry, "float")
        if has_sizes(entry):
            return ChoiceParameterConfig(name, [*map(float, entry)], "float", is_ordered=True)
        children = {
            level: [child for child, own in problem.only_if.items() if own == (name, level)]
            for level in entry
        }
        children = {level: own for level, own in children.items() if own} or None
        return ChoiceParameterConfig(name, entry, "str", len(entry) == 2, children)

    client, found = Client(random_seed=seed), []
    client.configure_experiment([parameter(*each) for each in problem.inputs.items()])
    limits = [f"of_{own} <= 1" for own in ("shell", "head", "volume")] * (not problem.only_if)
    client.configure_optimization("-cost", limits)
    while len(found) < problem.budget and not (found and problem.is_hit(found[-1])):
        ((number, x),) = client.get_next_trials(1).items()
        found.append(problem.simulator(dict(x)))
        client.complete_trial(number, found[-1])
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tool", choices=TOOLS, default="jaxdgp")
    parser.add_argument("--results", type=Path, default=Path(__file__).with_suffix(".jsonl"))
    given = parser.parse_args()
    for seed, (name, problem) in ((seed, pair) for seed in SEEDS for pair in PROBLEMS.items()):
        if not is_finished(given.results, given.tool, name, seed):
            hits = [*map(problem.is_hit, globals()[f"of_{given.tool}"](problem, seed))]
            key = {"method": given.tool, "problem": name, "seed": seed}
            append_record(
                given.results, key | {"runs": hits.index(True) + 1 if any(hits) else None}
            )
    for name, problem in PROBLEMS.items():
        for tool in TOOLS:
            own = (
                r
                for r in read_records(given.results)
                if (r["problem"], r["method"]) == (name, tool)
            )
            print(name, tool, *(each["runs"] or f">{problem.budget}" for each in own))
