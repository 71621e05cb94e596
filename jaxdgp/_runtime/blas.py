"""Keeps the threads of NumPy's and SciPy's BLAS out of the way of a fit.

The host's algebra is tiny. After each call of it OpenBLAS's threads spin for a while, on the cores
that the C++ needs, and a fit takes a third longer.
"""

import scipy.linalg  # noqa: F401  It loads SciPy's own BLAS, so that the limit finds it.
from threadpoolctl import threadpool_limits


def one_thread() -> threadpool_limits:
    return threadpool_limits(1, user_api="blas")
