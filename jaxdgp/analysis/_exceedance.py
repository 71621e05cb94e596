"""The chance that the response passes a limit."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import ndtr

from jaxdgp import metrics
from jaxdgp._common import formatting
from jaxdgp._common.checks import finite
from jaxdgp._data.region import RegionLike
from jaxdgp._decisions import cases
from jaxdgp._decisions.domain import in_words
from jaxdgp._decisions.limit_state import LimitState
from jaxdgp._fitted import Fitted, fit_of
from jaxdgp.analysis._sampling import BATCHES, JOINT_POINTS, Sampler, half_width

_BATCH = 4096
_UNSEEN = 3  # An event that no sample shows may still be as likely as this many samples.
_RESOLUTION = 1e-10
_DOUBT = 0.1  # the prior chance that a limit which the runs only suggest is none
_TINY = 1e-12
_DIFFERENCE = 1e-3  # of a normal score


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Exceedance:
    """The chance that a run with random inputs passes a limit.

    Attributes:
        output: What the response is called.
        limit, below: The question that was asked.
        probability: The answer.
        interval: The lower and the upper end of its 95% interval.
        x: (d,), the likeliest inputs at which the predicted mean is past the limit, or None if none
            were found.
        outside: The names of the inputs that lie outside the range of the runs there.
        notes: Sentences on that point, and on failed runs.
    """

    output: str
    limit: float
    below: bool
    probability: float
    interval: tuple[float, float]
    x: np.ndarray | None = None
    outside: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """One row."""
        question = {"output": self.output, "limit": self.limit, "below": self.below}
        lower, upper = self.interval
        answer = {"probability": self.probability, "lower": lower, "upper": upper}
        return pd.DataFrame([question | answer])

    def __repr__(self) -> str:
        side = "below" if self.below else "above"
        # Only what the response's own limits rule out is impossible.
        least = _RESOLUTION * (self.interval[1] > 0)
        answer, lower, upper = (
            formatting.chance(max(each, least)) for each in (self.probability, *self.interval)
        )
        headline = (
            f"The chance that {self.output} is {side} {self.limit:.8g} is {answer} "
            f"(95% interval: {lower} to {upper})."
        )
        return "\n".join(map(formatting.paragraph, (headline, *self.notes)))


def exceedance(
    posterior: Fitted,
    limit: float,
    inputs: RegionLike = None,
    *,
    correlation: Any = None,
    below: bool = False,
    noise: bool = True,
    output: int | str | None = None,
    seed: int = 0,
) -> Exceedance:
    """The chance that the response is above ``limit``, when the inputs vary at random.

    A small chance is found by importance sampling, down to about 1e-8. It counts the fit's own
    doubt, which may be most of it. `jaxdgp.design.suggest` finds the runs that remove that doubt.

    Args:
        limit: In the units of ``y``.
        inputs: How the inputs vary; see `jaxdgp.analysis`.
        correlation: For pairs of inputs, as in ``{("a", "b"): 0.5}``: that of a Gaussian copula.
        below: Asks for the chance of being below the limit instead.
        noise: Whether the chance is a new run's, or that of the function beneath the noise.
        output: With several outputs, the name or the number of the one to ask about.

    Returns:
        The probability, with a 95% interval, and the likeliest point that passes the limit.

    Raises:
        ValueError: If ``limit`` is not one finite number, or ``output`` is needed.
    """
    fit = fit_of(posterior)
    outputs, limit = fit.outputs, finite(limit, "limit")
    k, side = outputs.chosen(output), -1 if below else 1
    question: dict[str, Any] = {"output": outputs.titles[k], "limit": limit, "below": bool(below)}

    def sampled(posterior: Fitted, k: int, level: float, side: int) -> Exceedance:
        sampler = Sampler(posterior, inputs, k, seed, correlation).in_coded_units()
        event = LimitState(sampler.surrogate, sampler.region, level, side, bool(noise))
        return _sampled(question, sampler, event)

    def of_sitting(end: int, sits: bool) -> Exceedance:
        whether, level, side = cases.OnLimit.of(fit, k, end)
        return sampled(Fitted(whether), 0, level, side if sits else -side)

    # No response passes its own limits, and a constant one has its value for both.
    ends = outputs.low[[k, k]] if outputs.constant[k] else outputs.limits[:, k]
    level = outputs.encode(np.full((1, len(outputs)), limit))[0, k]
    for end, outward in enumerate((-1, 1)):
        is_sat_on = outputs.is_sat_on[end, k] and not outputs.constant[k]
        if outward * (limit - ends[end]) > 0 or (limit == ends[end] and side == outward):
            level = outward * np.inf
            if outputs.constant[k] or not outputs.is_declared[k]:
                reach = of_sitting(end, True).interval[1] if is_sat_on else 1.0
                runs = np.sum(fit.runs.y[:, k] == ends[end]) or len(fit.runs.y)
                return _past_a_guess(question, reach / (runs + 2), side == outward, ends[end])
        elif is_sat_on and outward * (limit - cases.beside_limit(fit, k, end)) > 0:
            return of_sitting(end, side == outward)
    return sampled(posterior, k, level, side)


def _sampled(question: dict[str, Any], sampler: Sampler, event: LimitState) -> Exceedance:
    region, rng = sampler.region, sampler.rng
    proposal = event.proposal(rng)
    scores, weights = map(
        np.array, zip(*(proposal.sample(_BATCH, rng) for _ in range(BATCHES)), strict=True)
    )
    chances, excess = map(np.array, zip(*map(event, scores), strict=True))
    each_batch = np.mean(weights * chances, axis=1)
    probability = float(min(each_batch.mean(), 1))

    scores = np.concatenate(scores)
    paths = _each_path(sampler, event, scores, weights.ravel(), chances.ravel())
    sampling = float(half_width(each_batch, np.zeros(2)))
    if region.samples:  # The table is itself a sample.
        rows = len(next(iter(region.samples.values())))
        sampling = np.hypot(sampling, metrics.half_width(0.95) * chances.std() / rows**0.5)
        sampling = max(sampling, _UNSEEN / rows)
    # The fit's doubt can raise a small chance far more than it can lower it.
    down, up = np.quantile(paths - paths.mean(), [0.025, 0.975])
    down, up = np.hypot(sampling, [down, max(up, metrics.half_width(0.95) * paths.std())])
    is_plain = len(proposal.shares) == 1
    least = np.isfinite(event.level) * (_UNSEEN / chances.size if is_plain else _RESOLUTION)
    down, up = max(down, least), max(up, least)

    x, columns = _likeliest(event, scores, excess.ravel()), sampler.inputs
    notes, outside = [], ()
    if x is not None:
        own = columns.wrapped(x[None])[0]
        beyond = np.setdiff1d(
            np.flatnonzero((own < columns.low) | (own > columns.high)), columns.circles
        )
        outside = tuple(columns.titles[j] for j in np.intersect1d(beyond, columns.varying))
        notes.append(f"The likeliest inputs at which it is so are {in_words(columns, x)}.")
    if outside:
        notes[0] += (
            f" That lies outside the range of the runs in {', '.join(outside)}, where the fit only "
            "guesses. Add runs there."
        )
    return Exceedance(
        **question,
        probability=probability,
        interval=(max(probability - float(down), 0.0), min(probability + float(up), 1.0)),
        x=None if x is None else columns.labeled(x[None])[0],
        outside=outside,
        notes=(*notes, *sampler.notes()),
    )


def _past_a_guess(question: dict[str, Any], share: float, passes: bool, end: float) -> Exceedance:
    """``share`` would pass the limit by the rule of succession, if it were no limit at all."""
    chance, most = _DOUBT * share, min(_UNSEEN * share, 1.0)
    return Exceedance(
        **question,
        probability=float(chance if passes else 1 - chance),
        interval=(0.0, float(most)) if passes else (float(1 - most), 1.0),
        notes=(
            f"No run went past {end:.8g}, and the fit takes that for a limit. This answer rests "
            "only on how many runs kept to it. If it is a limit, declare it in limits.",
        ),
    )


def _each_path(
    sampler: Sampler,
    event: LimitState,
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
    picks, repeats = np.unique(
        sampler.rng.choice(len(doubt), JOINT_POINTS, p=doubt), return_counts=True
    )
    shares = weights[picks] * repeats / (JOINT_POINTS * len(doubt) * doubt[picks])
    x = event.inputs_at(scores[picks])
    x = np.resize(x, (JOINT_POINTS, x.shape[-1]))  # One size needs one program.
    if event.coded.outputs.is_chance[0]:
        return event.side * sampler.paths(x)[:, : len(picks), 0] @ shares
    excess = event.side * (sampler.paths(x)[..., 0] - event.level)
    noise = sampler.noise(x)[:, 0] if event.noisy else 0
    return ndtr(excess / np.sqrt(np.maximum(noise, _TINY**2)))[:, : len(picks)] @ shares


def _likeliest(event: LimitState, scores: np.ndarray, excess: np.ndarray) -> np.ndarray | None:
    """The inputs past the limit whose normal scores are least, as in first-order reliability."""
    passing, region = scores[excess >= 0], event.region
    if not (len(passing) and np.isfinite(event.level)):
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
