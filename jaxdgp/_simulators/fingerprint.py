"""A digest of what a Python function computes, as far as its own module shows that."""

import contextlib
import functools
import hashlib
import inspect
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_CONSTANT = str | bytes | int | float


def fingerprint(function: Callable) -> str:
    """It covers the code, the functions of its module that it calls, and their constants.

    Lists are left out if any of that code appends, since simulators keep logs in them.
    """
    parts = [*_reached(function, lists=False)]
    if not any(inspect.iscode(each) and "append" in each.co_names for each in parts):
        parts = [*_reached(function, lists=True)]
    digest = hashlib.sha256()
    for each in parts:
        if isinstance(each, np.ndarray | np.generic) and not each.dtype.hasobject:
            digest.update(each.tobytes())
        elif isinstance(each, _CONSTANT):
            digest.update(repr(each).encode())
    return digest.hexdigest()


def _reached(function: Callable, lists: bool) -> Iterator[Any]:
    waiting: list[Any] = [function]
    seen, module = {}, None
    while waiting:
        yield (each := waiting.pop())
        if isinstance(each, _CONSTANT) or id(each) in seen:
            continue
        seen[id(each)] = each
        is_plain = inspect.isfunction(each) and not hasattr(each, "__wrapped__")
        if is_plain and each.__module__ != (module := module or each.__module__):
            continue
        waiting.extend(_parts(each, module, lists))


def _parts(whole: Any, module: str | None, lists: bool) -> Iterator[Any]:
    match whole:
        case tuple() | list() if lists or isinstance(whole, tuple):
            yield from whole
        case dict():  # One with other keys is a cache.
            yield from (pair for pair in whole.items() if isinstance(pair[0], str))
        case types.CodeType():
            yield from (whole.co_code, whole.co_names, whole.co_consts)
        case functools.partial():
            yield from (whole.func, whole.args, whole.keywords)
        case types.MethodType():
            yield from (whole.__func__, getattr(whole.__self__, "__dict__", None))
        case types.ModuleType() | type():
            return
        case _ if callable(whole) and hasattr(whole, "__wrapped__"):  # as after jax.jit
            yield inspect.unwrap(whole)
        case types.FunctionType():
            yield from (whole.__code__, whole.__defaults__, whole.__kwdefaults__)
            yield from (whole.__globals__.get(name) for name in _names(whole.__code__))
            for cell in whole.__closure__ or ():
                with contextlib.suppress(ValueError):  # It has no value yet.
                    yield cell.cell_contents
        case _ if callable(whole) and inspect.ismethod(whole.__call__):
            yield whole.__call__
        case _ if type(whole).__module__ in (module, "types", "argparse"):  # as for settings
            yield getattr(whole, "__dict__", None)


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _names(inner)
