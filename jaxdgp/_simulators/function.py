"""A simulator that is a Python function. Run as a script, this module makes one call of it."""

import os
import pickle
import sys
import traceback
import uuid
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import cloudpickle

from jaxdgp._simulators import supervision
from jaxdgp._simulators.fingerprint import fingerprint
from jaxdgp._simulators.run_folder import LOG, Job, RunFolder
from jaxdgp._simulators.simulator import Simulator
from jaxdgp._storage import atomic

_PICKLE = ".simulator.pickle"
# Those that a worker may call itself, if it finds that it is a thread of the campaign's process.
_SHARED: "weakref.WeakValueDictionary[tuple[int, str], Function]" = weakref.WeakValueDictionary()


class Function(Simulator):
    """Each call has a process of its own, but for those of the user's threads with no timeout."""

    def __init__(self, function: Callable, executor: Any, timeout: float | None) -> None:
        if not callable(function):
            raise TypeError(
                f"simulator is of type {type(function).__name__}. Give a function that takes a "
                "dictionary of inputs, and returns one of outputs."
            )
        self.function, self.timeout, self.identity = function, timeout, {}
        self.version, self.name = fingerprint(function), uuid.uuid4().hex
        if may_share := executor is not None and timeout is None:
            _SHARED[os.getpid(), self.name] = self
        stays_here = may_share and isinstance(executor, ThreadPoolExecutor)
        self.unwritten = None if stays_here else _pickled(function)

    def job(self, run: RunFolder, values: dict[str, Any]) -> Job:
        if pickled := self.unwritten:
            atomic.write_whole(run.campaign / _PICKLE, lambda file: file.write(pickled))
            self.unwritten = None
        return Job(values, ["", "-P", "-u", "-m", __name__, str(run.path)], {}, [], self.timeout)

    def task(self, run: RunFolder) -> tuple[Callable, tuple]:
        return _in_a_worker, (self.name, *super().task(run)[1])

    def found(self, run: RunFolder) -> dict[str, Any]:
        return run.kept


def _pickled(function: Callable) -> bytes:
    """With the folders in which the function finds its modules and its files."""
    try:
        return pickle.dumps((os.getcwd(), sys.path)) + cloudpickle.dumps(function)
    except (TypeError, pickle.PicklingError) as error:
        raise ValueError(
            f"The simulator cannot be sent to another process: {error}. To call it in this one, "
            "give executor=concurrent.futures.ThreadPoolExecutor(1), and no timeout."
        ) from error


def _called(function: Callable, run: RunFolder) -> dict[str, float]:
    values = run.job.values.items()
    result = function({name: float("nan") if own is None else own for name, own in values})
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


def _in_a_worker(name: str, path: str, *_: str) -> None:
    if (simulator := _SHARED.get((os.getpid(), name))) is None:
        return supervision.in_a_process(path)
    run = RunFolder(Path(path))
    with run.held():
        if not run.begin_a_try():
            return
        (run.path / LOG).unlink(missing_ok=True)
        try:
            outputs = _called(simulator.function, run)
        except (Exception, SystemExit):
            (run.path / LOG).write_text(traceback.format_exc(), "utf-8")
            return run.end(1)
        run.keep(outputs)
        run.end(0)


def _in_this_process(run: RunFolder) -> None:
    with (run.campaign / _PICKLE).open("rb") as file:
        folder, sys.path[:] = pickle.load(file)
        os.chdir(folder)
        function = pickle.load(file)
    run.keep(_called(function, run))


if __name__ == "__main__":
    _in_this_process(RunFolder(Path(sys.argv[1])))
