"""JAX's primitives that work element by element, in terms of the few functions of a program."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from jaxdgp._export.program.builder import Builder
from jaxdgp._export.program.tensors import Tensor

_TRIGONOMETRIC = "cos", "sin", "tan", "tanh", "sinh", "cosh"
_POWERS = "exp", "expm1", "log", "log1p", "log2", "sqrt", "cbrt", "square"
# JAX's name, and then NumPy's.
NAMES = {name: name for name in (*_TRIGONOMETRIC, *_POWERS, "floor", "ceil", "sign")} | {
    "add": "add",
    "add_any": "add",
    "sub": "subtract",
    "mul": "multiply",
    "div": "divide",
    "rem": "fmod",
    "pow": "power",
    "neg": "negative",
    "abs": "absolute",
    "max": "maximum",
    "min": "minimum",
    "atan": "arctan",
    "atan2": "arctan2",
    "asinh": "arcsinh",
    "is_finite": "isfinite",
    "eq": "equal",
    "ne": "not_equal",
    "lt": "less",
    "le": "less_equal",
    "gt": "greater",
    "ge": "greater_equal",
}
# These are bitwise on integers, which a program cannot follow.
OF_TRUTHS = {"and": "minimum", "or": "maximum", "xor": "not_equal"}
_ERFC_DEGREE = 18  # which leaves a relative error below 1e-12


def _integer_power(b: Builder, x: Tensor, *, y: int) -> Tensor:
    if y in (1, 2, 4):
        return x if y == 1 else b.apply("square", _integer_power(b, x, y=y // 2))
    return b.apply("power", x, y)


def _select(b: Builder, which: Tensor, first: Tensor, *others: Tensor) -> Tensor:
    for number, other in enumerate(others, 1):
        is_it = which if len(others) == 1 else b.apply("equal", which, number)
        first = b.apply("where", is_it, other, first)
    return first


def _round(b: Builder, x: Tensor, *, rounding_method: Any) -> Tensor:
    if int(rounding_method):
        return b.apply("rint", x)
    return b.apply("trunc", b.apply("add", x, b.apply("divide", b.apply("sign", x), 2)))


@functools.cache
def _erfcx_coefficients() -> list[float]:
    """Of ``exp(z²) erfc(z) / (1 + t)`` in ``t = (2 − z) / (2 + z)``, from the constant on."""
    series = Chebyshev.interpolate(lambda t: erfcx(2 * (1 - t) / (1 + t)) / (1 + t), _ERFC_DEGREE)
    return series.convert(kind=Polynomial).coef.tolist()


def _multiply_add(b: Builder, x: Tensor, y: Tensor, z: Tensor | float, **_: Any) -> Tensor:
    return b.apply("add", b.apply("multiply", x, y), z)


def _polynomial(b: Builder, x: Tensor, *coefficients: Tensor | float, **_: Any) -> Tensor:
    """The constant term comes first."""
    x, total = b.stored(x), b.literal(0)
    for coefficient in reversed(coefficients):
        total = _multiply_add(b, total, x, coefficient)
    return total


def _erfc(b: Builder, x: Tensor) -> Tensor:
    """Neither NumPy nor JavaScript has it."""
    x = b.stored(x)
    one_more = b.stored(b.apply("divide", 4, b.apply("add", b.apply("absolute", x), 2)))
    total = _polynomial(b, b.apply("subtract", one_more, 1), *_erfcx_coefficients())
    decay = b.apply("exp", b.apply("negative", b.apply("square", x)))
    tail = b.stored(b.apply("multiply", b.apply("multiply", total, one_more), decay))
    return b.apply("where", b.apply("less", x, 0), b.apply("subtract", 2, tail), tail)


def _logistic(b: Builder, x: Tensor) -> Tensor:
    return b.apply("divide", 1, b.apply("add", b.apply("exp", b.apply("negative", x)), 1))


COMPOSED: dict[str, Callable[..., Tensor]] = {
    "integer_pow": _integer_power,
    "select_n": _select,
    "round": _round,
    "polynomial": _polynomial,
    "fma": _multiply_add,
    "fmuladd": _multiply_add,
    "one_minus_square": lambda b, x: b.apply("subtract", 1, b.apply("square", x)),
    "erfc": _erfc,
    "erf": lambda b, x: b.apply("subtract", 1, _erfc(b, x)),
    "logistic": _logistic,
    "rsqrt": lambda b, x: b.apply("divide", 1, b.apply("sqrt", x)),
    "exp2": lambda b, x: b.apply("exp", b.apply("multiply", x, float(np.log(2)))),
    "clamp": lambda b, low, x, high: b.apply("minimum", b.apply("maximum", x, low), high),
}
