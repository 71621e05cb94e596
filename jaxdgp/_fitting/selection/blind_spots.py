"""Finds the fits that go wild where there is no run to show it.

Unseen runs judge a fit only where they lie. One that is far less sure in the gaps and corners
between them says itself that it will err more there, and its score should say so too.
"""

import numpy as np

from jaxdgp._data import limits
from jaxdgp._data.runs import Runs
from jaxdgp._fitting.selection.cross_validation import MOST_DRAWS
from jaxdgp._fitting.state import FitState
from jaxdgp._prediction import draws
from jaxdgp._prediction.mixture import Picks
from jaxdgp._runtime.devices import Devices

_POINTS = 256
_WORTH = 50  # A fit's forecast of its own errors counts as much as so many unseen runs.


def probes(runs: Runs, seed: int) -> np.ndarray:
    """New points in the runs' box. Each is on the line through two runs, as their design may be."""
    rng, inputs = np.random.default_rng(seed), runs.inputs
    first, second = runs.x[rng.integers(len(runs.x), size=(2, _POINTS))]
    is_number = np.array([not levels for levels in inputs.levels])
    steps = rng.uniform(-1, 1, (_POINTS, 1)) * is_number
    moves = steps * (inputs.straighten(second) - inputs.straighten(first))
    growth = np.expm1(inputs.side * moves * inputs.logged)
    moved = first + np.where(inputs.logged, (first - inputs.pole) * growth, moves)
    return moved.clip(runs.x.min(axis=0), runs.x.max(axis=0))


def penalty(fit: FitState, x: np.ndarray, devices: Devices) -> float:
    """The factor on a calibrated fit's score, from its standard deviations at the points ``x``."""
    outputs, found = fit.runs.outputs, fit.validation
    if found is None:
        return 1.0
    members = [fit.member.spaced(MOST_DRAWS).without_gaps()]
    mixture = draws.mixture(members, Picks.of_all(members, [1]))
    try:
        at_new_points = mixture.moments(*mixture.normals(draws.columns(members, x, devices), False))
    except FloatingPointError:
        return np.inf
    at_unseen_runs = outputs.decode_moments(found.mean, found.var * fit.inflation)
    noise = outputs.decode_moments(found.mean, found.noise * fit.noise_inflation)[1].mean(axis=0)
    new, unseen = (
        np.mean(np.sqrt(limits.moments(mean, var + noise, outputs.limits)[1]) / fit.runs.y.std(0))
        for mean, var in (at_new_points, at_unseen_runs)
    )
    return float(new / unseen) ** (_WORTH / (_WORTH + fit.rows)) if unseen > 0 else 1.0
