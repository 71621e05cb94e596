"""The smooth model, with the runs' derivatives as further observations.

Its sizes count observations: the responses and the derivatives together.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxdgp._data import grids, pooling
from jaxdgp._data.pooling import Data
from jaxdgp._data.runs import Runs
from jaxdgp._fitting import budget
from jaxdgp._fitting.candidate import Entry, Informed, best
from jaxdgp._fitting.candidates import plain
from jaxdgp._fitting.candidates.gradients.screening import Slopes
from jaxdgp._fitting.candidates.smooth import Smooth
from jaxdgp._fitting.inference.mode_search import ModeSearch
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.state import FitState, Schedule
from jaxdgp._model import parts
from jaxdgp._model.state import Model
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.process import require_memory
from jaxdgp.vecchia._gradient_sets import SetSizes

# The most observations with a thorough search, an exact likelihood, and exact predictions.
_THOROUGH = 400
_EXACT = 704
_EXACT_PREDICTION = 3072
_SCORED = 768  # Past that, about so many derivatives enter the likelihood.
_SCREENINGS = 3


class GradientEnhanced(Smooth, Informed):
    name = "gradients"

    def supports(self, runs: Runs, options: Options) -> bool:
        return runs.has_gradients

    def cost(self, rows: int, inputs: int) -> float:
        return budget.CHEAP

    def model(self, plain: Model, options: Options, schedule: Schedule) -> Model:
        model = super().model(plain, options, schedule)
        return replace(model, parts=(*model.parts, parts.GradientNoise()))

    def challenge(
        self,
        prepared: FitState,
        rivals: list[Entry],
        finish: Callable[[FitState, float], list[Entry]],
        devices: Devices,
    ) -> list[Entry]:
        """The best fit so far judges the derivatives, and is tried again without the rejected.

        A better fit is a finer judge, and may clear some. So this goes on until the masks repeat.
        """
        runs = prepared.runs
        assert runs.gradients is not None
        # On a grid any derivatives can be followed, so the responses alone must judge them. And
        # there a fit without them can seem exact when one run is left out, and be far off.
        on_grid = grids.on_a_grid(runs) & ~np.isnan(runs.gradients).all(axis=(0, 2))
        by_values = Slopes.of(best(rivals).fit, runs, devices)
        misscaled = on_grid & by_values.misscaled_inputs(runs)
        trusted = [] if (on_grid & ~misscaled).any() else rivals
        disputed = tuple(
            np.flatnonzero(on_grid & ~misscaled & by_values.differing_inputs(runs)).tolist()
        )

        rejected, tried = np.tile(misscaled, (len(runs.x), 1)), {}
        while rejected.tobytes() not in tried and len(tried) < _SCREENINGS:
            state = self.with_runs(replace(prepared, rejected=rejected, disputed=disputed), runs)
            state = _sized(replace(state, schedule=self._shortened(state)))
            has_any = _gradients(state.data).known.any()
            tried[rejected.tobytes()] = finish(state, np.inf) if has_any else []
            judge = best([*trusted, *itertools.chain(*tried.values())] or rivals)
            rejected = Slopes.of(judge.fit, runs, devices).rejected(runs, on_grid, misscaled)
        # A fit may do well enough with wrong derivatives, by taking them for noise. It is not kept.
        kept = tried.get(rejected.tobytes(), [*tried.values()][-1])
        without = [
            each._replace(fit=replace(each.fit, rejected=rejected))
            for each in (trusted if kept else rivals)
        ]
        return without + kept

    def _shortened(self, state: FitState) -> Schedule:
        """An observation costs about twice what a row does, since the C++ does not compute it."""
        options, count = state.options, _observations(state.data)
        if not state.schedule.has_chains:
            return state.schedule
        as_rows = self.schedule(options, state.model.sizes.inputs, 2 * count)
        sweeps, burn = as_rows.sweeps, as_rows.burn
        schedule = replace(
            state.schedule, sweeps=sweeps, burn=burn, thin=as_rows.thin, effort=sweeps
        )
        if count <= _EXACT:
            return schedule
        draws = 4 if count <= _EXACT_PREDICTION else 2  # Each costs a large factor to predict.
        thin = options.thin or max(1, (sweeps - burn) // draws)
        return replace(schedule, chains=options.chains or 1, thin=thin)

    def search(self, prepared: FitState, devices: Devices) -> ModeSearch:
        return ModeSearch(prepared, devices, brief=_observations(prepared.data) > _THOROUGH)

    def with_runs(self, state: FitState, runs: Runs) -> FitState:
        return state.with_data(
            runs, pooling.with_gradients(pooling.pool(runs), runs, state.rejected)
        )

    def may_restart(self, old: FitState, rows: int) -> bool:
        return False

    def restart(self, new: FitState, old: FitState, devices: Devices) -> FitState:
        return super().restart(_sized(new), old, devices)


def _sized(state: FitState) -> FitState:
    """The fit with sets, and a least nugget, for as many derivatives as its data have."""
    gradients, rows, largest = _gradients(state.data), state.rows, _observations(state.data)
    directions, with_any = len(gradients.directions), max(1, int(gradients.rows.sum()))
    sizes = state.schedule.conditioning
    sizes = sizes._replace(shared=False, gradient_sets=None, gradient_blocks=1, cells=None)
    if state.options.m is not None and largest > _EXACT:
        own = min(-(-int(np.interp(directions, (2, 16), (96, 256))) // directions), with_any)
        others = int(np.interp(directions, (2, 16), (64, 160)))
        sets = SetSizes(own, min(2 * own, with_any), min(others, rows))
        blocks = max(1, round(_SCORED / (own * directions)))
        sizes = sizes._replace(gradient_sets=sets, gradient_blocks=blocks)
    if state.options.m is not None and largest > _EXACT_PREDICTION:
        count = int(np.interp(directions, (2, 8, 16), (256, 1024, 1728))) // directions + 1
        others = min(int(np.interp(directions, (2, 8), (128, 928))), rows)
        own = count // 2 + 1 if with_any > count else others // 4 + 1
        sizes = sizes._replace(cells=SetSizes(own, min(count, with_any), others))
        largest = others + min(count, with_any) * (1 + directions)
    require_memory(
        6 * largest**2, f"An exact model of {largest:,} observations", "Leave out m=None."
    )
    least_nugget = max(state.model.least_nugget, plain.least_nugget(largest))
    state = replace(state, model=replace(state.model, least_nugget=least_nugget))
    return state.with_schedule(conditioning=sizes)


def _gradients(data: Data) -> pooling.Gradients:
    assert data.gradients is not None
    return data.gradients


def _observations(data: Data) -> int:
    """A row with any derivative takes the room of all."""
    gradients = _gradients(data)
    return int(data.real.sum() + gradients.rows.sum() * len(gradients.directions))
