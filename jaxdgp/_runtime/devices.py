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

_QUICKLY_PASSED = 2**17  # numbers, which a program on a CPU takes faster than `put` copies them
_SELDOM_RUN: set[Callable] = set()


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
        return self.members[0].platform if self.members else default_platform()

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
                return _local(_compiled(function, model, static, self.platform)(*arguments))
        return _local(_sharded(function, model, static, self._mesh(1))(None, arguments))

    def bound(self, function: Callable, model: Model, *constants: Any) -> Callable[..., np.ndarray]:
        """`call` with its first arguments fixed, for thousands of calls that each give an array."""
        if len(self.members) > 1:
            return functools.partial(self.call, function, model, *constants)
        leaves, structure = jax.tree.flatten(constants)
        if self.members or self.platform != "cpu" or sum(map(np.size, leaves)) > _QUICKLY_PASSED:
            leaves = self.put(leaves)
        program = _compiled_on_leaves(function, model, structure, self.platform)
        return lambda *arguments: np.asarray(program(leaves, *arguments))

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
        if len(items) <= 1 or not self._has_threads:
            return [function(item) for item in items]
        with ThreadPoolExecutor(threads()) as pool:
            return list(pool.map(_for_a_thread(function), items))

    def ahead(self, work: Callable[[], None]) -> Callable[[], None]:
        """Starts work that only saves time later, if a core is spare. The result waits for it."""
        if not self._has_threads:
            return lambda: None
        pool = ThreadPoolExecutor(1)
        future = pool.submit(_for_a_thread(work))
        pool.shutdown(wait=False)
        return future.result

    @property
    def _has_threads(self) -> bool:
        return len(self.members) <= 1 and threads() > 1

    def _mesh(self, groups: int) -> Mesh:
        return Mesh(np.array(self.members).reshape(groups, -1), ("chains", "rows"))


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


_SEEN: set = set()


def _compiled_before(function: Callable, model: Model, *arguments: Any) -> bool:
    """Threads that all met a new program would each compile it."""
    signature = function, model, tuple(np.shape(leaf) for leaf in jax.tree.leaves(arguments))
    seen = signature in _SEEN
    _SEEN.add(signature)
    return seen


def compiled_for_host(function: _Function) -> _Function:
    """``jax.jit`` with our options for the compiler, for a function that only the host calls."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return _compiled_alone(function, default_platform())(*arguments)

    return cast(_Function, call)


@functools.cache
def _compiled_alone(function: Callable, platform: str) -> Callable:
    return _jit(function, None, platform, function)


def seldom_run(function: _Function) -> _Function:
    """Marks a program that takes longer to compile than all its calls take to run."""
    _SELDOM_RUN.add(function)
    return function


def _options(function: Callable, model: Model, platform: str) -> dict[str, Any]:
    """The ``xla`` backend does its heavy work in XLA's own code, which must be optimized."""
    if platform != "cpu":
        return {}
    engine = getattr(model, "engine", None)
    is_light = function in _SELDOM_RUN and (engine is None or engine.backend == "native")
    return _known_options(optimization_level=0 if is_light else 1)


@functools.cache
def _known_options(optimization_level: int) -> dict[str, Any]:
    """On a CPU, these compile our programs in 40% of the time, and they run faster.

    The level 0 compiles three times faster again, and runs up to twice as long.
    """
    options = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": 1,
        "xla_llvm_disable_expensive_passes": True,
        "xla_backend_optimization_level": optimization_level,
        # Our operations are small. Handing them to a library, or to another thread, takes longer.
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    }
    if _are_known(options):
        return options
    return {name: value for name, value in options.items() if _are_known({name: value})}


def _are_known(options: dict[str, Any]) -> bool:
    try:
        with jax.default_device("cpu"):
            jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except Exception:  # Not every XLA has them, and the error differs from version to version.
        return False
    return True


@functools.cache
def _compiled(function: Callable, model: Model, static: tuple, platform: str) -> Callable:
    return _jit(function, model, platform, functools.partial(function, model, *static))


@functools.cache
def _compiled_on_leaves(
    function: Callable, model: Model, structure: Any, platform: str
) -> Callable:
    def program(leaves: list, *arguments: Any) -> Any:
        return function(model, *structure.unflatten(leaves), *arguments)

    return _jit(function, model, platform, program)


def _jit(function: Callable, model: Model, platform: str, program: Any, **options: Any) -> Callable:
    def traced(*arguments: Any) -> Any:
        with jax.default_device(jax.local_devices(backend=platform)[0]):
            return program(*arguments)

    traced.__name__ = function.__name__  # for profiles, and for the files of the cache
    return jax.jit(traced, compiler_options=_options(function, model, platform), **options)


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
    platform = mesh.devices.flat[0].platform
    shardings = {"in_shardings": everywhere, "out_shardings": everywhere}
    return _jit(function, model, platform, mapped, **shardings)
