"""The public function."""

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import pandas as pd

from jaxdgp._common.checks import whole
from jaxdgp._data.space import Space
from jaxdgp._posterior import Posterior
from jaxdgp._simulators.function import Function
from jaxdgp.campaign._campaign import conduct
from jaxdgp.campaign._goal import Goal
from jaxdgp.campaign._study import Study, positive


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
    study = Study(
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
