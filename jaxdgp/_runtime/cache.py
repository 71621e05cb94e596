"""The private folder in which compiled programs are kept between processes."""

import contextlib
import functools
import hashlib
import os
import platform
import stat
import tempfile
from importlib import metadata
from pathlib import Path

import platformdirs

from jaxdgp._common.checks import warn

_MOST_BYTES = 500_000_000
_OFF = ("0", "off", "no", "false")
_SUFFIX = ".program"
_DIGEST = 32  # bytes at the start of a file, by which damage is noticed
_chosen: list[str | os.PathLike] = []


def enable_cache(folder: str | os.PathLike | None = None) -> Path | None:
    """Says where jaxdgp keeps its compiled programs, so that no later process compiles them again.

    They are kept without this call too, unless the environment has ``JAXDGP_CACHE=off``. No setting
    of JAX changes. If JAX's own persistent cache is on, that one serves, and is left as it is. The
    least recently used programs are deleted beyond 500 MB.

    What is found in the folder is run. So it is made private, and one that other users can write to
    is passed over, with a warning.

    Args:
        folder: Where to keep them from now on. By default it is the one that ``JAXDGP_CACHE``
            names, or else ``jaxdgp`` in the user's cache folder.

    Returns:
        The folder that is now used, or None if there is none.
    """
    _chosen[:] = [folder] if folder else _chosen
    return _of_jax() or own_folder()


def own_folder() -> Path | None:
    setting = os.environ.get("JAXDGP_CACHE", "")
    if _of_jax() or setting.lower() in _OFF:
        return None
    return _opened(_chosen[0] if _chosen else setting)


def read(folder: Path, name: str) -> bytes | None:
    """What was written under this name, if it is there and whole."""
    path = folder / (name + _SUFFIX)
    try:
        contents = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # It is now the most recently used.
    digest, contents = contents[:_DIGEST], contents[_DIGEST:]
    return contents if digest == hashlib.sha256(contents).digest() else None


def write(folder: Path, name: str, contents: bytes) -> None:
    """Where the folder is full or read-only, the program is compiled again the next time."""
    with contextlib.suppress(OSError):
        _trim(folder.parent)
        with tempfile.NamedTemporaryFile(dir=folder, suffix=_SUFFIX, delete=False) as file:
            file.write(hashlib.sha256(contents).digest() + contents)
        os.replace(file.name, folder / (name + _SUFFIX))


def _of_jax() -> Path | None:
    import jax

    settings = jax.config.values
    theirs = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    return Path(theirs) if theirs else None


@functools.cache
def _opened(root: str | os.PathLike) -> Path | None:
    try:
        root = Path(root or platformdirs.user_cache_dir("jaxdgp")).expanduser()
        own = _made_private(root.resolve() / _fingerprint())
    except (OSError, RuntimeError):  # With no home or a read-only one, programs are compiled.
        return None
    if exposed := _exposed(own):
        warn(
            f"Other users can write to {exposed}, so compiled programs are not kept there. Make it "
            "private, or set JAXDGP_CACHE to another folder or to off."
        )
        return None
    return own


def _fingerprint() -> str:
    """A folder's name for these libraries and this processor. A cluster's nodes share a home."""
    facts = [*map(metadata.version, ("jax", "jaxlib", "equinox", "numpy", "numpyro", "optax"))]
    facts += [platform.python_version(), platform.machine()]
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


@functools.cache
def _trim(root: Path) -> None:
    """Once in a process. Earlier releases left JAX's entries there, whose names end in "cache"."""
    found = [*root.glob(f"programs-*/*{_SUFFIX}"), *root.glob("programs-*/jit_*-cache")]
    total = 0
    for entry in sorted(found, key=os.path.getmtime, reverse=True):
        if (total := total + entry.stat().st_size) > _MOST_BYTES:
            entry.unlink()
