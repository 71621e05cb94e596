"""Orderings and conditioning sets. This is host code, on SciPy's k-d trees."""

from typing import Any

import equinox as eqx
import jax.core
import numpy as np
from scipy.spatial import KDTree

from jaxdgp._runtime.process import require_memory, threads

# Up to here every distance is cheaper than a tree, and maximin is exact.
_BRUTE_FORCE_ROWS = 128
# Each round of the approximate maximin ordering keeps points this much closer than the last.
_SHRINK = 0.9
_QUERY_BLOCK = 2**16  # bounds the memory of a query
_STRETCH, _PASSES = 256, 6  # rows whose depths are found together, and the most tries at that


class Neighbors(eqx.Module):
    """An ordering of the rows, and each row's nearest earlier rows.

    Attributes:
        order: Row ``order[i]`` comes i-th.
        index: (n, m + 1). Row i lists the neighbors of row i, nearest first, padded with −1,
            and last of all i itself. A row of nothing but −1 is left out of the model, also
            where others list it. Any entry outside 0 … n − 1 counts as −1.
        schedule: The rows by their depth in the dependency graph, for the solves.
        level: The depth of each entry of ``schedule``.
        dense: Whether every row conditions on all earlier rows, which makes the model exact.
    """

    order: Any
    index: Any
    schedule: Any
    level: Any
    dense: bool = eqx.field(static=True, default=False)


def find_neighbors(x: Any, m: int | None = 25, order: Any = "maximin", seed: int = 0) -> Neighbors:
    """Orders the rows of ``x``, and finds each one's ``m`` nearest earlier rows, exactly.

    Args:
        x: (n, d) or (n,). Distances are Euclidean, so scale the columns first.
        m: Capped at n − 1. None gives the exact, dense model.
        order: ``"maximin"``, ``"random"``, or a permutation of the row numbers.
        seed: For the random and maximin orderings.
    """
    points = _checked(x)
    n = len(points)
    if m is not None and not (isinstance(m, int | np.integer) and m >= 1):
        raise ValueError(f"m is {m!r}. Give a positive whole number, or None for the dense model.")
    require_memory(2 * n * min(m or n, n), f"An index of {n:,} rows at m={m}", "Give a smaller m.")
    if isinstance(order, str):
        if order not in ORDERINGS:
            raise ValueError(f"order is {order!r}. Give 'maximin', 'random' or a permutation.")
        order = ORDERINGS[order](points, np.random.default_rng(seed))
    order = np.asarray(order)
    if order.dtype.kind not in "iu" or not np.array_equal(np.sort(order), np.arange(n)):
        raise ValueError(f"order must hold each row number from 0 to {n - 1} exactly once.")
    return connect(points, order, None if m is None else min(m, n - 1))


def connect(points: np.ndarray, order: np.ndarray, m: int | None) -> Neighbors:
    """The conditioning sets for an ordering. Rows that it does not list are left out."""
    n, count = len(points), len(order)
    if m is None:
        earlier = np.where(np.tri(count, n - 1, -1, dtype=bool), np.arange(n - 1), -1)
    else:
        earlier = nearest_earlier(points[order], m)
    index = np.full((n, earlier.shape[1] + 1), -1, np.int32)
    index[order, :-1] = np.where(earlier >= 0, order[earlier.clip(0, count - 1)], -1)
    index[order, -1] = order
    left_out = np.flatnonzero(index[:, -1] < 0)
    return scheduled(np.concatenate([order, left_out]), index, dense=m is None)


def scheduled(order: np.ndarray, index: np.ndarray, dense: bool = False) -> Neighbors:
    """Adds the levels of the dependency graph to an ordering and its conditioning sets."""
    depth = np.zeros(len(index) + 1, np.int32)  # Padding reads the spare last entry.
    read, largest = depth.take, np.maximum.reduce
    for rows in np.array_split(order, len(order) // _STRETCH + 1):
        # Few rows of a short stretch depend on each other, so most stretches settle at once.
        earlier = index[rows, :-1]
        for _ in range(_PASSES):
            before, depth[rows] = read(rows), largest(read(earlier), 1, initial=0) + 1
            if (before == read(rows)).all():
                break
        else:
            for row, own in zip(rows.tolist(), earlier, strict=True):
                depth[row] = largest(read(own), initial=0) + 1
    schedule = np.argsort(depth[:-1], kind="stable").astype(np.int32)
    return Neighbors(order.astype(np.int32), index, schedule, depth[schedule], dense)


def nearest(points: np.ndarray, queries: np.ndarray, m: int) -> np.ndarray:
    """The ``m`` points nearest each query, nearest first, padded with −1."""
    return query(tree(points), queries, m)


def tree(points: np.ndarray) -> KDTree:
    return KDTree(points, leafsize=32, balanced_tree=False)


def query(points: KDTree, queries: np.ndarray, m: int) -> np.ndarray:
    found = np.reshape(points.query(queries, m, workers=_workers(len(queries)))[1], (-1, m))
    return np.where(found < points.n, found, -1).astype(np.int32)


def nearest_earlier(points: np.ndarray, m: int, first: int = 0) -> np.ndarray:
    """The ``m`` nearest earlier points of each point from ``first`` on, padded with −1."""
    n = len(points)
    found = np.full((n - first, m), -1, np.int32)
    start = max(first, min(n, max(_BRUTE_FORCE_ROWS, 2 * m)))
    if first < start:
        gaps = np.sum((points[first:start, None] - points[None, :start]) ** 2, axis=-1)
        rows = np.arange(first, start)[:, None]
        ranked = np.argsort(np.where(np.arange(start) < rows, gaps, np.inf), kind="stable")[:, :m]
        found[: start - first, : ranked.shape[1]] = np.where(ranked < rows, ranked, -1)
    while start < n and m:
        # In a tree a little larger than a point's past, most of its neighbors are earlier.
        stop = min(n, start + start // 4 + 1)
        past = tree(points[:stop])
        rows = past.indices[past.indices >= start]  # The tree's order is kind to the cache.
        for block in np.array_split(rows, len(rows) // _QUERY_BLOCK + 1):
            found[block - first] = _earlier_in(past, block, m)
        start = stop
    return found


def _earlier_in(past: KDTree, rows: np.ndarray, m: int) -> np.ndarray:
    """Queries a tree that also holds later points, asking for more until ``m`` are earlier."""
    found = np.empty((len(rows), m), np.int32)
    todo = np.arange(len(rows))
    for k in (m + m // 4 + 4, 3 * m + 8):
        near = query(past, past.data[rows[todo]], min(k, past.n))
        earlier = near < rows[todo, None]
        enough = earlier.sum(axis=1) >= m
        wanted = earlier & (earlier.cumsum(axis=1) <= m) & enough[:, None]
        found[todo[enough]] = near[wanted].reshape(-1, m)
        todo = todo[~enough]
        if not len(todo):
            return found
    found[todo] = _earlier_by_halves(past.data, rows[todo], m)
    return found


def _earlier_by_halves(points: np.ndarray, rows: np.ndarray, m: int) -> np.ndarray:
    """Exact in O(n log² n) for any ordering, even one in which later points crowd out earlier.

    The past of row i is a union of aligned blocks of points, one for each set bit of i.
    """
    gaps, found = np.full((len(rows), m), np.inf), np.full((len(rows), m), -1)

    def merge(members: np.ndarray, candidates: np.ndarray) -> None:
        new = np.sum((points[candidates] - points[rows[members], None]) ** 2, axis=-1)
        new = np.hstack([gaps[members], np.where(candidates < rows[members, None], new, np.inf)])
        best = np.argsort(new, kind="stable")[:, :m]
        gaps[members] = np.take_along_axis(new, best, 1)
        found[members] = np.take_along_axis(np.hstack([found[members], candidates]), best, 1)

    size = 1 << max(m, 32).bit_length()
    own_block = (rows - rows % size)[:, None] + np.arange(size)
    merge(np.arange(len(rows)), np.minimum(own_block, rows[:, None]))
    while size <= rows.max():
        blocks = np.where(rows & size, rows // size - 1, -1)
        for block in np.unique(blocks[blocks >= 0]):
            members, begin = np.flatnonzero(blocks == block), block * size
            merge(members, begin + nearest(points[begin : begin + size], points[rows[members]], m))
        size *= 2
    return found


def maximin(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """An ordering in which each point is about as far as can be from all earlier points.

    From a random first point it is exact for the first few. After that it goes in rounds. A
    round takes the points that lie nearly farthest from those chosen, less any that are too
    near each other.
    """
    n = len(points)
    gap = np.full(n, np.inf)  # to the nearest chosen point; −1 once chosen
    chosen, row = [], int(rng.integers(n))
    for _ in range(min(n, _BRUTE_FORCE_ROWS, 8 + 2**18 // n)):
        chosen.append(np.array([row]))
        gap = np.minimum(gap, np.linalg.norm(points - points[row], axis=1))
        gap[row] = -1
        row = int(gap.argmax())
    count = len(chosen)
    while count < n and gap.max() > 0:
        # Widening a round to a share of those chosen bounds the number of rounds by O(log n).
        least = min(n - count, count // 4 + 1)
        radius = min(_SHRINK * gap.max(), np.partition(gap, -least)[-least])
        far = rng.permutation(np.flatnonzero((gap >= radius) & (gap > 0)))[: 2 * count]
        far = far[np.argsort(-gap[far], kind="stable")]
        crowded = tree(points[far]).query_pairs(radius, output_type="ndarray")
        new = np.delete(far, crowded[:, 1])
        chosen.append(new)
        count += len(new)
        gap[new] = -1
        rest = np.flatnonzero(gap > 0)
        reach = tree(points[new]).query(
            points[rest], distance_upper_bound=gap.max(initial=0), workers=_workers(len(rest))
        )[0]
        gap[rest] = np.minimum(gap[rest], reach)
    return np.concatenate([*chosen, np.flatnonzero(gap == 0)])


def random(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.permutation(len(points))


ORDERINGS = {"maximin": maximin, "random": random}


def _workers(queries: int) -> int:
    """Threads for a query. Starting them costs as much as a hundred lookups."""
    return min(threads(), 1 + queries // 200)


def _checked(x: Any) -> np.ndarray:
    if isinstance(x, jax.core.Tracer):
        raise ValueError(
            "find_neighbors runs on the host, and x is being traced. Call it once, outside "
            "jit, vmap and grad, and pass the result in."
        )
    points = np.asarray(x, float)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not points.size:
        raise ValueError(f"x has shape {points.shape}. Give it as (n, d) or (n,), not empty.")
    bad = np.flatnonzero(~np.isfinite(points).all(axis=1))
    if len(bad):
        raise ValueError(f"x has NaN or infinity, first in row {bad[0]}. Drop or fill such rows.")
    return points
