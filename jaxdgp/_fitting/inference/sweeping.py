"""What every sweep of a fit's chains needs: their neighbors, random numbers and rate of tuning."""

import enum
from dataclasses import replace

import numpy as np

from jaxdgp._fitting.state import FitState, Schedule
from jaxdgp._runtime.devices import Devices
from jaxdgp._sampler import graphs

# How fast step sizes adapt, at the start of the burn-in and at its end.
_GAINS = (1.0, 0.15)


class Purpose(enum.IntEnum):
    """Each use of random numbers has a stream of its own."""

    ORDERING = 0
    MASS = 1
    SWEEPS = 2


def reconnect(state: FitState, devices: Devices) -> FitState:
    """Finds new orderings and neighbors for the layers whose inputs have moved."""
    chains = []
    for number, chain in enumerate(state.chains):
        rng = np.random.default_rng(_seeds(state, number, Purpose.ORDERING, state.done))
        rows = state.used, state.schedule.conditioning
        found = graphs.find(state.model, state.data, chain.draw, *rows, rng, devices, chain.graphs)
        chains.append(replace(chain, graphs=found))
    return replace(state, chains=tuple(chains))


def streams(state: FitState, chain: int, stop: int) -> list[np.random.Generator]:
    """The random numbers of each of a chain's sweeps until ``stop``, to be drawn on the host."""
    seeds = (_seeds(state, chain, Purpose.SWEEPS, each) for each in range(state.done, stop))
    return list(map(np.random.default_rng, seeds))


def gain(schedule: Schedule, done: int) -> float:
    """How fast the step sizes adapt after so many sweeps. After the burn-in they are fixed."""
    if done >= schedule.burn:
        return 0.0
    return _GAINS[1] if schedule.warm else float(np.interp(done, (0, schedule.burn), _GAINS))


def _seeds(state: FitState, chain: int, purpose: Purpose, *more: int) -> np.random.SeedSequence:
    seed, generation = state.options.seed, state.schedule.generation
    entropy = [seed, generation] if generation else seed
    return np.random.SeedSequence(entropy, spawn_key=(chain, int(purpose), *more))


def key_words(state: FitState, purpose: Purpose, *more: int) -> list[np.ndarray]:
    """The bits of each chain's JAX key. They are made on the host, so nothing is compiled."""
    chains = range(len(state.chains))
    return [_seeds(state, chain, purpose, *more).generate_state(2) for chain in chains]
