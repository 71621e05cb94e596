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
from jaxdgp._fitting.state import FitState
from jaxdgp._fitting.updates import warm_start
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.progress import Progress

_LEAST_ROWS = 25_000
_SUBSET_ROWS = 10_000
_DRAWS = 8


def is_worthwhile(options: Options, rows: int) -> bool:
    return options.leaves_the_length and rows >= _LEAST_ROWS


def burn_and_draws(rows: int) -> tuple[int, int]:
    """Those of the chains on all the rows."""
    return round(np.interp(np.log(rows), np.log([_LEAST_ROWS, 1e5, 1e6]), (32, 16, 10))), _DRAWS


def initialize(state: FitState, devices: Devices, progress: Progress, journal: Journal) -> FitState:
    """The prepared fit, ready for its first sweep, or marked as beaten."""
    if not is_worthwhile(state.options, state.rows):
        return cold_start.initialize(state, devices)

    def step(coarse: FitState) -> FitState:
        progress.show("a subset", coarse.done, coarse.schedule.burn)
        return driver.step(replace(coarse, score_to_beat=state.score_to_beat), devices)

    coarse = journal.looped(
        journal.name(state, "subset"),
        lambda: cold_start.initialize(subset(state), devices),
        step,
        lambda coarse: coarse.done < coarse.schedule.burn and not coarse.beaten,
    )
    if coarse.beaten:
        return replace(state, beaten=True)
    progress.stage("all the runs")
    state = replace(state, data=state.data.with_sides(coarse.data.sides))
    return warm_start.initialize(state, coarse, devices)


def subset(state: FitState) -> FitState:
    """The same fit of a random few of its used rows, with the burn-in that suits those."""
    data, rng = state.data, np.random.default_rng(state.options.seed)
    rows = np.sort(rng.choice(state.rows, _SUBSET_ROWS, replace=False))

    def of_rows(array: np.ndarray) -> np.ndarray:
        return padded(array[rows], capacity(len(rows)))

    schedule = state.candidate.schedule(state.options, len(data.sides), len(rows))
    return replace(
        state,
        schedule=replace(state.schedule, sweeps=schedule.sweeps, burn=schedule.burn),
        data=replace(jax.tree.map(of_rows, replace(data, sides=None)), sides=data.sides),
        used=of_rows(state.used),
    )
