"""Finds the separate peaks of a calibration's density, and the shape of each."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize, special
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

from jaxdgp._fitting.selection import correlation
from jaxdgp._measurements.stand_in import StandIn, each
from jaxdgp._runtime.devices import compiled_for_host

MOST = 8
_STARTS = 24
_PROMISING = 256  # The starts are chosen among this many of the best points.
_VALLEY = 1.5  # Two peaks are separate if the log density falls by this much between them.
_LEVEL = 4.0  # A chain crosses so much of a fall with ease, along a ridge that curves.
_NEGLIGIBLE = 12  # A peak with this much less log mass than the heaviest is left out.
_WIDEST = 1.5  # No peak is taken to be wider than this, in scores.


class Modes(NamedTuple):
    """A mixture of normals in the scores, heaviest first. ``roots`` are of their covariances."""

    centers: Any
    roots: Any
    log_weights: Any


@compiled_for_host
@jax.value_and_grad
def _energy(scores: jax.Array, stand_in: StandIn) -> jax.Array:
    return -stand_in.log_density(scores)


def _with_gradient(scores: np.ndarray, stand_in: StandIn) -> tuple[float, np.ndarray]:
    value, gradient = jax.device_get(_energy(scores, stand_in))
    is_finite = np.isfinite(value) and np.isfinite(gradient).all()
    return (float(value), gradient) if is_finite else (1e300, np.zeros(len(scores)))


def find(stand_in: StandIn, candidates: np.ndarray) -> tuple[Modes, float]:
    """The heaviest modes, and the share of the mass in those for which there was no room."""
    peaks: list[tuple[np.ndarray, float]] = []
    climbs = [
        optimize.minimize(
            _with_gradient, start, (stand_in,), "BFGS", True, tol=1e-2, options={"maxiter": 150}
        )
        for start in _starts(stand_in, candidates)
    ]
    climbs.sort(key=lambda climb: climb.fun)
    ridges = _ridges(stand_in, np.array([climb.x for climb in climbs]))
    for climb in (climbs[k] for k in np.sort(np.unique(ridges, return_index=True)[1])):
        is_low = climb.fun > climbs[0].fun + _NEGLIGIBLE + 3 * len(climb.x)
        if not is_low and all(_are_apart(stand_in, climb.x, other) for other, _ in peaks):
            peaks.append((climb.x, -climb.fun))
    centers, heights = (np.array(own) for own in zip(*peaks, strict=True))
    roots = np.array([_root(stand_in, center) for center in centers])
    masses = special.log_softmax(heights + np.linalg.slogdet(roots)[1])
    order = np.argsort(-masses)[: np.sum(masses > masses.max() - _NEGLIGIBLE)]
    kept = order[:MOST]
    return Modes(centers[kept], roots[kept], masses[kept]), np.exp(masses[order[MOST:]]).sum()


def _starts(stand_in: StandIn, candidates: np.ndarray) -> np.ndarray:
    """Good points that lie farthest from any better one, since each may have a peak of its own."""
    heights = np.nan_to_num(each(StandIn.log_density, stand_in, candidates), nan=-np.inf)
    best = candidates[np.argsort(-heights)[: min(_PROMISING, len(candidates) // 2)]]
    distances = np.where(np.tri(len(best), k=-1, dtype=bool), cdist(best, best), np.inf)
    return best[np.argsort(-distances.min(axis=1))[:_STARTS]]


def _ridges(stand_in: StandIn, tops: np.ndarray) -> np.ndarray:
    """A label for each. Neighbors at one height with no valley between them share theirs."""
    links = np.eye(len(tops), dtype=bool)
    tree = csgraph.minimum_spanning_tree(cdist(tops, tops) + 1 - links)
    for a, b in zip(*tree.nonzero(), strict=True):
        heights = each(StandIn.log_density, stand_in, np.linspace(tops[a], tops[b], 16))
        links[a, b] = np.ptp(heights) < _LEVEL
    return csgraph.connected_components(links, directed=False)[1]


def _are_apart(stand_in: StandIn, lower: np.ndarray, higher: np.ndarray) -> bool:
    heights = each(StandIn.log_density, stand_in, np.linspace(lower, higher, 16))
    return bool(heights.min() < heights[0] - _VALLEY)


def _root(stand_in: StandIn, center: np.ndarray) -> np.ndarray:
    """From the curvature: first at the peak itself, and then over its own width."""
    root = 1e-4 * np.eye(len(center))
    for _ in range(3):
        after, before = (
            np.array([_with_gradient(center + sign * step, stand_in)[1] for step in root])
            for sign in (1, -1)
        )
        curvature = np.linalg.solve(root, (after - before) / 2)
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        root = correlation.root(vectors / np.abs(values).clip(_WIDEST**-2) @ vectors.T)
    return root


def padded(modes: Modes) -> Modes:
    """The same mixture, with a number of members that is a power of two, for fewer programs."""
    picks = np.arange(1 << (len(modes.centers) - 1).bit_length()) % len(modes.centers)
    shares = np.log(np.bincount(picks))[picks]
    return Modes(modes.centers[picks], modes.roots[picks], modes.log_weights[picks] - shares)
