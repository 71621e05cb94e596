"""New points taken together, at the outer layer of each draw that lends its variance.

A slot has its lender's correlation between the points, as it has that draw's variance.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdgp._data.pooling import capacity, padded
from jaxdgp._model.state import Model
from jaxdgp._prediction import forward_pass
from jaxdgp._prediction.gradient_enhanced import Exact
from jaxdgp._prediction.kriging import is_used
from jaxdgp._prediction.stack import Stack
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.process import require_memory
from jaxdgp.vecchia import Neighbors, _conditional, _derivatives, _linalg, _neighbors

# So few points nearly all condition on each other, in any order, and keep the one they came in.
_FEW_POINTS = 16
_JITTER = 2e-12


class Lender(NamedTuple):
    """One draw, and some new points as its outer layer sees them.

    Attributes:
        slots: (slots, components), those that take its variance.
        nuggets: What a run would have at each of the points.
    """

    draw: Stack
    slots: np.ndarray
    points: np.ndarray
    nuggets: np.ndarray

    @property
    def is_exact(self) -> bool:
        return self.draw.sizes[-1] is None

    @property
    def used(self) -> np.ndarray:
        return is_used(self.draw.layers[-1].points)

    def call(self, function: Callable, *arguments: Any) -> Any:
        return Devices().call(function, self.draw.model, self.draw, *arguments)

    def nearest(self, queries: np.ndarray) -> np.ndarray:
        """Each one's neighbors, in a layer that is not exact."""
        rows, layer = np.flatnonzero(self.used).astype(np.int32), self.draw.layers[-1]
        return rows[_neighbors.nearest(layer.points[rows], queries, self.draw.sizes[-1] or 0)]

    def tied(self, rows: np.ndarray, noisy: bool, z: np.ndarray) -> np.ndarray:
        """Gives independent standard normals, a row for each of these points, its correlation."""
        count, layer, size = len(rows), self.draw.layers[-1], capacity(len(rows))
        new = padded(self.points[rows], size)
        nuggets = padded(np.maximum(noisy * self.nuggets[rows], self.draw.model.least_nugget), size)
        if self.is_exact:
            _require_dense_memory(len(layer.points), count)
            return self.call(_root, new, nuggets, count)[:count, :count] @ z
        sets = joint_sets(layer.points, self.used, new, count, self.draw.sizes[-1])
        alone = padded(self.nearest(new[:count]), size, -1)
        columns = padded(padded(z, size).T, capacity(z.shape[1])).T
        return self.call(_tied, new, nuggets, *sets, alone, columns)[:count, : z.shape[1]]


def lenders(surrogate: Surrogate, x: np.ndarray) -> Iterator[Lender]:
    """Those that the surrogate's outputs need."""
    slots, owners = surrogate.slots, surrogate.predictor.owners
    stack_of, number_of = np.moveaxis(owners[slots.lenders], 2, 0)
    counts = (slots.weights > 0) & surrogate.basis.needed
    for k in np.unique(stack_of[counts]):
        stack, cube = surrogate.predictor.stacks[k], surrogate.cube_points(x, k)
        found = surrogate.trees[k].batched(forward_pass.at_outer_layer, Devices())(cube)
        for number in np.unique(number_of[counts & (stack_of == k)]):
            own = counts & (stack_of == k) & (number_of == number)
            draw = jax.tree.map(np.asarray, stack).one(number)
            yield Lender(draw, own, found[:, number, :-1], found[:, number, -1])


def ordering(x: np.ndarray) -> np.ndarray:
    """An order of the points that is good for conditioning each on those before it."""
    if len(x) <= _FEW_POINTS:
        return np.arange(len(x))
    return _neighbors.maximin(x, np.random.default_rng(0))


def joint_sets(
    points: np.ndarray, used: np.ndarray, queries: np.ndarray, count: int, m: int | None
) -> tuple[np.ndarray, Neighbors]:
    """`_conditional.joint`'s ``index`` and ``among``. Queries past the first ``count`` only pad."""
    rows, own = np.flatnonzero(used).astype(np.int32), np.arange(len(queries), dtype=np.int32)
    if m is None or m >= len(rows) + count - 1:
        _require_dense_memory(len(points), count)
        return padded(rows, len(points), -1), _neighbors.connect(queries, own, None)
    near = _neighbors.nearest_earlier(np.vstack([points[rows], queries[:count]]), m, len(rows))
    # Queries are numbered on from the last training row.
    numbers = np.append(rows, len(points) + own[:count]).astype(np.int32)
    index = padded(np.where(near < 0, -1, numbers[near]), len(queries), -1)
    earlier_queries = np.column_stack([np.maximum(index - len(points), -1), own])
    return index, _neighbors.scheduled(own, earlier_queries)


def whitened_cross(draw: Stack, new: Array) -> Float[Array, "observations r"]:
    """``L⁻¹k``, where ``LLᵀ`` is the covariance of all that an exact layer has observed."""
    layer, slopes = draw.layers[-1], draw.with_gradients
    if isinstance(slopes, Exact) and slopes.lower is not None:
        return _linalg.solve_lower(slopes.lower, _derivatives.cross(draw.kernel, slopes.rows, new))
    assert layer.lower is not None
    return _linalg.solve_lower(layer.lower[0], draw.kernel(layer.points, new))


def _require_dense_memory(rows: int, points: int) -> None:
    what = f"An exact prediction from {rows:,} rows at {points:,} points"
    require_memory(4 * (rows + points) ** 2, what, "Give a number for m, such as m=50.")


def _root(model: Model, draw: Stack, new: Array, nuggets: Array, count: Array) -> Array:
    """The Cholesky factor of the correlation of the first ``count`` points."""
    cross, real = whitened_cross(draw, new), jnp.arange(len(new)) < count
    left = jnp.where(real[:, None] & real[None], draw.kernel(new) - cross.T @ cross, 0)
    # What the rows leave unexplained can be as small as the rounding of a large factor.
    lower = _linalg.cholesky(left + jnp.diag(jnp.maximum(nuggets, _JITTER)))
    return lower / jnp.linalg.norm(lower, axis=1, keepdims=True)


def _tied(
    model: Model,
    draw: Stack,
    new: Array,
    nuggets: Array,
    index: Array,
    among: Neighbors,
    alone: Array,
    z: Float[Array, "r k"],
) -> Float[Array, "r k"]:
    """``alone`` has the sets that the points would have by themselves."""
    layer = draw.layers[-1]
    given = model.engine, draw.kernel, layer.points, layer.values[0], new
    nuggets = jnp.append(layer.nuggets, nuggets)
    _, factor = _conditional.joint(*given, nuggets, index, among)
    _, var = _conditional.independent(*given, nuggets, alone)
    return factor.solve(z) / jnp.sqrt(var)[:, None]
