"""Stationary kernels, as functions of the scaled squared distance.

With ``s = Σ_j (x_j − x'_j)² / θ_j``, ``theta`` is a squared lengthscale: one number, or one
per input. To define another kernel, give its correlation as a function of ``s``::

    class Cauchy(kernels.Kernel):
        def correlation(self, s):
            return 1 / (1 + s)
"""

import abc
import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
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
    _is_additive: ClassVar[bool] = False  # The C++ has that kernel too, for blocks of rows.

    @abc.abstractmethod
    def correlation(self, s: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The correlation at each scaled squared distance in ``s``. It is 1 at zero."""

    def __call__(self, x: ArrayLike, other: ArrayLike | None = None) -> Float[Array, "n k"]:
        """The correlations between the rows of ``x`` and those of ``other``, by default ``x``."""
        left = self.rescale(x)
        return self._between(left, left if other is None else self.rescale(other))

    def _between(self, left: Array, right: Array) -> Float[Array, "n k"]:
        """For points in lengthscales. A kernel that is no function of the distance overrides it."""
        return self.correlation(jnp.sum((left[:, None] - right[None]) ** 2, axis=-1))

    @property
    def _is_isotropic(self) -> bool:
        return type(self)._between is Kernel._between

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


def distance(s: Any) -> Any:
    """``√s``, with a zero gradient at zero where the square root's is infinite."""
    xp, zero = np if isinstance(s, np.ndarray) else jnp, s == 0
    return xp.where(zero, 0, xp.sqrt(xp.where(zero, 1, s)))


class _BuiltIn(Kernel):
    def correlation(self, s: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return _correlation(s, _code_of(type(self)))


class Matern12(_BuiltIn):
    """``exp(−r)`` with ``r = √s``: continuous paths with no derivative."""


class Matern32(_BuiltIn):
    """``(1 + r) exp(−r)`` with ``r = √(3s)``: paths with one derivative."""


class Matern52(_BuiltIn):
    """``(1 + r + r²/3) exp(−r)`` with ``r = √(5s)``: paths with two derivatives."""


class Matern72(_BuiltIn):
    """``(1 + r + 2r²/5 + r³/15) exp(−r)`` with ``r = √(7s)``: paths with three derivatives."""


class Matern92(_BuiltIn):
    """``(1 + r + 3r²/7 + 2r³/21 + r⁴/105) exp(−r)`` with ``r = √(9s)``: four derivatives."""


class SquaredExponential(_BuiltIn):
    """``exp(−s)``: paths with every derivative."""


# By the names that `fit` takes, in the order of the C++ enum `Kernel`.
BUILT_IN: dict[str, type[Kernel]] = {
    "matern12": Matern12,
    "matern32": Matern32,
    "matern52": Matern52,
    "matern72": Matern72,
    "matern92": Matern92,
    "squared_exponential": SquaredExponential,
}

_SQUARED_EXPONENTIAL = len(BUILT_IN) - 1

# For each kernel of `BUILT_IN`, the coefficients of r⁴ down to 1 in the factor P before exp(−r).
_POLYNOMIALS = np.array(
    [
        (0, 0, 0, 0, 1),
        (0, 0, 0, 1, 1),
        (0, 0, 1 / 3, 1, 1),
        (0, 1 / 15, 2 / 5, 1, 1),
        (1 / 105, 2 / 21, 3 / 7, 1, 1),
        (0, 0, 0, 0, 1),
    ]
)
# With r = √(cs), the derivatives in s are −(c/2) Q(r) exp(−r) and (c²/4) R(r) exp(−r) / r, where
# Q = (P − P′) / r and R = Q − Q′. The Q of Matérn 1/2 is no polynomial, so its rows are zeros.
_FIRST = np.array([np.polysub(each, np.polyder(each))[:-1] for each in _POLYNOMIALS])
_SECOND = np.array([np.polysub(each, np.polyder(each)) for each in _FIRST])


def _code_of(kind: type[Kernel]) -> int:
    return next(code for code, each in enumerate(BUILT_IN.values()) if issubclass(kind, each))


def _horner(table: np.ndarray, code: Any, r: Any) -> Any:
    """The polynomial in this row of the table."""
    row = table[code].tolist() if isinstance(code, int) else jnp.asarray(table, r.dtype)[code]
    return functools.reduce(lambda total, coefficient: total * r + coefficient, row)


def _correlation(s: Any, code: Any) -> Any:
    """That of the kernel at position ``code`` of `BUILT_IN`. The arrays are NumPy's or JAX's."""
    return _value(s, code) if isinstance(s, np.ndarray) else _with_slope(s, code)


def _radius(s: Any, code: Any) -> Any:
    xp = s.__array_namespace__()
    return xp.minimum(xp.where(code == _SQUARED_EXPONENTIAL, s, distance((2 * code + 1) * s)), _FAR)


def _value(s: Any, code: Any) -> Any:
    r = _radius(s, code)
    return _horner(_POLYNOMIALS, code, r) * s.__array_namespace__().exp(-r)


def _slope(s: Array, code: Any) -> Array:
    """The derivative in ``s``. That of Matérn 1/2 is infinite at zero, and is given as zero."""
    r = _radius(s, code)
    inverse = jnp.where(r == 0, 0, 1 / jnp.where(r == 0, 1, r))
    matern = jnp.where(code == 0, inverse, (2 * code + 1) * _horner(_FIRST, code, r)) / 2
    return -jnp.where(code == _SQUARED_EXPONENTIAL, 1, matern) * jnp.exp(-r)


# A traced derivative would keep a matrix for each step of the formula, and this keeps one.
_with_slope = jax.custom_jvp(_value)
_with_slope.defjvps(lambda s_dot, _, s, code: _slope(s, code) * s_dot, None)


@jax.custom_jvp
def _of_gaps(gaps: Array, code: Array) -> Array:
    """`_correlation` along one input. It needs no root, and its derivative is in closed form."""
    r = _exponent(gaps, code)
    return _horner(_POLYNOMIALS, code, r) * jnp.exp(-r)


@_of_gaps.defjvp
def _of_gaps_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    gaps, code = primals
    r = _exponent(gaps, code)
    matern = jnp.where(code == 0, jnp.sign(gaps), (2 * code + 1) * _horner(_FIRST, code, r) * gaps)
    slope = -jnp.where(code == _SQUARED_EXPONENTIAL, 2 * gaps, matern) * jnp.exp(-r)
    return _of_gaps(gaps, code), slope * tangents[0]


def _exponent(gaps: Array, code: Array) -> Array:
    factor = jnp.sqrt((2 * code + 1).astype(gaps.dtype))
    r = jnp.where(code == _SQUARED_EXPONENTIAL, gaps**2, factor * jnp.abs(gaps))
    return jnp.minimum(r, _FAR)


class _Selected(Kernel):
    """The kernel at position ``code`` of `BUILT_IN`.

    The code is an integer scalar that may be traced, so one compiled program serves every kernel.
    """

    code: Any

    def correlation(self, s: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return _correlation(s, jnp.asarray(self.code))

    def derivatives(
        self, s: Float[Array, "*shape"]
    ) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
        """The correlation's first and second in ``s``. At zero the second only multiplies zeros."""
        code = jnp.asarray(self.code)
        c, r = (2 * code + 1).astype(s.dtype), _radius(s, code)
        matern = c**2 / 4 * _horner(_SECOND, code, r) / jnp.where(r == 0, 1, r)
        return _slope(s, code), jnp.where(code == _SQUARED_EXPONENTIAL, 1, matern) * jnp.exp(-r)
