"""Stationary kernels, as functions of the scaled squared distance.

With ``s = Σ_j (x_j − x'_j)² / θ_j``, ``theta`` is a squared lengthscale: one number, or one
per input. To define another kernel, give its correlation as a function of ``s``::

    class Cauchy(kernels.Kernel):
        def correlation(self, s):
            return 1 / (1 + s)
"""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

__all__ = [
    "Kernel",
    "Matern12",
    "Matern32",
    "Matern52",
    "Matern72",
    "Matern92",
    "SquaredExponential",
    "distance",
]

# From here on exp(−r) is zero. Stopping r here keeps its powers finite, also in float32.
_FAR = 1000.0


class Kernel(eqx.Module):
    """A correlation function. Subclasses may add parameters as fields."""

    theta: Any

    @abc.abstractmethod
    def correlation(self, s: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The correlation at each scaled squared distance in ``s``. It is 1 at zero."""

    def __call__(self, x: ArrayLike, other: ArrayLike | None = None) -> Float[Array, "n k"]:
        """The correlations between the rows of ``x`` and those of ``other``, by default ``x``."""
        left = self.rescale(x)
        right = left if other is None else self.rescale(other)
        return self.correlation(jnp.sum((left[:, None] - right[None]) ** 2, axis=-1))

    def rescale(self, x: ArrayLike) -> Float[Array, "n d"]:
        """The points ``x``, of shape (n, d) or (n,), measured in lengthscales."""
        points = jnp.asarray(x)
        if not jnp.issubdtype(points.dtype, jnp.floating):
            points = points.astype(float)
        points = points[:, None] if points.ndim == 1 else points
        theta = jnp.asarray(self.theta, points.dtype)
        if points.ndim != 2 or theta.shape not in ((), (1,), points.shape[1:]):
            raise ValueError(
                f"x has shape {points.shape} and theta has shape {theta.shape}. Give x as (n, d), "
                "and theta as one number or one per column of x."
            )
        return points / jnp.sqrt(theta).reshape(1, -1)


def distance(s: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """``√s``, with a zero gradient at zero where the square root's is infinite."""
    zero = s == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, s)))


class Matern12(Kernel):
    """``exp(−r)`` with ``r = √s``: continuous paths with no derivative."""

    def correlation(self, s: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.exp(-distance(s))


class Matern32(Kernel):
    """``(1 + r) exp(−r)`` with ``r = √(3s)``: paths with one derivative."""

    def correlation(self, s: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        r = distance(3 * s)
        return (1 + r) * jnp.exp(-r)


class Matern52(Kernel):
    """``(1 + r + r²/3) exp(−r)`` with ``r = √(5s)``: paths with two derivatives."""

    def correlation(self, s: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        r = distance(5 * s)
        return (1 + r + r**2 / 3) * jnp.exp(-r)


class Matern72(Kernel):
    """``(1 + r + 2r²/5 + r³/15) exp(−r)`` with ``r = √(7s)``: paths with three derivatives."""

    def correlation(self, s: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        r = jnp.minimum(distance(7 * s), _FAR)
        return (1 + r + 2 * r**2 / 5 + r**3 / 15) * jnp.exp(-r)


class Matern92(Kernel):
    """``(1 + r + 3r²/7 + 2r³/21 + r⁴/105) exp(−r)`` with ``r = √(9s)``: four derivatives."""

    def correlation(self, s: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        r = jnp.minimum(distance(9 * s), _FAR)
        return (1 + r + 3 * r**2 / 7 + 2 * r**3 / 21 + r**4 / 105) * jnp.exp(-r)


class SquaredExponential(Kernel):
    """``exp(−s)``: paths with every derivative."""

    def correlation(self, s: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.exp(-s)


# By the names that `fit` takes, in the order of the C++ enum `Kernel`.
BUILT_IN: dict[str, type[Kernel]] = {
    "matern12": Matern12,
    "matern32": Matern32,
    "matern52": Matern52,
    "matern72": Matern72,
    "matern92": Matern92,
    "squared_exponential": SquaredExponential,
}

# For each kernel of `BUILT_IN`, the coefficients of r⁴ down to 1 in the factor before exp(−r).
_POLYNOMIALS = (
    (0, 0, 0, 0, 1),
    (0, 0, 0, 1, 1),
    (0, 0, 1 / 3, 1, 1),
    (0, 1 / 15, 2 / 5, 1, 1),
    (1 / 105, 2 / 21, 3 / 7, 1, 1),
    (0, 0, 0, 0, 1),
)

# With r = √(cs), the derivatives in s are −(c/2) Q(r) exp(−r) and (c²/4) R(r) exp(−r) / r. These
# are the coefficients of r³ down to 1 in Q and in R. Matérn 1/2 has no derivative.
_DERIVATIVES = (
    ((0, 0, 0, 0), (0, 0, 0, 0)),
    ((0, 0, 0, 1), (0, 0, 0, 1)),
    ((0, 0, 1 / 3, 1 / 3), (0, 0, 1 / 3, 0)),
    ((0, 1 / 15, 1 / 5, 1 / 5), (0, 1 / 15, 1 / 15, 0)),
    ((1 / 105, 2 / 35, 1 / 7, 1 / 7), (1 / 105, 1 / 35, 1 / 35, 0)),
    ((0, 0, 0, 0), (0, 0, 0, 0)),
)


class _Selected(Kernel):
    """The kernel at position ``code`` of `BUILT_IN`.

    The code is an integer scalar that may be traced, so one compiled program serves every kernel.
    """

    code: Any

    def correlation(self, s: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        code = jnp.asarray(self.code)
        matern = distance((2 * code + 1).astype(s.dtype) * s)
        r = jnp.minimum(
            jnp.where(code == list(BUILT_IN).index("squared_exponential"), s, matern), _FAR
        )
        polynomial, *coefficients = jnp.asarray(_POLYNOMIALS, s.dtype)[code]
        for coefficient in coefficients:
            polynomial = polynomial * r + coefficient
        return polynomial * jnp.exp(-r)

    def derivatives(
        self, s: Float[Array, "*shape"]
    ) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
        """The correlation's first and second in ``s``. At zero the second only multiplies zeros."""
        code = jnp.asarray(self.code)
        c = (2 * code + 1).astype(s.dtype)
        r = jnp.minimum(distance(c * s), _FAR)
        is_matern = code != list(BUILT_IN).index("squared_exponential")
        decay = jnp.exp(-jnp.where(is_matern, r, jnp.minimum(s, _FAR)))
        first, second = jnp.zeros_like(r), jnp.zeros_like(r)
        for of_first, of_second in jnp.asarray(_DERIVATIVES, s.dtype)[code].T:
            first, second = first * r + of_first, second * r + of_second
        first = jnp.where(is_matern, c / 2 * first, 1)
        second = jnp.where(is_matern, c**2 / 4 * second / jnp.where(r == 0, 1, r), 1)
        return -first * decay, second * decay
