"""The chance that several conditions all hold: a yield, or a reliability."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxdgp._common import formatting
from jaxdgp._common.checks import whole
from jaxdgp._data.region import Region, RegionLike
from jaxdgp._decisions import constraints, hints, scatter
from jaxdgp._decisions.constraints import ConstraintsLike
from jaxdgp._decisions.forecasts import Forecaster
from jaxdgp._decisions.limit_state import LimitState
from jaxdgp._fitted import Fitted, fit_of
from jaxdgp.analysis._events import RESOLUTION, estimated


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Chance(formatting.Account):
    """The chance that a run with random inputs meets all the conditions.

    Attributes:
        probability: The answer.
        interval: The lower and the upper end of its 95% interval.
        failures: By its text, the chance that each condition fails, the likeliest first.
        notes: Sentences on where the rarer outcome comes about, and on failed runs.
    """

    probability: float
    interval: tuple[float, float]
    failures: dict[str, float]
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """A row for all the conditions together, and one for each."""
        rows = [("all", self.probability, *self.interval)]
        rows += [(text, 1 - own, np.nan, np.nan) for text, own in self.failures.items()]
        return pd.DataFrame(rows, columns=["condition", "probability", "lower", "upper"])

    def _parts(self) -> list[formatting.Part]:
        def shown(chance: float) -> str:
            return formatting.chance(max(chance, RESOLUTION))

        what, figures = "all the conditions hold", (self.probability, *self.interval)
        if self.probability > 0.99:  # Its nines would hide the answer.
            what, figures = "any condition fails", 1 - np.array(figures)[[0, 2, 1]]
        answer, lower, upper = map(shown, figures)
        headline = (
            f"The chance that {what} is {answer} (95% interval: {lower} to {upper}). "
            "Each fails with this chance:"
        )
        return [headline, [(text, shown(own)) for text, own in self.failures.items()], *self.notes]


def chance(
    posterior: Fitted,
    conditions: ConstraintsLike,
    inputs: RegionLike = None,
    *,
    correlation: Any = None,
    tolerances: Any = None,
    noise: bool = True,
    seed: int = 0,
) -> Chance:
    """The chance that all the conditions hold, when the inputs vary at random.

    A rare failure is found by importance sampling, as for `exceedance`. It counts the fit's own
    doubt, and how that goes together across the outputs.

    Args:
        conditions: As the ``constraints`` of `optimum`, such as ``["gain >= 20", "cutoff <= 50"]``.
        inputs: How the inputs vary; see `jaxdgp.analysis`.
        correlation, noise: As for `exceedance`.
        tolerances: As for `optimum`. Each of those inputs has its nominal value in ``inputs``.

    Returns:
        The probability with a 95% interval, and the chance that each condition fails.

    Raises:
        ValueError: If there is no condition, or one cannot be read.

    Example:
        >>> print(round(chance(posterior, "0 <= 'the response' <= 0.5").probability, 1))
        0.2
    """
    fit = fit_of(posterior)
    columns, rng = fit.runs.inputs, np.random.default_rng(whole(seed, "seed", least=0))
    if not (every := constraints.read(conditions, columns, fit.outputs)):
        raise ValueError("There are no conditions. Give text such as 'stress <= 200'.")
    region = Region.of(columns, scatter.around(columns, inputs, tolerances), "inputs", correlation)
    forecaster = Forecaster.of(fit, [], every, bool(noise))
    hints.of_a_sample(posterior, forecaster.aims.outputs, region)
    hold = not LimitState.of_conditions(forecaster, region, hold=True).is_usual
    event = LimitState.of_conditions(forecaster, region, hold)
    found = estimated(fit, event, rng, "all hold" if hold else "one fails")
    # The samples serve the rarer outcome, so each condition is counted on that side.
    each = forecaster.at(found.points).chances
    each = 1 - found.weights @ each if hold else found.weights @ (1 - each)
    failures: dict[str, float] = {}
    for own, fails in zip(every, each.clip(0, 1).tolist(), strict=True):
        failures[own.text] = min(failures.get(own.text, 0) + fails, 1)  # A range has two.
    low, high = found.interval
    return Chance(
        probability=found.probability if hold else 1 - found.probability,
        interval=(low, high) if hold else (1 - high, 1 - low),
        failures=dict(sorted(failures.items(), key=lambda pair: -pair[1])),
        notes=found.notes,
    )
