"""Drives the chains in compiled blocks of sweeps, with the host's work between them.

The blocks' ends depend on the burn-in and the thinning alone, and random numbers on the sweep's
number, so a fit that is stopped and taken up again repeats an unbroken one bit for bit.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from jaxdgp._fitting.inference import burn_in
from jaxdgp._fitting.inference.sweeping import reconnect
from jaxdgp._fitting.selection import calibration, cross_validation
from jaxdgp._fitting.state import FitState
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.progress import Progress
from jaxdgp._sampler.state import Chain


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
) -> FitState:
    """Runs to the end of the schedule, or until it is beaten. ``keep`` sees it between blocks."""
    keep = keep or (lambda _: None)
    while state.done < state.schedule.last and not state.beaten:
        keep(state)
        stage = "burn-in" if state.done < state.schedule.burn else "sampling"
        progress.show(stage, state.done, state.schedule.last)
        state = step(state, devices)
    progress.show("sampling", state.done, state.schedule.last)
    return state if state.beaten else validated(state, devices)


def validated(state: FitState, devices: Devices) -> FitState:
    """The fit with its cross-validation and calibration, if it should have them and has none."""
    if state.schedule.validation == "none" or state.validation is not None:
        return state
    return calibration.conclude(state, cross_validation.predict(state, devices))


def step(state: FitState, devices: Devices) -> FitState:
    """One block of sweeps, and what the host does after it."""
    schedule = state.schedule
    events = burn_in.events(state)
    stop = _next_stop(state, events)
    state = replace(state, chains=tuple(state.candidate.step(state, stop, devices)), done=stop)
    sampling = stop > schedule.burn and (stop - schedule.burn) % schedule.thin == 0
    if sampling or stop in events.trials:
        pairs = zip(state.draws, state.chains, strict=True)
        state = replace(state, draws=tuple((*draws, chain.draw) for draws, chain in pairs))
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


def _next_stop(state: FitState, events: burn_in.Events) -> int:
    done, burn, thin = state.done, state.schedule.burn, state.schedule.thin
    stops = [burn, *events.resets, *events.trials, done + state.candidate.block]
    if done >= burn:
        stops.append(done + thin - (done - burn) % thin)
    return min(stop for stop in stops if stop > done)
