"""The ``native`` backend: calls into the C++, with their closed-form derivatives.

`_xla` has the same functions, and defines what they compute. It also supplies what the C++ lacks:
the columns' derivative in forward mode, every higher derivative, and platforms other than the CPU.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxdgp.kernels import BUILT_IN, Kernel, Matern52, _Selected
from jaxdgp.vecchia import _cuda, _linalg, _xla
from jaxdgp.vecchia._primitives import linear, substitute, vary_alike

# Each stripe of rows adds into its own copy of the gradient, so that the sum does not depend
# on the threads. This is also the most threads that a gradient can use.
_STRIPES = 16
_CODES = {kind: code for code, kind in enumerate(BUILT_IN.values())}


def supports(kernel: Kernel, in_blocks: bool = False) -> bool:
    return type(kernel) in (*_CODES, _Selected) or (in_blocks and kernel._is_additive)


def columns(
    kernel: Kernel, x: Float[Array, "n d"], nugget: Float[Array, " n"], index: Int[Array, "r w"]
) -> Float[Array, "r w"]:
    return _columns(*_operands(kernel, x, nugget, index))


def sums(kernel: Kernel, x: Array, nugget: Array, y: Array, index: Array, own: int) -> Array:
    def fast(*operands: Any) -> Array:
        return _sums(own, *operands, gradient=False)[0]

    def cuda(kernel: Kernel, x: Array, nugget: Array, y: Array, index: Array) -> Array:
        return _xla.of_columns(_cuda.columns(_code(kernel), kernel, x, nugget, index), y, index)

    operands, by_rows = _operands(kernel, x, nugget, y, index), cuda if own == 1 else None
    return substitute(fast, functools.partial(_xla.sums, own=own), *operands, cuda=by_rows)[0]


def log_density(kernel: Kernel, x: Array, nugget: Array, y: Array, index: Array, own: int) -> Array:
    return _log_density(own, *_operands(kernel, x, nugget, y, index))


def profiled(
    kernel: Kernel, x: Array, nugget: Array, y: Array, index: Array, own: int, rules: Array
) -> tuple[Array, list[Array]]:
    """`Engine.profiled` on a CPU, from one factor of a single block."""
    return _sums(own, *_operands(kernel, x, nugget, y, index), gradient=True, rules=rules)


def color(kernel: Kernel, x: Array, nugget: Array, z: Array, index: Array, own: int) -> Array:
    def fast(kernel: Kernel, *arrays: Array) -> list[Array]:
        return _call("jaxdgp_color", [arrays[2].shape], *arrays, _code(kernel), own=own)

    operands = _operands(kernel, x, nugget, z, index)
    return substitute(fast, functools.partial(_xla.color, own=own), *operands)[0]


def cholesky(kernel: Kernel, x: Array, nugget: Array, index: Array) -> Array:
    def fast(kernel: Kernel, x: Array, nugget: Array, index: Array) -> list[Array]:
        shape = len(index), len(index)
        return _call("jaxdgp_cholesky", [shape], x, nugget, x[:, :0], index[None], _code(kernel))

    return substitute(fast, _xla.cholesky, *_operands(kernel, x, nugget, index))[0]


def krige(
    kernel: Kernel, x: Array, weights: Array, lower: Array, wanted: Array, queries: Array
) -> Array:
    if supports(kernel):
        return _krige(*_operands(kernel, x, weights, lower, wanted, queries))

    # The C++ lacks this kernel, so it gets the correlations in the queries' place.
    def fast(weights: Array, lower: Array, wanted: Array, cross: Array) -> Array:
        no_points = weights[:, :0]
        return _call_krige(Matern52(1.0), no_points, weights, lower, wanted, cross.T, False)[0]

    def reference(weights: Array, lower: Array, wanted: Array, cross: Array) -> Array:
        return jnp.column_stack(_linalg.krige(lower, weights, cross, wanted))

    return substitute(fast, reference, weights, lower, wanted, kernel._between(x, queries))[0]


def solve(u: Array, index: Array, schedule: Array, level: Array, b: Array, forward: bool) -> Array:
    def fast(u: Array, index: Array, schedule: Array, level: Array, b: Array) -> list[Array]:
        del level  # One row at a time needs only the schedule.
        return _call("jaxdgp_solve", [b.shape], u, index, schedule, b, forward=forward)

    reference = functools.partial(_xla.solve, forward=forward)
    return substitute(fast, reference, u, index, schedule, level, b)[0]


def _operands(kernel: Kernel, *arrays: Array) -> tuple:
    """The points are in lengthscales already, so the kernel goes on without its own."""
    return vary_alike((dataclasses.replace(kernel, theta=None), *arrays))


def _code(kernel: Kernel) -> Array:
    """The kernel's position in `BUILT_IN`, or past its end if additive. It may be traced."""
    code = kernel.code if isinstance(kernel, _Selected) else _CODES[type(kernel)]
    return jnp.asarray(code + len(_CODES) * kernel._is_additive, jnp.int32)


def _call(target: str, shapes: list, *operands: Array, **attributes: object) -> list[Array]:
    """Calls a handler. Its results have these shapes, and the dtype of its first operand."""
    results = [jax.ShapeDtypeStruct(shape, operands[0].dtype) for shape in shapes]
    call = jax.ffi.ffi_call(target, results, vmap_method="sequential")
    return list(vary_alike(call(*vary_alike(operands), **attributes), operands))


def _factor(
    kernel: Kernel,
    x: Array,
    nugget: Array,
    index: Array,
    *,
    y: Array | None = None,
    u_bar: Array | None = None,
    gradient: bool = False,
) -> tuple[Array, Array, list[Array]]:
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
    u, totals, bar, _ = _call("jaxdgp_factor", shapes, x, nugget, y, index, u_bar, _code(kernel))
    return u, totals, _parts(bar, d)


def _sums(
    own: int,
    kernel: Kernel,
    x: Array,
    nugget: Array,
    y: Array,
    index: Array,
    gradient: bool,
    rules: Array | None = None,
) -> tuple[Array, list[Array]]:
    """The sums, and the log density's gradient if it is wanted."""
    if own == 1:  # Single rows are small, and run fastest with one in each SIMD lane.
        return _factor(kernel, x, nugget, index, y=y, gradient=gradient)[1:]
    (n, d), (count, width) = x.shape, index.shape
    parts = d + 1 + y.shape[1]
    shapes = [(1 + y.shape[1],), (n * gradient, parts), (count * gradient, width, parts)]
    rules = jnp.zeros((0, 2), x.dtype) if rules is None else rules
    totals, bar, _ = _call(
        "jaxdgp_blocks", shapes, x, nugget, y, index, _code(kernel), rules, own=own
    )
    return totals, _parts(bar, d)


def _parts(gradient: Array, d: int) -> list[Array]:
    return [gradient[:, :d], gradient[:, d], gradient[:, d + 1 :]]


@jax.custom_jvp
def _columns(*operands: Any) -> Array:
    def cuda(kernel: Kernel, *arrays: Array) -> Array:
        return _cuda.columns(_code(kernel), kernel, *arrays)

    return substitute(lambda *each: _factor(*each)[0], _xla.columns, *operands, cuda=cuda)[0]


@_columns.defjvp
def _columns_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    u = _columns(*primals)
    return u, linear(_push_forward, _pull_back, u, primals, tangents[1:3])


def _push_forward(primals: tuple, x_dot: Array, nugget_dot: Array) -> Array:
    kernel, x, nugget, index = primals
    reference = functools.partial(_xla.columns, kernel, index=index)
    return jax.jvp(reference, (x, nugget), (x_dot, nugget_dot))[1]


def _pull_back(primals: tuple, u_bar: Array) -> list[Array]:
    def fast(primals: tuple, u_bar: Array) -> list[Array]:
        return _factor(*primals, u_bar=u_bar, gradient=True)[2][:2]

    def reference(primals: tuple, u_bar: Array) -> list[Array]:
        kernel, x, nugget, index = primals
        function = functools.partial(_xla.columns, kernel, index=index)
        return list(jax.vjp(function, x, nugget)[1](u_bar))

    return substitute(fast, reference, primals, u_bar)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_density(own: int, *operands: Any) -> Array:
    return _xla.from_sums(sums(*operands, own=own))


@_log_density.defjvp
def _log_density_jvp(own: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The value is a scalar, so its gradient comes from the same pass and serves both modes.
    def fast(*operands: Any) -> list[Array]:
        totals, gradient = _sums(own, *operands, gradient=True)
        return [_xla.from_sums(totals), *gradient]

    def reference(*operands: Any) -> list[Array]:
        value, gradient = jax.value_and_grad(_xla.log_density, (1, 2, 3))(*operands, own)
        return [value, *gradient]

    value, *gradient = substitute(fast, reference, *primals)
    changes = [jnp.sum(bar * dot) for bar, dot in zip(gradient, tangents[1:4], strict=True)]
    return value, changes[0] + changes[1] + changes[2]


def _call_krige(
    kernel: Kernel,
    x: Array,
    weights: Array,
    lower: Array,
    wanted: Array,
    queries: Array,
    gradient: bool,
) -> list[Array]:
    count, dims, columns = len(queries), x.shape[1], weights.shape[1] + 1
    shapes = [(count, columns), (count * gradient, columns, dims)]
    return _call("jaxdgp_krige", shapes, x, weights, lower, wanted, queries, _code(kernel))


@jax.custom_jvp
def _krige(*operands: Any) -> Array:
    return substitute(lambda *each: _call_krige(*each, gradient=False)[0], _xla.krige, *operands)[0]


@_krige.defjvp
def _krige_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Only the queries move. Each has a small Jacobian of its own, which serves both modes.
    def reference(*operands: Any) -> list[Array]:
        function = functools.partial(_xla.krige, *operands[:-1])
        jacobian = jax.vmap(jax.jacrev(lambda query: function(query[None])[0]))
        return [function(operands[-1]), jacobian(operands[-1])]

    fast = functools.partial(_call_krige, gradient=True)
    values, jacobians = substitute(fast, reference, *primals)
    return values, jnp.sum(jacobians * tangents[-1][:, None], axis=2)
