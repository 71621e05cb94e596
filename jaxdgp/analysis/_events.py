"""The chance of an event when the inputs vary, by importance sampling, with the fit's doubt."""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from jaxdgp import metrics
from jaxdgp._decisions.domain import in_words
from jaxdgp._decisions.limit_state import LimitState
from jaxdgp._fitting.fit import Fit
from jaxdgp.analysis._sampling import BATCHES, JOINT_POINTS, failure_notes, half_width

UNSEEN = 3  # An event that no sample shows may still be as likely as this many samples.
RESOLUTION = 1e-10
_BATCH = 4096
_DIFFERENCE = 1e-3  # of a normal score


class Estimate(NamedTuple):
    """The first five attributes are those of an `Exceedance`.

    Attributes:
        points, weights: One batch of the inputs that were drawn, and what each stands for.
    """

    probability: float
    interval: tuple[float, float]
    x: np.ndarray | None
    outside: tuple[str, ...]
    notes: tuple[str, ...]
    points: np.ndarray
    weights: np.ndarray


def estimated(fit: Fit, event: LimitState, rng: np.random.Generator, words: str) -> Estimate:
    """``words`` say what happens in the event, after "at which"."""
    region, proposal = event.region, event.proposal(rng)
    scores, weights = map(
        np.array, zip(*(proposal.sample(_BATCH, rng) for _ in range(BATCHES)), strict=True)
    )
    chances, excess = map(np.array, zip(*map(event, scores), strict=True))
    each_batch = np.mean(weights * chances, axis=1)
    probability = float(min(each_batch.mean(), 1))

    scores = np.concatenate(scores)
    paths = _each_path(event, rng, scores, weights.ravel(), chances.ravel())
    sampling = float(half_width(each_batch, np.zeros(2)))
    if region.samples:  # The table is itself a sample.
        rows = len(next(iter(region.samples.values())))
        sampling = np.hypot(sampling, metrics.half_width(0.95) * chances.std() / rows**0.5)
        sampling = max(sampling, UNSEEN / rows)
    # The fit's doubt can raise a small chance far more than it can lower it.
    down, up = np.quantile(paths - paths.mean(), [0.025, 0.975])
    down, up = np.hypot(sampling, [down, max(up, metrics.half_width(0.95) * paths.std())])
    is_plain = len(proposal.shares) == 1
    least = event.is_in_doubt * (UNSEEN / chances.size if is_plain else RESOLUTION)
    down, up = max(down, least), max(up, least)

    x, columns = _likeliest(event, scores, excess.ravel()), fit.runs.inputs
    notes, outside = [], ()
    if x is not None:
        own = columns.wrapped(x[None])[0]
        beyond = np.setdiff1d(
            np.flatnonzero((own < columns.low) | (own > columns.high)), columns.circles
        )
        outside = tuple(columns.titles[j] for j in np.intersect1d(beyond, columns.varying))
        notes.append(f"The likeliest inputs at which {words} are {in_words(columns, x)}.")
    if outside:
        notes[0] += (
            f" That lies outside the range of the runs in {', '.join(outside)}, where the fit only "
            "guesses. Add runs there."
        )
    return Estimate(
        probability=probability,
        interval=(max(probability - float(down), 0.0), min(probability + float(up), 1.0)),
        x=None if x is None else columns.labeled(x[None])[0],
        outside=outside,
        notes=(*notes, *failure_notes(fit, region)),
        points=event.inputs_at(scores[:_BATCH]),
        weights=weights[0] / _BATCH,
    )


def _each_path(
    event: LimitState,
    rng: np.random.Generator,
    scores: np.ndarray,
    weights: np.ndarray,
    chances: np.ndarray,
) -> np.ndarray:
    """The probability under each of the fit's paths, less what all of them have in common.

    Paths are drawn where the outcome is in doubt, and weighted to stand for all the points.
    """
    doubt = weights * np.sqrt(chances * (1 - chances))
    if not doubt.any():
        return np.zeros(1)
    doubt /= doubt.sum()
    picks, repeats = np.unique(rng.choice(len(doubt), JOINT_POINTS, p=doubt), return_counts=True)
    shares = weights[picks] * repeats / (JOINT_POINTS * len(doubt) * doubt[picks])
    x = event.inputs_at(scores[picks])
    x = np.resize(x, (JOINT_POINTS, x.shape[-1]))  # One size needs one program.
    return event.on_paths(x, rng)[:, : len(picks)] @ shares


def _likeliest(event: LimitState, scores: np.ndarray, excess: np.ndarray) -> np.ndarray | None:
    """The inputs past the limit whose normal scores are least, as in first-order reliability."""
    passing, region = scores[excess >= 0], event.region
    if not (len(passing) and event.is_in_doubt):
        return None
    if region.samples or not len(region.free):
        x, every = event.inputs_at(passing), event.inputs_at(scores)
        spreads = np.where(every.std(axis=0) > 0, every.std(axis=0), 1)
        return x[np.linalg.norm((x - np.median(every, axis=0)) / spreads, axis=1).argmin()]
    start = passing[np.linalg.norm(passing, axis=1).argmin()]
    moves = ~region.is_discrete
    shifts = _DIFFERENCE * np.eye(len(start))[moves]

    def excess_at(own: np.ndarray, shifts: Any = 0) -> np.ndarray:
        point = start.copy()
        point[moves] = own
        return event(np.atleast_2d(point + shifts))[1]

    def slopes(own: np.ndarray) -> np.ndarray:
        after, before = np.split(excess_at(own, np.vstack([shifts, -shifts])), 2)
        return (after - before) / (2 * _DIFFERENCE)

    if moves.any():
        size = np.linalg.norm(slopes(start[moves])) or 1
        found = optimize.minimize(
            lambda own: (own @ own / 2, own),
            start[moves],
            jac=True,
            method="SLSQP",
            constraints={
                "type": "ineq",
                "fun": lambda own: excess_at(own) / size,
                "jac": lambda own: slopes(own)[None] / size,
            },
            options={"maxiter": 20, "ftol": 1e-5},
        ).x
        is_nearer = found @ found < start[moves] @ start[moves]
        if is_nearer and excess_at(found)[0] > -_DIFFERENCE * size:
            start[moves] = found
    return event.inputs_at(start[None])[0]
