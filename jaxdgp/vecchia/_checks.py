"""Brings a user's conditioning sets into the form that the backends rely on."""

from typing import Any

import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxdgp.vecchia._neighbors import Neighbors


def tidy(neighbors: Neighbors) -> Neighbors:
    """The same graph in int32, with −1 for each entry that names no row of the model.

    An entry outside 0 … n − 1 is padding. A row whose own entry is padding is left out, so it has
    no neighbors and is the neighbor of none.
    """
    n = len(neighbors.index)
    index = _row_numbers(neighbors.index, n)
    used = index[:, -1] >= 0

    def without_left_out() -> Any:
        return _library(index).where(used[:, None] & used[index], index, -1)

    if isinstance(index, jax.core.Tracer):
        connected = lax.cond(used.all(), lambda: index, without_left_out)
    else:
        connected = index if used.all() else without_left_out()
    others = neighbors.order, neighbors.schedule, neighbors.level
    order, schedule, level = (_integers(each).astype(np.int32) for each in others)
    return Neighbors(order, connected, schedule, level, neighbors.dense)


def fill_left_out(neighbors: Neighbors, rows: Array, fill: float = 0.0) -> Array:
    """``rows``, of shape (n, ...), with ``fill`` in those that are left out. They may hold NaN."""
    used = neighbors.index[:, -1] >= 0
    if isinstance(used, np.ndarray) and used.all():
        return rows
    return jnp.where(used.reshape(-1, *[1] * (rows.ndim - 1)), rows, fill)


def _library(values: Any) -> Any:
    """Known values stay in NumPy, because XLA is slow to fold large constants."""
    return jnp if isinstance(values, jax.core.Tracer) else np


def _integers(values: Any) -> Any:
    array = _library(values).asarray(values)
    if array.dtype.kind not in "iu":
        raise ValueError(f"The neighbors hold {array.dtype} numbers. Give them as integers.")
    return array


def _row_numbers(values: Any, n: int) -> Any:
    index = _integers(values)
    if isinstance(index, np.ndarray) and index.dtype == np.int32 and index.max() < n:
        return index
    # A narrow type may not hold n, and a wide one must be compared before it is narrowed.
    index = index.astype(np.int32) if index.dtype.itemsize < 4 else index
    return _library(index).where((index >= 0) & (index < n), index.astype(np.int32), -1)
