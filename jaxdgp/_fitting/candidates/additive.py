"""A GP that is a sum of one curve for each input, and of their products as far as the data ask."""

from collections.abc import Iterator
from dataclasses import replace

from jaxdgp._data.runs import Runs
from jaxdgp._fitting import budget
from jaxdgp._fitting.candidates.plain import Plain
from jaxdgp._fitting.candidates.smooth import with_pole
from jaxdgp._fitting.inference.mode_search import Found, ModeSearch
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.state import FitState, Schedule
from jaxdgp._model import parts
from jaxdgp._model.state import Model
from jaxdgp._runtime.devices import Devices

# It has a kernel matrix for each input. Its likelihood takes as many rows as give so many entries.
_ENTRIES = 400_000


class Additive(Plain):
    name = "additive"
    is_brief = True
    needs = (
        f"It needs 2 inputs or more, at most {budget.EXACT_CHAINS:,} distinct runs or m=None, and "
        "options that leave the choice of the model to the fit."
    )

    def supports(self, runs: Runs, options: Options) -> bool:
        """Near rows say little in such a model, so each row must condition on all the others."""
        is_exact = options.m is None or (
            options.m == "auto" and runs.distinct <= budget.EXACT_CHAINS
        )
        return options.leaves_a_choice and is_exact and runs.inputs.width > 1

    def cost(self, rows: int, inputs: int) -> float:
        return budget.CHEAP * (1 + rows**2 * inputs / _ENTRIES)

    def schedule(self, options: Options, inputs: int, rows: int) -> Schedule:
        schedule = super().schedule(replace(options, brief=True), inputs, rows)
        most_rows = options.m and round((_ENTRIES / inputs) ** 0.5)
        return replace(schedule, conditioning=schedule.conditioning._replace(most_rows=most_rows))

    def model(self, plain: Model, options: Options, schedule: Schedule) -> Model:
        own = [parts.Lengthscales(), parts.Interactions(), parts.ConstantMean()]
        own += [parts.OutputWarp()] * (plain.noise != "known")
        model = super().model(plain, options, schedule)
        return replace(model, layers=2, parts=(*plain.parts, *own))

    def search(self, prepared: FitState, devices: Devices) -> ModeSearch:
        return ModeSearch(prepared, devices, prepared.schedule.conditioning)

    def modes(self, search: ModeSearch) -> Iterator[Found]:
        found = search.plain(search.prepared)
        if not found.state.runs.outputs.logged.any():
            found = search.switched_on(found, parts.OutputWarp)
        yield with_pole(search, search.best_kernel(found))

    def words(self, model: Model) -> str:
        return "an additive GP"
