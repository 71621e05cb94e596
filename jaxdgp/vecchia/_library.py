"""Finds the compiled library, checks that it fits, and registers it with XLA."""

import ctypes
import functools
import hashlib
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Literal

import jax
import jax.extend.backend

from jaxdgp._runtime.devices import default_platform
from jaxdgp._runtime.process import threads

INSTRUCTION_SETS = ("portable", "avx2", "avx512")
_HERE = Path(__file__).parent
_FILE, _CUDA_FILE = "libjaxdgp.so", "libjaxdgp_cuda.so"
_HANDLERS = ("factor", "blocks", "color", "cholesky", "krige", "solve")


def backend() -> Literal["native", "xla"]:
    """The backend that built-in kernels use here: ``"native"`` (C++) or ``"xla"`` (pure JAX)."""
    is_built = load() is not None and (default_platform() == "cpu" or has_cuda())
    return "native" if is_built else "xla"


@functools.cache
def load() -> ctypes.CDLL | None:
    """The registered library, or None, with one warning that says why."""
    wanted = _choice("JAXDGP_BACKEND", ("native", "xla"))
    # It is never built on Windows, so a warning there could offer no cure.
    if wanted == "xla" or (sys.platform == "win32" and wanted is None):
        return None
    simd = _choice("JAXDGP_SIMD", INSTRUCTION_SETS)
    try:
        library = _open(_found(_FILE))
        # With the CPU client running, XLA refuses a handler now, and not fatally at its start.
        jax.devices("cpu")
        for name in (f"jaxdgp_{handler}" for handler in _HANDLERS):
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)))
    except (OSError, RuntimeError) as error:
        warnings.warn(
            f"jaxdgp is running on its xla backend, which is several times slower on a CPU: "
            f"{error} Set JAXDGP_BACKEND=xla to accept this in silence.",
            stacklevel=2,
        )
        return None
    configure(library, threads(), simd)
    has_cuda()  # A program that was kept is never lowered, and still needs its kernel.
    return library


@functools.cache
def has_cuda() -> bool:
    """Whether the kernel for NVIDIA's GPUs is registered. If it was built in vain, it says why."""
    path = _found(_CUDA_FILE)
    if path is None or "cuda" not in jax.extend.backend.backends():
        return False
    try:
        library = _open(path)
        library.jaxdgp_obstacle.restype = ctypes.c_char_p
        if obstacle := library.jaxdgp_obstacle():
            raise OSError(f"{obstacle.decode()}.")
    except OSError as error:
        warnings.warn(f"jaxdgp cannot use its own kernel on this GPU: {error}", stacklevel=2)
        return False
    jax.ffi.register_ffi_target("jaxdgp_columns", jax.ffi.pycapsule(library.jaxdgp_columns), "CUDA")
    return True


def configure(library: ctypes.CDLL, threads: int, simd: str | None = None) -> str:
    """Limits the threads and the instruction set. Returns the instruction set in use."""
    widest = INSTRUCTION_SETS.index(simd or INSTRUCTION_SETS[-1])
    return INSTRUCTION_SETS[library.jaxdgp_configure(threads, widest)]


def _choice(variable: str, allowed: tuple[str, ...]) -> str | None:
    value = os.environ.get(variable) or None
    if value is not None and value not in allowed:
        raise ValueError(f"{variable} is {value!r}. Set it to one of {', '.join(allowed)}.")
    return value


def _found(file: str) -> Path | None:
    # Python started in a checkout imports the checkout, while the library lies where pip put it.
    folders = [_HERE, *(Path(entry, "jaxdgp", "vecchia") for entry in sys.path)]
    return next((folder / file for folder in folders if (folder / file).is_file()), None)


def _open(path: Path | None) -> ctypes.CDLL:
    if path is None and sys.platform == "win32":
        raise OSError("its C++ part is not built on Windows. It is under WSL.")
    if path is None:
        raise OSError("its C++ part is not built. Install GCC or Clang, then install jaxdgp again.")
    library = ctypes.CDLL(str(path.resolve()))
    library.jaxdgp_source_digest.restype = ctypes.c_char_p
    if library.jaxdgp_source_digest().decode() != _source_digest():
        raise OSError(f"{path} was built from other sources. Install jaxdgp again.")
    major, minor = _ffi_version()
    if library.jaxdgp_ffi_major() != major or library.jaxdgp_ffi_minor() > minor:
        raise OSError(
            "its C++ part was built for another jaxlib. Upgrade JAX, or install "
            "scikit-build-core and then jaxdgp again with pip's --no-build-isolation."
        )
    return library


def _source_digest() -> str:
    """What CMakeLists.txt computes at build time."""
    files = (_HERE / "cpp").iterdir()
    sources = sorted(path for path in files if path.suffix in (".cc", ".cu", ".h"))
    digests = "".join(hashlib.sha256(path.read_bytes()).hexdigest() for path in sources)
    return hashlib.sha256(digests.encode()).hexdigest()


def _ffi_version() -> tuple[int, int]:
    header = Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h").read_text()
    major, minor = re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header)
    return int(major), int(minor)
