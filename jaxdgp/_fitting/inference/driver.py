"""Drives the chains in compiled blocks of sweeps, with the host's work between them.

The blocks' ends depend on the burn-in and the thinning alone, and random numbers on the sweep's
number, so a fit that is stopped and taken up again repeats an unbroken one bit for bit.
"""

import enum
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxdgp._fitting.inference import burn_in
from jaxdgp._fitting.selection import calibration, cross_validation
from jaxdgp._fitting.state import FitState
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.progress import Progress
from jaxdgp._sampler import graphs
from jaxdgp._sampler.state import Chain

# How fast step sizes adapt, at the start of the burn-in and at its end.
_GAINS = (1.0, 0.15)


class Purpose(enum.IntEnum):
    """Each use of random numbers has a stream of its own."""

    ORDERING = 0
    MASS = 1
    SWEEPS = 2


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
    keep: Callable[[FitState], None] = lambda _: None,
) -> FitState:
    """Runs to the end of the schedule. ``keep`` sees the fit between the blocks."""
    keep(state)
    while state.done < state.schedule.last:
        show_sweeps(state, progress)
        state = step(state, devices)
        keep(state)
    show_sweeps(state, progress)
    return state


def show_sweeps(state: FitState, progress: Progress) -> None:
    stage = "burn-in" if state.done < state.schedule.burn else "sampling"
    progress.show(stage, state.done, state.schedule.last)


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
        if state.beaten:
            return state
    if stop == events.release or (stop == schedule.last and cross_validation.at_the_end(state)):
        state = calibration.conclude(state, state.predict_unseen(devices))
    if stop == events.release or stop in events.reviews:
        state = replace(state, draws=((),) * len(state.chains))
    if stop == events.release or (stop in events.resets and state.options.recondition):
        state = reconnect(state, devices)
    if stop in events.resets:
        state = state.candidate.tune(state, devices)
    return state


def reconnect(state: FitState, devices: Devices) -> FitState:
    """Finds new orderings and neighbors for the layers whose inputs have moved."""
    chains = []
    for number, chain in enumerate(state.chains):
        rng = np.random.default_rng(_seeds(state, number, Purpose.ORDERING, state.done))
        rows = state.used, state.schedule.conditioning
        found = graphs.find(state.model, state.data, chain.draw, *rows, rng, devices, chain.graphs)
        chains.append(replace(chain, graphs=found))
    return replace(state, chains=tuple(chains))


def streams(state: FitState, chain: int, stop: int) -> Iterator[np.random.Generator]:
    """The random numbers of each of a chain's sweeps until ``stop``, for sweeps on the host."""
    seeds = (_seeds(state, chain, Purpose.SWEEPS, each) for each in range(state.done, stop))
    return map(np.random.default_rng, seeds)


def gain(state: FitState) -> float:
    """How fast the step sizes adapt now. After the burn-in they are fixed."""
    schedule = state.schedule
    if state.done >= schedule.burn:
        return 0.0
    return _GAINS[1] if schedule.warm else float(np.interp(state.done, (0, schedule.burn), _GAINS))


def _next_stop(state: FitState, events: burn_in.Events) -> int:
    done, burn, thin = state.done, state.schedule.burn, state.schedule.thin
    stops = [burn, *events.resets, *events.trials, done + state.candidate.block]
    if done >= burn:
        stops.append(done + thin - (done - burn) % thin)
    return min(stop for stop in stops if stop > done)


def _seeds(state: FitState, chain: int, purpose: Purpose, *more: int) -> np.random.SeedSequence:
    seed, generation = state.options.seed, state.schedule.generation
    entropy = [seed, generation] if generation else seed
    return np.random.SeedSequence(entropy, spawn_key=(chain, int(purpose), *more))


def key_words(state: FitState, purpose: Purpose, *more: int) -> list[np.ndarray]:
    """The bits of each chain's JAX key. They are made on the host, so nothing is compiled."""
    chains = range(len(state.chains))
    return [_seeds(state, chain, purpose, *more).generate_state(2) for chain in chains]
