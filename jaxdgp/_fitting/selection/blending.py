"""Weighs fits by their scores on unseen rows.

Where unlike models disagree, their mixture is wide, so a blend has better error bars than its best
member. A weight falls as a power of the score, which leaves nearly all of it to a model that is
several times better than the others. The power grows as more rows make the scores surer.

With few rows a flexible model may only seem that much better. So the plainest one stays as a
fallback, with a weight that falls as the square of its score. Its variance grows as that square,
and so keeps a fixed share of the blend's, until it is ten times behind.
"""

import numpy as np

_POWERS = 4, 10  # the least and the most
_LEAST_SHARE = 0.05  # of the largest weight. A lighter member would cost time and change little.
_FALLBACK_REACH = 10  # Further behind, it would only add a rare and wild tail.
_FALLBACK_ROWS = 50  # With more, the fallback's share of the variance falls in proportion.


def _power(rows: int) -> float:
    """It grows as the scores' standard errors fall."""
    return float(np.clip(np.sqrt(rows) / 3, *_POWERS))


def reach(rows: int) -> float:
    """How many times the best score a member's may be."""
    return _LEAST_SHARE ** (-1 / _power(rows))


def fallback_share(rows: int) -> float:
    """The least variance that the fallback adds, as a share of the best member's."""
    share = min(1, _FALLBACK_ROWS / rows)
    return share if share > 2 * _LEAST_SHARE else 0


def weights(scores: list[float], least_variances: list[float], rows: int) -> list[float]:
    """For scores from the best on. Those out of reach get zero, unless they are the fallback's."""
    if not 0 < scores[0] < np.inf:
        return [1.0] + [0.0] * (len(scores) - 1)
    ratios = scores[0] / np.array(scores)
    shares = np.where(ratios * reach(rows) >= 1, ratios ** _power(rows), 0)
    is_near = ratios * _FALLBACK_REACH >= 1
    shares = np.maximum(shares, np.array(least_variances) * ratios**2 * is_near)
    return (shares / shares.sum()).tolist()
