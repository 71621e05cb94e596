"""A GP that is a sum of one curve for each input, and of their products as far as the data ask."""

from collections.abc import Iterator
from dataclasses import replace

from jaxdgp._data.runs import Runs
from jaxdgp._fitting.candidates.plain import Plain
from jaxdgp._fitting.candidates.smooth import with_pole
from jaxdgp._fitting.inference.mode_search import Found, Search
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.state import FitState, Schedule
from jaxdgp._model import parts
from jaxdgp._model.state import Model
from jaxdgp._runtime.devices import Devices


class Additive(Plain):
    name = "additive"

    def supports(self, runs: Runs, options: Options) -> bool:
        """Near rows say little in such a model, so it needs all of them."""
        return (
            options.leaves_a_choice
            and options.m in ("auto", None)
            and runs.inputs.width > 1
            and len(runs.x) <= 330
        )

    def cost(self, rows: int) -> float:
        return 3

    def schedule(self, options: Options, inputs: int, rows: int) -> Schedule:
        return super().schedule(replace(options, brief=True), inputs, rows)

    def model(self, plain: Model, options: Options, schedule: Schedule) -> Model:
        own = [parts.Lengthscales(), parts.Interactions(), parts.ConstantMean()]
        own += [parts.OutputWarp()] * (plain.noise != "known")
        model = super().model(plain, options, schedule)
        return replace(model, layers=2, parts=(*plain.parts, *own))

    def search(self, prepared: FitState, devices: Devices) -> Search:
        return Search(prepared, devices, brief=True)

    def modes(self, search: Search) -> Iterator[Found]:
        found = search.switched_on(search.plain(search.prepared), parts.OutputWarp)
        yield with_pole(search, search.best_kernel(found))

    def words(self, model: Model) -> str:
        return "an additive GP"
