"""Finds the conditioning sets of a draw's layers. This is host code."""

import numpy as np
from jaxtyping import Array

from jaxdgp._data.pooling import Data
from jaxdgp._devices import Devices
from jaxdgp._model import layers
from jaxdgp._model.state import Draw, Model
from jaxdgp.vecchia import Neighbors
from jaxdgp.vecchia._neighbors import ORDERINGS, connect


def find(
    model: Model,
    data: Data,
    draw: Draw,
    *,
    used: np.ndarray,
    m: int | None,
    rng: np.random.Generator,
    devices: Devices,
    old: tuple[Neighbors | None, ...] = (),
) -> tuple[Neighbors, ...]:
    """The graphs of a chain: one for each field, over every row, and one over the ``used`` rows.

    The inputs do not move, so a field on them keeps its ``old`` graph.
    """
    found = []
    for k in range(model.fields):
        kept = old[k] if old and model.on_inputs(k) else None
        points = np.asarray(layers.field_inputs(model, k, data.x, draw.field_values))
        found.append(kept or _graph(model, points, data.real, m, rng))
    points = devices.single().call(_outer_points, model, data, draw)
    return (*found, _graph(model, points, used, m, rng))


def _graph(
    model: Model, points: np.ndarray, used: np.ndarray, m: int | None, rng: np.random.Generator
) -> Neighbors:
    """A fresh ordering of the used rows, with its conditioning sets."""
    rows = np.flatnonzero(used)
    ordering = ORDERINGS["random" if model.method == "ess" else "maximin"]
    return connect(points, rows[ordering(points[rows], rng)], m)


def _outer_points(model: Model, data: Data, draw: Draw) -> Array:
    """The training rows as the outer layer sees them, in lengthscales."""
    points = layers.outer_inputs(model, data, draw, data.x, draw.field_values)
    return model.covariance(draw.theta).rescale(points)
