"""A progress bar for terminals and notebooks, or a line now and then in a log. It needs no JAX."""

import sys
import threading
import time
import warnings
from typing import Any

_FORMAT = "{desc:<14} {percentage:3.0f}%|{bar}| {n}/{total} [{elapsed}, {remaining} left]"
_OPEN_ENDED = "{desc:<14} [{elapsed}]"
# The first sweep's time is mostly compilation, and is soon forgotten.
_SMOOTHING = 0.1
_TICK, _LOG_TICK = 0.5, 30  # seconds


class Progress:
    """A context that shows the stage of some work, and how far it has come.

    A thread keeps its clock going while a program is being compiled.
    """

    def __init__(
        self, wanted: bool, stage: str = "starting", fleeting: bool = False, logged: bool = False
    ) -> None:
        """A ``fleeting`` bar appears only after a moment, and is wiped away at the end.

        Where no bar can be seen, ``logged`` work writes plain lines, and other work nothing.
        """
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._state = stage, 0, 0
        self._bar: Any = None
        self._fleeting = fleeting or not watched
        self._ended = threading.Event()
        self._lock = threading.Lock()
        ticker = threading.Thread(target=self._tick if watched else self._log, daemon=True)
        self._ticker = ticker if wanted and (watched or (logged and sys.stderr)) else None

    def stage(self, name: str) -> None:
        """Names a stage whose length is not known."""
        self.show(name, 0, 0)

    def show(self, stage: str, done: int, total: int) -> None:
        """Says that ``done`` of the ``total`` steps of this stage are behind us."""
        is_new = stage != self._state[0]
        self._state = stage, done, total
        if is_new and self._bar is not None:
            self._draw()

    def __enter__(self) -> "Progress":
        if self._ticker is not None:
            if not self._fleeting:
                self._draw()
            self._ticker.start()
        return self

    def __exit__(self, *error: object) -> None:
        if self._ticker is not None:
            self._ended.set()
            self._ticker.join()
        if self._bar is not None:
            self._draw()
            self._bar.close()

    def _tick(self) -> None:
        while not self._ended.wait(_TICK):
            self._draw()

    def _log(self) -> None:
        start = time.monotonic()
        while not self._ended.wait(_LOG_TICK):
            stage, done, total = self._state
            count = f", {done:,} of {total:,}" * bool(total)
            seconds = time.monotonic() - start
            print(f"jaxdgp: {stage}{count}, after {seconds:,.0f} s", file=sys.stderr, flush=True)

    def _draw(self) -> None:
        with self._lock:
            stage, done, total = self._state
            if self._bar is None:
                self._bar = _new_bar(stage, leave=not self._fleeting)
            bar = self._bar
            if (total or 1) != bar.total or done < bar.n:
                bar.total = total or 1
                bar.n = bar.last_print_n = bar.initial = done
            bar.bar_format = _FORMAT if total else _OPEN_ENDED
            bar.set_description_str(stage, refresh=False)
            if done == bar.n or not bar.update(done - bar.n):
                bar.refresh()


def _new_bar(stage: str, leave: bool) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # In a notebook without widgets, text does as well.
        from tqdm.auto import tqdm
    return tqdm(desc=stage, total=1, bar_format=_OPEN_ENDED, smoothing=_SMOOTHING, leave=leave)
