"""Weighs fits by their scores on unseen rows.

Where unlike models disagree, their mixture is wide, so a blend has better error bars than its best
member. A weight falls as a power of the score, which leaves nearly all of it to a model that is
several times better than the others.
"""

import numpy as np

_POWER = 3.0
_LEAST_SHARE = 0.05  # of the largest weight. A lighter member would cost time and change little.


def _power(rows: int) -> float:
    return _POWER


def reach(rows: int) -> float:
    """How many times the best score a member's may be."""
    return _LEAST_SHARE ** (-1 / _power(rows))


def weights(scores: list[float], rows: int) -> list[float]:
    """For scores from the best on. Those out of reach get zero."""
    if not 0 < scores[0] < np.inf:
        return [1.0] + [0.0] * (len(scores) - 1)
    shares = (scores[0] / np.array(scores)) ** _power(rows)
    shares = np.where(shares >= _LEAST_SHARE, shares, 0)
    return (shares / shares.sum()).tolist()
