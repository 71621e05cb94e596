"""What a campaign needs of a simulator."""

import abc
import math
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxdgp._common import number_text
from jaxdgp._simulators import supervision
from jaxdgp._simulators.run_folder import Job, RunFolder

FAILED = "failed", "partly failed"  # how a remark starts
_ENDINGS = {
    "timeout": "it ran out of time",
    "lost": "its process was killed again and again",
    "crash": "a program under its script crashed",
}


class FailedRun(Exception):
    """Its message says why, as a clause."""


class Outcome(NamedTuple):
    """The numbers that a run gave, and why it gave no others."""

    results: dict[str, float]
    faults: list[str]

    @property
    def remark(self) -> str:
        how = FAILED[bool(self.results)]
        return f"{how}: {'; '.join(dict.fromkeys(self.faults))}" if self.faults else ""


class Simulator(abc.ABC):
    """A function or a command.

    Attributes:
        outputs: Their names, if those are known before a run.
        identity: By a plain name for each, the things that must not change in a campaign.
        version: If this changes, the simulator must show that it gives an earlier run's results.
    """

    outputs: tuple[str, ...] = ()
    identity: dict[str, Any]
    version = ""

    @abc.abstractmethod
    def job(self, run: RunFolder, values: dict[str, Any]) -> Job: ...

    @abc.abstractmethod
    def found(self, run: RunFolder) -> dict[str, Any]:
        """The outputs that a run has left, before any check. A `FailedRun` may stand for one."""

    def digests(self) -> dict[str, str]:
        """By its name in the study, that of each file which the runs depend on."""
        return {}

    def task(self, run: RunFolder) -> tuple[Callable, tuple]:
        """What an executor gets. Each differs, since Dask remembers the result of a like call."""
        return supervision.in_a_process, (str(run.path), uuid.uuid4().hex)

    def is_success(self, status: str) -> bool:
        return status == "0"

    def outcome(self, run: RunFolder, outputs: tuple[str, ...]) -> Outcome:
        """That of a run that has ended. It may have more outputs than those that are known."""
        status = run.status or ""
        ending = _ENDINGS.get(status, f"it ended with status {status}")
        try:
            if not self.is_success(status):
                raise FailedRun(ending)
            found = dict.fromkeys(outputs) | self.found(run)
        except FailedRun as failure:
            return Outcome({}, [str(failure)] + [ending] * (status != "0"))
        outcome = Outcome({}, [] if found else ["it gave no outputs"])
        for name, value in found.items():
            try:
                outcome.results[name] = _number(value, name)
            except FailedRun as failure:
                outcome.faults.append(str(failure))
        return outcome


def _number(value: Any, name: str) -> float:
    if isinstance(value, FailedRun):
        raise value
    if value is None or value == "":
        raise FailedRun(f"it gave no {name}")
    text = str(int(value) if isinstance(value, bool) else value).strip()
    if number_text.is_not_finite(text):
        raise FailedRun(f"its {name} is {float(text)}")
    numbers = [each for each in number_text.readings(text) if math.isfinite(each)]
    if not numbers:
        raise FailedRun(f"its {name} reads {text[:40]!r}, which is not a number")
    if len(numbers) > 1:
        raise FailedRun(f"its {name} reads {text!r}, whose comma may separate thousands or not")
    if " " in text and " 0" not in text:
        raise FailedRun(f"its {name} reads {text!r}, which may be one number or several")
    return numbers[0]
