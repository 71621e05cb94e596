"""What this process may do: how much memory and how many cores it has, and whether JAX runs."""

import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_CGROUP_ROOT = PurePosixPath("/sys/fs/cgroup")
_SURELY_HELD = 2**20  # numbers. So few are not worth a look at the system's files.


def memory_limit() -> int:
    """The machine's memory in bytes, or the limit of a container or batch job if that is lower."""
    limits = [psutil.virtual_memory().total]
    if hasattr(psutil, "RLIMIT_AS"):  # as `ulimit -v` sets it, or some batch systems
        most = psutil.Process().rlimit(psutil.RLIMIT_AS)[0]
        limits += [most] * (most != psutil.RLIM_INFINITY)
    for group in _control_groups():
        for name in ("memory.max", "memory.limit_in_bytes"):  # versions 2 and 1
            text = _read(group / name).strip()
            if text.isdigit():  # A group with no limit says "max".
                limits.append(int(text))
    return min(limits)


def require_memory(floats: float, what: str, alternative: str) -> None:
    """Refuses a request for more float64 numbers than this process can hold."""
    if floats < _SURELY_HELD:
        return
    needed = 8 * floats / 1e9
    available = memory_limit() / 1e9
    if needed > available:
        raise ValueError(
            f"{what} needs about {needed:,.1f} GB of memory, and there are {available:,.1f} GB. "
            f"{alternative}"
        )


def threads() -> int:
    """The most threads to use: the cores that this process may use, or the user's limit."""
    limit = os.environ.get("JAXDGP_THREADS")
    if not limit:
        return cpu_limit()
    if not (limit.isdigit() and int(limit) > 0):
        raise ValueError(f"JAXDGP_THREADS is {limit!r}. Set it to a positive whole number.")
    return int(limit)


def cpu_limit() -> int:
    """The cores that this process may run on, or a container's quota if that is lower."""
    import joblib  # It brings NumPy, which `import jaxdgp` does without.

    return joblib.cpu_count()


def _control_groups() -> Iterator[PurePosixPath]:
    """The folders of this process's control groups for memory, and of every group above them."""
    yield _CGROUP_ROOT
    for line in _read("/proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", maxsplit=2)
        if controllers and "memory" not in controllers.split(","):  # Version 2 names none.
            continue
        own = PurePosixPath(group.lstrip("/"))
        for folder in (own, *own.parents):
            yield _CGROUP_ROOT / controllers / folder


def _read(path: str | os.PathLike) -> str:
    """The text of one of the kernel's files, or nothing where there is no such file."""
    try:
        with open(path) as file:
            return file.read()
    except OSError:
        return ""


class _ForkWatch:
    """A forked child inherits JAX's thread pools without their threads, and waits for ever."""

    def __init__(self) -> None:
        self.jax_has_run = False
        self.orphaned = False

    def before_fork(self) -> None:
        # The caller's own use of JAX shows in the names of its threads.
        names = Path("/proc/self/task").glob("*/comm")
        self.jax_has_run = self.jax_has_run or any("XLA" in _read(name) for name in names)

    def in_child(self) -> None:
        self.orphaned = self.jax_has_run


_FORKS = _ForkWatch()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_FORKS.before_fork, after_in_child=_FORKS.in_child)


def require_working_jax() -> None:
    """Call this before computing. It raises where JAX would hang."""
    if _FORKS.orphaned:
        raise RuntimeError(
            "This process was forked from one that had used JAX, and JAX would hang in it. Start "
            'the workers with "spawn", as in multiprocessing.get_context("spawn").Pool().'
        )
    _FORKS.jax_has_run = True
