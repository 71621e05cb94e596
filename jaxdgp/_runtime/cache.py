"""Keeps compiled programs between processes, in JAX's persistent cache.

JAX reads and writes the entries. This file finds them a safe folder, and keeps it small and sound.
"""

import atexit
import contextlib
import hashlib
import importlib
import os
import platform
import stat
import warnings
import zlib
from importlib import metadata
from pathlib import Path
from types import ModuleType

import platformdirs

from jaxdgp._common.checks import caller_level

_MOST_BYTES = 500_000_000
_LEAST_SECONDS = 0.05  # A program that compiles faster than this is not worth a file.
_OFF = ("0", "off", "no", "false")
_ENTRIES = "jit_*-cache"  # JAX's names for them
_CHECKED = "checked"  # a file as old as the last look for damage
_ZSTANDARD_MODULES = ("compression.zstd", "zstandard")  # in the order that JAX tries them


def enable_cache(folder: str | os.PathLike | None = None) -> Path | None:
    """Keeps compiled programs on disk, so that the next process need not compile them again.

    This turns on JAX's persistent cache, which then serves all JAX code in the process. A cache
    that is already set is left as it is. With the environment variable ``JAXDGP_CACHE=off`` the
    call does nothing. The least recently used programs are deleted beyond 500 MB.

    JAX runs whatever it finds in the cache. So the folder is made private, and one that other users
    can write to is passed over, with a warning.

    Args:
        folder: Where to keep them. By default it is the one that ``JAXDGP_CACHE`` names, or else
            ``jaxdgp`` in the user's cache folder.

    Returns:
        The folder that JAX now uses, or None if there is none.
    """
    import jax

    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    if theirs := jax.config.values["jax_compilation_cache_dir"]:
        return Path(theirs)
    setting = os.environ.get("JAXDGP_CACHE", "")
    if setting.lower() in _OFF:
        return None
    try:
        root = Path(folder or setting or platformdirs.user_cache_dir("jaxdgp")).expanduser()
        own = _made_private(root.resolve() / _fingerprint())
    except (OSError, RuntimeError):  # With no home or a read-only one, programs are compiled.
        return None
    if exposed := _exposed(own):
        warnings.warn(
            f"Other users can write to {exposed}, so compiled programs are not kept there. Make it "
            "private, or set JAXDGP_CACHE to another folder or to off.",
            stacklevel=caller_level(),
        )
        return None

    _remove_damaged(own)
    _trim(own.parent)
    atexit.register(_trim, own.parent)
    # JAX goes on without an entry that it cannot read or write, and so should the user.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache entry")
    jax.config.update("jax_compilation_cache_dir", str(own))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)
    return own


def _fingerprint() -> str:
    """A folder's name for this compiler, codec and processor. A cluster's nodes share a home."""
    facts = [metadata.version("jaxlib"), _codec().__name__, platform.machine()]
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        wanted = "model name", "flags", "Features", "CPU part"
        facts += sorted({line for line in lines if line.startswith(wanted)})
    return "programs-" + hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def _made_private(folder: Path) -> Path:
    for each in (*reversed(folder.parents), folder):
        if not each.exists():
            each.mkdir(mode=0o700, exist_ok=True)
    if not folder.is_dir():
        raise NotADirectoryError(folder)
    return folder.resolve()


def _exposed(folder: Path) -> Path | None:
    """A folder on the way to this one through which another user could put programs in it."""
    if not hasattr(os, "getuid"):  # On Windows a user's cache folder is private.
        return None
    for depth, each in enumerate((folder, *folder.parents)):
        status = each.stat()
        is_ours = depth < 2
        others_write = status.st_mode & stat.S_IWOTH
        group_writes = status.st_mode & stat.S_IWGRP and (is_ours or _is_shared(status.st_gid))
        # In a sticky folder, such as /tmp, nobody can replace what belongs to someone else.
        protected = status.st_mode & stat.S_ISVTX and not is_ours
        is_open = (others_write or group_writes) and not protected
        if is_open or status.st_uid not in (os.getuid(), 0):
            return each
    return None


def _is_shared(group: int) -> bool:
    """Many systems give each user a group of the same name, with no one else in it."""
    import grp
    import pwd

    try:
        found = grp.getgrgid(group)
        user = pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        return True
    return found.gr_name != user or bool(set(found.gr_mem) - {user})


def _remove_damaged(folder: Path) -> None:
    """JAX never replaces an entry, so a damaged one would be compiled again in every process."""
    with contextlib.suppress(OSError):
        stamp = folder / _CHECKED
        last_look = stamp.stat().st_mtime if stamp.exists() else 0
        stamp.touch()
        for entry, status in _entries(folder, _ENTRIES):
            if status.st_mtime >= last_look and _is_damaged(entry.read_bytes()):
                entry.unlink()


def _is_damaged(contents: bytes) -> bool:
    """Whether JAX could not unpack it here."""
    try:
        _codec().decompress(contents)
    except Exception:  # Each codec has an error of its own.
        return True
    return False


def _codec() -> ModuleType:
    """JAX reads and writes only Zstandard if it finds that installed, and otherwise only zlib."""
    for name in _ZSTANDARD_MODULES:
        with contextlib.suppress(ImportError):
            return importlib.import_module(name)
    return zlib


def _trim(root: Path) -> None:
    """JAX's own limit takes a lock for each read, which a read-only folder does not allow."""
    entries = _entries(root, f"programs-*/{_ENTRIES}")
    total = 0
    for entry, status in sorted(entries, key=lambda each: -max(each[1].st_atime, each[1].st_mtime)):
        total += status.st_size
        if total > _MOST_BYTES:
            with contextlib.suppress(OSError):
                entry.unlink()


def _entries(folder: Path, pattern: str) -> list[tuple[Path, os.stat_result]]:
    found = []
    for entry in folder.glob(pattern):
        with contextlib.suppress(OSError):  # Another process may have just deleted it.
            found.append((entry, entry.stat()))
    return found
