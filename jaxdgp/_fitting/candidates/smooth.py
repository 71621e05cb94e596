"""A GP with gentle parts: a warp of each input, oblique directions, a transform and an envelope."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxdgp._data.pooling import Data
from jaxdgp._data.runs import Runs
from jaxdgp._fitting.candidates.plain import Plain
from jaxdgp._fitting.inference.mode_search import POLISH, Found, Search
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.state import FitState, Schedule
from jaxdgp._model import parts
from jaxdgp._model.parts import OutputWarp, PolynomialWarp, QuadraticEnvelope, Ridges, output_warp
from jaxdgp._model.state import Model

# A response of one sign that spans this ratio is tried as a plain logarithm too.
_DECADES = 100
_MOST_ENVELOPE_INPUTS = 10  # With more, the envelope overfits.
# With fewer observations for each input, a warp or an envelope can pass through all of them.
_SPARSE = 5
# A warp that is fitted to so few runs scores about this much better on them than on new ones.
_SPARSE_HANDICAP = 1.3
# Outputs that share a model are taken to be independent, and seldom are. Their likelihood then
# overrules the prior of a warp, which fits their common errors with fewer rows an input than this.
_SPARSE_FOR_A_GROUP = 10


class Smooth(Plain):
    """For options that ask for a plain GP, it and its subclasses have none of these parts."""

    name = "smooth"

    def supports(self, runs: Runs, options: Options) -> bool:
        return options.leaves_a_choice

    def model(self, plain: Model, options: Options, schedule: Schedule) -> Model:
        model = super().model(plain, options, schedule)
        if not options.leaves_a_choice:
            return model
        own = [parts.CategoryEmbedding()] * bool(model.sizes.levels)
        own += [PolynomialWarp(), parts.Lengthscales(), Ridges(), parts.ConstantMean()]
        own += [QuadraticEnvelope()] * (options.envelope is not False)
        # Known variances are in the response's own units.
        own += [OutputWarp()] * (model.noise != "known")
        return replace(model, layers=2, parts=(*model.parts, *own))

    def modes(self, search: Search) -> Iterator[Found]:
        state = search.prepared
        if not search.has(PolynomialWarp):
            yield from super().modes(search)
            return
        plain = search.plain(state)
        if not may_be_warped(state):
            yield search.best_kernel(plain)
            return
        warped, likelier = _warped(search, plain)
        yield warped
        if search.brief:
            return
        if _is_sparse(state.data):
            yield _with_pole(search, search.best_kernel(search.switched_on(plain, OutputWarp)))
        elif search.has(QuadraticEnvelope) and state.model.sizes.inputs <= _MOST_ENVELOPE_INPUTS:
            for coding in [plain] + [likelier] * (likelier is not plain):
                yield search.best_kernel(search.switched_on(coding, QuadraticEnvelope))
        yield from search.rough_modes(plain)

    def handicap(self, state: FitState) -> float:
        return _SPARSE_HANDICAP if self.may_overfit(state) else 1

    def may_overfit(self, state: FitState) -> bool:
        return state.is_on(PolynomialWarp) and _is_sparse(state.data)


def may_be_warped(state: FitState) -> bool:
    """Whether a warp is worth trying. For a sparse group, leaving one out cannot judge it."""
    sizes = state.model.sizes
    return sizes.outputs == 1 or state.rows >= _SPARSE_FOR_A_GROUP * sizes.inputs


def _is_sparse(data: Data) -> bool:
    """Whether a flexible model could fool a validation that leaves out one row at a time."""
    inputs = data.points.shape[1]
    if data.gradients is not None:  # Derivatives pin down their own input, and no other.
        inputs -= np.sum(data.gradients.known.sum(axis=0) >= _SPARSE)
    return bool(data.real.sum() < _SPARSE * inputs)


def _warped(search: Search, plain: Found) -> tuple[Found, Found]:
    """The likeliest model with a warp of each input, and the plain one that it came from.

    That is another than ``plain`` if the response is better taken as its logarithm.
    """
    found = search.switched_on(plain, PolynomialWarp, OutputWarp)
    is_wide = plain.state.runs.outputs.span_ratios > _DECADES
    if search.has(OutputWarp) and is_wide.any():
        plain_log = search.plain(plain.state.with_poles(np.where(is_wide, 0.0, np.nan)))
        other = search.switched_on(plain_log, PolynomialWarp)
        if search.in_user_units(other) > search.in_user_units(found):
            found, plain = other, plain_log
    found = search.best_kernel(found)
    if found.state.model.sizes.inputs > 1:
        found = search.switched_on(found, Ridges)
    return _with_pole(search, found), plain


def _with_pole(search: Search, found: Found) -> Found:
    """Moves a learned transform of the response into the coding of the outputs."""
    state, draw = found.state, found.mode.draw
    if not state.is_on(OutputWarp):
        return found
    outputs = state.runs.outputs
    poles = outputs.origin + outputs.unit * output_warp.poles(draw.weights, state.data.limits)
    poles = np.where((poles < outputs.low) | (poles > outputs.high), poles, np.nan)
    state = replace(state.with_poles(poles), parts_off=(*state.parts_off, OutputWarp.name))
    weights = draw.weights | {name: 0 * draw.weights[name] for name in ("skew", "level")}
    return search.refine(state, replace(draw, weights=weights), POLISH)
