"""What the models with latent GPs share: compiled Gibbs sweeps, and a start from earlier chains."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxdgp._data.pooling import capacity, padded
from jaxdgp._fitting.candidate import Candidate
from jaxdgp._fitting.candidates.deep import folding, new_rows
from jaxdgp._fitting.inference import driver, sweeping
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.state import FitState, Schedule
from jaxdgp._fitting.updates import warm_start
from jaxdgp._model import parts
from jaxdgp._model.state import Draw, Model
from jaxdgp._prediction import joint
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.programs import seldom_run
from jaxdgp._sampler import splitmix, sweep
from jaxdgp._sampler.state import Chain, Mass
from jaxdgp.vecchia._neighbors import connect, tree

_DRAWS_PER_BURN = 50  # The published sampler keeps this many in a stretch as long as the burn-in.


class Gibbs(Candidate):
    has_one_mode = False

    def thinning(self, burn: int, chains: int) -> int:
        return round(burn * min(chains, 2) / _DRAWS_PER_BURN)

    def model(self, plain: Model, options: Options, schedule: Schedule) -> Model:
        layers = options.layers or 2
        own = (parts.Warp(), parts.Mix()) if layers > 1 and plain.mean == "warp" else ()
        return replace(plain, layers=layers, parts=plain.parts + own)

    def step(self, state: FitState, stops: Sequence[int], devices: Devices) -> list[list[Chain]]:
        words = sweeping.key_words(state, sweeping.Purpose.SWEEPS)
        chains, found = state.chains, []
        for span in itertools.pairwise([state.done, *stops]):
            keyed, gain = (
                list(zip(chains, words, strict=True)),
                sweeping.gain(state.schedule, span[0]),
            )
            results = devices.each(_advance, state.model, keyed, state.data, span, gain)
            pairs = zip(chains, results, strict=True)
            chains = [replace(chain, draw=draw, steps=steps) for chain, (draw, steps) in pairs]
            found.append(chains)
        return [list(each) for each in zip(*found, strict=True)]

    def tune(self, state: FitState, devices: Devices, jolt: bool = False) -> FitState:
        """Finds the Hamiltonian mass at each chain's draw. See `sweep.tune` for the jolt."""
        if not state.model.hamiltonian:
            return state
        # With no mass among its arguments, the first call's program serves the later ones.
        bare = [replace(chain, mass=None) for chain in state.chains]
        keyed = list(
            zip(bare, sweeping.key_words(state, sweeping.Purpose.MASS, state.done), strict=True)
        )
        results = devices.each(_tune, state.model, keyed, state.data, float(jolt))
        pairs = zip(bare, results, strict=True)
        chains = [replace(chain, draw=draw, mass=mass) for chain, (draw, mass) in pairs]
        return replace(state, chains=tuple(chains))

    def restart(self, new: FitState, old: FitState, devices: Devices) -> FitState:
        new = folding.folded_like(new, old)
        return driver.launch(new, _chains(old, new, devices), devices)

    def words(self, model: Model) -> str:
        if model.layers == 1:
            return "a plain GP, 1 layer"
        return f"a deep GP, {model.layers} layers, {model.sizes.nodes} nodes"


def _advance(model: Model, chain: Chain, words: Array, *rest: Any) -> tuple[Draw, sweep.Steps]:
    return sweep.advance(model, chain, splitmix.key(words), *rest)


@seldom_run
def _tune(model: Model, chain: Chain, words: Array, *rest: Any) -> tuple[Draw, Mass]:
    return sweep.tune(model, chain, splitmix.key(words), *rest)


def _old_rows(old: FitState, new: FitState) -> np.ndarray:
    """For each real row of ``new``, the used row of ``old`` with the same input, or −1."""
    known = np.flatnonzero(old.used)
    gaps, nearest = tree(old.data.x[known]).query(new.data.x[new.data.real])
    return np.where(gaps == 0, known[nearest], -1)


def _chains(old: FitState, new: FitState, devices: Devices) -> list[Chain]:
    """Known rows keep their latent values, and the others get a joint draw given those.

    The fields on the inputs keep their ordering, with the new rows after it, so that the values
    are as likely under the new conditioning sets as they were under the old.
    """
    old_rows = _old_rows(old, new)
    known = np.flatnonzero(old_rows >= 0)
    fresh = np.flatnonzero(old_rows < 0)
    fresh = fresh[joint.ordering(new.data.x[fresh])]
    points = padded(new.data.x[fresh], capacity(len(fresh)))
    m = new.schedule.conditioning.capped(len(new.data.x)).latent_m

    chains = []
    for number in range(new.schedule.chains):
        source = old.chains[number % len(old.chains)]
        draw = source.draw
        drawn = [values[:0] for values in draw.field_values]
        if len(fresh):
            rng = np.random.default_rng([new.options.seed, number, len(new.runs.x)])
            drawn = new_rows.drawn(old, draw, points, len(fresh), m, rng, devices)
        graphs = []
        for k, old_values in enumerate(source.draw.field_values):
            values = np.zeros((len(new.data.x), old_values.shape[1]))
            values[known] = old_values[old_rows[known]]
            values[fresh] = drawn[k][: len(fresh)]
            draw = draw.with_field(k, values=values)
            rank = np.argsort(source.graphs[k].order)[old_rows[known]]
            order = np.append(known[np.argsort(rank)], fresh)
            on_inputs = new.model.on_inputs(k)
            graphs.append(connect(new.data.x, order, m) if on_inputs else None)
        chain = Chain(
            draw=warm_start.adapted(draw, old, new),
            graphs=tuple(graphs),
            steps=source.steps if new.schedule.warm else sweep.first_steps(new.model),
            mass=None,
        )
        chains.append(chain)
    return chains
