"""A GP with gentle parts: a warp of each input, oblique directions, a transform and an envelope."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxdgp._common.vocabulary import KERNELS
from jaxdgp._data.runs import Runs
from jaxdgp._fitting import budget
from jaxdgp._fitting.candidates.plain import Plain
from jaxdgp._fitting.inference.mode_search import POLISH, Found, ModeSearch
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.state import FitState
from jaxdgp._model.parts import OutputWarp, PolynomialWarp, QuadraticEnvelope, Ridges, output_warp
from jaxdgp._model.state import Model
from jaxdgp._runtime.devices import Devices


class Smooth(Plain):
    """For options that ask for a plain GP, it and its subclasses have none of these parts."""

    name = "smooth"

    def supports(self, runs: Runs, options: Options) -> bool:
        return options.leaves_a_choice

    def cost(self, rows: int, inputs: int) -> float:
        return 2

    def modes(self, search: ModeSearch) -> Iterator[Found]:
        if not search.has(PolynomialWarp):
            yield from super().modes(search)
            return
        plain = search.plain(search.prepared)
        warped = search.best_kernel(search.switched_on(plain, PolynomialWarp, OutputWarp))
        if warped.state.model.sizes.inputs > 1:
            warped = search.switched_on(warped, Ridges)
        yield with_pole(search, warped)
        if search.brief:
            return
        yield with_pole(search, search.best_kernel(_noisy(search)))
        if search.has(QuadraticEnvelope):
            yield search.best_kernel(search.switched_on(plain, QuadraticEnvelope))

    def without_a_fold(self, state: FitState, fold: int, devices: Devices) -> FitState:
        search, chain, count = self.search(state, devices), state.chains[0], state.observations
        flexible = [part for part in (PolynomialWarp, QuadraticEnvelope) if state.is_on(part)]
        if flexible and budget.is_underdetermined(fold, count, len(state.runs.inputs.varying)):
            found = search.plain(state)
        elif PolynomialWarp in flexible and budget.starts_anew(fold, count):
            found = search.straightened(state, chain.draw)
        else:
            return super().without_a_fold(state, fold, devices)
        found = search.switched_on(found, *flexible)
        found = search.toward_kernel(found, KERNELS[chain.draw.kernel])
        if state.is_on(Ridges):
            found = search.switched_on(found, Ridges)
        found = search.refine(found.state, found.mode.draw, search.iterations)
        (fresh,) = search.launch(state.with_schedule(chains=1), found.mode.draw).chains
        return replace(state, chains=(replace(fresh, steps=chain.steps),))

    def title(self, state: FitState) -> str:
        traits = {"warp": state.is_on(PolynomialWarp), "envelope": state.is_on(QuadraticEnvelope)}
        traits["logarithm"] = bool(state.runs.outputs.logged.any())
        words = ", ".join(word for word, is_on in traits.items() if is_on)
        return f"{self.name} ({words})" if words else self.name

    def words(self, model: Model) -> str:
        return "a plain GP, 1 layer" if model.layers == 1 else "a smooth GP, no latent layer"


def _noisy(search: ModeSearch) -> Found:
    """A mode from a start with much noise. The usual start may end by passing through the runs."""
    state = search.prepared
    draw = search.first_draw(state)
    if state.model.noise == "estimate":
        draw = replace(draw, nugget=100 * draw.nugget)
    return search.switched_on(search.plain(state, draw), OutputWarp)


def with_pole(search: ModeSearch, found: Found) -> Found:
    """Moves a learned transform of the response into the coding of the outputs."""
    state, draw = found.state, found.mode.draw
    outputs = state.runs.outputs
    if not state.is_on(OutputWarp):
        return found
    poles = outputs.origin + outputs.unit * output_warp.poles(draw.weights, state.data.limits)
    poles = np.where((poles < outputs.low) | (poles > outputs.high), poles, np.nan)
    state = replace(state.with_poles(poles), parts_off=(*state.parts_off, OutputWarp.name))
    weights = draw.weights | {name: 0 * draw.weights[name] for name in ("skew", "level")}
    return search.refine(state, replace(draw, weights=weights), POLISH)
