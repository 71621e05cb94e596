"""The posterior of a model with no latent fields: its mode, its curvature, and chains on it."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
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
_SUBSPACE_ITERATIONS = 3
# An optimizer magnifies rounding. With fewer rows than this it runs on one device, so that any
# number of devices start from the same draw.
SHARED_ROWS = 20_000


class Mode(NamedTuple):
    draw: Draw
    log_posterior: float


class Objective:
    """The log posterior as a function of flat coordinates, with one compiled program behind it."""

    def __init__(
        self,
        model: Model,
        data: Data,
        graph: Graph | GradientGraph,
        devices: Devices,
        is_rough: bool = False,
    ) -> None:
        """``is_rough`` says that this model will be evaluated only a few hundred times."""
        self.model = model
        self.data = data
        self.devices = devices if len(data.x) >= SHARED_ROWS else devices.single()
        self.graph = graph
        self.is_rough = is_rough

    @classmethod
    def near(
        cls,
        state: FitState,
        draw: Draw,
        rng: np.random.Generator,
        devices: Devices,
        is_rough: bool = False,
    ) -> "Objective":
        """That of a fit's used rows, with their neighbors in the space of this draw."""
        sizes = state.schedule.conditioning
        (graph,) = graphs.find(state.model, state.data, draw, state.used, sizes, rng, devices)
        return cls(state.model, state.data, graph, devices, is_rough)

    def maximize(self, draw: Draw, typical_steps: Point, iterations: int) -> Mode:
        """L-BFGS from ``draw``. A coordinate whose typical step is zero stays as it is."""
        origin, program = self._flat(draw), self._program(draw)
        scale = coordinates.flatten(typical_steps)
        free = np.flatnonzero(scale)
        best = dense.evaluate(program, origin)
        history = []

        def loss(shift: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            flat = origin.copy()
            flat[free] += scale[free] * shift
            found = dense.evaluate(program, flat)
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
        program, step = self._program(chain.draw, chain.root), float(chain.steps["hamiltonian"])
        current = dense.evaluate(program, self._flat(chain.draw))
        for rng in streams:
            current, step = dense.sweep(rng, program, current, chain.root, step, gain)
        draw = self._draw_at(chain.draw, current)
        return replace(chain, draw=draw, steps={"hamiltonian": np.asarray(step)})

    def inverse_root(self, draw: Draw, typical_steps: Point) -> np.ndarray:
        """The root of the posterior near its mode. See `dense.root_shape`.

        It comes from differences of the gradient, in the coordinates that have a typical step.
        """
        origin, program = self._flat(draw), self._program(draw)
        free = np.flatnonzero(coordinates.flatten(typical_steps))
        prior_std = coordinates.flatten(coordinates.prior_stds(self.model))[free]

        def gradient(shift: np.ndarray) -> np.ndarray:
            flat = origin.copy()
            flat[free] += shift * prior_std
            return dense.evaluate(program, flat).gradient[free] * prior_std

        here = gradient(np.zeros(len(free)))

        def curvature(direction: np.ndarray) -> np.ndarray:
            """A step of many standard deviations misses how sharp the peak is, so it shrinks."""
            step, slopes = _DIFFERENCE, here
            for _ in range(_SHORTENINGS):
                slopes = (here - gradient(step * direction)) / step
                stds = step * np.sqrt(abs(slopes @ direction))
                if stds < _MOST_STDS:
                    break
                step *= _MOST_STDS / (4 * stds)
            return slopes

        root = np.zeros(dense.root_shape(len(origin)))
        if len(root) < len(origin):
            root[:, free] = _thin_root(curvature, len(free), len(root) - 1)
            root[0, free] *= prior_std
            return root
        precision, vectors = _precisions(np.array([curvature(each) for each in np.eye(len(free))]))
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
        if found.value > -np.inf:
            moved = replace(moved, scale=found.scale, log_likelihood=found.log_likelihood)
        return jax.tree.map(np.asarray, moved)

    def _flat(self, draw: Draw) -> np.ndarray:
        return coordinates.flatten(coordinates.to_point(self._sweep_state(draw)))

    def _program(self, draw: Draw, root: np.ndarray | None = None) -> dense.Program:
        """The draw gives what has no coordinate. Without a ``root`` the program only evaluates."""
        root = np.zeros(dense.root_shape(len(self._flat(draw)))) if root is None else root
        function = dense.seldom_leapfrogs if self.is_rough else dense.leapfrogs
        constants = *_rows_in_use(self.data, self.graph), draw.kernel, draw.nugget, root
        return self.devices.bound(function, self.model, *constants)


def _precisions(hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With their directions. None is taken to be wider than the prior, even at a saddle."""
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return np.maximum(np.abs(values), 1), vectors


def _thin_root(curvature: Callable[[np.ndarray], np.ndarray], size: int, rank: int) -> np.ndarray:
    """By subspace iteration. Other directions are taken to be as stiff as the last one found."""
    products = np.random.default_rng(0).normal(size=(min(rank, size), size))
    basis = products
    for _ in range(_SUBSPACE_ITERATIONS):
        basis = np.linalg.qr(products.T)[0].T
        products = np.array([curvature(each) for each in basis])
    precision, vectors = _precisions(products @ basis.T)
    root = np.zeros((1 + rank, size))
    root[0] = precision.min() ** -0.5
    root[1 : 1 + len(basis)] = (
        vectors * np.sqrt(1 - np.sqrt(precision.min() / precision))
    ).T @ basis
    return root


def _rows_in_use(data: Data, graph: Graph | GradientGraph) -> tuple[Data, Graph | GradientGraph]:
    """The same likelihood with no other rows, where a sample of blocks reads only a few of them."""
    if not isinstance(graph, Blocks) or 2 * graph.index.size > len(data.x):
        return data, graph
    index = np.asarray(graph.index)
    rows = np.concatenate([np.maximum(index.ravel(), 0), data.extreme_rows])
    places = np.arange(index.size, dtype=index.dtype).reshape(index.shape)
    return data.of_rows(rows), Blocks(np.where(index < 0, -1, places), graph.b)
