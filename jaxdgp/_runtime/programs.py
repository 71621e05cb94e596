"""Compiles our functions ahead of their calls, once for a machine.

``jax.jit`` would trace and lower a function in each process before it found the program in JAX's
cache, and that is most of the wait. So a program is kept under a key of our own: the function, its
static arguments and the types of the others.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import threading
import types
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from jaxdgp._runtime import cache

# Each program holds memory maps, of which Linux allows a process only so many.
_MOST_HELD = 512
# The code of these packages is known by their versions. A user's may change at any time.
_VERSIONED = "jaxdgp", "jax", "jaxlib", "equinox", "numpy", "builtins"
_Function = TypeVar("_Function", bound=Callable)
_SELDOM_RUN: set[Callable] = set()

# With these and the optimization level 1, our programs compile in 40% of the time, and run faster.
# The level 0 compiles three times faster again, and runs up to twice as long.
_CPU_OPTIONS = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_parallel_codegen_split_count", 1),
    ("xla_llvm_disable_expensive_passes", True),
    ("xla_disable_hlo_passes", "tree_reduction_rewriter"),  # It makes three kernels of each sum.
    # Our operations are small. Handing them to a library, or to another thread, takes longer.
    ("xla_cpu_experimental_ynn_fusion_type", ""),
    ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),
)
_GPU_OPTIONS = (
    # Loops stay on the GPU. A solve has hundreds of turns, and each would wait for the host.
    ("xla_gpu_enable_command_buffer", "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,WHILE,CONDITIONAL"),
    ("xla_gpu_graph_min_graph_size", 1),
    ("xla_gpu_autotune_level", 0),  # Our products are small, and trying kernels takes seconds.
)


class Executable(NamedTuple):
    """``run`` takes the leaves of the arguments, and gives those of the ``results``."""

    run: Any
    results: Any


class Specialization(NamedTuple):
    """``function(*static, *arguments)`` on one device, for arguments of one structure and type."""

    function: Callable
    static: tuple
    structure: Any
    leaf_types: tuple
    device: Any
    is_x64: bool

    def executable(self) -> Executable:
        """Of threads that meet a new program, one makes it and the others wait."""
        holder, lock = _held(self)
        if not holder:
            with lock:
                holder[:] = holder or [self._kept_or_compiled()]
        return holder[0]

    def traced(self, *leaves: Any) -> Any:
        with jax.default_device(self.device):
            return self.function(*self.static, *self.structure.unflatten(leaves))

    def _kept_or_compiled(self) -> Executable:
        folder = cache.own_folder()
        name = folder and self._name()
        if folder and name and (contents := cache.read(folder, name)):
            (code, takes, gives), results = pickle.loads(contents)
            _register_lapack()
            run = serialize_executable.deserialize_and_load(
                code, takes, gives, self.device.client, [self.device]
            )
            return Executable(run, jax.tree.structure(results))
        found = self._compiled()
        if folder and name:
            # Equinox's modules can be pickled, and their structure cannot.
            results = found.results.unflatten([0] * found.results.num_leaves)
            with contextlib.suppress(ValueError, RuntimeError):  # Not every platform can do this.
                serialized = serialize_executable.serialize(found.run)
                cache.write(folder, name, pickle.dumps((serialized, results)))
        return found

    def _compiled(self) -> Executable:
        structures = []

        def flat(*leaves: Any) -> list:
            found, structure = jax.tree.flatten(self.traced(*leaves))
            structures.append(structure)
            return found

        flat.__name__ = self.function.__name__  # for profiles
        where = jax.sharding.SingleDeviceSharding(self.device)
        arguments = [
            jax.ShapeDtypeStruct(shape, dtype, sharding=where, weak_type=is_weak)
            for shape, dtype, is_weak in map(_abstract, self.leaf_types)
        ]
        own = options(self.function, self.static, self.device.platform)
        with jax.default_device(self.device):
            run = jax.jit(flat, compiler_options=own).lower(*arguments).compile()
        return Executable(run, structures[0])

    def _name(self) -> str | None:
        """A digest of all that decides the program, unless a user's own code has a part in it."""
        settings = sorted((name, str(value)) for name, value in jax.config.values.items())
        device = self.device.id, self.device.device_kind, self.device.client.platform_version
        described = self.function, self.static, _nodes(self.structure), repr(self.leaf_types)
        file = io.BytesIO()
        pickler = _Describer(file)
        pickler.fast = True  # So equal values give equal bytes, as one object or as two.
        try:
            pickler.dump((described, device, settings, os.environ.get("XLA_FLAGS"), _sources()))
        except (pickle.PicklingError, AttributeError):
            return None
        return hashlib.sha256(file.getvalue()).hexdigest()


def types_of(leaves: Sequence[Any]) -> tuple:
    return tuple(
        (leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False))
        if hasattr(leaf, "dtype")
        else type(leaf)
        for leaf in leaves
    )


def _abstract(own: Any) -> tuple:
    shape, dtype, is_weak = own if isinstance(own, tuple) else ((), own, own is not bool)
    return shape, jax.dtypes.canonicalize_dtype(dtype), is_weak


@functools.lru_cache(_MOST_HELD)
def _held(program: Specialization) -> tuple[list[Executable], threading.Lock]:
    return [], threading.Lock()


class _Describer(pickle.Pickler):
    """It refuses code that its name and our versions do not pin down."""

    def reducer_override(self, obj: Any) -> Any:
        is_code = isinstance(obj, type | types.FunctionType)
        if is_code and obj.__module__.partition(".")[0] not in _VERSIONED:
            raise pickle.PicklingError(obj)
        if isinstance(obj, types.FunctionType) and "<" not in obj.__qualname__:
            return str, (f"{obj.__module__}.{obj.__qualname__}",)  # The name may be a wrapper's.
        return NotImplemented


def _nodes(structure: Any) -> tuple:
    return structure.node_data(), *map(_nodes, structure.children())


@functools.cache
def _sources() -> str:
    """A digest of this package's own, which may be edited under one version."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(each.read_bytes() for each in files)).hexdigest()


@functools.cache
def _register_lapack() -> None:
    """jaxlib does so when it first lowers a call for a CPU. Until then a loaded program crashes."""
    jax.jit(jnp.linalg.cholesky).trace(np.eye(2)).lower(lowering_platforms=("cpu",))


def seldom_run(function: _Function) -> _Function:
    """Marks a program that takes longer to compile than all its calls take to run."""
    _SELDOM_RUN.add(function)
    return function


def options(function: Callable, static: tuple, platform: str) -> dict[str, Any]:
    """The ``xla`` backend does its heavy work in XLA's own code, which must be optimized."""
    if platform != "cpu":
        return _known(_GPU_OPTIONS, platform)
    backends = {each.engine.backend for each in static if hasattr(each, "engine")}
    is_light = function in _SELDOM_RUN and backends <= {"native"}
    return _known((*_CPU_OPTIONS, ("xla_backend_optimization_level", 0 if is_light else 1)), "cpu")


@functools.cache
def _known(pairs: tuple[tuple[str, Any], ...], platform: str) -> dict[str, Any]:
    if _are_known(dict(pairs), platform):
        return dict(pairs)
    return {name: value for name, value in pairs if _are_known({name: value}, platform)}


def _are_known(options: dict[str, Any], platform: str) -> bool:
    try:
        with jax.default_device(platform):
            jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except Exception:  # Not every XLA has them, and the error differs from version to version.
        return False
    return True
