"""The deep model without its latent GPs, at its mode.

It has few unknowns, which a sample of a large table's blocks pins down. So it costs little at any
size, where latent values cost in step with the rows.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from jaxdgp._data.runs import Runs
from jaxdgp._fitting import budget
from jaxdgp._fitting.candidate import Entry, Work, roughness
from jaxdgp._fitting.candidates import scaled_vecchia
from jaxdgp._fitting.candidates.deep import coarse_start, cold_start, folding
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.selection import cross_validation
from jaxdgp._fitting.state import FitState, Schedule
from jaxdgp._model import parts
from jaxdgp._model.state import Model
from jaxdgp._runtime.devices import Devices
from jaxdgp._sampler.graphs import Conditioning

# With fewer rows its weights are unsure, and the deep GP's chains are quick enough.
_FEWEST_ROWS = 5000
_SETS = Conditioning(48, 16, None, prediction_m=96, most_rows=12_000)


class Warped(scaled_vecchia.ScaledVecchia):
    name = "warped"
    needs = (
        f"It needs {_FEWEST_ROWS:,} distinct runs that are not set aside, and options that leave "
        "the choice of the model to the fit."
    )

    def supports(self, runs: Runs, options: Options) -> bool:
        return options.leaves_a_choice and runs.distinct >= _FEWEST_ROWS

    def cost(self, rows: int, inputs: int) -> float:
        return budget.CHEAP + 1

    def room(self, leader: Entry) -> float:
        return leader.score * roughness(leader)

    def schedule(self, options: Options, inputs: int, rows: int) -> Schedule:
        usual = budget.of_a_mode(options, rows)
        return replace(usual, conditioning=_SETS) if options.m == "auto" else usual

    def model(self, plain: Model, options: Options, schedule: Schedule) -> Model:
        own = parts.Warp(), parts.Mix(), *[parts.Envelope()] * (options.envelope is not False)
        return replace(plain, layers=2, amplitude="zero", parts=plain.parts + own)

    def starts(self, prepared: FitState, to_beat: float, work: Work) -> Iterable[FitState]:
        """A mode cannot forget, so the search never sees the rows that will judge it."""
        used = prepared.used & ~cross_validation.folds_of(prepared)[0].hidden
        state = replace(prepared, used=used)
        few, (draw, *_) = cold_start.modes(coarse_start.few_rows(state), work.devices)
        state = replace(state, model=few.model, data=state.data.with_sides(few.data.sides))
        rng = np.random.default_rng(state.options.seed)
        if few.rows < state.rows:  # Steps cost less there.
            draw = scaled_vecchia.polish(few, state.model, draw, rng, work.devices)
        draw = scaled_vecchia.polish(state, state.model, draw, rng, work.devices)
        return [replace(state, used=prepared.used, draws=((draw,),))]

    def restart(self, new: FitState, old: FitState, devices: Devices) -> FitState:
        return super().restart(folding.folded_like(new, old), old, devices)

    def words(self, model: Model) -> str:
        return "a GP on finely warped inputs"
