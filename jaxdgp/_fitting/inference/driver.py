"""Drives the chains in compiled blocks of sweeps, with the host's work between them.

The blocks' ends depend on the schedule alone, and random numbers on the sweep's
number, so a fit that is stopped and taken up again repeats an unbroken one bit for bit.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from jaxdgp._fitting.inference import burn_in
from jaxdgp._fitting.inference.sweeping import reconnect
from jaxdgp._fitting.journal import NO_JOURNAL, Journal
from jaxdgp._fitting.selection import calibration, cross_validation
from jaxdgp._fitting.state import FitState
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.progress import Progress
from jaxdgp._sampler import dense
from jaxdgp._sampler.state import Chain

_ROWS_A_BLOCK = 16_000  # times its sweeps, between two looks at the clock and the keyboard


def launch(
    state: FitState, chains: Sequence[Chain], devices: Devices, jolt: bool = False
) -> FitState:
    """Gives each chain its own orderings, and its mass."""
    state = replace(state, chains=tuple(chains), draws=((),) * len(chains))
    return state.candidate.tune(reconnect(state, devices), devices, jolt)


def finish(
    state: FitState,
    devices: Devices,
    progress: Progress,
    keep: Callable[[FitState], None] | None = None,
    journal: Journal = NO_JOURNAL,
) -> FitState:
    """Runs to the end of the schedule, or until it is beaten. ``keep`` sees it between blocks."""
    keep = keep or (lambda _: None)
    while state.done < state.schedule.last and not state.beaten:
        keep(state)
        stage = "burn-in" if state.done < state.schedule.burn else "sampling"
        progress.show(stage, state.done, state.schedule.last)
        state = step(state, devices)
    progress.show("sampling", state.done, state.schedule.last)
    if state.beaten:
        return state
    keep(state)
    return validated(state, devices, journal)


def validated(state: FitState, devices: Devices, journal: Journal = NO_JOURNAL) -> FitState:
    """The fit with its cross-validation and calibration, if it should have them and has none."""
    if state.schedule.validation == "none" or state.validation is not None:
        return state
    return calibration.conclude(state, cross_validation.predict(state, devices, journal=journal))


def step(state: FitState, devices: Devices) -> FitState:
    """One block of sweeps, and what the host does after it."""
    schedule, events = state.schedule, burn_in.events(state)
    block = int(np.clip(_ROWS_A_BLOCK // state.rows, 2, dense.TURNS))
    ends = (state.done // block + 1) * block, schedule.last, *events.resets, *events.reviews
    stop = min(end for end in ends if end > state.done)
    kept = {*range(schedule.burn + schedule.thin, stop + 1, schedule.thin), *events.trials}
    stops = sorted(each for each in {*kept, schedule.burn, stop} if state.done < each <= stop)
    paths = state.candidate.step(state, stops, devices)
    draws = tuple(
        (*old, *(chain.draw for at, chain in zip(stops, path, strict=True) if at in kept))
        for old, path in zip(state.draws, paths, strict=True)
    )
    state = replace(state, chains=tuple(path[-1] for path in paths), draws=draws, done=stop)
    if stop in events.reviews:
        state = burn_in.review(state, events.reviews[stop], devices)
        state = replace(state, draws=((),) * len(state.chains))
        if state.beaten:
            return state
    if stop in events.resets and state.options.recondition:
        state = reconnect(state, devices)
    if stop in events.resets:
        state = state.candidate.tune(state, devices)
    return state
