"""What a campaign is to do: its simulator, its inputs, its goal and its budget."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxdgp._common import sizes
from jaxdgp._common.checks import finite, whole
from jaxdgp._data.space import Space, Values
from jaxdgp._decisions import space_filling
from jaxdgp._fitting.options import check
from jaxdgp._runtime.process import cpu_limit
from jaxdgp._simulators.simulator import Simulator
from jaxdgp.campaign._goal import Goal
from jaxdgp.campaign._table import require_names

_FILLING = 1 / 3  # of the budget goes to the first design, if the goal needs the whole region
_MOST_FIRST_RUNS = 100_000  # Each has a folder.
_MOST_FILLING = 10_000  # A larger budget is one that the hours or the accuracy will end.


class Study:
    """The checked arguments of `jaxdgp.campaign.run`. ``options`` are for `jaxdgp.fit`."""

    def __init__(
        self,
        simulator: Simulator,
        space: Space,
        goal: Goal,
        folder: Path,
        executor: Any,
        *,
        runs: int = 60,
        start: Any = None,
        first_runs: int | None = None,
        hours: float | None = None,
        accuracy: Any = None,
        workers: int | None = None,
        options: Mapping[str, Any] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        runs, options = whole(runs, "runs"), {"seed": goal.seed, **(options or {})}
        if unknown := sorted(check(options) - {"limits", "lower", "devices"}):
            raise ValueError(
                f"{unknown[0]!r} is no option that a campaign can give to fit. Drop it."
            )
        require_names(space.names)
        if first_runs is None:
            filling = min(int(_FILLING * runs), _MOST_FILLING) * (not goal.is_seeking)
            levels = (len(own.allowed) for own in space.inputs)
            first_runs = max(2 * len(space.free) + 2, filling, *levels)
        first_runs = min(whole(first_runs, "first_runs"), runs)
        sizes.require_at_most(len(space.names), sizes.MOST_INPUTS, "inputs", "The campaign")
        sizes.require_at_most(first_runs, _MOST_FIRST_RUNS, "runs", "The first design")
        if isinstance(accuracy, Mapping):
            accuracy = {
                name: positive(own, f"accuracy for {name!r}") for name, own in accuracy.items()
            }
        elif accuracy is not None:
            accuracy = positive(accuracy, "accuracy")
        if isinstance(start, str | os.PathLike):
            start = pd.read_csv(start)
        self.simulator, self.space, self.goal = simulator, space, goal
        self.folder, self.runs, self.first_runs = folder.resolve(), runs, first_runs
        self.workers = whole(_capacity(executor) if workers is None else workers, "workers")
        self.hours = float("inf") if hours is None else positive(hours, "hours")
        self.start = None if start is None else pd.DataFrame(start)
        self.accuracy, self.options, self.units = accuracy, options, units or {}

    def check(self, outputs: tuple[str, ...] = ()) -> None:
        """Refuses a goal that does not fit the outputs, as soon as those are known."""
        if outputs := outputs or self.simulator.outputs:
            require_names([*self.space.names, *outputs])
            self.goal.require_readable(self.space, outputs)

    def design(self, runs: int, number: int = 0, made: Sequence[Values] = ()) -> list[Values]:
        """The first design, or a further one. It keeps to the constraints that name only inputs."""
        constraints = space_filling.on_inputs(self.space, self.goal.constraints)
        return space_filling.design(self.space, runs, constraints, self.goal.seed + number, made)


def positive(value: Any, argument: str) -> float:
    if finite(value, argument) <= 0:
        raise ValueError(f"{argument} is {value!r}. Give a positive number.")
    return float(value)


def _capacity(executor: Any) -> int:
    """No executor says this in public. Python's and Dask's have it under these names."""
    if executor is None:
        return cpu_limit()
    client = getattr(executor, "_client", executor)
    threads = sum(client.nthreads().values()) if hasattr(client, "nthreads") else 0
    if count := getattr(executor, "_max_workers", threads):
        return count
    raise ValueError("The executor does not say how many runs it can make at once. Give workers.")
