"""The public function, and the checks of its arguments."""

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import pandas as pd

from jaxdgp._common import sizes
from jaxdgp._common.checks import finite, whole
from jaxdgp._data.space import Space
from jaxdgp._fitting.options import check
from jaxdgp._posterior import Posterior
from jaxdgp._runtime.process import cpu_limit
from jaxdgp._simulators.function import Function
from jaxdgp._simulators.simulator import Simulator
from jaxdgp.campaign._campaign import Study, conduct
from jaxdgp.campaign._goal import Goal
from jaxdgp.campaign._table import require_names

_FILLING = 1 / 3  # of the budget goes to the first design, if the goal needs the whole region
_MOST_FIRST_RUNS = 100_000  # Each has a folder.
_MOST_FILLING = 10_000  # A larger budget is one that the hours or the accuracy will end.


def run(
    simulator: Callable[[dict[str, Any]], Any],
    bounds: Mapping[str, Any],
    runs: int = 60,
    goal: str = "predict",
    folder: str | os.PathLike = "study",
    executor: Executor | None = None,
    *,
    integer: Sequence[str] = (),
    periodic: Mapping[str, float] | None = None,
    log: Sequence[str] = (),
    steps: Mapping[str, Any] | None = None,
    only_if: Mapping[str, str] | None = None,
    start: pd.DataFrame | None = None,
    first_runs: int | None = None,
    hours: float | None = None,
    accuracy: float | Mapping[str, float] | None = None,
    workers: int | None = None,
    timeout: float | None = None,
    options: Mapping[str, Any] | None = None,
    seed: int = 0,
    progress: bool = True,
    **question: Any,
) -> Posterior:
    """Makes a first design, and then fits, suggests and runs until the budget is spent.

    Each finished run is in ``runs.csv`` in the folder at once. After any interruption the same call
    goes on from there. At the end the folder has ``model.npz``, ``answer.txt`` and ``report.html``.

    Args:
        simulator: From a dictionary of inputs to a dictionary of numbers, or to one number. An
            exception or a crash is a failed run. One with a NaN keeps its other outputs.
        bounds: By name: ``(low, high)``, one number to fix an input, or a list of levels.
            A list of just two numbers is a range.
        runs: The most to make, with those that failed, and those of earlier calls in this folder.
        goal: ``"predict"``, ``"minimize"``, ``"maximize"``, ``"pareto"``, ``"limit"``,
            ``"chance"``, ``"calibrate"`` or ``"history_match"``.
        executor: Where the runs go. Its workers must see the folder. By default each run is a
            process of its own on this machine.
        integer, periodic, log, steps, only_if: As for `jaxdgp.fit`. The simulator gets NaN for an
            input that does not apply. One with a list of steps may have None for its bounds.
        start: Earlier runs, with a column for each input and output. They are not counted.
        first_runs: The size of the first design. By default it suits the goal.
        hours: No run is started later than this after the call.
        accuracy: It stops once the answer's error is this small, in the output's units, or as a
            share of a chance. With several outputs it may be a dictionary by name.
        workers: How many runs are made at once. By default, as many as the executor has workers,
            or as this machine has cores.
        timeout: The seconds after which a run is ended, and has failed.
        options: Keywords for `jaxdgp.fit`, such as ``{"effort": "quick"}``.
        progress: Whether it prints the runs done, failed and pending, and the answer.
        question: The keywords of the goal's function in `jaxdgp.analysis`, such as ``output``,
            ``constraints``, ``limit`` or ``measured``.

    Returns:
        The fit of all the runs.

    Raises:
        ValueError: If another campaign has the folder, if its runs are another simulator's, if
            the first runs all fail, or if the simulator stops working.
    """
    timeout = None if timeout is None else positive(timeout, "timeout")
    study = checked(
        Function(simulator, executor, timeout),
        Space.of(bounds, integer=integer, periodic=periodic, log=log, steps=steps, only_if=only_if),
        Goal(goal, question, whole(seed, "seed", least=0)),
        Path(folder),
        executor,
        runs=runs,
        start=start,
        first_runs=first_runs,
        hours=hours,
        accuracy=accuracy,
        workers=workers,
        options=options,
    )
    posterior, words = conduct(study, executor, progress)
    if progress:
        print(words, file=sys.stderr)
    return posterior


def checked(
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
) -> Study:
    runs, options = whole(runs, "runs"), {"seed": goal.seed, **(options or {})}
    if unknown := sorted(check(options) - {"limits", "lower", "devices"}):
        raise ValueError(f"{unknown[0]!r} is no option that a campaign can give to fit. Drop it.")
    require_names(space.names)
    if first_runs is None:
        filling = min(int(_FILLING * runs), _MOST_FILLING) * (not goal.is_seeking)
        levels = (len(own.allowed) for own in space.inputs)
        first_runs = max(2 * len(space.free) + 2, filling, *levels)
    first_runs = min(whole(first_runs, "first_runs"), runs)
    sizes.require_at_most(len(space.names), sizes.MOST_INPUTS, "inputs", "The campaign")
    sizes.require_at_most(first_runs, _MOST_FIRST_RUNS, "runs", "The first design")
    if isinstance(accuracy, Mapping):
        accuracy = {name: positive(own, f"accuracy for {name!r}") for name, own in accuracy.items()}
    elif accuracy is not None:
        accuracy = positive(accuracy, "accuracy")
    if isinstance(start, str | os.PathLike):
        start = pd.read_csv(start)
    return Study(
        simulator=simulator,
        space=space,
        goal=goal,
        folder=folder.resolve(),
        runs=runs,
        first_runs=first_runs,
        workers=whole(_capacity(executor) if workers is None else workers, "workers"),
        hours=float("inf") if hours is None else positive(hours, "hours"),
        accuracy=accuracy,
        start=None if start is None else pd.DataFrame(start),
        options=options,
    )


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
