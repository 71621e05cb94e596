"""Drives the chains in compiled blocks of sweeps, with the host's work between them.

The blocks' ends depend on the burn-in and the thinning alone, and random numbers on the sweep's
number, so a run that is stopped and taken up again repeats an unbroken one bit for bit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdgp._devices import Devices
from jaxdgp._draws.run import Run
from jaxdgp._fitting import calibration
from jaxdgp._model import graphs, sweep
from jaxdgp._model.state import Chain, Model, replace

# The most sweeps between two looks at the clock and the keyboard.
_BLOCK = {"ess": 10, "auto": 2}
# Shares of the burn-in at which the neighbors, and the Hamiltonian mass, are found again.
_RESETS = {"ess": (0.3,), "auto": (0.06, 0.14, 0.25, 0.4, 0.55, 0.75)}
# Held-out rows are predicted by the draws from here to the last reset, and then taken in.
_TRIAL_START, _TRIAL_DRAWS = 0.55, 12
# How fast step sizes adapt, at the start of the burn-in and at its end.
_GAINS = (1.0, 0.15)
LEAST_CALIBRATED_BURN = 15


class Events(NamedTuple):
    resets: set[int]
    trials: set[int]
    release: int


def _events(run: Run) -> Events:
    burn = run.schedule.burn
    resets = {int(share * burn) for share in _RESETS[run.model.method]} - {0}
    if run.schedule.warm:
        return Events(set(), set(), -1)
    release = int(_RESETS["auto"][-1] * burn)
    if not run.schedule.calibrate or calibration.holds_to_the_end(run):
        return Events(resets, set(), -1)
    trials = np.linspace(release, _TRIAL_START * burn, _TRIAL_DRAWS, endpoint=False)
    return Events(resets | {release}, set(trials.astype(int).tolist()), release)


def _seeds(run: Run, chain: int, purpose: int, *more: int) -> np.random.SeedSequence:
    seed, generation = run.schedule.seed, run.schedule.generation
    entropy = [seed, generation] if generation else seed
    return np.random.SeedSequence(entropy, spawn_key=(chain, purpose, *more))


def _keyed(run: Run, purpose: int, *more: int) -> list[tuple[Chain, np.ndarray]]:
    keys = [_seeds(run, c, purpose, *more).generate_state(2) for c in range(len(run.chains))]
    return list(zip(run.chains, keys, strict=True))


def _key(words: Any) -> Any:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _advance(model: Model, chain: Chain, words: Any, *arguments: Any) -> Any:
    return sweep.advance(model, chain, _key(words), *arguments)


def _tune(model: Model, chain: Chain, words: Any, *arguments: Any) -> Any:
    return sweep.tune(model, chain, _key(words), *arguments)


def launch(run: Run, chains: tuple[Chain, ...], devices: Devices, scatter: bool = False) -> Run:
    """Gives each chain its own orderings, and its mass."""
    run = replace(run, chains=chains, draws=((),) * len(chains))
    return retune(reconnect(run), devices, scatter)


def reconnect(run: Run) -> Run:
    """Finds new orderings and neighbors for the layers whose inputs have moved."""
    chains = []
    for c, chain in enumerate(run.chains):
        rng = np.random.default_rng(_seeds(run, c, 0, run.done))
        found = graphs.find(run.model, run.data, chain.draw, run.used, run.width, rng, chain.graphs)
        chains.append(replace(chain, graphs=found))
    return replace(run, chains=tuple(chains))


def retune(run: Run, devices: Devices, scatter: bool = False) -> Run:
    """Finds the Hamiltonian mass at each chain's draw."""
    if run.model.method != "auto":
        return run
    bare = replace(run, chains=tuple(replace(chain, metric=None) for chain in run.chains))
    results = devices.each(_tune, run.model, _keyed(bare, 1, run.done), run.data, float(scatter))
    pairs = zip(run.chains, results, strict=True)
    return replace(run, chains=tuple(replace(c, draw=d, metric=m) for c, (d, m) in pairs))


def _next_stop(run: Run, events: Events) -> int:
    done, burn, thin = run.done, run.schedule.burn, run.schedule.thin
    stops = [burn, *events.resets, *events.trials, done + _BLOCK[run.model.method]]
    if done >= burn:
        stops.append(done + thin - (done - burn) % thin)
    return min(stop for stop in stops if stop > done)


def step(run: Run, devices: Devices) -> Run:
    """One block of sweeps, and what the host does after it."""
    schedule, events = run.schedule, _events(run)
    stop = _next_stop(run, events)
    gain = _GAINS[1] if schedule.warm else float(np.interp(run.done, (0, schedule.burn), _GAINS))
    gain *= run.done < schedule.burn
    results = devices.each(_advance, run.model, _keyed(run, 2), run.data, (run.done, stop), gain)
    pairs = zip(run.chains, results, strict=True)
    run = replace(run, chains=tuple(replace(c, draw=d, steps=s) for c, (d, s) in pairs), done=stop)
    if stop in events.trials or (
        stop > schedule.burn and (stop - schedule.burn) % schedule.thin == 0
    ):
        pairs = zip(run.draws, run.chains, strict=True)
        run = replace(run, draws=tuple((*draws, chain.draw) for draws, chain in pairs))
    if stop == events.release:
        run = replace(calibration.release(run, devices), draws=((),) * len(run.chains))
    elif stop == schedule.last and calibration.holds_to_the_end(run):
        run = calibration.release(run, devices)
    if stop == events.release or (stop in events.resets and schedule.recondition):
        run = reconnect(run)
    return retune(run, devices) if stop in events.resets else run


def finish(run: Run, devices: Devices, bar: Any, keep: Callable[[Run], None] | None = None) -> Run:
    """Runs to the end of the schedule. ``keep`` sees the run between the blocks."""
    keep = keep or (lambda _: None)
    keep(run)
    while run.done < run.schedule.last:
        bar.set_description_str("burn-in" if run.done < run.schedule.burn else "sampling", False)
        done, run = run.done, step(run, devices)
        bar.update(run.done - done)
        keep(run)
    return run
