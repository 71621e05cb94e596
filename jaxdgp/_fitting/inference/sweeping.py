"""What every sweep of a fit's chains needs: their neighbors, random numbers and rate of tuning."""

import enum
import math
from dataclasses import replace

import numpy as np

from jaxdgp._fitting.selection.cross_validation import MOST_DRAWS
from jaxdgp._fitting.selection.splits import Fold
from jaxdgp._fitting.state import FitState, Schedule
from jaxdgp._runtime.devices import Devices
from jaxdgp._sampler import graphs

# How fast step sizes adapt, at the start of the burn-in and at its end.
_GAINS = (1.0, 0.15)
_SHARE = 0.25  # of a fit's sweeps, which its folds take again between them
_STREAM = 2**20  # The folds' sweeps are numbered this far apart, for random numbers of their own.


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


def without(state: FitState, fold: Fold) -> FitState:
    """The fit that is to forget a fold. Chains from one mode take the folds in turn."""
    chains = state.chains
    chains = (chains[fold.number % len(chains)],) if state.candidate.has_one_mode else chains
    used, done = state.data.real & ~fold.hidden, state.done + (1 + fold.number) * _STREAM
    return replace(state, used=used, chains=chains, done=done)


def gone_on(state: FitState, fold: Fold, devices: Devices, burn: int = 0) -> FitState:
    """A fit `without` a fold, with the draws of its share of the sweeps, after ``burn`` more."""
    schedule, count = state.schedule, len(state.chains)
    length = max(schedule.effort, schedule.sweeps) * schedule.chains
    sweeps = math.ceil(_SHARE * length / (fold.count_of_all * count))
    stops = np.unique(np.ceil(np.linspace(sweeps, sweeps / 3, max(MOST_DRAWS // count, 1))))
    paths = state.candidate.step(state, [state.done + burn + int(k) for k in stops], devices)
    return replace(state, draws=tuple(tuple(chain.draw for chain in path) for path in paths))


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
