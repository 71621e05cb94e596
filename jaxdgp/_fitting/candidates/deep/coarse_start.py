"""Starts a deep model of very many rows from its fit to a few of them.

The warp and the large features of the latent layers take a chain longest to learn, and a subset
shows them as well. What is left for all the rows is local, and takes few sweeps.
"""

from dataclasses import replace

import jax
import numpy as np

from jaxdgp._data.pooling import capacity, padded
from jaxdgp._fitting.candidates.deep import cold_start
from jaxdgp._fitting.inference import driver
from jaxdgp._fitting.journal import Journal
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.selection import calibration, cross_validation
from jaxdgp._fitting.state import FitState
from jaxdgp._fitting.updates import warm_start
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.progress import Progress

LEAST_ROWS = 25_000
_SUBSET_ROWS = 10_000
_DRAWS = 8
# Latent values have seen the rows that score them, so they take off a fifth where they add nothing.
_WORTHWHILE = 0.75


def is_worthwhile(options: Options, rows: int) -> bool:
    return options.leaves_the_length and rows >= LEAST_ROWS


def burn_and_draws(rows: int) -> tuple[int, int]:
    """Those of the chains on all the rows."""
    return round(np.interp(np.log(rows), np.log([LEAST_ROWS, 1e5, 1e6]), (32, 16, 10))), _DRAWS


def initialize(state: FitState, devices: Devices, progress: Progress, journal: Journal) -> FitState:
    """The prepared fit, ready for its first sweep, or marked as beaten."""
    if not is_worthwhile(state.options, state.rows):
        return cold_start.initialize(state, devices)

    def first() -> FitState:
        """Its score to beat is its own with no latent GPs."""
        coarse, draws = cold_start.modes(subset(state), devices)
        flat = replace(coarse, model=cold_start.without_fields(coarse.model), draws=((draws[0],),))
        score = calibration.score(flat, cross_validation.predict(flat, devices, forget=False))
        return replace(cold_start.launch(coarse, draws, devices), score_to_beat=score)

    def step(coarse: FitState) -> FitState:
        progress.show("a subset", coarse.done, coarse.schedule.burn)
        later = driver.step(replace(coarse, score_to_beat=state.score_to_beat), devices)
        return replace(later, score_to_beat=coarse.score_to_beat)

    coarse = journal.looped(
        journal.name(state, "subset"),
        first,
        step,
        lambda coarse: coarse.done < coarse.schedule.burn and not coarse.beaten,
    )
    if coarse.beaten or _is_needless(coarse, state):
        return replace(state, beaten=True)
    progress.stage("all the runs")
    state = replace(state, data=state.data.with_sides(coarse.data.sides))
    return warm_start.initialize(state, coarse, devices)


def _is_needless(coarse: FitState, state: FitState) -> bool:
    """Whether a rival will do as well, since the warped candidate has all that helped here."""
    if state.options.candidates or state.model.noise == "varying":
        return False
    has_rival = (state.score_to_beat or np.inf) < np.finfo(float).max
    return has_rival and (coarse.reviewed or 0) > _WORTHWHILE * (coarse.score_to_beat or np.inf)


def subset(state: FitState) -> FitState:
    """Its `few_rows`, with the burn-in that suits those."""
    own = state.candidate.schedule(state.options, len(state.data.sides), _SUBSET_ROWS)
    return few_rows(state).with_schedule(sweeps=own.sweeps, burn=own.burn)


def few_rows(state: FitState) -> FitState:
    """The same fit of a random few of its rows, if it has very many."""
    if state.rows < LEAST_ROWS:
        return state
    data, rng = state.data, np.random.default_rng(state.options.seed)
    rows = np.sort(rng.choice(state.rows, _SUBSET_ROWS, replace=False))

    def of_rows(array: np.ndarray) -> np.ndarray:
        return padded(array[rows], capacity(len(rows)))

    data = replace(jax.tree.map(of_rows, replace(data, sides=None)), sides=data.sides)
    return replace(state, data=data, used=of_rows(state.used))
