"""Keeps the threads of NumPy's and SciPy's BLAS out of the way of a fit.

The host's algebra is tiny. After each call of it OpenBLAS's threads spin for a while, on the cores
that the C++ needs, and a fit takes a third longer.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  It loads SciPy's own BLAS, so that the controller finds it.
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = contextlib.ExitStack()
_users = 0


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """The limit is the whole process's. So the first fit sets it, and the last one lifts it."""
    global _users
    with _lock:
        if not _users:
            _limit.callback(_controller().limit(limits=1).restore_original_limits)
            _give_up_control()
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
                _give_up_control()


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _give_up_control() -> None:
    """The last fit may end on another thread than the first began on.

    Once a thread has set OpenBLAS's limit, threadpoolctl ignores all others until that thread
    leaves one of its contexts. This context changes no limit.
    """
    with _controller().limit(limits=None):
        pass
