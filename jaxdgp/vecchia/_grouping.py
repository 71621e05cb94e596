"""Groups nearby rows, and finds the earlier rows that each group conditions on. Host code.

A group is a run of consecutive points. The search looks only among the groups whose centers are
nearest, which it finds by the same search one level up. So it is approximate, and its time is
close to linear in the number of points however many inputs there are.
"""

from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxdgp._runtime.process import threads

# Groups in a group of the next level up.
_FAMILY = 16
# The families among which a group's nearest groups are sought.
_NEAR_FAMILIES = 127
# Points that are enough to tell along which input a cell is widest.
_SAMPLE = 256
# A set is chosen from at least this many candidates for each of its places, and from more while
# the whole search stays within this many distances, which take about a tenth of a second.
_CANDIDATES_PER_PLACE = 12
_FREE_DISTANCES = 2**25
# Numbers that a step of the search holds, so that they stay in the cache. More threads take longer
# steps, or they would wait for Python's lock.
_STEP_ENTRIES = 2**17
_STEPS_A_THREAD, _MOST_THREADS = 8, 8
# A row's reach is the mean of its least squared distance to each of this many shares of the
# candidates. That is about the squared distance to its second or third neighbor.
_SHARES = 4


def tree_order(points: np.ndarray, size: int) -> np.ndarray:
    """The order of a k-d tree's leaves. All but the last have ``size`` points."""
    points, order = np.ascontiguousarray(points), np.arange(len(points))
    starts = defaultdict(list, {len(points): [0]})  # of the cells that are left, by their length
    while (length := max(starts)) > size:
        first = np.array(starts.pop(length))
        # Cutting between whole families keeps each family in a cell of its own, at every level.
        unit = size
        while unit * _FAMILY < length:
            unit *= _FAMILY
        cut = -(-length // unit) // 2 * unit
        cells = sliding_window_view(order, length, writeable=True)
        own = cells[first]
        widest = points.take(own[:, :: 1 + length // _SAMPLE].T, axis=0).var(axis=0).argmax(axis=1)
        sides = np.argpartition(points.take(own * points.shape[1] + widest[:, None]), cut)
        cells[first] = own.take(sides + length * np.arange(len(own))[:, None])
        starts[cut] += first.tolist()
        starts[length - cut] += (first + cut).tolist()
    return order


def conditioning_sets(points: np.ndarray, size: int, m: int, every: int = 1) -> np.ndarray:
    """For each group of ``size`` points, ``m`` near points of earlier groups, padded with −1.

    A candidate counts by its distance to the nearest member, relative to that member's reach.
    Otherwise the members that lie beside earlier groups would get all the places.
    Only one group in ``every`` gets a set, though all of them are candidates.
    """
    groups = _grouped(points - points.mean(axis=0), size)
    wanted = max(_CANDIDATES_PER_PLACE * m, _FREE_DISTANCES // len(points))
    near = _nearest_earlier(groups.mean(axis=1), -(-wanted // size))[::every]
    sets = np.full((len(near), m), -1, np.int32)
    if not (m and near.size):
        return sets
    # Distances below this are rounding errors, as between repeated points.
    least = 1e-15 * np.ptp(points, axis=0).max() ** 2 + 1e-100

    def choose(step: slice, candidates: np.ndarray, gaps: np.ndarray) -> None:
        shares = np.arange(_SHARES) * candidates.shape[1] // _SHARES
        reach = np.minimum.reduceat(gaps, shares, axis=2).mean(axis=2, keepdims=True)
        gaps *= 1 / np.maximum(reach, least)
        chosen = _best(np.where(candidates >= 0, gaps.min(axis=1), np.inf), candidates, m)
        sets[step, : chosen.shape[1]] = chosen

    _with_distances(choose, groups, near, every)
    return sets


def _nearest_earlier(centers: np.ndarray, k: int) -> np.ndarray:
    """About the ``k`` nearest earlier centers of each, or all of them, padded with −1."""
    count = len(centers)
    if count - 1 <= k:
        return np.where(np.tri(count, count - 1, -1, dtype=bool), np.arange(count - 1), -1)
    families = _grouped(centers, _FAMILY)
    near = _nearest_earlier(families.mean(axis=1), max(_NEAR_FAMILIES, k // 4))
    near = np.column_stack([near, np.arange(len(families))])
    members = np.arange(len(families) * _FAMILY).reshape(-1, _FAMILY, 1)
    found = np.empty((len(families), _FAMILY, k), np.int32)

    def choose(step: slice, candidates: np.ndarray, gaps: np.ndarray) -> None:
        earlier = (candidates[:, None] >= 0) & (candidates[:, None] < members[step])
        found[step] = _best(np.where(earlier, gaps, np.inf), candidates[:, None], k)

    _with_distances(choose, families, near)
    return found.reshape(-1, k)[:count]


def _grouped(points: np.ndarray, size: int) -> np.ndarray:
    """The points with shape (groups, size, d). Copies of the last point fill the last group."""
    filled = np.pad(points, ((0, -len(points) % size), (0, 0)), mode="edge")
    return filled.reshape(-1, size, points.shape[1])


def _with_distances(use: Callable, groups: np.ndarray, near: np.ndarray, every: int = 1) -> None:
    """Squared distances from each group's members to the members of the groups ``near`` it.

    Each step, on any thread, gives ``use`` a slice of the groups, their candidates (groups, c),
    which are negative for padding, and the distances (groups, size, c).
    """
    _, size, d = groups.shape
    norms = np.einsum("gsd,gsd->gs", groups, groups)
    points = groups.reshape(-1, d)
    entries = near.shape[1] * size * max(size, d)  # for each group
    workers = min(len(near) * entries // _STEP_ENTRIES // _STEPS_A_THREAD, _MOST_THREADS)
    workers = min(workers, threads()) if workers else 1
    stride = max(1, _STEP_ENTRIES * max(1, workers // 2) // entries)

    def take(first: int) -> None:
        step = slice(first, first + stride)
        # Every stretch of the candidates has members of all the near groups.
        candidates = near[step, None] * size + np.arange(size)[:, None]
        candidates = candidates.reshape(len(candidates), -1)
        gaps = -2 * groups[::every][step] @ points.take(candidates, axis=0).transpose(0, 2, 1)
        gaps += np.where(candidates >= 0, norms.take(candidates), 1e100)[:, None]
        gaps += norms[::every][step, :, None]
        use(step, candidates, gaps)

    with ThreadPoolExecutor(workers) as pool:
        list((pool.map if workers > 1 else map)(take, range(0, len(near), stride)))


def _best(scores: np.ndarray, candidates: np.ndarray, k: int) -> np.ndarray:
    """The ``k`` candidates with the least scores, and −1 in place of those with infinity."""
    places = np.argpartition(scores, min(k, scores.shape[-1]) - 1)[..., :k]
    finite = np.take_along_axis(scores, places, -1) < np.inf
    return np.where(finite, np.take_along_axis(candidates, places, -1), -1)
