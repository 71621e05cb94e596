"""The outer GP at new points, given the derivatives of the runs too.

With few observations one set holds them all, and predictions are exact. With more, the rows are
divided into *cells*, each with a set of the rows around it. A new point takes the mean of the cell
of its nearest row. Its variance is that given the values alone, times the share of such a variance
that the derivatives leave at the rows.
"""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxdgp._data.pooling import Data
from jaxdgp._model import gradient_observations, outer
from jaxdgp._model.state import Draw, Model
from jaxdgp._prediction.member import Member
from jaxdgp._runtime.devices import Devices
from jaxdgp.kernels import _Selected
from jaxdgp.vecchia import _derivatives, _gradient_sets, _linalg
from jaxdgp.vecchia._derivatives import Observed
from jaxdgp.vecchia._gradient_sets import GradientSets

_PROBES = 6  # The rows of each cell that are left out, to find that share.


class Exact(eqx.Module):
    """One draw's set of all the rows, with its factor and ``K⁻¹`` times its observations."""

    rows: Observed
    lower: Float[Any, "w w"] | None
    weights: Float[Any, " w"]

    def krige(self, kernel: _Selected, queries: Array, wanted: Any) -> tuple[Array, Array]:
        """The mean and the variance, (r, 1). See `Layer.krige`."""
        lower = self.weights[:0] if self.lower is None else self.lower
        cross = _derivatives.cross(kernel, self.rows, queries)
        mean, explained = _linalg.krige(lower, self.weights, cross, wanted)
        return mean[:, None], 1 - explained[:, None]


class Cells(eqx.Module):
    """One draw's cells.

    Attributes:
        points: The training rows, in lengthscales.
        index, weights: Each cell's set, and the weights of its values in a mean.
        pulls: For each of its rows with derivatives, the sum of their tangents times their weights.
        share: What the derivatives leave of a variance.
    """

    points: Float[Any, "n nodes"]
    cell_of_row: Int[Any, " n"]
    index: Int[Any, "cells v"]
    weights: Float[Any, "cells v"]
    pulls: Float[Any, "cells g nodes"]
    share: Float[Any, ""]

    def mean(
        self, kernel: _Selected, queries: Float[Array, "r nodes"], nearest: Int[Array, " r"]
    ) -> Float[Array, "r 1"]:
        """``nearest`` has each query's nearest row."""
        cell, g = self.cell_of_row[nearest], self.pulls.shape[1]
        gaps = self.points[self.index[cell]] - queries[:, None]
        s = jnp.sum(gaps**2, axis=2)
        first, _ = kernel.derivatives(s[:, :g])
        from_slopes = 2 * first * jnp.sum(gaps[:, :g] * self.pulls[cell], axis=2)
        from_values = kernel.correlation(s) * self.weights[cell]
        return (from_values.sum(axis=1) + from_slopes.sum(axis=1))[:, None]


def solved(member: Member, draw: Draw, devices: Devices) -> Exact | Cells:
    model, data = member.model, member.data
    assert data.gradients is not None
    if member.cells is None:
        sets = _gradient_sets.of_all(
            member.used, data.gradients.rows, len(data.gradients.directions)
        )
        return devices.call(_exact, model, data, draw, sets)
    sets, own = _cells(member, draw, devices)
    probes = own[:, :: max(1, own.shape[1] // _PROBES)]
    cell_of_row = np.zeros(len(data.x), np.int32)
    cell_of_row[own[own >= 0]] = np.nonzero(own >= 0)[0]
    return devices.call(_solved_cells, model, data, draw, sets, probes, cell_of_row)


def numbers_in_a_draw(member: Member) -> int:
    """About how many `solved` holds, or works on at once."""
    given, sizes, rows = member.data.gradients, member.cells, int(member.used.sum())
    if given is None:
        return 0
    directions = len(given.directions)
    if sizes is None:
        return (rows + int(given.rows.sum()) * directions) ** 2
    kept = (2 * sizes.others + sizes.with_gradients * (directions + 4)) * -(-rows // sizes.own)
    return kept + (sizes.others + sizes.with_gradients * (1 + directions)) ** 2


def _cells(member: Member, draw: Draw, devices: Devices) -> tuple[GradientSets, np.ndarray]:
    data, sizes = member.data, member.cells
    assert data.gradients is not None and sizes is not None
    points = devices.call(outer.points_in_lengthscales, member.model, data, draw)
    return _gradient_sets.cells(points, member.used, data.gradients.rows, sizes)


def _of_set(model: Model, draw: Draw, rows: Observed) -> Exact:
    k = _derivatives.covariance(gradient_observations.kernel_of(draw), rows, model.least_nugget)
    lower = _linalg.cholesky(k)
    return Exact(rows, lower, _linalg.cho_solve(lower, rows.observations))


def _exact(model: Model, data: Data, draw: Draw, sets: GradientSets) -> Exact:
    return _of_set(
        model, draw, gradient_observations.observed(model, data, draw).of_set(sets.index[0], sets.g)
    )


def _solved_cells(
    model: Model, data: Data, draw: Draw, sets: GradientSets, probes: Array, cell_of_row: Array
) -> Cells:
    rows = gradient_observations.observed(model, data, draw)

    def cell(arguments: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        index, own = arguments
        solved = _of_set(model, draw, rows.of_set(index, sets.g))
        of_slopes = solved.weights[len(index) :].reshape(solved.rows.slopes.shape)
        pulls = jnp.einsum("gk,gkn->gn", of_slopes, solved.rows.tangents)
        return solved.weights[: len(index)], pulls, _shares_left(solved, index, own)

    weights, pulls, shares = lax.map(cell, (sets.index, probes))
    share = shares.mean(where=probes >= 0)
    return Cells(rows.points, cell_of_row, sets.index, weights, pulls, share)


def _shares_left(solved: Exact, index: Int[Array, " v"], own: Int[Array, " b"]) -> Array:
    """What the derivatives leave of the GP's variance at these rows, given the rest of the set.

    A row's errors are ``P⁻¹`` times its weights, with P from K⁻¹.
    """
    lower: Any = solved.lower
    width, (g, directions) = len(lower), solved.rows.slopes.shape
    places = jnp.argmax(index[None] == own[:, None], axis=1)[:, None]
    of_slopes = len(index) + places * directions + jnp.arange(directions)[None]
    entries = jnp.concatenate([places, jnp.where(places < g, of_slopes, width)], axis=1)

    solve = functools.partial(_linalg.solve_lower, lower)

    # A row with no derivatives reads a column of zeros for each.
    unit = jnp.eye(width, width + 1)
    root = solve(unit[:, entries.ravel()]) if entries.size < width else solve(unit)[:, entries]
    root = root.reshape(width, *entries.shape)
    precision = jnp.einsum("wbi,wbj->bij", root, root)
    precision += (entries == width)[:, None] * jnp.eye(1 + directions)[None]
    first = jnp.zeros_like(precision[:, 0]).at[:, 0].set(1)
    first_row = _linalg.cho_solve(_linalg.cholesky(precision), first)
    nuggets = solved.rows.nuggets[places[:, 0]]
    var = jnp.maximum(first_row[:, 0] - nuggets, 0)
    # The values come first, so the top of the factor is theirs alone.
    given_values = 1 / jnp.sum(root[: len(index), :, 0] ** 2, 0) - nuggets
    return jnp.minimum(var / jnp.maximum(given_values, jnp.finfo(float).tiny), 1)
