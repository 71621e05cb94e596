"""The model and the sampler of Sauer, Cooper and Gramacy: ``method="ess"``."""

from dataclasses import replace

import numpy as np

from jaxdgp._data.runs import Runs
from jaxdgp._fitting import budget, preparation
from jaxdgp._fitting.candidate import Work
from jaxdgp._fitting.candidates import scaled_vecchia
from jaxdgp._fitting.candidates.deep import cold_start
from jaxdgp._fitting.candidates.deep.gibbs import Gibbs
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.state import FitState, Schedule
from jaxdgp._model import priors
from jaxdgp._model.state import Model

_SWEEPS = 3000


class Published(Gibbs):
    name = "published"
    resets = (0.3,)

    def supports(self, runs: Runs, options: Options) -> bool:
        return options.method == "ess"

    def schedule(self, options: Options, inputs: int, rows: int) -> Schedule:
        sweeps = options.sweeps or max(_SWEEPS, 2 * (options.burn or 0))
        burn = sweeps // 3 if options.burn is None else options.burn
        chains = options.chains or 1
        conditioning, thin = budget.row_conditioning(options), self.thinning(burn, chains)
        return budget.checked(options, conditioning, rows, sweeps, burn, thin, chains)

    def model(self, plain: Model, options: Options, schedule: Schedule) -> Model:
        model = super().model(plain, options, schedule)
        usual = priors.published(model.layers, fixed_nugget=model.noise in ("fixed", "known"))
        chosen = preparation.chosen_priors(usual, options, model.noise)
        return replace(model, priors=chosen, slices=True, theta_per_node=True, random_ordering=True)

    def launch(self, start: FitState, work: Work) -> FitState:
        state, devices = start, work.devices
        if state.options.prescale:
            state, _ = cold_start.prescaled(
                state, np.random.default_rng(state.options.seed), devices
            )
        first = state.model.first_draw()
        draw = replace(
            scaled_vecchia.first_draw(state), weights=first.weights, spreads=first.spreads
        )
        return cold_start.launch(state, [draw], devices)
