"""Expectation propagation (Minka, 2001) for runs on a floor or a ceiling, and for classifiers.

Such a run says only that the GP lies beyond the limit there. Its *site* is the normal observation
that moves the GP's mean and variance at that row as this knowledge does. The *cavity* is what the
row's neighbors predict without it. This is host code, for a draw with no fields and one output.
"""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special

from jaxdgp._data.pooling import Data, Sites
from jaxdgp._model import outer
from jaxdgp._model.state import Draw, Model
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.programs import seldom_run
from jaxdgp.vecchia import _conditional
from jaxdgp.vecchia._neighbors import query, tree

_NEIGHBORS = 64
# All the sites move at once. Neighbors say much the same, so whole steps would overshoot.
_STEP = 0.4
_ROUNDS = 10
_SETTLED = 1e-3  # the most that a row's chance may still change in a round
_SILENT = 1e8  # the nugget of a site that says nothing
_LOWEST = -30.0  # A cavity that is further on the wrong side counts as this many deviations off.


def silent(sides: np.ndarray) -> Sites:
    """``sides`` is −1 for each row on a floor, 1 for each on a ceiling, and 0 for the others."""
    return Sites(shift=0.0 * sides, nugget=_SILENT * np.abs(sides), unseen=1.0 * np.abs(sides))


def by_neighbors(
    model: Model,
    data: Data,
    draw: Draw,
    sides: np.ndarray,
    used: np.ndarray,
    devices: Devices,
    rounds: int = _ROUNDS,
) -> tuple[Sites, np.ndarray]:
    """`propagate` for the data's sites, with cavities from this draw and the ``used`` rows."""
    assert data.sites is not None
    rows, devices = np.flatnonzero((sides != 0) & used), devices.single()
    if not len(rows):
        return data.sites, np.zeros(0)
    points = devices.call(outer.points_in_lengthscales, model, data, draw)
    index = np.full((len(used), min(_NEIGHBORS, len(used))), -1, np.int32)
    nearest = query(tree(points[used]), points[rows], index.shape[1] + 1)
    nearest = np.append(np.flatnonzero(used), -1)[nearest]
    is_itself = nearest == rows[:, None]
    index[rows] = np.take_along_axis(nearest, is_itself.argsort(axis=1, kind="stable"), 1)[:, :-1]

    def cavities(sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        mean, var = devices.call(_cavities, model, replace(data, sites=sites), draw, index)
        return mean - data.y[:, 0], var

    return propagate(data.sites, sides * used, cavities, draw.scale.item(), rounds, _STEP)


def propagate(
    sites: Sites,
    sides: np.ndarray,
    cavities: Callable[[Sites], tuple[np.ndarray, np.ndarray]],
    scale: float,
    rounds: int,
    step: float,
) -> tuple[Sites, np.ndarray]:
    """Moves all the sites at once, by this ``step`` of the way, until they have settled.

    Args:
        cavities: Gives each row's mean, measured from its limit, and its variance at scale 1.

    Returns:
        The sites, and for each the probit of the chance that its cavity gave to its side.
    """
    sites, rows = Sites(*map(np.array, sites)), np.flatnonzero(sides)
    z = np.full(len(rows), np.nan)
    for _ in range(rounds):
        mean, var = (each[rows] for each in cavities(sites))
        std = np.sqrt(var * scale)
        before, z = z, sides[rows] * mean / std
        # It is not finite if a covariance was singular to rounding.
        if np.abs(special.ndtr(z) - special.ndtr(before)).max() < _SETTLED or np.isnan(z).any():
            break
        depth, strength, unseen = _matched(z)
        old = (1 - step) / sites.nugget[rows]
        new = step * np.maximum(strength / var, 1 / _SILENT)
        shift = old * sites.shift[rows] + new * sides[rows] * depth * std
        sites.shift[rows], sites.nugget[rows] = shift / (old + new), 1 / (old + new)
        sites.unseen[rows] += step * (unseen - sites.unseen[rows])
    return sites, z


def _matched(z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sites for standard normal cavities whose means are ``z`` beyond the limit.

    Returns:
        How far each lies beyond the limit, its precision, and its `Sites.unseen`. With that last
        one, the scale has the estimate that it would have if the sites' variances stayed fixed.
    """
    z = np.maximum(z, _LOWEST)
    mills = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
    shrinkage = mills * (mills + z)
    return z + 1 / (mills + z), shrinkage / (1 - shrinkage), (1 - shrinkage) * z / (mills + z)


@seldom_run
def _cavities(model: Model, data: Data, draw: Draw, index: Array) -> Array:
    """(2, n): each row's mean given those in its ``index``, and its variance at scale 1."""
    gp = outer.outer_gp(model, data, draw)
    nuggets = jnp.append(gp.nuggets, outer.outer_gp(model, replace(data, sites=None), draw).nuggets)
    mean, var = _conditional.independent(
        model.engine, gp.kernel, gp.points, gp.values, gp.points, nuggets, index
    )
    offset, size = outer.link(model, data, draw, data.points)
    return jnp.stack([(offset + size * mean)[:, 0], size[:, 0] ** 2 * var])
