"""The dense algebra of one block, in JAX, with derivatives in closed form.

``k`` is the covariance of the block's conditioning set and then of its ``own`` rows, and ``y`` has
their responses. With ``k = LLᵀ``, the own rows' entries of ``v = L⁻¹y`` are standard normal.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdgp.vecchia import _linalg

# Inputs that one pass over the matrix takes. More would run a little faster, and compile slower.
_UNROLLED = 4


@jax.custom_jvp
@jax.jit
def squared_distances(points: Float[Array, "w d"]) -> Float[Array, "w w"]:
    """From differences: expanding the square would lose the digits that a tiny nugget needs."""

    def add(s: Array, along: Array) -> tuple[Array, None]:
        return s + (along[:, None] - along[None]) ** 2, None

    start = jnp.zeros_like(points, shape=(len(points), len(points)))
    return lax.scan(add, start, points.T, unroll=_UNROLLED)[0]


@squared_distances.defjvp
def _squared_distances_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The change 2 (xᵢ − xⱼ)·(ẋᵢ − ẋⱼ) is one product of thin matrices. It can spare some digits.
    x, x_dot = primals[0] - primals[0][-1:], tangents[0]
    own, ones = jnp.sum(x * x_dot, axis=1, keepdims=True), jnp.ones_like(x, shape=(len(x), 1))
    fixed, moving = jnp.hstack([x, ones]), jnp.hstack([-2 * x_dot, 2 * own])
    change = _linalg.product(fixed, moving.T) + _linalg.product(moving, fixed.T)
    return squared_distances(*primals), change


def sums(k: Float[Array, "w w"], y: Float[Array, "w q"], own: int) -> Float[Array, " k"]:
    """``Σ log U_ii`` over the own rows, followed by each output's ``Σ v_i²``."""
    return _sums(*_factorize(k, y), own)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def log_density(k: Float[Array, "w w"], y: Float[Array, "w q"], own: int) -> Float[Array, ""]:
    """The log density of the own rows given the set, less its constant."""
    return from_sums(sums(k, y, own))


@log_density.defjvp
def _log_density_jvp(own: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Let V be the own rows' columns of L⁻ᵀ, and split L⁻ᵀv = α + β, where β = V v_own. Then
    # ȳ = −β, and 2k̄ = aβᵀ + βaᵀ − qVVᵀ with a = α + β/2.
    lower, v = _factorize(*primals)
    width, outputs = v.shape
    last = jnp.eye(width, own, own - width, dtype=v.dtype)
    solved = _linalg.solve_lower(lower, jnp.hstack([v, last]), transpose=True)
    columns = solved[:, outputs:]
    beta = columns @ v[-own:]
    a = solved[:, :outputs] - beta / 2
    k_bar = jnp.hstack([a, beta, -outputs * columns]) @ jnp.hstack([beta, a, columns]).T / 2
    change = jnp.sum(k_bar * tangents[0]) - jnp.sum(beta * tangents[1])
    return from_sums(_sums(lower, v, own)), change


def coloring(k: Float[Array, "w w"], own: int) -> Float[Array, "b w"]:
    """The matrix from the set's draws, and then standard normals, to the own rows' draws."""
    lower, m = _linalg.cholesky(k.T), len(k) - own
    of_the_set = lower[m:, :m]
    if m:
        of_the_set = _linalg.solve_lower(lower[:m, :m], of_the_set.T, transpose=True).T
    return jnp.hstack([of_the_set, lower[m:, m:]])


def from_sums(totals: Array) -> Array:
    """The log density, less its constant, from the result of `sums`."""
    return (len(totals) - 1) * totals[0] - totals[1:].sum() / 2


def _factorize(k: Array, y: Array) -> tuple[Array, Array]:
    lower = _linalg.cholesky(k.T)  # It is symmetric, and LAPACK takes this with no copy.
    return lower, _linalg.solve_lower(lower, y)


def _sums(lower: Array, v: Array, own: int) -> Array:
    return jnp.append(-jnp.log(jnp.diagonal(lower)[-own:]).sum(), jnp.sum(v[-own:] ** 2, axis=0))
