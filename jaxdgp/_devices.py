"""Runs the model's functions on one device, or on several with ``shard_map``.

Every process holds all arguments and gets all results, so the host code is the same on each.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdgp._model.state import Model, replace
from jaxdgp._process import require_working_jax
from jaxdgp.vecchia._library import threads

_Function = TypeVar("_Function", bound=Callable)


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
    def of(cls, devices: Any) -> "Devices":
        if devices is None:
            return cls()
        members = tuple(devices) if isinstance(devices, Sequence) else (devices,)
        valid = all(isinstance(member, jax.Device) for member in members)
        if not (members and valid and len(set(members)) == len(members)):
            raise ValueError(f"devices is {devices!r}. Give distinct devices from jax.devices().")
        return cls(members)

    @property
    def platform(self) -> str:
        return self.members[0].platform if self.members else jax.default_backend()

    def call(self, function: Callable, model: Model, *arguments: Any, static: tuple = ()) -> Any:
        """``function(model, *static, *arguments)``, with the rows shared among the devices."""
        if not self.members:
            return _local(_compiled(function, model, static)(*arguments))
        return _local(_sharded(function, model, static, self._mesh(1))(None, arguments))

    def each(self, function: Callable, model: Model, chains: list[tuple], *shared: Any) -> list:
        """``function(model, *chain, *shared)`` for each chain. Spare devices share its rows."""
        if self.members:
            mesh = self._mesh(math.gcd(len(chains), len(self.members)))
            results = _local(_sharded(function, model, (), mesh)(stack(chains), shared))
            return [pick(results, c) for c in range(len(chains))]

        @in_float64  # The setting belongs to a thread.
        def one(chain: tuple) -> Any:
            return self.call(function, model, *chain, *shared)

        if len(chains) == 1 or not _compiled_before(function, model, chains[0], shared):
            return [one(chain) for chain in chains]
        with ThreadPoolExecutor(threads()) as pool:
            return list(pool.map(one, chains))

    def _mesh(self, groups: int) -> Mesh:
        return Mesh(np.array(self.members).reshape(groups, -1), ("chains", "rows"))


def stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def pick(stacked: Any, number: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[number, ...], stacked)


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
    return jax.jit(functools.partial(function, model, *static), compiler_options=_options())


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
