"""Ends the command on Ctrl-C with one line and the status 130, whatever it was doing."""

import contextlib
import os
import signal
import sys
import traceback
from types import FrameType
from typing import Any, NoReturn

_STATUS = 130


class Interrupts:
    """A context in which Ctrl-C ends the process.

    It skips the interpreter's shutdown, which crashes if XLA is still compiling on another thread.
    """

    def __init__(self, active: bool) -> None:
        # A shell tells a job in the background to ignore the signal, and that wish is kept.
        self.active = active and signal.getsignal(signal.SIGINT) != signal.SIG_IGN
        self.unwinds = False
        self.received = False

    def __enter__(self) -> "Interrupts":
        if self.active:
            signal.signal(signal.SIGINT, self._on_signal)
            sys.unraisablehook = self._on_lost_exception
        return self

    def allow_cleanup(self) -> None:
        """From now on the first Ctrl-C unwinds the stack, so that a checkpoint is saved."""
        self.unwinds = True

    def __exit__(self, *error: object) -> None:
        if self.received:
            _leave()
        if self.active:  # The work is done, and only the shutdown is left.
            signal.signal(signal.SIGINT, signal.SIG_IGN)

    def _on_signal(self, _: int, frame: FrameType | None) -> None:
        if self.received or not self.unwinds or _is_importing(frame):
            _leave()
        self.received = True
        raise KeyboardInterrupt

    def _on_lost_exception(self, lost: Any) -> None:
        """Python drops an exception that is raised in a callback of the garbage collector."""
        if self.received:
            _leave()
        sys.__unraisablehook__(lost)


def _is_importing(frame: FrameType | None) -> bool:
    """An exception crashes an extension module, such as jaxlib's, that is setting itself up."""
    files = (each.f_code.co_filename for each, _ in traceback.walk_stack(frame))
    return any("importlib._bootstrap" in name for name in files)


def _leave() -> NoReturn:
    with contextlib.suppress(OSError):
        os.write(2, b"jaxdgp: interrupted\n")
    os._exit(_STATUS)
