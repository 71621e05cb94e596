"""Trade-offs among objectives, all of which are to be lowered. Values are (points, objectives)."""

import itertools

import numpy as np

from jaxdgp._decisions.improvement import log_improvement

_MOST_CELLS = 400


def undominated(values: np.ndarray) -> np.ndarray:
    """The places of the points that no other equals or betters in every objective, in order."""
    left, found = np.lexsort(values.T[::-1]), []
    while len(left):
        found.append(left[0])
        left = left[(values[left] < values[left[0]]).any(axis=1)]
    return np.array(found, int)


def evenly(values: np.ndarray, count: int) -> np.ndarray:
    """The places of at most so many points of a front: its ends, and then those farthest off."""
    if len(values) <= count:
        return np.arange(len(values))
    scaled = values / np.maximum(np.ptp(values, axis=0), np.finfo(float).tiny)
    picks = list(dict.fromkeys(values.argmin(axis=0)))
    gaps = np.linalg.norm(scaled[:, None] - scaled[picks], axis=2).min(axis=1)
    while len(picks) < count:
        picks.append(gaps.argmax())
        gaps = np.minimum(gaps, np.linalg.norm(scaled - scaled[picks[-1]], axis=1))
    return np.unique(picks)


class Gain:
    """The logarithm of the volume that a new point is expected to add to what a front dominates.

    The space that is left is cut into columns along the last objective. For independent normal
    objectives, each column's part is a product of expected improvements (Emmerich and others,
    2011).
    """

    def __init__(self, values: np.ndarray, reference: np.ndarray) -> None:
        """Only what betters the ``reference`` in every objective counts."""
        front = values[(values < reference).all(axis=1)]
        front = front[undominated(front)]
        front = front[evenly(front, int(_MOST_CELLS ** (1 / max(len(reference) - 1, 1))))]
        self.edges = [
            np.unique([*own, end]) for own, end in zip(front.T[:-1], reference, strict=False)
        ]
        starts = itertools.product(*([-np.inf, *own[:-1]] for own in self.edges))
        self.tops = np.array(
            [
                front[(front[:, :-1] <= start).all(axis=1), -1].min(initial=reference[-1])
                for start in starts
            ]
        )

    def __call__(self, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
        def below(ends: np.ndarray, k: int) -> np.ndarray:
            z = (ends - mean[:, k, None]) / std[:, k, None]
            return np.log(std[:, k, None]) + log_improvement(z)

        logs = np.zeros((len(mean), 1))
        for k, edges in enumerate(self.edges):
            upper = below(edges, k)
            falls = np.diff(upper, axis=1, prepend=-np.inf)
            widths = upper + np.log(np.maximum(-np.expm1(-falls), np.finfo(float).tiny))
            logs = (logs[:, :, None] + widths[:, None]).reshape(len(mean), -1)
        tops, which = np.unique(self.tops, return_inverse=True)
        return np.logaddexp.reduce(logs + below(tops, -1)[:, which], axis=1)
