"""Runs the model's functions on one device, or on several with ``shard_map``.

Every process holds all arguments and gets all results, so the host code is the same on each.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, TypeVar, cast

import jax
import jax.extend.backend
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdgp._runtime import programs
from jaxdgp._runtime.process import require_working_jax, threads
from jaxdgp._runtime.programs import Specialization, types_of

# Whatever is hashable, decides a program, and has an ``engine`` that can share rows.
Model = Any
_Function = TypeVar("_Function", bound=Callable)
_Tree = TypeVar("_Tree")
# What a user may give as ``devices``.
DevicesLike = Sequence[jax.Device] | jax.Device | None  # pyright: ignore

_QUICKLY_PASSED = 2**17  # numbers, which a program on a CPU takes faster than `put` copies them
# On fewer rows a GPU spends its time between small steps, and compiles for longer than a CPU runs.
_ROWS_FOR_AN_ACCELERATOR = 2**14
_CORES_TO_SPARE = 4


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
    """With no ``members``, each program runs on the device that it is `suited_to`."""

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
        return self.members[0].platform if self.members else default_platform()

    def suited_to(self, arrays: Any) -> "Devices":
        """These devices. Where the user has chosen none, the CPU if all the arrays are short."""
        if self.members or _default_device() or not _has_a_choice():
            return self
        lengths = (size for leaf in jax.tree.leaves(arrays) for size in np.shape(leaf))
        is_long = max(lengths, default=0) >= _ROWS_FOR_AN_ACCELERATOR
        return Devices((jax.local_devices(backend=None if is_long else "cpu")[0],))

    def as_default(self) -> contextlib.AbstractContextManager:
        """For code that calls JAX by itself."""
        return jax.default_device(self.members[0] if self.members else _default_device())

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
            return _local(self.suited_to(arguments)._run(function, (model, *static), arguments))
        return _local(_sharded(function, model, static, self._mesh(1))(None, arguments))

    def bound(self, function: Callable, model: Model, *constants: Any) -> Callable[..., np.ndarray]:
        """`call` with its first arguments fixed, for thousands of calls that each give an array."""
        if len(self.members) > 1:
            return functools.partial(self.call, function, model, *constants)
        leaves, structure = jax.tree.flatten(constants)
        if self.members or self.platform != "cpu" or sum(map(np.size, leaves)) > _QUICKLY_PASSED:
            leaves = self.put(leaves)
        fixed, known = types_of(leaves), {}

        def call(*arguments: Any) -> np.ndarray:
            more, own = jax.tree.flatten(arguments)
            if (key := (own, types_of(more))) not in known:
                both = jax.tree_util.treedef_tuple([*structure.children(), *own.children()])
                known[key] = self._program(function, (model,), both, fixed + key[1]).executable()
            return np.asarray(known[key].run(*leaves, *more)[0])

        return call

    def each(self, function: Callable, model: Model, chains: list[tuple], *shared: Any) -> list:
        """``function(model, *chain, *shared)`` for each chain. Spare devices share its rows."""
        if len(self.members) > 1:
            mesh = self._mesh(math.gcd(len(chains), len(self.members)))
            results = _local(_sharded(function, model, (), mesh)(tree_stack(chains), shared))
            return tree_unstack(results)

        def one(chain: tuple) -> Any:
            return self.call(function, model, *chain, *shared)

        return self.map(one, chains)

    def abreast(self, function: Callable, model: Model, chains: list[tuple], *shared: Any) -> list:
        """`each`, for chains that take the same small steps. A GPU takes them as one batch."""
        if self.platform == "cpu":
            return self.each(function, model, chains, *shared)
        found = self.call(_batched, model, tree_stack(chains), shared, static=(function,))
        return tree_unstack(found)

    def map(self, function: Callable[[Any], _Tree], items: Sequence) -> list[_Tree]:
        """Runs host code that calls programs, on a thread for each core.

        Several devices take the items in turn, since their programs must start in one order.
        """
        if len(items) <= 1 or not self._has_threads:
            return [function(item) for item in items]
        with ThreadPoolExecutor(threads()) as pool:
            return list(pool.map(_for_a_thread(function), items))

    def leave_cores_idle(self, arrays: Any) -> bool:
        """Whether an accelerator takes these arrays, and the host could do several things more."""
        is_sent_away = self.suited_to(arrays).platform != "cpu"
        return is_sent_away and self._has_threads and threads() >= _CORES_TO_SPARE

    def ahead(self, work: Callable[[], _Tree]) -> Callable[[], _Tree | None]:
        """Starts work that only saves time later, if a core is spare. The result waits for it."""
        if not self._has_threads:
            return lambda: None
        pool = ThreadPoolExecutor(1)
        future = pool.submit(_for_a_thread(work))
        pool.shutdown(wait=False)
        return future.result

    def _run(self, function: Callable, static: tuple, arguments: tuple) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        run, results = self._program(function, static, structure, types_of(leaves)).executable()
        return results.unflatten(run(*leaves))

    def _program(
        self, function: Callable, static: tuple, structure: Any, types: tuple
    ) -> Specialization:
        device = self.members[0] if self.members else _default_device()
        if device is None or isinstance(device, str):
            device = jax.local_devices(backend=device)[0]
        if device.platform == "cpu":
            static = tuple(map(_for_a_cpu, static))
        return Specialization(function, static, structure, types, device, jax.enable_x64.value)

    @property
    def _has_threads(self) -> bool:
        return len(self.members) <= 1 and threads() > 1

    def _mesh(self, groups: int) -> Mesh:
        return Mesh(np.array(self.members).reshape(groups, -1), ("chains", "rows"))


def _batched(model: Model, function: Callable, chains: tuple, shared: tuple) -> Any:
    return jax.vmap(lambda chain: function(model, *chain, *shared))(chains)


def _for_a_cpu(model: Model) -> Model:
    """An engine that leaves its backend to the lowering traces both, and misses some shortcuts."""
    if not (hasattr(model, "engine") and model.engine.backend == "auto"):
        return model
    return replace(model, engine=replace(model.engine, backend="native"))


def _has_a_choice() -> bool:
    return jax.default_backend() != "cpu" and "cpu" in jax.extend.backend.backends()


def _default_device() -> Any:
    """What `jax.default_device` has set for this thread, or None."""
    return jax.default_device.value


def default_platform() -> str:
    """That of this thread's default device. `Devices` traces each program under its own."""
    default = _default_device() or jax.default_backend()
    return default if isinstance(default, str) else default.platform


def _for_a_thread(function: _Function) -> _Function:
    """The precision and the default device belong to a thread, so it takes the caller's along."""
    default = _default_device()

    @in_float64
    def wrapped(*arguments: Any) -> Any:
        with jax.default_device(default):
            return function(*arguments)

    return cast(_Function, wrapped)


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


def compiled_for_host(function: _Function) -> _Function:
    """``jax.jit``, for a function of our own that only the host calls. Its results stay JAX's."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return Devices()._run(function, (), arguments)

    return cast(_Function, call)


@functools.cache
def _sharded(function: Callable, model: Model, static: tuple, mesh: Mesh) -> Callable:
    if mesh.shape["rows"] > 1:
        model = replace(model, engine=replace(model.engine, axis="rows"))

    def on_device(*given: Any) -> Any:
        # The partitioner of jaxlib 0.11 crashes if an empty argument is used.
        chains, shared = jax.tree.map(
            lambda a: a if a.size else lax.full(a.shape, 0, a.dtype), given
        )
        if chains is None:
            return function(model, *static, *shared)
        results = lax.map(lambda chain: function(model, *chain, *shared), chains)
        return lax.all_gather(results, "chains", tiled=True)

    whole = PartitionSpec()
    specs = PartitionSpec("chains"), whole
    mapped = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False)
    everywhere = NamedSharding(mesh, whole)
    device = jax.local_devices(backend=mesh.devices.flat[0].platform)[0]

    def traced(*arguments: Any) -> Any:
        with jax.default_device(device):
            return mapped(*arguments)

    own = programs.options(function, (model,), device.platform)
    return jax.jit(traced, in_shardings=everywhere, out_shardings=everywhere, compiler_options=own)
