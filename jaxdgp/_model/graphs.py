"""Finds the conditioning sets of a draw's layers. This is host code."""

import functools

import jax
import numpy as np

from jaxdgp._model import layers
from jaxdgp._model.state import Data, Draw, Model
from jaxdgp.vecchia import Neighbors
from jaxdgp.vecchia._neighbors import ORDERINGS, connect


@functools.partial(jax.jit, static_argnums=0)
def outer_points(model: Model, data: Data, draw: Draw) -> jax.Array:
    """The training rows as the outer layer sees them, in lengthscales."""
    positions = layers.positions(model, draw, data.x, layers.values(draw))
    return model.covariance(draw.theta).rescale(positions)


def graph(
    model: Model, points: np.ndarray, rows: np.ndarray, m: int | None, rng: np.random.Generator
) -> Neighbors:
    """A fresh ordering of ``rows``, with its conditioning sets."""
    ordering = ORDERINGS["random" if model.method == "ess" else "maximin"]
    return connect(points, rows[ordering(points[rows], rng)], m)


def find(
    model: Model,
    data: Data,
    draw: Draw,
    used: np.ndarray,
    m: int | None,
    rng: np.random.Generator,
    old: tuple[Neighbors, ...] = (),
) -> tuple[Neighbors, ...]:
    """The graphs of a chain. The inputs do not move, so fields on them keep their ``old`` ones.

    The fields cover every row, and the outer layer those that are ``used``.
    """
    found, rows = [], np.flatnonzero(data.count)
    for k in range(model.fields):
        points = np.asarray(layers.source(model, k, data.x, layers.values(draw)))
        found.append(old[k] if old and model.on_inputs(k) else graph(model, points, rows, m, rng))
    points = np.asarray(outer_points(model, data, draw))
    return (*found, graph(model, points, np.flatnonzero(used), m, rng))
