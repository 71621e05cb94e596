"""Prepares the candidates that learn from derivatives, or from a cheaper fit.

Each is the smooth setting with further parts, on the same rows and with the same ones held out.
"""

from dataclasses import replace

import numpy as np

from jaxdgp._data import pooling
from jaxdgp._fitting import budget, prepare
from jaxdgp._fitting.state import FitState
from jaxdgp._model import parts


def with_gradients(prepared: FitState, doubted: np.ndarray) -> FitState:
    """The fit with the runs' derivatives, but for the ``doubted`` ones."""
    data = pooling.with_slopes(prepared.data, prepared.runs, doubted)
    model = replace(prepared.model, parts=(*prepared.model.parts, parts.SlopeNoise()))
    state = replace(prepared, model=model, data=data, doubted=doubted)
    schedule = budget.sloped_schedule(state.options, state.schedule, data)
    return sized_for_slopes(replace(state, schedule=schedule))


def sized_for_slopes(state: FitState) -> FitState:
    """The fit with sets, and a least nugget, for as many derivatives as its data have."""
    conditioning = budget.sloped_conditioning(
        state.options, state.schedule.conditioning, state.data
    )
    largest = budget.largest_sloped_set(conditioning, state.data)
    least_nugget = max(state.model.least_nugget, prepare.least_nugget(largest))
    state = replace(state, model=replace(state.model, least_nugget=least_nugget))
    state = state.with_schedule(conditioning=conditioning)
    prepare.check_memory(state)
    return state


def with_cheap(prepared: FitState) -> FitState:
    """The fit around the runs' cheaper fit.

    A learned transform of the response would bend a straight link, so there is none. Nor is there
    an envelope, for which a few dear runs are too few.
    """
    model, outputs = prepared.model, len(prepared.runs.outputs)
    kept = [part for part in model.parts if not isinstance(part, parts.Skew | parts.Swell)]
    if not any(isinstance(part, parts.Level) for part in kept):
        kept.append(parts.Level())
    if outputs == 1 and model.parts_set_lengthscales:
        kept.append(parts.CheapLink())
    sizes = model.sizes._replace(cheap=outputs)
    return replace(
        prepared,
        model=replace(model, sizes=sizes, parts=(parts.CheapMean(), *kept)),
        data=pooling.with_cheap_features(prepared.data, prepared.runs),
    )
