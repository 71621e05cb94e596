"""Lets a call into the C++ stand in for a JAX function, under every transformation.

The JAX function is called the reference. It is traced only where the C++ cannot serve: on another
platform, or for a derivative that has no closed form. So a plain gradient never pays for it.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array


def substitute(
    fast: Callable, reference: Callable, *arguments: Any, cuda: Callable | None = None
) -> list[Array]:
    """``reference(*arguments)``, which ``fast`` computes on a CPU. Its arrays come as a list."""
    operands, structure = jax.tree.flatten(vary_alike(arguments))

    def flat(function: Callable) -> Callable:
        return lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    rules = {"fast": fast, "reference": reference, "cuda": cuda or reference}
    return _substitute.bind(*operands, **{name: flat(rule) for name, rule in rules.items()})


def linear(
    forward: Callable, transpose: Callable, like: Array, fixed: Any, tangents: Sequence[Array]
) -> Array:
    """``forward(fixed, *tangents)``, which is linear in the tangents and has the type of ``like``.

    Reverse mode calls ``transpose(fixed, cotangent)`` in its place.
    """
    like, fixed, tangents = vary_alike((like, fixed, tangents))
    leaves, structure = jax.tree.flatten(fixed)
    count = len(leaves)

    def flat(function: Callable) -> Callable:
        return lambda *each: function(jax.tree.unflatten(structure, each[:count]), *each[count:])

    rules = {"forward": flat(forward), "transpose": flat(transpose)}
    return _linear.bind(like, *leaves, *tangents, count=count, **rules)


def vary_alike(tree: Any, *others: Any) -> Any:
    """Inside ``shard_map``, marks each array as varying along every axis that any of them does.

    A primitive's operands must agree in this, and so must a loop's state at its start and end.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    # A constant that is made like an array varies as the array does. The compiler removes it.
    marks = [jnp.zeros_like(leaf, bool, shape=()) for leaf in jax.tree.leaves((tree, others))]
    mark = functools.reduce(operator.or_, marks)
    return jax.tree.map(lambda leaf: jnp.where(mark, leaf, leaf), tree)


def _differentiate(function: Callable, primals: Sequence, tangents: Sequence) -> tuple:
    """``jax.jvp`` in the operands that move. The others may be integers."""
    moving = [at for at, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_moving(*values: Array) -> Any:
        given = dict(zip(moving, values, strict=True))
        return function(*(given.get(at, primal) for at, primal in enumerate(primals)))

    return jax.jvp(of_moving, [primals[at] for at in moving], [tangents[at] for at in moving])


def _substitute_types(*types: Any, fast: Callable, **_: Callable) -> list:
    return jax.make_jaxpr(lambda *operands: vary_alike(fast(*operands), operands))(*types).out_avals


def _substitute_now(*operands: Any, fast: Callable, reference: Callable, cuda: Callable) -> list:
    arrays = map(jnp.asarray, operands)
    return lax.platform_dependent(*arrays, cpu=fast, cuda=cuda, default=reference)


def _substitute_jvp(primals: Sequence, tangents: Sequence, **rules: Callable) -> tuple:
    return _differentiate(rules["reference"], primals, tangents)


def _substitute_batched(operands: Sequence, axes: Sequence, **rules: Callable) -> tuple:
    batched = {name: jax.vmap(rule, tuple(axes)) for name, rule in rules.items()}
    results = _substitute.bind(*operands, **batched)
    return results, [0] * len(results)


def _lowering(name: str) -> Callable:
    return mlir.lower_fun(lambda *operands, **rules: rules[name](*operands), multiple_results=True)


_substitute = Primitive("jaxdgp_substitute")
_substitute.multiple_results = True
_substitute.def_abstract_eval(_substitute_types)
_substitute.def_impl(_substitute_now)
ad.primitive_jvps[_substitute] = _substitute_jvp
batching.primitive_batchers[_substitute] = _substitute_batched
mlir.register_lowering(_substitute, _lowering("fast"), platform="cpu")
mlir.register_lowering(_substitute, _lowering("cuda"), platform="cuda")
mlir.register_lowering(_substitute, _lowering("reference"))


def _linear_forward(like: Any, *operands: Any, forward: Callable, **_: Any) -> Array:
    return forward(*map(jnp.asarray, operands))


def _linear_jvp(primals: Sequence, tangents: Sequence, **rules: Any) -> tuple:
    return _differentiate(functools.partial(_linear_forward, **rules), primals, tangents)


def _linear_transpose(
    cotangent: Any, like: Any, *operands: Any, count: int, transpose: Callable, **_: Any
) -> list:
    if isinstance(cotangent, ad.Zero):
        return [None] * (1 + len(operands))
    pairs = zip(operands[count:], transpose(*operands[:count], cotangent), strict=True)
    wanted = [bar if ad.is_undefined_primal(tangent) else None for tangent, bar in pairs]
    return [None] * (1 + count) + wanted


def _linear_batched(
    operands: Sequence, axes: Sequence, count: int, forward: Callable, transpose: Callable
) -> tuple:
    # Every tangent gets the batch axis, so that the transpose has no sums to take.
    like, *rest = jax.vmap(lambda *each: each, tuple(axes))(*operands)
    fixed, fixed_axes = operands[1 : 1 + count], axes[1 : 1 + count]
    tangents = rest[count:]
    result = _linear.bind(
        like,
        *fixed,
        *tangents,
        count=count,
        forward=jax.vmap(forward, (*fixed_axes, *[0] * len(tangents))),
        transpose=jax.vmap(transpose, (*fixed_axes, 0)),
    )
    return result, 0


_linear = Primitive("jaxdgp_linear")
_linear.def_abstract_eval(lambda like, *operands, **rules: like)
_linear.def_impl(_linear_forward)
ad.primitive_jvps[_linear] = _linear_jvp
ad.primitive_transposes[_linear] = _linear_transpose
batching.primitive_batchers[_linear] = _linear_batched
mlir.register_lowering(_linear, mlir.lower_fun(_linear_forward, multiple_results=False))
