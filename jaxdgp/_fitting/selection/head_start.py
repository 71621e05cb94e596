"""Starts a dear candidate beside the cheap ones, before it is known to be wanted.

Beside a GPU most cores are idle, and much of a start is compiling and searching on the host.
"""

from collections.abc import Callable
from concurrent.futures import CancelledError

from jaxdgp._fitting.candidate import Entry, Work
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.progress import Progress


class HeadStart(Progress):
    """Work on another thread. Once it is dropped, it ends at its next report of progress."""

    def __init__(self, job: Callable[[Work], list[Entry]], devices: Devices) -> None:
        super().__init__(False)
        self._shown_on: Progress | None = Progress(False)
        self._result = devices.ahead(lambda: job(Work(devices, self)))

    def show(self, stage: str, done: int, total: int) -> None:
        if (progress := self._shown_on) is None:
            raise CancelledError
        self._state = stage, done, total
        progress.show(stage, done, total)

    def entries(self, progress: Progress) -> list[Entry] | None:
        """Waits for them, and shows how far they are."""
        progress.show(*self._state)
        self._shown_on = progress
        return self._result()

    def drop(self) -> None:
        self._shown_on = None
