"""Drives the chains in compiled blocks of sweeps, with the host's work between them.

The blocks' ends depend on the burn-in and the thinning alone, and random numbers on the sweep's
number, so a fit that is stopped and taken up again repeats an unbroken one bit for bit.
"""

import enum
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxdgp._devices import Devices
from jaxdgp._fitting import review, validation
from jaxdgp._fitting.optimize import Objective
from jaxdgp._fitting.state import FitState
from jaxdgp._model.state import Draw, Model
from jaxdgp._progress import Progress
from jaxdgp._sampler import graphs, sweep
from jaxdgp._sampler.state import Chain, Mass

# The most sweeps between two looks at the clock and the keyboard.
_BLOCK = {"ess": 10, "auto": 2}
_DENSE_BLOCK = 5
# How fast step sizes adapt, at the start of the burn-in and at its end.
_GAINS = (1.0, 0.15)


class _Purpose(enum.IntEnum):
    """Each use of random numbers has a stream of its own."""

    ORDERING = 0
    MASS = 1
    SWEEPS = 2


def launch(
    state: FitState, chains: Sequence[Chain], devices: Devices, jolt: bool = False
) -> FitState:
    """Gives each chain its own orderings, and its mass."""
    state = replace(state, chains=tuple(chains), draws=((),) * len(chains))
    return retune(reconnect(state, devices), devices, jolt)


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
    events = review.events(state)
    stop = _next_stop(state, events)
    state = _advance_to(state, stop, devices)
    sampling = stop > schedule.burn and (stop - schedule.burn) % schedule.thin == 0
    if sampling or stop in events.trials:
        pairs = zip(state.draws, state.chains, strict=True)
        state = replace(state, draws=tuple((*draws, chain.draw) for draws, chain in pairs))
    if stop in events.reviews:
        state = review.review(state, events.reviews[stop], devices)
        if state.beaten:
            return state
    if stop == events.release or (stop == schedule.last and validation.at_the_end(state)):
        state = validation.conclude(state, validation.predict(state, devices))
    if stop == events.release or stop in events.reviews:
        state = replace(state, draws=((),) * len(state.chains))
    if stop == events.release or (stop in events.resets and state.options.recondition):
        state = reconnect(state, devices)
    if stop in events.resets:
        state = retune(state, devices)
    return state


def reconnect(state: FitState, devices: Devices) -> FitState:
    """Finds new orderings and neighbors for the layers whose inputs have moved."""
    chains = []
    for number, chain in enumerate(state.chains):
        found = graphs.find(
            state.model,
            state.data,
            chain.draw,
            used=state.used,
            conditioning=state.schedule.conditioning,
            rng=np.random.default_rng(_seeds(state, number, _Purpose.ORDERING, state.done)),
            devices=devices,
            old=chain.graphs,
        )
        chains.append(replace(chain, graphs=found))
    return replace(state, chains=tuple(chains))


def retune(state: FitState, devices: Devices, jolt: bool = False) -> FitState:
    """Finds the Hamiltonian mass at each chain's draw. See `sweep.tune` for the jolt."""
    if state.model.method != "auto" or state.model.dense_mass:
        return state
    # With no mass among its arguments, the first call's program serves the later ones.
    bare = [replace(chain, mass=None) for chain in state.chains]
    keyed = list(zip(bare, _key_words(state, _Purpose.MASS, state.done), strict=True))
    results = devices.each(_tune, state.model, keyed, state.data, float(jolt))
    chains = [
        replace(chain, draw=draw, mass=mass)
        for chain, (draw, mass) in zip(bare, results, strict=True)
    ]
    return replace(state, chains=tuple(chains))


def _advance_to(state: FitState, stop: int, devices: Devices) -> FitState:
    if state.model.dense_mass:
        return _advance_on_the_host(state, stop, devices)
    keyed = list(zip(state.chains, _key_words(state, _Purpose.SWEEPS), strict=True))
    span = state.done, stop
    results = devices.each(_advance, state.model, keyed, state.data, span, _gain(state))
    chains = [
        replace(chain, draw=draw, steps=steps)
        for chain, (draw, steps) in zip(state.chains, results, strict=True)
    ]
    return replace(state, chains=tuple(chains), done=stop)


def _advance_on_the_host(state: FitState, stop: int, devices: Devices) -> FitState:
    def one(number: int) -> Chain:
        chain = state.chains[number]
        seeds = (_seeds(state, number, _Purpose.SWEEPS, each) for each in range(state.done, stop))
        objective = Objective(state.model, state.data, chain.graphs[-1], devices)
        return objective.advance(chain, map(np.random.default_rng, seeds), _gain(state))

    return replace(state, chains=tuple(devices.map(one, range(len(state.chains)))), done=stop)


def _gain(state: FitState) -> float:
    """How fast the step sizes adapt now. After the burn-in they are fixed."""
    schedule = state.schedule
    if state.done >= schedule.burn:
        return 0.0
    return _GAINS[1] if schedule.warm else float(np.interp(state.done, (0, schedule.burn), _GAINS))


def _next_stop(state: FitState, events: review.Events) -> int:
    done, burn, thin = state.done, state.schedule.burn, state.schedule.thin
    block = _DENSE_BLOCK if state.model.dense_mass else _BLOCK[state.model.method]
    stops = [burn, *events.resets, *events.trials, done + block]
    if done >= burn:
        stops.append(done + thin - (done - burn) % thin)
    return min(stop for stop in stops if stop > done)


def _seeds(state: FitState, chain: int, purpose: _Purpose, *more: int) -> np.random.SeedSequence:
    seed, generation = state.options.seed, state.schedule.generation
    entropy = [seed, generation] if generation else seed
    return np.random.SeedSequence(entropy, spawn_key=(chain, int(purpose), *more))


def _key_words(state: FitState, purpose: _Purpose, *more: int) -> list[np.ndarray]:
    """The bits of each chain's JAX key. They are made on the host, so nothing is compiled."""
    chains = range(len(state.chains))
    return [_seeds(state, chain, purpose, *more).generate_state(2) for chain in chains]


def _key(words: Array) -> PRNGKeyArray:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _advance(model: Model, chain: Chain, words: Array, *rest: Any) -> tuple[Draw, sweep.Steps]:
    return sweep.advance(model, chain, _key(words), *rest)


def _tune(model: Model, chain: Chain, words: Array, *rest: Any) -> tuple[Draw, Mass]:
    return sweep.tune(model, chain, _key(words), *rest)
