"""A simulator that is a Python function. Run as a script, this module makes one call of it."""

import os
import pickle
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle

from jaxdgp._simulators.run_folder import LOG, Job, RunFolder
from jaxdgp._simulators.simulator import Simulator
from jaxdgp._storage import atomic

_PICKLE = ".simulator.pickle"


class Function(Simulator):
    """If it is ``isolated``, each call has a process of its own. Otherwise a worker makes it."""

    def __init__(self, function: Callable, isolated: bool, timeout: float | None) -> None:
        if not callable(function):
            raise TypeError(
                f"simulator is of type {type(function).__name__}. Give a function that takes a "
                "dictionary of inputs, and returns one of outputs."
            )
        self.function, self.timeout, self.identity = function, timeout, {}
        self.pickled = _pickled(function) if isolated else None
        self.is_written = False

    def job(self, run: RunFolder, values: dict[str, Any]) -> Job:
        if self.pickled and not self.is_written:
            atomic.write_whole(run.campaign / _PICKLE, lambda file: file.write(self.pickled or b""))
            self.is_written = True
        command = [sys.executable, "-P", "-u", "-m", __name__, str(run.path)]
        return Job(values, command, {}, [], self.timeout)

    def task(self, run: RunFolder) -> tuple[Callable, tuple]:
        return super().task(run) if self.pickled else (_in_a_worker, (self.function, str(run.path)))

    def found(self, run: RunFolder) -> dict[str, Any]:
        return run.kept_outputs


def _pickled(function: Callable) -> bytes:
    """With the folders in which the function finds its modules and its files."""
    try:
        return pickle.dumps((os.getcwd(), sys.path)) + cloudpickle.dumps(function)
    except (TypeError, pickle.PicklingError) as error:
        raise ValueError(
            f"The simulator cannot be sent to another process: {error}. To call it in this one, "
            "give executor=concurrent.futures.ThreadPoolExecutor(1), and no timeout."
        ) from error


def _outputs(result: Any) -> dict[str, float]:
    if not hasattr(result, "keys"):
        result = {"response": result}
    return {str(name): _number(name, result[name]) for name in result.keys()}  # noqa: SIM118


def _number(name: Any, value: Any) -> float:
    try:
        return float("nan") if value is None else float(value)
    except (TypeError, ValueError):
        raise TypeError(
            f"The simulator gave {value!r} for {name}. It must be one number."
        ) from None


def _in_a_worker(function: Callable, path: str) -> None:
    run = RunFolder(Path(path))
    with run.held():
        if run.status is not None or not run.may_go_on:
            return
        try:
            outputs = _outputs(function(run.job.values))
        except (Exception, SystemExit):
            (run.path / LOG).write_text(traceback.format_exc(), "utf-8")
            return run.end(1)
        run.keep_outputs(outputs)
        run.end(0)


def _in_this_process(run: RunFolder) -> None:
    with (run.campaign / _PICKLE).open("rb") as file:
        folder, sys.path[:] = pickle.load(file)
        os.chdir(folder)
        function = pickle.load(file)
    run.keep_outputs(_outputs(function(run.job.values)))


if __name__ == "__main__":
    _in_this_process(RunFolder(Path(sys.argv[1])))
