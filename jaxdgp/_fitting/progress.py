"""A progress bar for terminals and notebooks, which stays out of logs."""

import sys
import warnings

from jaxdgp._devices import leads
from jaxdgp._fitting.state import FitState

_FORMAT = "{desc:<14} {percentage:3.0f}%|{bar}| {n}/{total} [{elapsed}, {remaining} left]"
# The first sweep's time is mostly compilation, and is soon forgotten.
_SMOOTHING = 0.1


class Progress:
    """A context that shows the stage of a fit, and how far it has come."""

    def __init__(self, wanted: bool) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # In a notebook without widgets, text does as well.
            from tqdm.auto import tqdm
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._bar = tqdm(
            desc="starting",
            total=1,
            disable=not (wanted and watched and leads()),
            bar_format=_FORMAT,
            smoothing=_SMOOTHING,
        )

    def stage(self, name: str) -> None:
        """Names a stage whose length is not known."""
        self.show(name, 0, 1)

    def sweeps(self, state: FitState) -> None:
        """Shows how far a fit's chains have come."""
        stage = "burn-in" if state.done < state.schedule.burn else "sampling"
        self.show(stage, state.done, state.schedule.last)

    def show(self, stage: str, done: int, total: int) -> None:
        """Says that ``done`` of the ``total`` steps of this stage are behind us."""
        bar = self._bar
        if bar.disable or not total:
            return
        if total != bar.total or done < bar.n:
            bar.total = total
            bar.n = bar.last_print_n = bar.initial = done
        bar.set_description_str(stage, refresh=stage != bar.desc)
        bar.update(done - bar.n)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        self._bar.close()
