"""What this process may do: how much memory it can use, and whether JAX can run in it."""

import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_CGROUP_ROOT = PurePosixPath("/sys/fs/cgroup")


def memory_limit() -> int:
    """The machine's memory in bytes, or the limit of a container or batch job if that is lower."""
    limits = [psutil.virtual_memory().total]
    for path in _limit_files():
        text = _read(path).strip()
        if text.isdigit():  # A group with no limit says "max".
            limits.append(int(text))
    return min(limits)


def _limit_files() -> Iterator[PurePosixPath]:
    """The memory limits of this process's control groups, and of every group above them."""
    yield _CGROUP_ROOT / "memory.max"
    for line in _read("/proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", maxsplit=2)
        if not controllers:  # version 2
            root, name = _CGROUP_ROOT, "memory.max"
        elif "memory" in controllers.split(","):  # version 1
            root, name = _CGROUP_ROOT / controllers, "memory.limit_in_bytes"
        else:
            continue
        own = PurePosixPath(group.lstrip("/"))
        for folder in (own, *own.parents):
            yield root / folder / name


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
