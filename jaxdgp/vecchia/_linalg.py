"""Cholesky factors and triangular solves that hand LAPACK one matrix at a time.

jaxlib 0.10 shares a batch of matrices among the threads of XLA's pool, and waits for them on a
thread of that same pool. Once every thread waits so, nothing is left to do the work, and the
program hangs. A single matrix is never shared out. These two primitives therefore loop over a batch
on a CPU, also over one that ``vmap`` adds. Other platforms take the batch whole.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from jaxdgp.vecchia._primitives import vary_alike


def cholesky(k: Float[Array, "*batch w w"]) -> Float[Array, "*batch w w"]:
    """The lower factor of each symmetric matrix. It is NaN where one is not positive definite."""
    return _cholesky.bind(k)


def solve_lower(lower: Float[Array, "*batch w w"], b: Any, transpose: bool = False) -> Array:
    """``L⁻¹b``, or ``L⁻ᵀb`` if ``transpose``. ``b`` has a vector or a matrix for each factor."""
    if b.ndim < lower.ndim:
        return solve_lower(lower, b[..., None], transpose)[..., 0]
    dtype = jnp.result_type(lower, b)
    return _solve.bind(*vary_alike((lower.astype(dtype), b.astype(dtype))), transpose=transpose)


def cho_solve(lower: Float[Array, "*batch w w"], b: Any) -> Array:
    """``K⁻¹b``, where ``K = LLᵀ``."""
    return solve_lower(lower, solve_lower(lower, b), transpose=True)


def krige(
    lower: Array, weights: Array, cross: Float[Array, "w r"], wanted: Any = True
) -> tuple[Array, Array]:
    """Means ``kᵀ weights``, and explained variances ``‖L⁻¹k‖²`` if L is given and ``wanted``."""

    def explained() -> Array:
        return jnp.sum(solve_lower(lower, cross) ** 2, axis=0)

    zeros = jnp.zeros_like(cross[0])
    return cross.T @ weights, lax.cond(wanted, explained, lambda: zeros) if len(lower) else zeros


def _primitive(name: str, function: Callable[..., Array]) -> Primitive:
    """``function`` of like batches of matrices. Its result has the type of its last operand."""
    primitive = Primitive(f"jaxdgp_{name}")

    def one_at_a_time(*operands: Array, **settings: Any) -> Array:
        count = math.prod(operands[0].shape[:-2])
        if count <= 1:
            return function(*operands, **settings)
        matrices = [each.reshape(count, *each.shape[-2:]) for each in operands]
        found = lax.map(lambda each: function(*each, **settings), matrices)
        return found.reshape(operands[-1].shape)

    def batched(operands: Sequence, axes: Sequence, **settings: Any) -> tuple[Array, int]:
        aligned = jax.vmap(lambda *each: each, tuple(axes))(*operands)
        return primitive.bind(*aligned, **settings), 0

    @functools.cache
    def compiled(**settings: Any) -> Callable[..., Array]:
        return jax.jit(functools.partial(primitive.bind, **settings))

    def now(*operands: Any, **settings: Any) -> Array:
        with jax.disable_jit(False):
            return compiled(**settings)(*operands)

    primitive.def_abstract_eval(lambda *types, **_: types[-1])
    primitive.def_impl(now)
    batching.primitive_batchers[primitive] = batched
    mlir.register_lowering(primitive, mlir.lower_fun(one_at_a_time, False), platform="cpu")
    mlir.register_lowering(primitive, mlir.lower_fun(function, False))
    return primitive


_cholesky = _primitive("cholesky", functools.partial(lax.linalg.cholesky, symmetrize_input=False))
_solve = _primitive(
    "solve_lower",
    lambda lower, b, transpose: lax.linalg.triangular_solve(
        lower, b, left_side=True, lower=True, transpose_a=transpose
    ),
)


def _cholesky_jvp(k_dot: Any, lower: Array, k: Array) -> Array:
    # dL = L Φ(L⁻¹ dK L⁻ᵀ), where Φ keeps the lower triangle and halves the diagonal.
    whitened = solve_lower(lower, solve_lower(lower, k_dot).mT)
    width = k.shape[-1]
    phi = jnp.tri(width, dtype=k.dtype) - jnp.eye(width, dtype=k.dtype) / 2
    return product(lower, whitened * jnp.broadcast_to(phi, k.shape))


def _solve_jvp_in_factor(lower_dot: Any, x: Array, lower: Any, b: Any, transpose: bool) -> Array:
    change = jnp.tril(lower_dot)
    return -solve_lower(lower, product(change.mT if transpose else change, x), transpose)


def _solve_jvp_in_b(b_dot: Any, x: Array, lower: Any, b: Any, transpose: bool) -> Array:
    return solve_lower(lower, b_dot, transpose)


def _solve_transpose(cotangent: Any, lower: Array, b: Any, transpose: bool) -> list:
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    return [None, solve_lower(lower, cotangent, not transpose)]


def product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


ad.defjvp2(_cholesky, _cholesky_jvp)
ad.defjvp2(_solve, _solve_jvp_in_factor, _solve_jvp_in_b)
ad.primitive_transposes[_solve] = _solve_transpose
