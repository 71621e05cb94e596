"""A GP with a lengthscale for each input. It is the base of every model with no latent values.

Such a model has few unknowns. Its mode is found first, and short Hamiltonian chains start there.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxdgp._data.pooling import capacity
from jaxdgp._data.runs import Runs
from jaxdgp._fitting import budget
from jaxdgp._fitting.candidate import Candidate, Work
from jaxdgp._fitting.inference import sweeping
from jaxdgp._fitting.inference.mode_search import Found, ModeSearch
from jaxdgp._fitting.inference.objective import Objective
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.state import FitState, Schedule
from jaxdgp._fitting.updates import warm_start
from jaxdgp._model import parts
from jaxdgp._model.state import Model
from jaxdgp._runtime.devices import Devices
from jaxdgp._sampler.state import Chain

# Rounding in a Cholesky factor grows with its size, by about this much a row.
_NUGGET_PER_ROW = 1e-14
_RESTART_ITERATIONS = 30  # from a draw of the old posterior to the mode of the new one


class Plain(Candidate):
    name = "plain"

    def supports(self, runs: Runs, options: Options) -> bool:
        if options.method == "map":  # It is what the models with extra data must beat.
            return runs.has_extras
        return not options.asks_for_fields

    def schedule(self, options: Options, inputs: int, rows: int) -> Schedule:
        """The chains start at the mode, and need little burn-in."""
        if options.method == "map":
            return budget.of_a_mode(options, rows)
        conditioning = budget.chain_conditioning(options, inputs, rows)
        usual = int(np.interp(rows, (100, 250, 1000), (40, 14, 6)))
        sweeps = options.sweeps or max(usual, 2 * (options.burn or 0))
        burn = min(max(sweeps // 4, 8), sweeps // 2) if options.burn is None else options.burn
        draws = int(np.interp(rows, (100, 250, 1000), (10, 5, 4)))  # of each chain
        thin, chains = round((sweeps - burn) / draws), options.chains or (1 if options.brief else 2)
        return budget.checked(options, conditioning, rows, sweeps, burn, thin, chains)

    def model(self, plain: Model, options: Options, schedule: Schedule) -> Model:
        m = schedule.conditioning.prediction_m
        largest_factor = capacity(schedule.first_rows) if m is None else 2 * m
        return replace(
            with_gentle_parts(plain, options),
            kernel="matern52",  # It has no field to use one.
            amplitude="zero",
            soft_floor=True,
            least_nugget=least_nugget(largest_factor),
        )

    def starts(self, prepared: FitState, to_beat: float, work: Work) -> Iterator[FitState]:
        for found in self.modes(self.search(prepared, work.devices)):
            yield replace(found.state, draws=((found.mode.draw,),))

    def launch(self, start: FitState, work: Work) -> FitState:
        return self.search(start, work.devices).chains_at(start, start.pooled[0])

    def search(self, prepared: FitState, devices: Devices) -> ModeSearch:
        return ModeSearch(prepared, devices)

    def modes(self, search: ModeSearch) -> Iterator[Found]:
        """Those that are worth judging on unseen rows, likeliest winner first."""
        yield search.best_kernel(search.plain(search.prepared))

    def step(self, state: FitState, stops: Sequence[int], devices: Devices) -> list[list[Chain]]:
        gains = [sweeping.gain(state.schedule, each) for each in range(state.done, stops[-1])]

        def one(number: int) -> list[Chain]:
            chain, streams = state.chains[number], sweeping.streams(state, number, stops[-1])
            objective = Objective(state.model, state.data, chain.graphs[-1], devices, self.is_brief)
            return objective.advance(chain, streams, gains, [k - state.done - 1 for k in stops])

        return devices.map(one, range(len(state.chains)))

    def may_restart(self, old: FitState, rows: int) -> bool:
        """It is quick to fit, and with many more rows the model should be chosen again."""
        return not (old.options.leaves_a_choice and old.schedule.is_outgrown_at(rows))

    def restart(self, new: FitState, old: FitState, devices: Devices) -> FitState:
        search = self.search(new, devices)
        draw = warm_start.adapted(old.chains[0].draw if old.chains else old.pooled[0], old, new)
        found = search.refine(new, draw, _RESTART_ITERATIONS, new.schedule.conditioning)
        if not new.schedule.has_chains:
            return replace(new, draws=((found.mode.draw,),))
        new = search.launch(new, found.mode.draw)
        if not new.schedule.warm:
            return new
        # The burn-in of an update is too short to find the step size again.
        pairs = zip(new.chains, old.chains, strict=True)
        return replace(new, chains=tuple(replace(chain, steps=own.steps) for chain, own in pairs))

    def words(self, model: Model) -> str:
        return "a plain GP, 1 layer" if type(self) is Plain else f"a GP of the kind {self.name!r}"


def with_gentle_parts(model: Model, options: Options) -> Model:
    """In a contest it has the smooth candidate's parts, all off, so that both share a program.

    A model whose parts move the points counts as two layers, even with no latent values. A subclass
    that wants other parts builds on ``plain.parts``, and lists `Lengthscales` among its own.
    """
    if not options.leaves_a_choice:
        return model
    own = [parts.CategoryEmbedding()] * bool(model.sizes.levels)
    own += [parts.PolynomialWarp(), parts.Lengthscales(), parts.Ridges(), parts.ConstantMean()]
    own += [parts.QuadraticEnvelope()] * (options.envelope is not False)
    # Known variances are in the response's own units.
    own += [parts.OutputWarp()] * (model.noise != "known")
    return replace(model, layers=2, parts=(*model.parts, *own))


def least_nugget(largest_factor: int) -> float:
    # A power of two leaves room for updates, and keeps the number of different programs small.
    return _NUGGET_PER_ROW * 2 ** (largest_factor - 1).bit_length()
