"""Follows the equations of JAX functions, and builds a program from them."""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxdgp._export.program import arrays, elementwise, layout
from jaxdgp._export.program.builder import Builder
from jaxdgp._export.program.steps import Program, View
from jaxdgp._export.program.tensors import Tensor, strides_of

# Primitives that only say how to differentiate or to compile what they hold.
_UNCHANGED = ("stop_gradient", "copy", "copy_p", "name", "device_put", "optimization_barrier")
_CALLS = "jit", "pjit", "closed_call", "eval_jaxpr", "checkpoint", "remat2"
_WRAPPERS = *_CALLS, "custom_jvp_call", "custom_vjp_call"


def trace(function: Callable[[jax.Array], dict[str, Any]], inputs: int) -> Program:
    """The function takes one row. Each entry that it returns gets a routine of that name.

    A routine lays its results end to end, and leaves out the steps that only the others need.

    Raises:
        NotImplementedError: With the name of what a program cannot do.
    """
    b, row = Builder(), jax.ShapeDtypeStruct((1, inputs), jnp.float64)
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(row)
    found = _follow(b, jaxpr, [Tensor(row.shape, View("x", 0, strides_of(row.shape)))])
    owners = [path[0].key for path, _ in jax.tree.leaves_with_path(shapes)]
    results = {}
    for name in shapes:
        own = (each for each, owner in zip(found, owners, strict=True) if owner == name)
        flat = [b.reshaped(each, (math.prod(each.shape),)) for each in own]
        joined = b.copy(b.concatenate(flat, 0)).value
        assert isinstance(joined, View)
        results[name] = joined.memory
    return layout.laid_out(b.steps, results, b.constants, b.sizes)


def _follow(b: Builder, given: ClosedJaxpr | Jaxpr, arguments: Sequence[Tensor]) -> list[Tensor]:
    jaxpr: Any = getattr(given, "jaxpr", given)
    read = [*(each for equation in jaxpr.eqns for each in equation.invars), *jaxpr.outvars]
    uses = collections.Counter(each for each in read if not isinstance(each, Literal))
    known = {}

    def bind(variables: Sequence, tensors: Sequence[Tensor]) -> None:
        for variable, tensor in zip(variables, tensors, strict=True):
            known[variable] = b.stored(tensor) if uses[variable] > 1 else tensor

    def values(variables: Sequence) -> list[Tensor]:
        return [b.literal(v.val) if isinstance(v, Literal) else known[v] for v in variables]

    bind(jaxpr.constvars, [b.literal(each) for each in getattr(given, "consts", ())])
    bind(jaxpr.invars, arguments)
    for equation in jaxpr.eqns:
        found = _results(b, equation, values(equation.invars))
        bind(equation.outvars, [found] if isinstance(found, Tensor) else found)
    return values(jaxpr.outvars)


def _results(b: Builder, equation: JaxprEqn, operands: list[Tensor]) -> Tensor | list[Tensor]:
    name, settings = equation.primitive.name, dict(equation.params)
    settings.pop("accuracy", None)  # A program always works to the last digit.
    kinds = [np.dtype(each.aval.dtype).kind for each in equation.invars]  # pyright: ignore
    if name in _UNCHANGED:
        return operands
    if name in _WRAPPERS:
        return _follow(b, settings.get("jaxpr") or settings["call_jaxpr"], operands)
    if name == "scan":
        return _scan(b, operands, **settings)
    if name == "cond":
        which, *rest = map(b.stored, operands)
        each_result = zip(*(_follow(b, own, rest) for own in settings["branches"]), strict=True)
        return [elementwise.COMPOSED["select_n"](b, which, *each) for each in each_result]
    if name == "convert_element_type":
        return _converted(b, operands[0], kinds[0], np.dtype(settings["new_dtype"]).kind)
    if name in elementwise.NAMES:
        found = b.apply(elementwise.NAMES[name], *operands)
        return _converted(b, found, "f", kinds[0]) if name == "div" else found
    if name in elementwise.OF_TRUTHS and kinds[0] == "b":
        return b.apply(elementwise.OF_TRUTHS[name], *operands)
    if name == "not" and kinds[0] == "b":
        return b.apply("subtract", 1, *operands)
    if rule := elementwise.COMPOSED.get(name) or arrays.RULES.get(name):
        return rule(b, *operands, **settings)
    if b.is_constant(*operands):
        return _by_jax(b, equation, operands)
    if name == "sort" and len(operands) == 1:
        return arrays.sort(b, *operands, **settings)
    raise NotImplementedError(name)


def _converted(b: Builder, x: Tensor, old: str, new: str) -> Tensor:
    if new == "b":
        return b.apply("not_equal", x, 0)
    return b.apply("trunc", x) if old == "f" and new in "iu" else x


def _by_jax(b: Builder, equation: JaxprEqn, operands: list[Tensor]) -> list[Tensor]:
    """Any primitive may work on constants, since JAX can give its results now."""
    function = functools.partial(equation.primitive.bind, **equation.params)
    for _ in b.loops if operands else ():
        function = jax.vmap(function)
    types = (each.aval.dtype for each in equation.invars)  # pyright: ignore
    found = function(
        *(jnp.asarray(b.numbers(x), own) for x, own in zip(operands, types, strict=True))
    )
    keep = b.constant if operands else b.literal
    return [keep(np.asarray(each, float)) for each in jax.tree.leaves(found)]


def _scan(
    b: Builder,
    operands: list[Tensor],
    *,
    jaxpr: ClosedJaxpr,
    length: int,
    reverse: bool,
    **more: Any,
) -> list[Tensor]:
    if "ft_in" in more:  # Newer releases of JAX give a tree of the operands in place of the counts.
        parts = more["ft_in"].update(operands).unpack()
        num_consts, num_carry, _ = (len(list(each)) for each in parts)
    else:
        num_consts, num_carry = more["num_consts"], more["num_carry"]
    axis, first_row = b.depth, num_consts + num_carry

    def in_every_turn(x: Tensor) -> Tensor:
        sources = [*range(axis), None, *range(axis, len(x.shape))]
        return x.with_axes((*x.shape[:axis], length, *x.shape[axis:]), sources)

    def in_order(x: Tensor) -> Tensor:
        return x.flipped(axis) if reverse else x

    fixed = [b.stored(each) for each in operands[:num_consts]]
    carried = [b.copy(each) for each in operands[num_consts:first_row]]
    rows = [in_order(b.stored(each)) for each in operands[first_row:]]
    shapes = [each.shape for each in jaxpr.out_avals[num_carry:]]  # pyright: ignore
    stacked = [b.variable((*b.loops, length, *shape)) for shape in shapes]
    with b.loop(length):
        found = _follow(b, jaxpr, [*map(in_every_turn, fixed + carried), *rows])
        for target, each in zip(stacked, found[num_carry:], strict=True):
            b.write(in_order(target), each)
        # The new values may read the old ones, so all are computed before any is replaced.
        for target, each in zip(carried, [b.copy(x) for x in found[:num_carry]], strict=True):
            b.write(in_every_turn(target), each)
    return carried + stacked
