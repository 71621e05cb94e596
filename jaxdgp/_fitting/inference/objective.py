"""The posterior of a model with no latent fields: its mode, its curvature, and chains on it."""

import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import optimize

from jaxdgp._data.pooling import Data
from jaxdgp._fitting.state import FitState
from jaxdgp._model import likelihood
from jaxdgp._model.state import Draw, Model
from jaxdgp._runtime.devices import Devices
from jaxdgp._sampler import coordinates, dense, graphs
from jaxdgp._sampler.dense import Evaluation
from jaxdgp._sampler.state import Chain, Point, SweepState
from jaxdgp.vecchia._blocks import Blocks, Graph
from jaxdgp.vecchia._gradient_sets import GradientGraph

# The search ends once this many steps have together gained less than this in log density, which
# no prediction would notice.
_PATIENCE = 5
_TOLERANCE = 0.05
_MEMORY = 20  # of L-BFGS
_FAILED = 1e3  # A covariance that cannot be factorized counts as this much worse than the best.
_DIFFERENCE = 2e-3  # the step of the finite differences, in standard deviations of the prior
_MOST_STDS = 0.5  # and at most in those of the posterior
_SHORTENINGS = 5
# An optimizer magnifies rounding. With fewer rows than this it runs on one device, so that any
# number of devices start from the same draw.
SHARED_ROWS = 20_000


class Mode(NamedTuple):
    draw: Draw
    log_posterior: float


class Objective:
    """The log posterior as a function of flat coordinates, with one compiled program behind it."""

    def __init__(
        self, model: Model, data: Data, graph: Graph | GradientGraph, devices: Devices
    ) -> None:
        self.model = model
        self.data = data
        self.devices = devices if len(data.x) >= SHARED_ROWS else devices.single()
        self.graph = graph
        self._constants = self.devices.put((data, graph))

    @classmethod
    def near(
        cls, state: FitState, draw: Draw, rng: np.random.Generator, devices: Devices
    ) -> "Objective":
        """That of a fit's used rows, with their neighbors in the space of this draw."""
        sizes = state.schedule.conditioning
        (graph,) = graphs.find(state.model, state.data, draw, state.used, sizes, rng, devices)
        return cls(state.model, state.data, graph, devices)

    def maximize(self, draw: Draw, typical_steps: Point, iterations: int) -> Mode:
        """L-BFGS from ``draw``. A coordinate whose typical step is zero stays as it is."""
        origin = self._flat(draw)
        scale = coordinates.flatten(typical_steps)
        free = np.flatnonzero(scale)
        best = self._evaluate(draw, origin)
        history = []

        def loss(shift: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            flat = origin.copy()
            flat[free] += scale[free] * shift
            found = self._evaluate(draw, flat)
            if found.value > best.value:
                best = found
            if found.value == -np.inf:
                return _FAILED - best.value, np.zeros_like(shift)
            return -found.value, -(scale * found.gradient)[free]

        def stop_when_idle(_: np.ndarray) -> None:
            history.append(best.value)
            if len(history) > _PATIENCE and best.value - history[-1 - _PATIENCE] < _TOLERANCE:
                raise StopIteration

        if best.value > -np.inf:
            limits = {"maxiter": iterations, "maxfun": 2 * iterations, "maxls": 10}
            optimize.minimize(
                loss,
                np.zeros(len(free)),
                jac=True,
                method="L-BFGS-B",
                callback=stop_when_idle,
                options=limits | {"maxcor": _MEMORY, "ftol": 0},
            )
        return Mode(self._draw_at(draw, best), best.value)

    def advance(self, chain: Chain, streams: Iterable[np.random.Generator], gain: float) -> Chain:
        """The chain after a sweep with each of these streams of random numbers."""
        evaluate = functools.partial(self._evaluate, chain.draw)
        current, step = evaluate(self._flat(chain.draw)), float(chain.steps["hamiltonian"])
        for rng in streams:
            current, step = dense.sweep(rng, evaluate, current, chain.root, step, gain)
        draw = self._draw_at(chain.draw, current)
        return replace(chain, draw=draw, steps={"hamiltonian": np.asarray(step)})

    def inverse_root(self, draw: Draw, typical_steps: Point) -> np.ndarray:
        """A matrix that turns standard normal deviates into those of the posterior near its mode.

        It comes from differences of the gradient, in the coordinates that have a typical step.
        """
        origin = self._flat(draw)
        free = np.flatnonzero(coordinates.flatten(typical_steps))
        prior_std = coordinates.flatten(coordinates.prior_stds(self.model))[free]

        def gradient(which: int, step: float) -> np.ndarray:
            flat = origin.copy()
            flat[free[which]] += step * prior_std[which]
            return self._evaluate(draw, flat).gradient[free] * prior_std

        here = gradient(0, 0)

        def row(which: int) -> np.ndarray:
            """A step of many standard deviations misses how sharp the peak is, so it shrinks."""
            step, slopes = _DIFFERENCE, here
            for _ in range(_SHORTENINGS):
                slopes = (here - gradient(which, step)) / step
                stds = step * np.sqrt(abs(slopes[which]))
                if stds < _MOST_STDS:
                    break
                step *= _MOST_STDS / (4 * stds)
            return slopes

        hessian = np.array([row(which) for which in range(len(free))])
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        # No direction is taken to be wider than the prior, even at a saddle.
        precision = np.maximum(np.abs(values), 1)
        root = np.zeros((len(origin), len(origin)))
        root[np.ix_(free, free)] = prior_std[:, None] * vectors / np.sqrt(precision)
        return root

    def scored_counts(self) -> np.ndarray:
        """For each row, how many of its responses and derivatives are in the likelihood."""
        graph, counts = likelihood.of_values(self.graph), np.zeros(len(self.data.x))
        own = np.asarray(graph.index)[:, -graph.b if isinstance(graph, Blocks) else -1 :]
        counts[own[own >= 0]] = self.data.count[own[own >= 0]]
        if isinstance(self.graph, GradientGraph) and self.data.gradients is not None:
            sets = self.graph.sets
            own = sets.index[:, sets.g - self.graph.own : sets.g]
            counts[own[own >= 0]] += self.data.gradients.known[own[own >= 0]].sum(axis=1)
        return counts

    def _sweep_state(self, draw: Draw) -> SweepState:
        return SweepState(model=self.model, data=self.data, draw=draw, graphs=(), factors={})

    def _draw_at(self, draw: Draw, found: Evaluation) -> Draw:
        point = coordinates.unflatten(self.model, found.flat)
        moved = coordinates.to_draw(self._sweep_state(draw), point)
        moved = replace(moved, scale=found.scale, log_likelihood=found.log_likelihood)
        return jax.tree.map(np.asarray, moved)

    def _flat(self, draw: Draw) -> np.ndarray:
        return coordinates.flatten(coordinates.to_point(self._sweep_state(draw)))

    def _evaluate(self, draw: Draw, flat: np.ndarray) -> Evaluation:
        fixed = draw.kernel, draw.nugget
        packed = self.devices.call(_packed_evaluation, self.model, *self._constants, *fixed, flat)
        if not np.isfinite(packed).all():
            return Evaluation(flat, -np.inf, np.zeros_like(flat), draw.scale, draw.log_likelihood)
        return Evaluation(
            flat=flat,
            value=float(packed[0]),
            gradient=packed[2 : 2 + len(flat)],
            scale=packed[2 + len(flat) :],
            log_likelihood=np.asarray(packed[1]),
        )


def _packed_evaluation(
    model: Model,
    data: Data,
    graph: Graph | GradientGraph,
    kernel: Array,
    nugget: Array,
    flat: Array,
) -> Array:
    """An `Evaluation` as one vector. Thousands are made, and each further array costs time."""
    draw = replace(model.first_draw(), kernel=kernel, nugget=nugget)
    state = SweepState(model=model, data=data, draw=draw, graphs=(graph,), factors={})
    log_posterior = functools.partial(coordinates.flat_log_posterior, state)
    (value, draw), gradient = jax.value_and_grad(log_posterior, has_aux=True)(flat)
    return jnp.concatenate([jnp.stack([value, draw.log_likelihood]), gradient, draw.scale])
