"""The chance that the response passes a limit."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxdgp import _interface
from jaxdgp._common import formatting
from jaxdgp._common.checks import caller_level, finite
from jaxdgp._data.region import RegionLike, warned_already
from jaxdgp._posterior import Posterior
from jaxdgp.analysis._sampling import BATCHES, JOINT_POINTS, Sampler, half_width

_BATCH = 4096
_UNSEEN = 3  # An event that no sample shows may still be as likely as this many samples.
_TINY = 1e-12


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Exceedance:
    """The chance that a run with random inputs passes a limit.

    Attributes:
        output: What the response is called.
        limit, below: The question that was asked.
        probability: The answer.
        interval: The lower and the upper end of its 95% interval.
    """

    output: str
    limit: float
    below: bool
    probability: float
    interval: tuple[float, float]

    def to_frame(self) -> pd.DataFrame:
        """One row."""
        question = {"output": self.output, "limit": self.limit, "below": self.below}
        lower, upper = self.interval
        answer = {"probability": self.probability, "lower": lower, "upper": upper}
        return pd.DataFrame([question | answer])

    def __repr__(self) -> str:
        side = "below" if self.below else "above"
        lower, upper = map(formatting.percent, self.interval)
        return formatting.paragraph(
            f"The chance that {self.output} is {side} {self.limit:.8g} is "
            f"{formatting.percent(round(self.probability, 7))} (95% interval: {lower} to {upper})."
        )


def exceedance(
    posterior: Posterior,
    limit: float,
    inputs: RegionLike = None,
    *,
    below: bool = False,
    noise: bool = True,
    output: int | str | None = None,
    seed: int = 0,
) -> Exceedance:
    """The chance that the response is above ``limit``, when the inputs vary at random.

    It samples 32,768 points, so it cannot resolve chances under about one in 10,000.

    Args:
        limit: In the units of ``y``.
        inputs: How the inputs vary; see `jaxdgp.analysis`.
        below: Asks for the chance of being below the limit instead.
        noise: Whether the chance is a new run's, or that of the function beneath the noise.
        output: With several outputs, the name or the number of the one to ask about.

    Returns:
        The probability, with a 95% interval.

    Raises:
        ValueError: If ``limit`` is not one finite number, or ``output`` is needed.
    """
    outputs = _interface.outputs(posterior)
    k = outputs.chosen(output)
    limit = finite(limit, "limit")
    level = outputs.encode(np.full((1, len(outputs)), limit))[0, k]
    low, high = outputs.limits[:, k]
    # No response passes its own limits.
    if limit < low or limit > high or limit == (low if below else high):
        level = -np.inf if limit <= low else np.inf
    elif limit == low == outputs.low[k] or limit == high == outputs.high[k]:
        warnings.warn(
            f"Runs sit exactly on {limit:g}, and most models cannot tell those from a response "
            "just beside it. So this chance may be far too high, and its interval too narrow. Ask "
            "about a value a little further in.",
            stacklevel=caller_level(),
        )
    side = -1 if below else 1
    sampler = Sampler(posterior, inputs, k, seed).in_coded_units()
    x = sampler.region.at(sampler.batches(_BATCH))

    chances = []
    with warned_already():
        for batch in x:
            each = sampler.posterior.predict_draws(batch, noise=noise)
            z = side * (each.mean[..., 0] - level) / np.maximum(each.std[..., 0], _TINY)
            chances.append(ndtr(z).mean(axis=0))
    chances = np.stack(chances)
    probability = float(chances.mean())

    # Paths are drawn where the outcome is in doubt, and weighted to stand for all the points.
    doubt = np.sqrt(chances * (1 - chances)).ravel() + _TINY
    doubt /= doubt.sum()
    picks, repeats = np.unique(
        sampler.rng.choice(len(doubt), JOINT_POINTS, p=doubt), return_counts=True
    )
    weights = repeats / (JOINT_POINTS * len(doubt) * doubt[picks])
    points = np.resize(np.concatenate(x)[picks], (JOINT_POINTS, x.shape[-1]))  # one program
    paths = sampler.paths(points)
    with warned_already():
        noisy, bare = (sampler.few.predict(points, noise=each).var[:, 0] for each in (noise, False))
    passing = ndtr(side * (paths[..., 0] - level) / np.sqrt(np.maximum(noisy - bare, _TINY**2)))

    reach = float(half_width(chances.mean(axis=1), passing[:, : len(picks)] @ weights))
    reach = max(reach, _UNSEEN / (BATCHES * _BATCH))
    return Exceedance(
        output=outputs.titles[k],
        limit=limit,
        below=bool(below),
        probability=probability,
        interval=(max(probability - reach, 0.0), min(probability + reach, 1.0)),
    )
