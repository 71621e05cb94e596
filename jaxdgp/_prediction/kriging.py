"""One GP layer at new points, each by itself, for several draws at once."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdgp.kernels import Kernel
from jaxdgp.vecchia import _conditional, _linalg
from jaxdgp.vecchia._engine import Engine

_NOWHERE = 1e30  # Rows that are not conditioned on lie this far away.


class Layer(eqx.Module):
    """A layer at the training rows, at scale 1. Its GPs come in groups that share a ``theta``.

    In a stack each array has a first axis for the draws, of length 1 if one entry serves them all.

    Attributes:
        values: Those of the GPs. If new points condition on all rows, ``K⁻¹`` times them.
        lower: If new points condition on all rows, the Cholesky factor of K.
    """

    points: Float[Any, "... n d"]
    theta: Float[Any, "... groups lengthscales"]
    nuggets: Float[Any, "... n"]
    values: Float[Any, "... groups n each"]
    lower: Float[Any, "... groups n n"] | None = None

    def factorized(self, engine: Engine, kernel: Kernel, used: Bool[Array, " n"]) -> "Layer":
        """One draw's layer, ready to condition on all the ``used`` rows."""

        def group(arguments: tuple[Array, Array]) -> tuple[Array, Array]:
            theta, values = arguments
            lower = engine.cholesky(kernel, _scaled(self.points, theta), self.nuggets, used)
            return _linalg.cho_solve(lower, jnp.where(used[:, None], values, 0)), lower

        weights, lower = _each(group, (self.theta, self.values))
        points = jnp.where(used[:, None], self.points, _NOWHERE)
        return Layer(points, self.theta, self.nuggets, values=weights, lower=lower)

    def first_rows(self, count: int) -> "Layer":
        """A stack's layer less the rows from ``count`` on, if it is factorized without them."""
        if self.lower is None:
            return self
        own = self.points, self.nuggets, self.values, self.lower
        points, nuggets, values, lower = map(np.asarray, own)
        return Layer(
            points=points[:, :count],
            theta=self.theta,
            nuggets=nuggets[:, :count],
            values=values[:, :, :count],
            lower=lower[:, :, :count, :count],
        )


def krige(
    engine: Engine,
    kernel: Kernel,
    layer: Layer,
    queries: Float[Array, "r draws d"],
    index: Int[Array, "r draws m"] | None,
    nugget: float,
) -> tuple[Float[Array, "r draws nodes"], Float[Array, "r #draws groups"]]:
    """The means and variances at the queries, given the rows in ``index``, or else all rows.

    Args:
        kernel: With a ``theta`` of 1.
        nugget: That of the queries.
    """

    def group(arguments: tuple[Array, Array, Array | None]) -> tuple[Array, Array]:
        theta, values, lower = arguments
        own = Layer(layer.points, theta[:, None], layer.nuggets, values[:, None])
        if index is not None:
            return _from_neighbors(engine, kernel, own, queries, index, nugget)
        assert lower is not None
        return _from_all_rows(engine, kernel, own, lower, queries, nugget)

    by_group = layer.theta, layer.values, layer.lower
    mean, var = _each(group, jax.tree.map(lambda array: array.swapaxes(0, 1), by_group))
    return jnp.moveaxis(mean, 0, 2).reshape(*queries.shape[:2], -1), jnp.moveaxis(var, 0, 2)


def means_from_all_rows(
    engine: Engine, kernel: Kernel, layer: Layer, queries: Float[Array, "r draws d"]
) -> Float[Array, "r draws q"]:
    """Those of `krige`, for a layer of one group. Each takes O(n) time, and a variance O(n²)."""
    points, queries = (
        _scaled(each, layer.theta) for each in (layer.points, queries.swapaxes(0, 1))
    )
    mean, _ = _each(
        lambda own: engine.krige(kernel, *own), (points, layer.values[:, 0], None, queries)
    )
    return mean.swapaxes(0, 1)


def at_rows(array: Array, index: Int[Array, "r draws m"]) -> Array:
    """For each draw, these rows of its own entry of ``array``, or of the one for all draws."""
    draws, rows = array.shape[:2]
    first = rows * jnp.arange(draws, dtype=index.dtype)[None, :, None]
    flat = array.reshape(draws * rows, *array.shape[2:])
    return jnp.take(flat, first + jnp.maximum(index, 0), axis=0, mode="clip")


def _from_neighbors(
    engine: Engine, kernel: Kernel, layer: Layer, queries: Array, index: Array, nugget: float
) -> tuple[Array, Array]:
    """Each query's set is copied out, so that neither this nor its derivative takes O(n) time."""
    points, queries = (
        _scaled(at_rows(layer.points, index), layer.theta[None]),
        _scaled(queries, layer.theta[:, 0]),
    )
    places = jnp.arange(index.size, dtype=jnp.int32).reshape(index.shape)
    mean, var = _conditional.independent(
        engine,
        kernel,
        x=points.reshape(index.size, -1),
        y=at_rows(layer.values[:, 0], index).reshape(index.size, -1),
        x_new=queries.reshape(-1, queries.shape[2]),
        nuggets=jnp.append(at_rows(layer.nuggets, index), jnp.full(index.shape[:2], nugget)),
        index=jnp.where(index >= 0, places, -1).reshape(-1, index.shape[2]),
    )
    return mean.reshape(*index.shape[:2], -1), var.reshape(index.shape[:2])


def _from_all_rows(
    engine: Engine, kernel: Kernel, layer: Layer, lower: Array, queries: Array, nugget: float
) -> tuple[Array, Array]:
    """A mean takes O(n) time and a variance O(n²), so with one factor the first draw's serves."""
    points = _scaled(layer.points, layer.theta)
    queries = _scaled(queries.swapaxes(0, 1), layer.theta)
    weights = layer.values[:, 0]

    def one(arguments: tuple) -> tuple[Array, Array]:
        return engine.krige(kernel, *arguments)

    count = len(lower)
    mean, explained = _each(one, (points[:count], weights[:count], lower, queries[:count]))
    if count < len(queries):
        others, _ = _each(one, (points[count:], weights[count:], None, queries[count:]))
        mean = jnp.concatenate([mean, others])
    return mean.swapaxes(0, 1), 1 + nugget - explained.T


def _scaled(points: Array, theta: Array) -> Array:
    """The points in lengthscales."""
    return points / jnp.sqrt(theta).reshape((1,) * (points.ndim - theta.ndim) + theta.shape)


def _each(function: Any, arrays: tuple) -> Any:
    """``lax.map``, but for one entry with no loop, which would copy its arguments."""
    if len(arrays[0]) > 1:
        return lax.map(function, arrays)
    found = function(jax.tree.map(lambda array: array[0], arrays))
    return jax.tree.map(lambda array: array[None], found)
