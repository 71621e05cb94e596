"""The ``native`` backend: calls into the C++, with their closed-form derivatives.

`_xla` has the same functions, and defines what they compute.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdgp.kernels import BUILT_IN, Kernel
from jaxdgp.vecchia._xla import from_sums

# Each stripe of rows adds into its own copy of the gradient, so that the sum does not depend
# on the threads. This is also the most threads that a gradient can use.
_STRIPES = 16
_CODES = {kind: code for code, kind in enumerate(BUILT_IN.values())}


def supports(kernel: Kernel) -> bool:
    return type(kernel) in _CODES


def columns(
    kernel: Kernel, x: Float[Array, "n d"], nugget: Float[Array, " n"], index: Int[Array, "r w"]
) -> Float[Array, "r w"]:
    return _columns(_CODES[type(kernel)], x, nugget, index)


def sums(kernel: Kernel, x: Array, nugget: Array, y: Array, index: Array) -> Float[Array, " k"]:
    return _call(_CODES[type(kernel)], x, nugget, index, y=y)[1]


def log_density(kernel: Kernel, x: Array, nugget: Array, y: Array, index: Array) -> Array:
    return _log_density(_CODES[type(kernel)], x, nugget, y, index)


def solve(u: Array, index: Array, schedule: Array, level: Array, b: Array, forward: bool) -> Array:
    del level  # One row at a time needs only the schedule.
    result = jax.ShapeDtypeStruct(b.shape, b.dtype)
    call = jax.ffi.ffi_call("jaxdgp_solve", result, vmap_method="sequential")
    return call(u, index, schedule, b, forward=forward)


def _call(
    code: int,
    x: Array,
    nugget: Array,
    index: Array,
    *,
    y: Array | None = None,
    u_bar: Array | None = None,
    gradient: bool = False,
) -> tuple[Array, Array, tuple[Array, Array, Array]]:
    """The columns, the sums and the gradient in (x, nugget, y). What is not wanted is empty."""
    (n, d), (rows, width) = x.shape, index.shape
    want_columns = y is None and not gradient
    y = jnp.zeros((n, 0), x.dtype) if y is None else y
    u_bar = jnp.zeros((0, width), x.dtype) if u_bar is None else u_bar
    parts = d + 1 + y.shape[1]
    shapes = [
        (rows * want_columns, width),
        (1 + y.shape[1],),
        (n * gradient, parts),
        (min(_STRIPES, rows // 64 + 1) * gradient, n, parts),
    ]
    results = [jax.ShapeDtypeStruct(shape, x.dtype) for shape in shapes]
    call = jax.ffi.ffi_call("jaxdgp_factor", results, vmap_method="sequential")
    u, totals, bar, _ = call(x, nugget, y, index, u_bar, kernel=np.int32(code))
    return u, totals, (bar[:, :d], bar[:, d], bar[:, d + 1 :])


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _columns(code: int, x: Array, nugget: Array, index: Array) -> Array:
    return _call(code, x, nugget, index)[0]


def _columns_forward(code: int, *arrays: Array) -> tuple[Array, tuple[Array, ...]]:
    return _columns(code, *arrays), arrays


def _columns_backward(code: int, arrays: tuple[Array, ...], u_bar: Array) -> tuple:
    x_bar, nugget_bar, _ = _call(code, *arrays, u_bar=u_bar, gradient=True)[2]
    return x_bar, nugget_bar, None


_columns.defvjp(_columns_forward, _columns_backward)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_density(code: int, x: Array, nugget: Array, y: Array, index: Array) -> Array:
    return from_sums(_call(code, x, nugget, index, y=y)[1])


@_log_density.defjvp
def _log_density_jvp(code: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The value is a scalar, so its gradient comes from the same pass and serves both modes.
    x, nugget, y, index = primals
    _, totals, gradient = _call(code, x, nugget, index, y=y, gradient=True)
    changes = [jnp.sum(bar * dot) for bar, dot in zip(gradient, tangents[:3], strict=True)]
    return from_sums(totals), changes[0] + changes[1] + changes[2]
