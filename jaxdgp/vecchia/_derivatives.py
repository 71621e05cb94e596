"""A GP that is observed through its values and its directional derivatives.

A *set* is a vector of row numbers, padded with −1. The values of all its rows are observed, and the
derivatives of the first g. The observations are in that order: the values, and then each row's
derivatives. A derivative that is unknown acts as the identity, as padding does.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdgp.kernels import _Selected
from jaxdgp.vecchia import _linalg
from jaxdgp.vecchia._block_algebra import squared_distances

# An input with no effect has derivatives of no variance. They count as having this much, for the
# least nugget, so that the likelihood stays bounded.
_LEAST_VARIANCE = 1e-4


class Observed(NamedTuple):
    """Rows of a GP at scale 1. The first g have derivatives, each in k directions.

    Attributes:
        points: In lengthscales.
        tangents: The directions of the derivatives, in lengthscales too.
        real, known: Whether each value, and each derivative, is observed.
    """

    points: Float[Array, "n nodes"]
    values: Float[Array, " n"]
    nuggets: Float[Array, " n"]
    real: Bool[Array, " n"]
    tangents: Float[Array, "g k nodes"]
    slopes: Float[Array, "g k"]
    gradient_nuggets: Float[Array, "g k"]
    known: Bool[Array, "g k"]

    def of_set(self, index: Int[Array, " v"], g: int) -> "Observed":
        rows, real = jnp.maximum(index, 0), index >= 0
        return Observed(
            points=self.points[rows],
            values=self.values[rows],
            nuggets=self.nuggets[rows],
            real=real,
            tangents=self.tangents[rows[:g]],
            slopes=self.slopes[rows[:g]],
            gradient_nuggets=self.gradient_nuggets[rows[:g]],
            known=self.known[rows[:g]] & real[:g, None],
        )

    @property
    def observations(self) -> Float[Array, " w"]:
        every = jnp.append(self.values, self.slopes)
        return jnp.where(jnp.append(self.real, self.known), every, 0)


def covariance(kernel: _Selected, rows: Observed, least_nugget: float) -> Float[Array, "w w"]:
    """That of a set's observations, with their nuggets.

    With ``s = |p − q|²``, the derivatives along t at p and along u at q have the covariance
    ``−4 k''(s) (p − q)·t (p − q)·u − 2 k'(s) t·u``.
    """
    g, directions, nodes = rows.tangents.shape
    tangents = jnp.where(rows.known[:, :, None], rows.tangents, 0)
    s = squared_distances(rows.points)
    first, second = kernel.derivatives(s[:g])
    along = jnp.einsum("gkn,gvn->gkv", tangents, rows.points[:g, None] - rows.points[None])

    values = jnp.where(rows.real[:, None] & rows.real[None], kernel.correlation(s), 0)
    mixed = (2 * jnp.where(rows.real[None], first, 0)[:, None] * along).reshape(g * directions, -1)
    flat = tangents.reshape(-1, nodes)
    products = (flat @ flat.T).reshape(g, directions, g, directions)
    own = along[:, :, :g]
    slopes = 4 * (second[:, None, :g] * own)[..., None] * own.transpose(2, 0, 1)[:, None]
    slopes -= 2 * first[:, None, :g, None] * products

    floor = least_nugget * (_LEAST_VARIANCE - 2 * first[0, 0] * jnp.sum(tangents**2, axis=2))
    diagonal = jnp.append(
        jnp.where(rows.real, rows.nuggets, 1),
        jnp.where(rows.known, jnp.hypot(rows.gradient_nuggets, floor), 1),
    )
    matrix = jnp.block([[values, mixed.T], [mixed, slopes.reshape(len(flat), len(flat))]])
    return matrix + jnp.diag(diagonal)


def cross(kernel: _Selected, rows: Observed, queries: Float[Array, "r nodes"]) -> Array:
    """(w, r): the covariance of a set's observations with the values at the queries."""
    gaps = rows.points[:, None] - queries[None]
    s, g = jnp.sum(gaps**2, axis=2), len(rows.tangents)
    first, _ = kernel.derivatives(s[:g])
    slopes = 2 * first[:, None] * jnp.einsum("gkn,grn->gkr", rows.tangents, gaps[:g])
    every = jnp.concatenate([kernel.correlation(s), slopes.reshape(-1, len(queries))])
    return jnp.where(jnp.append(rows.real, rows.known)[:, None], every, 0)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def sums(k: Float[Array, "w w"], y: Float[Array, " w"], own: int) -> Float[Array, " 2"]:
    """``Σ log U_ii`` and ``‖Uᵀy‖²`` over the last ``own`` observations, given those before."""
    return _sums_forward(k, y, own)[0]


def _sums_forward(k: Array, y: Array, own: int) -> tuple[Array, tuple[Array, Array]]:
    lower = _linalg.cholesky(k)
    v = _linalg.solve_lower(lower, y)
    totals = jnp.stack([-jnp.log(jnp.diagonal(lower)[-own:]).sum(), jnp.sum(v[-own:] ** 2)])
    return totals, (lower, v)


def _sums_backward(own: int, saved: tuple[Array, Array], bar: Array) -> tuple[Array, Array]:
    # Let V be the own columns of L⁻ᵀ, and split L⁻ᵀv = α + β, where β = V v_own. The first sum has
    # the derivative −VVᵀ/2 in k. The second has −(aβᵀ + βaᵀ) with a = α + β/2, and 2β in y.
    lower, v = saved
    last = jnp.eye(len(v), own, own - len(v), dtype=v.dtype)
    solved = _linalg.solve_lower(lower, jnp.column_stack([v, last]), transpose=True)
    columns = solved[:, 1:]
    beta = columns @ v[-own:]
    a = solved[:, 0] - beta / 2
    left = jnp.column_stack([-bar[1] * a, -bar[1] * beta, -bar[0] / 2 * columns])
    return left @ jnp.column_stack([beta, a, columns]).T, 2 * bar[1] * beta


sums.defvjp(_sums_forward, _sums_backward)
