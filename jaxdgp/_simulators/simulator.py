"""What a campaign needs of a simulator."""

import abc
import math
from collections.abc import Callable
from typing import Any

from jaxdgp._simulators import supervision
from jaxdgp._simulators.run_folder import Job, RunFolder

_ENDINGS = {"timeout": "it ran out of time", "lost": "its process was killed again and again"}


class FailedRun(Exception):
    """Its message says why, as a clause."""


class Simulator(abc.ABC):
    """A function or a command.

    Attributes:
        outputs: Their names, if those are known before a run.
        identity: By a plain name for each, the things that must not change in a campaign.
    """

    outputs: tuple[str, ...] = ()
    identity: dict[str, Any]

    @abc.abstractmethod
    def job(self, run: RunFolder, values: dict[str, Any]) -> Job: ...

    @abc.abstractmethod
    def found(self, run: RunFolder) -> dict[str, Any]:
        """The outputs that a run has left, before any check."""

    def task(self, run: RunFolder) -> tuple[Callable, tuple]:
        """What an executor gets."""
        return supervision.in_a_process, (str(run.path),)

    def results(self, run: RunFolder, outputs: tuple[str, ...]) -> dict[str, float]:
        """Those of a run that has ended. Without ``outputs``, they are all that it has."""
        if (status := run.status) != "0":
            raise FailedRun(_ENDINGS.get(status or "", f"it ended with status {status}"))
        found = self.found(run)
        if not found and not outputs:
            raise FailedRun("it gave no outputs")
        return {name: _number(found.get(name), name) for name in outputs or found}


def _number(value: Any, name: str) -> float:
    if value is None:
        raise FailedRun(f"it gave no {name}")
    try:  # Fortran writes 1.5D+03.
        number = float(value.lower().replace("d", "e") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        raise FailedRun(f"its {name} reads {str(value)[:40]!r}, which is not a number") from None
    if not math.isfinite(number):
        raise FailedRun(f"its {name} is {number}")
    return number
