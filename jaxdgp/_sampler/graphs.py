"""Finds the conditioning sets of a draw's layers. This is host code."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxdgp._data.pooling import Data, padded
from jaxdgp._model import layers, outer
from jaxdgp._model.state import Draw, Model
from jaxdgp._runtime.devices import Devices
from jaxdgp.vecchia import Neighbors, _gradient_sets
from jaxdgp.vecchia._blocks import Blocks, Graph, find_blocks
from jaxdgp.vecchia._gradient_sets import GradientGraph, SetSizes
from jaxdgp.vecchia._neighbors import ORDERINGS, connect


class Conditioning(NamedTuple):
    """How many rows each row conditions on. None is all of them.

    Attributes:
        m: In the outer layer.
        block: The outer layer's rows that share one set. With 1, each row has its own.
        latent_m: In the fields. A new point conditions on twice as many, unless they are shared.
        prediction_m: For a new point in the outer layer.
        most_rows: If given, only about so many rows' densities enter the likelihood.
        shared: Whether the draws of a chain share their neighbors in a prediction.
        gradient_sets, gradient_blocks: If the rows have derivatives, the sizes and the number of
            their blocks in the likelihood.
        cells: The sizes of their sets in a prediction.
    """

    m: int | None
    block: int
    latent_m: int | None
    prediction_m: int | None
    most_rows: int | None = None
    shared: bool = False
    gradient_sets: SetSizes | None = None
    gradient_blocks: int = 1
    cells: SetSizes | None = None

    @classmethod
    def of_rows(cls, m: int | None) -> "Conditioning":
        """Every row of every layer has a set of its own, as in the paper."""
        return cls(m=m, block=1, latent_m=m, prediction_m=m and 2 * m)

    @classmethod
    def exact(cls) -> "Conditioning":
        """The rows are one block, however many they are."""
        return cls(m=None, block=0, latent_m=None, prediction_m=None)

    def with_gradient_sizes_of(self, other: "Conditioning") -> "Conditioning":
        """These sizes for the values, and the other's for the derivatives."""
        return self._replace(
            gradient_sets=other.gradient_sets,
            gradient_blocks=other.gradient_blocks,
            cells=other.cells,
        )

    def capped(self, rows: int) -> "Conditioning":
        """No set can hold more rows than there are."""
        m, latent_m = (size and min(size, rows - 1) for size in (self.m, self.latent_m))
        return self._replace(m=m, latent_m=latent_m)


def find(
    model: Model,
    data: Data,
    draw: Draw,
    used: np.ndarray,
    conditioning: Conditioning,
    rng: np.random.Generator,
    devices: Devices,
    old: tuple[Neighbors | None, ...] = (),
) -> tuple[Any, ...]:
    """The graphs of a chain: one for each field, over every row, and one over the ``used`` rows.

    The inputs do not move, so a field on them keeps its ``old`` graph.
    """
    sizes = conditioning.capped(len(data.x))
    found = []
    for k in range(model.fields):
        kept = old[k] if old and model.on_inputs(k) else None
        points = np.asarray(layers.field_inputs(model, k, data.x, draw.field_values))
        found.append(kept or _graph(model, points, data.real, sizes.latent_m, rng))

    @functools.cache
    def outer_points() -> np.ndarray:
        return devices.single().call(outer.points_in_lengthscales, model, data, draw)

    last = _outer_graph(model, outer_points, used, sizes, rng)
    if data.gradients is None:
        return (*found, last)
    if sizes.gradient_sets is None:
        sets = _gradient_sets.of_all(used, data.gradients.rows, len(data.gradients.directions))
        return (GradientGraph(last, sets, own=sets.g),)
    sets = _gradient_sets.blocks(
        outer_points(), used, data.gradients.rows, sizes.gradient_sets, sizes.gradient_blocks
    )
    return (GradientGraph(last, sets, own=sizes.gradient_sets.own),)


def _outer_graph(
    model: Model,
    points: Callable[[], np.ndarray],
    used: np.ndarray,
    sizes: Conditioning,
    rng: np.random.Generator,
) -> Graph:
    """The exact model needs no points, and so no program to find them."""
    if sizes.m is None and sizes.block != 1:
        # Near rows are near in the data, so evenly spaced ones fill the space.
        size = min(len(used), sizes.most_rows or len(used))
        rows = np.linspace(0, len(used) - 1, size).astype(np.int32)
        return Blocks(padded(rows[used[rows]], size, -1)[None], size)
    if sizes.m is None or sizes.block == 1:
        return _graph(model, points(), used, sizes.m, rng)
    rows = np.flatnonzero(used).astype(np.int32)
    every = -(-len(used) // (sizes.most_rows or len(used)))
    return find_blocks(points(), rows, sizes.m, sizes.block, rng, every)


def _graph(
    model: Model, points: np.ndarray, used: np.ndarray, m: int | None, rng: np.random.Generator
) -> Neighbors:
    """A fresh ordering of the used rows, with its conditioning sets."""
    rows = np.flatnonzero(used)
    ordering = ORDERINGS["random" if model.random_ordering else "maximin"]
    return connect(points, rows[ordering(points[rows], rng)], m)
