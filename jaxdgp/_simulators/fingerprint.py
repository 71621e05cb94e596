"""A digest of what a Python function computes, as far as its own module shows that."""

import contextlib
import functools
import hashlib
import inspect
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np


def fingerprint(function: Callable) -> str:
    """It covers the code, the functions of its module that it calls, and their constants.

    Lists and dictionaries are left out, since simulators keep logs and caches in them.
    """
    digest, waiting, seen = hashlib.sha256(), [function], {}
    modules: list[str] = []
    while waiting:
        if isinstance(each := waiting.pop(), str | bytes | int | float):
            digest.update(repr(each).encode())
        elif isinstance(each, np.ndarray | np.generic) and not each.dtype.hasobject:
            digest.update(each.tobytes())
        elif id(each) not in seen:
            seen[id(each)] = each
            if inspect.isfunction(each) and not hasattr(each, "__wrapped__"):
                modules.append(each.__module__)
                if each.__module__ != modules[0]:
                    continue
            waiting.extend(_parts(each))
    return digest.hexdigest()


def _parts(whole: Any) -> Iterator[Any]:
    match whole:
        case tuple():
            yield from whole
        case types.CodeType():
            yield from (whole.co_code, whole.co_names, whole.co_consts)
        case functools.partial():
            yield from (whole.func, whole.args, tuple(whole.keywords.items()))
        case types.MethodType():
            yield from (whole.__func__, tuple(getattr(whole.__self__, "__dict__", {}).items()))
        case types.ModuleType() | type():
            return
        case _ if callable(whole) and hasattr(whole, "__wrapped__"):  # as after jax.jit
            yield inspect.unwrap(whole)
        case types.FunctionType():
            yield from (whole.__code__, whole.__defaults__)
            yield tuple((whole.__kwdefaults__ or {}).items())
            yield from (whole.__globals__.get(name) for name in _names(whole.__code__))
            for cell in whole.__closure__ or ():
                with contextlib.suppress(ValueError):  # It has no value yet.
                    yield cell.cell_contents
        case _ if callable(whole) and inspect.ismethod(whole.__call__):
            yield whole.__call__


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _names(inner)
