"""Runs the model's functions on one device, or on several with ``shard_map``.

Every process holds all arguments and gets all results, so the host code is the same on each.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdgp._runtime.process import require_working_jax, threads

# Whatever is hashable, decides a program, and has an ``engine`` that can share rows.
Model = Any
_Function = TypeVar("_Function", bound=Callable)
_Tree = TypeVar("_Tree")
# What a user may give as ``devices``.
DevicesLike = Sequence[jax.Device] | jax.Device | None  # pyright: ignore


def in_float64(function: _Function) -> _Function:
    """Each call gets a context of its own: one that threads shared could restore a wrong value."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        require_working_jax()
        with jax.enable_x64():
            return function(*arguments, **options)

    return cast(_Function, wrapped)


@dataclasses.dataclass(frozen=True)
class Devices:
    """``members`` is empty for JAX's default device."""

    members: tuple = ()

    @classmethod
    def of(cls, devices: DevicesLike) -> "Devices":
        if devices is None:
            return cls()
        members = tuple(devices) if isinstance(devices, Sequence) else (devices,)
        valid = all(isinstance(member, jax.Device) for member in members)
        if not (members and valid and len(set(members)) == len(members)):
            raise ValueError(f"devices is {devices!r}. Give distinct devices from jax.devices().")
        return cls(members)

    @property
    def platform(self) -> str:
        if self.members:
            return self.members[0].platform
        default = _default_device() or jax.default_backend()
        return default if isinstance(default, str) else default.platform

    def single(self) -> "Devices":
        """One of these devices that belongs to this process, for work too small to share."""
        own = [member for member in self.members if member.process_index == jax.process_index()]
        return Devices(tuple(own[:1]))

    def put(self, tree: _Tree) -> _Tree:
        """Arrays for many calls. On a single device they are copied there once."""
        if len(self.members) > 1:
            return tree
        return jax.device_put(tree, self.members[0] if self.members else None)

    def call(self, function: Callable, model: Model, *arguments: Any, static: tuple = ()) -> Any:
        """``function(model, *static, *arguments)``, with the rows shared among the devices."""
        if len(self.members) <= 1:
            with jax.default_device(self.members[0] if self.members else _default_device()):
                return _local(_compiled(function, model, static)(*arguments))
        return _local(_sharded(function, model, static, self._mesh(1))(None, arguments))

    def each(self, function: Callable, model: Model, chains: list[tuple], *shared: Any) -> list:
        """``function(model, *chain, *shared)`` for each chain. Spare devices share its rows."""
        if len(self.members) > 1:
            mesh = self._mesh(math.gcd(len(chains), len(self.members)))
            results = _local(_sharded(function, model, (), mesh)(tree_stack(chains), shared))
            return tree_unstack(results)

        def one(chain: tuple) -> Any:
            return self.call(function, model, *chain, *shared)

        if _compiled_before(function, model, chains[0], shared):
            return self.map(one, chains)
        return [one(chain) for chain in chains]

    def map(self, function: Callable[[Any], _Tree], items: Sequence) -> list[_Tree]:
        """Runs host code that calls programs, on a thread for each core.

        Several devices take the items in turn, since their programs must start in one order.
        """
        if len(items) <= 1 or len(self.members) > 1 or threads() == 1:
            return [function(item) for item in items]
        default = _default_device()

        @in_float64  # Both settings belong to a thread.
        def one(item: Any) -> _Tree:
            with jax.default_device(default):
                return function(item)

        with ThreadPoolExecutor(threads()) as pool:
            return list(pool.map(one, items))

    def _mesh(self, groups: int) -> Mesh:
        return Mesh(np.array(self.members).reshape(groups, -1), ("chains", "rows"))


def _default_device() -> Any:
    """What `jax.default_device` has set for this thread, or None."""
    return jax.default_device.value


def tree_stack(trees: Sequence[_Tree]) -> _Tree:
    """Like trees as one, with a first axis on every array."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def tree_unstack(stacked: _Tree) -> list[_Tree]:
    """The inverse of `tree_stack`."""
    leaves, structure = jax.tree.flatten(stacked)
    each_tree = zip(*(map(np.asarray, leaf) for leaf in leaves), strict=True)
    return [structure.unflatten(own) for own in each_tree]


def leads() -> bool:
    """Whether this is the process that prints and writes."""
    return jax.process_index() == 0


def _local(results: Any) -> Any:
    return jax.tree.map(lambda array: np.asarray(array.addressable_data(0)), results)


_SEEN: set = set()


def _compiled_before(function: Callable, model: Model, *arguments: Any) -> bool:
    """Threads that all met a new program would each compile it."""
    signature = function, model, tuple(np.shape(leaf) for leaf in jax.tree.leaves(arguments))
    seen = signature in _SEEN
    _SEEN.add(signature)
    return seen


@functools.cache
def _options() -> dict[str, Any]:
    """XLA's older CPU code generator compiles a sweep in 60% of the time. Not every XLA has it."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except Exception:  # An unknown option's error differs from version to version.
        return {}
    return options


@functools.cache
def _compiled(function: Callable, model: Model, static: tuple) -> Callable:
    program: Any = functools.partial(function, model, *static)
    program.__name__ = function.__name__  # for profiles, and for the files of the cache
    return jax.jit(program, compiler_options=_options())


@functools.cache
def _sharded(function: Callable, model: Model, static: tuple, mesh: Mesh) -> Callable:
    if mesh.shape["rows"] > 1:
        model = replace(model, engine=replace(model.engine, axis="rows"))

    def on_device(chains: Any, shared: tuple) -> Any:
        if chains is None:
            return function(model, *static, *shared)
        results = lax.map(lambda chain: function(model, *chain, *shared), chains)
        return lax.all_gather(results, "chains", tiled=True)

    whole = PartitionSpec()
    specs = PartitionSpec("chains"), whole
    mapped = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False)
    everywhere = NamedSharding(mesh, whole)
    return jax.jit(
        mapped, in_shardings=everywhere, out_shardings=everywhere, compiler_options=_options()
    )
