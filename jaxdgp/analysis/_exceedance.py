"""The chance that the response passes a limit."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxdgp._common import formatting
from jaxdgp._common.checks import finite, whole
from jaxdgp._data.region import Region, RegionLike
from jaxdgp._decisions import cases, hints, quantities
from jaxdgp._decisions.constraints import Formula
from jaxdgp._decisions.forecasts import Forecaster
from jaxdgp._decisions.limit_state import LimitState
from jaxdgp._decisions.quantities import Quantities
from jaxdgp._fitted import Fitted, fit_of
from jaxdgp._fitting.fit import Fit
from jaxdgp.analysis._events import RESOLUTION, UNSEEN, estimated

_DOUBT = 0.1  # the prior chance that a limit which the runs only suggest is none


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Exceedance(formatting.Account):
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

    def _parts(self) -> list[formatting.Part]:
        side = "below" if self.below else "above"
        # Only what the response's own limits rule out is impossible.
        least = RESOLUTION * (self.interval[1] > 0)
        answer, lower, upper = (
            formatting.chance(max(each, least)) for each in (self.probability, *self.interval)
        )
        headline = (
            f"The chance that {self.output} is {side} {self.limit:.8g} is {answer} "
            f"(95% interval: {lower} to {upper})."
        )
        return [headline, *self.notes]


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
        output: With several outputs, the name or the number of the one to ask about, or a formula.

    Returns:
        The probability, with a 95% interval, and the likeliest point that passes the limit.

    Raises:
        ValueError: If ``limit`` is not one finite number, or ``output`` is needed.
    """
    fit = fit_of(posterior)
    outputs, limit = fit.outputs, finite(limit, "limit")
    k, side = quantities.read(fit, output, "output"), -1 if below else 1
    own, rng = Quantities.of(fit, [k]), np.random.default_rng(whole(seed, "seed", least=0))
    question: Any = {"output": own.columns.titles[0], "limit": limit, "below": bool(below)}
    region = Region.of(fit.runs.inputs, inputs, "inputs", correlation)
    hints.of_a_sample(posterior, own.outputs, region)

    def answer(event: LimitState) -> Exceedance:
        found = estimated(fit, event, rng, "it is so")._asdict()
        return Exceedance(**question, **{name: found[name] for name in [*found][:5]})

    def sampled(fit: Fit, k: int, level: float, side: int) -> Exceedance:
        own = Quantities.of(fit, [k])
        return answer(LimitState.of_output(own, region, level, side, bool(noise)))

    def of_sitting(end: int, sits: bool) -> Exceedance:
        whether, level, side = cases.OnLimit.of(fit, own.outputs[0], end)
        return sampled(whether, 0, level, side if sits else -side)

    if isinstance(k, Formula):
        forecaster = Forecaster.of(fit, [], [k.past(limit, side)], bool(noise))
        return answer(LimitState.of_conditions(forecaster, region, hold=True))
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
    return sampled(fit, k, level, side)


def _past_a_guess(question: dict[str, Any], share: float, passes: bool, end: float) -> Exceedance:
    """``share`` would pass the limit by the rule of succession, if it were no limit at all."""
    chance, most = _DOUBT * share, min(UNSEEN * share, 1.0)
    return Exceedance(
        **question,
        probability=float(chance if passes else 1 - chance),
        interval=(0.0, float(most)) if passes else (float(1 - most), 1.0),
        notes=(
            f"No run went past {end:.8g}, and the fit takes that for a limit. This answer rests "
            "only on how many runs kept to it. If it is a limit, declare it in limits.",
        ),
    )
