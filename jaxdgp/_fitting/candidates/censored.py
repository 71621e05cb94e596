"""The smooth GP for a response that is cut off at a floor or a ceiling.

The GP goes on smoothly past the limit, and a run on the limit says only that it is past it there.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxdgp._data import pooling
from jaxdgp._data.runs import Runs
from jaxdgp._fitting.candidate import Work
from jaxdgp._fitting.candidates.smooth import Smooth
from jaxdgp._fitting.inference.mode_search import POLISH, Found, ModeSearch
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.state import FitState, Schedule
from jaxdgp._fitting.updates import warm_start
from jaxdgp._model.parts import OutputWarp, PolynomialWarp, Ridges
from jaxdgp._model.state import Draw, Model
from jaxdgp._runtime.devices import Devices
from jaxdgp._sampler import censoring


class Censored(Smooth):
    name = "censored"
    needs = (
        "It needs an output of which some runs sit on a limit and some do not, no gradients or "
        "lower, and options that leave the choice of the model to the fit."
    )

    def supports(self, runs: Runs, options: Options) -> bool:
        if not options.leaves_a_choice or runs.has_extras or len(runs.outputs) > 1:
            return False
        return 0 < int(np.count_nonzero(_sides_of_runs(runs))) < len(runs.y)

    def model(self, plain: Model, options: Options, schedule: Schedule) -> Model:
        """A transform of the response ends at a pole, and the GP must be free to pass that."""
        model = super().model(plain, options, schedule)
        return replace(model, parts=tuple(part for part in model.parts if part != OutputWarp()))

    def starts(self, prepared: FitState, to_beat: float, work: Work) -> Iterator[FitState]:
        return super().starts(self.with_runs(prepared, prepared.runs), to_beat, work)

    def modes(self, search: ModeSearch) -> Iterator[Found]:
        """The search starts from the other runs alone. It then moves the sites and mode in turn."""

        def settled(found: Found) -> Found:
            for _ in range(2):
                state = _with_sites(found.state, found.mode.draw, search.devices)
                found = search.refine(state, found.mode.draw, POLISH)
            return found

        plain = settled(search.plain(search.prepared))
        yield settled(search.best_kernel(plain))
        warped = settled(search.best_kernel(search.switched_on(plain, PolynomialWarp)))
        if warped.state.model.sizes.inputs > 1:
            warped = settled(search.switched_on(warped, Ridges))
        yield warped

    def without_a_fold(self, state: FitState, fold: int, devices: Devices) -> FitState:
        """The sites have learned from the fold's rows too."""
        state = _with_sites(state, state.chains[0].draw, devices)
        return super().without_a_fold(state, fold, devices)

    def with_runs(self, state: FitState, runs: Runs) -> FitState:
        """Replicates on a limit say nothing of the noise, and count once."""
        data = pooling.pool(runs)
        sides = _sides(runs, data)
        count = np.where(sides, 1.0, data.count)
        return state.with_data(runs, replace(data, count=count, sites=censoring.silent(sides)))

    def restart(self, new: FitState, old: FitState, devices: Devices) -> FitState:
        new = self.with_runs(new, new.runs)
        new = _with_sites(new, warm_start.adapted(old.pooled[0], old, new), devices)
        return super().restart(new, old, devices)

    def words(self, model: Model) -> str:
        return "a smooth GP that is cut off at a limit"


def _with_sites(state: FitState, draw: Draw, devices: Devices) -> FitState:
    sides = _sides(state.runs, state.data)
    sites, _ = censoring.by_neighbors(state.model, state.data, draw, sides, state.used, devices)
    return replace(state, data=replace(state.data, sites=sites))


def _sides_of_runs(runs: Runs) -> np.ndarray:
    """−1 for each run on the floor, 1 for each on the ceiling, and 0 for the others."""
    floor, ceiling = runs.outputs.limits[:, 0]
    return 1.0 * (runs.y[:, 0] == ceiling) - (runs.y[:, 0] == floor)


def _sides(runs: Runs, data: pooling.Data) -> np.ndarray:
    """The same for each row. One whose replicates are not all on a limit is taken at its value."""
    rows, size = pooling.rows_of(runs, data), len(data.x)
    total, count = np.bincount(rows, _sides_of_runs(runs), size), np.bincount(rows, minlength=size)
    return np.where(np.abs(total) == count, np.sign(total), 0)
