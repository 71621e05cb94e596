"""One GP layer of one draw at new points, each by itself."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdgp._model.layers import each_group
from jaxdgp.kernels import Kernel
from jaxdgp.vecchia import _conditional, _linalg
from jaxdgp.vecchia._engine import Engine

_NOWHERE = 1e30  # Rows that are not conditioned on lie this far away.


class Layer(NamedTuple):
    """A layer at the training rows, at scale 1. Its GPs come in groups that share a ``theta``.

    A layer is *exact* if new points condition on all the rows.

    Attributes:
        theta: None if the points are in lengthscales already.
        values: Those of the GPs. In an exact layer, ``K⁻¹`` times them.
        lower: The Cholesky factor of K, in an exact layer that gives variances.
    """

    points: Float[Any, "n d"]
    theta: Float[Any, " groups"] | None
    nuggets: Float[Any, " n"]
    values: Float[Any, "groups n each"]
    lower: Float[Any, "groups n n"] | None = None

    def solved(
        self, engine: Engine, kernel: Kernel, used: Bool[Array, " n"], exact: bool
    ) -> "Layer":
        """The layer, ready to condition on the ``used`` rows."""

        def group(values: Array, theta: Any) -> tuple[Array, Array]:
            lower = engine.cholesky(kernel, _scaled(self.points, theta), self.nuggets, used)
            return _linalg.cho_solve(lower, jnp.where(used[:, None], values, 0)), lower

        values, lower = each_group(group, self.values, self.theta) if exact else (self.values, None)
        points = jnp.where(used[:, None], self.points, _NOWHERE)
        return self._replace(points=points, values=values, lower=lower)

    def krige(
        self,
        engine: Engine,
        kernel: Kernel,
        queries: Float[Array, "r d"],
        index: Int[Array, "r m"] | None,
        nugget: float,
        wanted: Any = True,
    ) -> tuple[Float[Array, "r nodes"], Float[Array, "r groups"]]:
        """The means and variances, given the rows in ``index``. An exact layer has no index.

        Args:
            kernel: With a ``theta`` of 1.
            nugget: That of the queries.
            wanted: If not, an exact layer skips the variances, and they mean nothing.
        """

        def from_all_rows(weights: Array, theta: Any, lower: Array | None) -> tuple[Array, Array]:
            points, new = _scaled(self.points, theta), _scaled(queries, theta)
            mean, explained = engine.krige(kernel, points, weights, lower, new, wanted)
            return mean, 1 + nugget - explained

        def from_neighbors(values: Array, theta: Any, _: None) -> tuple[Array, Array]:
            # Each query's set is copied out, so that neither this nor its derivative takes O(n).
            assert index is not None
            rows = index.ravel()
            return _conditional.independent(
                engine,
                kernel,
                x=_scaled(at_rows(self.points, rows), theta),
                y=at_rows(values, rows),
                x_new=_scaled(queries, theta),
                nuggets=jnp.append(at_rows(self.nuggets, rows), jnp.full(len(index), nugget)),
                index=jnp.arange(index.size, dtype=jnp.int32).reshape(index.shape),
            )

        group = from_all_rows if index is None else from_neighbors
        mean, var = each_group(group, self.values, self.theta, self.lower)
        return mean.swapaxes(0, 1).reshape(len(queries), -1), var.T


def nearest(points: Float[Array, "n d"], queries: Float[Array, "r d"], m: int) -> Int[Array, "r m"]:
    """Each query's nearest rows, from a scan of them all."""
    return _conditional.nearest_on_device(points, queries, m, jnp.full(len(queries), len(points)))


def is_used(points: Any) -> Any:
    return abs(points[:, 0]) < _NOWHERE / 2


def _scaled(points: Array, theta: Array | None) -> Array:
    return points if theta is None else points / jnp.sqrt(theta)


def at_rows(array: Array, rows: Array) -> Array:
    return jnp.take(array, rows, axis=0, mode="clip")
