"""Starts a deep model of very many rows from its fit to a few of them.

The warp and the large features of the latent layers take a chain longest to learn, and a subset
shows them as well. What is left for all the rows is local, and takes few sweeps.
"""

from dataclasses import replace

import numpy as np

from jaxdgp._data.pooling import Data, capacity, padded
from jaxdgp._devices import Devices
from jaxdgp._fitting import budget, cold_start, driver, validation, warm_start
from jaxdgp._fitting.state import FitState
from jaxdgp._progress import Progress


def initialize(state: FitState, devices: Devices, progress: Progress) -> FitState:
    """The prepared fit, ready for its first sweep, or marked as beaten."""
    rows = int(state.data.real.sum())
    if not budget.starts_coarse(state.options, rows):
        return cold_start.initialize(state, devices)
    state = validation.hold_out(state)
    coarse = cold_start.initialize(_subset(state), devices)
    while coarse.done < coarse.schedule.burn:
        progress.show("a subset", coarse.done, coarse.schedule.burn)
        coarse = driver.step(coarse, devices)
        if coarse.beaten:
            return replace(state, beaten=True)
    progress.stage("all the runs")
    state = replace(state, data=state.data.with_sides(coarse.data.sides))
    return warm_start.initialize(state, coarse, devices)


def _subset(state: FitState) -> FitState:
    """The same fit of a random few of its used rows, with the burn-in that suits those."""
    data, used = state.data, np.flatnonzero(state.used)
    trial_rows = np.zeros(0, np.int32) if state.trial_rows is None else state.trial_rows
    few = np.random.default_rng(state.options.seed).choice(used, budget.COARSE_ROWS, replace=False)
    rows = np.union1d(few, trial_rows)
    size = capacity(len(rows))
    schedule = budget.deep_schedule(state.options, len(data.sides), len(rows))
    to_beat = state.score_to_beat
    return replace(
        state,
        schedule=replace(state.schedule, sweeps=schedule.sweeps, burn=schedule.burn),
        data=Data(
            x=padded(data.x[rows], size),
            sides=data.sides,
            y=padded(data.y[rows], size),
            count=padded(data.count[rows], size),
            scatter=padded(data.scatter[rows], size),
            noise=padded(data.noise[rows], size),
        ),
        used=padded(state.used[rows], size),
        trial_rows=np.searchsorted(rows, trial_rows).astype(np.int32),
        # Its rivals have seen all the rows, and an error falls about with the root of their number.
        score_to_beat=to_beat and to_beat * (len(used) / len(few)) ** 0.5,
    )
