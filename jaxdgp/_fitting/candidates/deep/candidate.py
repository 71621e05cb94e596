"""Our deep GP: a fine warp and latent GPs under an envelope. It suits kinks and fronts."""

import functools
from dataclasses import replace
from typing import ClassVar

import numpy as np

from jaxdgp._data.runs import Runs
from jaxdgp._fitting import budget
from jaxdgp._fitting.candidate import Entry, Limits, Work, roughness
from jaxdgp._fitting.candidates.deep import coarse_start, cold_start
from jaxdgp._fitting.candidates.deep.gibbs import Gibbs
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.selection import calibration
from jaxdgp._fitting.state import FitState, Schedule
from jaxdgp._model import parts
from jaxdgp._model.state import Model
from jaxdgp._prediction.draws import moments
from jaxdgp._runtime.devices import Devices
from jaxdgp._sampler.graphs import Conditioning

# Below this many rows a sweep is cheap and the posterior has many modes: chains are longer, and
# take slice steps too.
_FEW_ROWS = 1000
# Two inputs with few runs gain from spare nodes, through which the latent layer can fold them.
_SPARE_NODES = 4
_SPARE_NODES_ROWS = 300
# The burn-in does the learning, so the kept draws span only this share of its length.
_SAMPLING = 1 / 3
# From this many rows on, a second chain gains too little for its time.
_MANY_ROWS = 50_000
_WORST = 20  # One run in this many is among the worst.


class Deep(Gibbs):
    name = "deep"
    starts_early = True
    optimism = 1.25
    resets = 0.06, 0.14, 0.25, 0.4, 0.55, 0.75
    # A chain has much left to gain at first, above all one that started straight.
    reviews: ClassVar = {0.14: Limits(1.7, np.inf), 0.4: Limits(1.2, 2.0), 0.75: Limits(1.0, 1.4)}

    def supports(self, runs: Runs, options: Options) -> bool:
        is_asked_for = options.method == "auto" and options.asks_for_fields
        return is_asked_for or options.leaves_a_choice

    def cost(self, rows: int, inputs: int) -> float:
        """It grows with very many rows, where that of a plain GP does not."""
        growth = max(1, rows / coarse_start.LEAST_ROWS)
        return min((2 * budget.CHEAP + inputs) * growth, 10 * budget.CHEAP)

    def room(self, leader: Entry) -> float:
        """Even a smooth leader leaves some, as far as a few runs have most of its error."""
        found, share = leader.fit.validation, roughness(leader)
        if found is not None and share < 1:
            losses = np.sort(calibration.losses(leader.fit, found))[::-1]
            of_the_worst = losses[: len(losses) // _WORST].sum() / (losses.sum() or 1)
            share = max(share, of_the_worst**2)
        return leader.score * share

    def schedule(self, options: Options, inputs: int, rows: int) -> Schedule:
        conditioning = Conditioning(48, 16, budget.USUAL_M, prediction_m=2 * budget.USUAL_M)
        conditioning = budget.for_few_rows(conditioning, rows)
        if options.m != "auto":
            conditioning = budget.row_conditioning(options)
        elif rows <= budget.FEW_ROWS:  # The chains factorize the outer layer some 30,000 times.
            conditioning = Conditioning.exact()._replace(latent_m=budget.USUAL_M)
        sweeps = options.sweeps or max(_usual_sweeps(inputs, rows), 2 * (options.burn or 0))
        burn = sweeps // 2 if options.burn is None else options.burn
        chains = options.chains or (2 if rows < _MANY_ROWS else 1)
        thin = self.thinning(burn, chains)
        if coarse_start.is_worthwhile(options, rows):
            burn, draws = coarse_start.burn_and_draws(rows)
            sweeps, thin = burn + draws, 1
        elif options.leaves_the_length:
            # Every draw costs each prediction time, and with many rows they differ little.
            draws = 48 if rows < budget.LEAST_SHARING_ROWS else 32 if rows < _FEW_ROWS // 2 else 16
            draws //= min(chains, 2)
            thin = max(1, round(_SAMPLING * burn / draws))
            sweeps = burn + draws * thin
        return budget.checked(options, conditioning, rows, sweeps, burn, thin, chains)

    def model(self, plain: Model, options: Options, schedule: Schedule) -> Model:
        model, rows = super().model(plain, options, schedule), schedule.first_rows
        if model.layers > 1 and options.envelope is not False:
            model = replace(model, parts=(*model.parts, parts.Envelope()))
        if options.leaves_a_choice and model.sizes.inputs == 2 and rows < _SPARE_NODES_ROWS:
            model = replace(model, sizes=model.sizes._replace(nodes=_SPARE_NODES))
        amplitude = "infer" if options.amplitude is None else model.amplitude
        return replace(model, amplitude=amplitude, slices=rows < _FEW_ROWS, hamiltonian=True)

    def launch(self, start: FitState, work: Work) -> FitState:
        # A sweep takes one core for seconds to compile, and the start is found meanwhile.
        sizes = [start]
        if coarse_start.is_worthwhile(start.options, start.rows):
            on_a_cpu = work.devices.suited_to(start.data).platform == "cpu"
            # On a CPU, connecting all the rows once more would cost more than it saves.
            sizes = [coarse_start.subset(start)] + sizes * (not on_a_cpu)
        jobs = (functools.partial(self._compile, each, work.devices) for each in sizes)
        waits = list(map(work.devices.ahead, jobs))
        launched = coarse_start.initialize(start, *work)
        for wait in waits:
            wait()
        return launched

    def _compile(self, state: FitState, devices: Devices) -> None:
        """Takes no sweeps from any draw. With cores to spare, it also predicts from that."""
        alone = state.with_schedule(chains=1)
        alone = cold_start.launch(alone, [state.model.first_draw()], devices)
        if state.schedule.validation != "none" and devices.leave_cores_idle(state.data):
            member = replace(alone, draws=((alone.chains[0].draw,),)).member
            devices.ahead(functools.partial(moments, member, state.data.points[:1], devices))
        self.step(alone, [0], devices)

    def without_a_fold(self, state: FitState, fold: int, devices: Devices) -> FitState:
        if not (state.options.leaves_a_choice and budget.starts_anew(fold, state.rows)):
            return super().without_a_fold(state, fold, devices)
        fresh = cold_start.initialize(state, devices)
        pairs = zip(fresh.chains, state.chains, strict=True)
        chains = tuple(replace(chain, steps=own.steps) for chain, own in pairs)
        # Setting the count of sweeps back gives these chains a short burn-in.
        return replace(fresh, chains=chains, done=state.done - state.schedule.burn // 6)


def _usual_sweeps(inputs: int, rows: int) -> int:
    # A sweep costs about the same in any dimension, and more inputs leave more to learn.
    if rows < _FEW_ROWS:  # More rows bring more unknowns at first, and then pin them down.
        return int(np.interp(rows, (20, 150, _FEW_ROWS), (160, 200 if inputs == 1 else 450, 130)))
    return int(np.interp(inputs, (1, 2, 4, 7), (30, 50, 90, 120)))
