"""The posterior of a model with no latent fields: its mode, its curvature, and chains on it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxdgp._data.pooling import Data, padded
from jaxdgp._fitting.state import FitState
from jaxdgp._model import likelihood, padding
from jaxdgp._model.state import Draw, Model
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.programs import seldom_run
from jaxdgp._sampler import coordinates, dense, graphs, mass, splitmix
from jaxdgp._sampler.dense import Orders, Task
from jaxdgp._sampler.state import Chain, Point, SweepState
from jaxdgp.vecchia._blocks import Blocks, Graph
from jaxdgp.vecchia._gradient_sets import GradientGraph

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
        return cls(state.model, state.data, graph, devices, is_rough or state.candidate.is_brief)

    def maximize(self, draw: Draw, typical_steps: Point, tries: int) -> Mode:
        """L-BFGS from ``draw``. A coordinate whose typical step is zero stays as it is."""
        origin, root = self._flat(draw), coordinates.flatten(typical_steps)
        (end,) = self._walk(Task.CLIMB, draw, origin, root, tries)
        return Mode(self._draw_at(draw, origin, root, end), float(end[len(root)]))

    def natural_steps(self, draw: Draw, typical_steps: Point, rng: np.random.Generator) -> Point:
        """Those that the Fisher information suggests, for the coordinates that may move."""
        data, graph = _rows_in_use(self.data, self.graph)
        chain = Chain(draw=draw, graphs=(graph,), steps={}, mass=None)
        words = rng.integers(2**32, size=2, dtype=np.uint32)
        scales = self.devices.call(_scales, self.model, chain, words, data)
        return jax.tree.map(lambda step, scale: (step > 0) * scale, typical_steps, scales)

    def advance(
        self,
        chain: Chain,
        streams: Sequence[np.random.Generator],
        gains: Sequence[float],
        kept: Sequence[int],
    ) -> list[Chain]:
        """The chain after the ``kept`` ones of its sweeps, which each have a stream and a gain."""
        origin, root, step = self._flat(chain.draw), chain.root, chain.steps["hamiltonian"]
        # A step size that varies breaks cycles, and lets the chain out of places that are stiff.
        chances = np.column_stack(
            [[(rng.uniform(-0.4, 0.2), rng.random()) for rng in streams], gains]
        )
        momenta, found = np.array([rng.normal(size=len(origin)) for rng in streams]), []
        for first in range(0, len(streams), dense.TURNS):
            table, own = (each[first : first + dense.TURNS] for each in (momenta, chances))
            rows = self._walk(Task.SAMPLE, chain.draw, origin, root, len(table), table, step, own)
            for row in (row for number, row in enumerate(rows, first) if number in kept):
                draw = self._draw_at(chain.draw, origin, root, row)
                found.append(
                    replace(chain, draw=draw, steps={"hamiltonian": np.array(row[len(origin) + 1])})
                )
            origin, step = (
                origin + dense.change(root, rows[-1, : len(origin)]),
                rows[-1, len(origin) + 1],
            )
        return found

    def inverse_root(self, draw: Draw, typical_steps: Point) -> np.ndarray:
        """The root of the posterior near its mode. See `dense.root_shape`.

        It comes from differences of the gradient, in the coordinates that have a typical step.
        """
        origin, free = self._flat(draw), np.flatnonzero(coordinates.flatten(typical_steps))
        prior_std = coordinates.flatten(coordinates.prior_stds(self.model))

        def gradients(shifts: np.ndarray) -> np.ndarray:
            table = np.zeros((len(shifts), len(prior_std)))
            table[:, free] = shifts
            parts = np.split(table, range(dense.TURNS, len(table), dense.TURNS))
            return np.vstack(
                [self._walk(Task.PROBE, draw, origin, prior_std, len(t), t) for t in parts]
            )[:, free]

        def curvature(directions: np.ndarray) -> np.ndarray:
            """A step of many standard deviations misses how sharp the peak is, so it shrinks."""
            steps, slopes = np.full((len(directions), 1), _DIFFERENCE), np.zeros_like(directions)
            is_long = np.ones(len(directions), bool)
            for _ in range(_SHORTENINGS):
                found = gradients(np.vstack([0 * free, (steps * directions)[is_long]]))
                slopes[is_long] = (found[:1] - found[1:]) / steps[is_long]
                stds = steps[:, 0] * np.sqrt(np.abs(np.sum(slopes * directions, axis=1)))
                if not (is_long := stds >= _MOST_STDS).any():
                    break
                steps[is_long] *= _MOST_STDS / (4 * stds[is_long, None])
            return slopes

        found = np.zeros(dense.root_shape(len(prior_std)))
        if len(found) < len(prior_std):
            found[:, free] = _thin_root(curvature, len(free), len(found) - 1)
            found[0] *= prior_std
            return found
        precision, vectors = _precisions(curvature(np.eye(len(free))))
        found[np.ix_(free, free)] = prior_std[free, None] * vectors / np.sqrt(precision)
        return found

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

    def _draw_at(self, draw: Draw, origin: np.ndarray, root: np.ndarray, row: np.ndarray) -> Draw:
        """That of a row of `dense.walk`. ``draw`` gives what has no coordinate."""
        z, (value, _, log_likelihood, *scale) = row[: len(origin)], row[len(origin) :]
        point = coordinates.unflatten(self.model, origin + dense.change(root, z))
        if value > -np.inf:
            draw = replace(draw, scale=np.array(scale), log_likelihood=log_likelihood)
        return jax.tree.map(np.asarray, coordinates.to_draw(self._sweep_state(draw), point))

    def _flat(self, draw: Draw) -> np.ndarray:
        return coordinates.flatten(coordinates.to_point(self._sweep_state(draw)))

    def _walk(
        self,
        task: Task,
        draw: Draw,
        start: np.ndarray,
        root: np.ndarray,
        turns: int,
        table: np.ndarray | None = None,
        step: float = 0.0,
        chances: np.ndarray | None = None,
    ) -> np.ndarray:
        """The rows of `dense.walk`. The program may have idle coordinates, which these lack."""
        data, graph = _rows_in_use(self.data, self.graph)
        model = padding.of_model(self.model, len(self.data.x))
        real = _real_coordinates(self.model, model)
        shape = dense.root_shape(len(real))
        if shape[0] < shape[1]:
            model, real = self.model, real[real]  # A thin root is left as it is.
            shape = dense.root_shape(len(real)) if root.ndim == 1 else root.shape
        places = np.flatnonzero(real)
        (origin, scales), wide = np.zeros((2, len(real))), np.zeros(shape)
        origin[places], rows = start, np.zeros((dense.TURNS, len(real)))
        if root.ndim == 1:
            scales[places] = root
        elif real.all():
            wide = root
        else:
            wide[np.ix_(places, places)] = root
        if table is not None:
            rows[:turns, places] = table
        chances = padded(np.zeros((0, 3)) if chances is None else chances, dense.TURNS)
        orders = Orders(
            np.int32(task), np.int32(turns), origin, scales, wide, rows, np.float64(step), chances
        )
        function = dense.seldom_walk if self.is_rough else dense.walk
        arguments = padding.of_data(data, model), graph, draw.kernel, draw.nugget, orders
        rows = self.devices.call(function, model, *arguments)[: 1 if task == Task.CLIMB else turns]
        return rows[:, padding.filled(real, rows.shape[1:], True)]


@seldom_run
def _scales(model: Model, chain: Chain, words: np.ndarray, data: Data) -> Point:
    state = SweepState.of(model, chain, data)
    return mass.estimate(splitmix.key(words), state, coordinates.to_point(state)).scales


@functools.lru_cache
def _real_coordinates(model: Model, wider: Model) -> np.ndarray:
    """Whether each flat coordinate of the padded model is one of the model's own."""

    def mask(own: np.ndarray, wide: np.ndarray) -> np.ndarray:
        return padding.filled(np.ones(own.shape, bool), wide.shape)

    return coordinates.flatten(jax.tree.map(mask, *map(coordinates.prior_stds, (model, wider))))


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
        products = curvature(basis)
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
