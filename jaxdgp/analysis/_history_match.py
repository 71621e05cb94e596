"""Which values of the unknown inputs the measurements do not rule out."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from jaxdgp._common import formatting
from jaxdgp._common.checks import TableLike, not_negative, warn, whole
from jaxdgp._data.region import RegionLike
from jaxdgp._decisions.domain import in_words
from jaxdgp._fitted import Fitted, fit_of
from jaxdgp._measurements import reading, ruling_out
from jaxdgp._measurements.comparison import Comparison
from jaxdgp._runtime.progress import Progress

_CUTOFF = 3.0
_LOSS = 0.05  # With many measurements the cutoff rises, so that the truth is lost no more often.
_STUDIED = 256  # samples


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HistoryMatch(formatting.Account):
    """The region that is not ruled out.

    Attributes:
        share: Its share of the priors, which by default is that of the box. It may be zero.
        samples: A data frame of points that fill it, with a column for each unknown input.
        cutoff: The `implausibility` above which a point is ruled out.
        notes: The sentences that it prints.
    """

    share: float
    samples: pd.DataFrame
    cutoff: float
    notes: tuple[str, ...]
    _comparison: Comparison
    _unknowns: np.ndarray

    def implausibility(self, x: TableLike) -> np.ndarray:
        """For rows of the unknown inputs, the worst measurement's miss in standard deviations."""
        return np.abs(_surprise(self._comparison, self._read(x))).max(axis=1)

    def _read(self, x: Any) -> np.ndarray:
        names, inputs = self._comparison.names, self._comparison.fit.runs.inputs
        if not hasattr(x, "columns"):
            x = np.atleast_2d(np.asarray(x, object))
            x = x.T if len(names) == 1 == len(x) else x
            x = dict(zip(names, x.T, strict=True)) if x.shape[1] == len(names) else {}
        found = reading.read_settings(inputs, x, "x")
        if not set(found) >= set(free := self._comparison.region.free):
            raise ValueError(f"x needs a column for each of {inputs.labels(free)}, in that order.")
        return np.column_stack([found[j] for j in free])

    def to_frame(self) -> pd.DataFrame:
        """The samples."""
        return self.samples.copy()

    def _parts(self) -> list[formatting.Part]:
        if not self.share:
            return [*self.notes]
        comparison, samples = self._comparison, self.samples.copy()
        for j in np.flatnonzero(comparison.periods):
            samples.isetitem(j, comparison.together(self._unknowns)[:, j])
        rows = [(str(name), _range(own)) for name, own in samples.items()]
        headline = (
            f"Of the unknown inputs' range, {formatting.chance(self.share)} is not ruled out. "
            f"There every measurement is within {self.cutoff:.3g} standard deviations. It spans:"
        )
        return [headline, rows, *self.notes]


def _range(values: pd.Series) -> str:
    if values.dtype.kind != "f":
        return ", ".join(sorted(set(values)))
    return formatting.span(*np.quantile(values, [0, 1]))


def _surprise(comparison: Comparison, unknowns: np.ndarray) -> np.ndarray:
    mean, var = comparison.forecast(unknowns)
    var += comparison.measured.variances + (1e-12 * comparison.spreads) ** 2
    return (comparison.measured.values - mean) / np.sqrt(var)


def history_match(
    posterior: Fitted,
    measured: Any,
    *,
    sd: Any = None,
    covariance: Any = None,
    inputs: RegionLike = None,
    correlation: Any = None,
    at: Any = None,
    cutoff: float | None = None,
    noise: bool = True,
    seed: int = 0,
) -> HistoryMatch:
    """Rules out the inputs at which any measurement is too far from its prediction.

    A distance counts the measurement's error and the surrogate's. Unlike `calibrate`, it takes each
    measurement by itself, and weighs nothing. The arguments are as there.

    Args:
        sd, covariance: One is needed. Of a covariance, only the variances count. Add to them what
            the simulator may get wrong.
        cutoff: In standard deviations. By default it is 3, or more above 18 measurements.

    Returns:
        The region that is left. If there is none, a warning says what is in the way.
    """
    rng = np.random.default_rng(whole(seed, "seed", least=0))
    comparison = Comparison.of(posterior, inputs, correlation, noise, measured, sd, covariance, at)
    if comparison.measured.covariance is None:
        raise ValueError("History matching needs the measurements' errors. Give their sd.")
    if cutoff is None:
        cutoff = max(_CUTOFF, float(stats.norm.isf(_LOSS / 2 / len(comparison.measured))))
    cutoff, region = not_negative(cutoff, "cutoff"), comparison.region

    def worst(unit: np.ndarray) -> np.ndarray:
        return np.abs(_surprise(comparison, region.at(unit)[:, region.free])).max(axis=1)

    with Progress(True, "matching", fleeting=True, logged=True):
        found = ruling_out.below(worst, cutoff, len(region.free), rng)
    columns, x = fit_of(posterior).runs.inputs, region.at(found.unit)
    if found.share:
        x = rng.permutation(x)
        alarms = comparison.doubts(x[:, region.free])
        notes = [*alarms, _what_limits(comparison, x[:_STUDIED, region.free])]
    else:
        alarms = notes = [_in_the_way(comparison, x[found.values.argmin()], cutoff)]
        x = x[:0]
    for words in alarms:
        warn(words)
    samples = pd.DataFrame(columns.labeled(x)[:, region.free], columns=list(comparison.names))
    return HistoryMatch(
        share=found.share,
        samples=samples.infer_objects(),
        cutoff=cutoff,
        notes=tuple(notes),
        _comparison=comparison,
        _unknowns=x[:, region.free],
    )


def _what_limits(comparison: Comparison, unknowns: np.ndarray) -> str:
    _, var = comparison.forecast(unknowns)
    if np.mean(var > comparison.measured.variances) > 0.1:
        return (
            "The surrogate's error there often exceeds the measurements', so another wave of runs "
            "would rule out more."
        )
    return "The surrogate's error there is below the measurements', so more runs would gain little."


def _in_the_way(comparison: Comparison, x: np.ndarray, cutoff: float) -> str:
    free = comparison.region.free
    sizes = np.abs(_surprise(comparison, x[None, free])[0])
    nearest = in_words(comparison.fit.runs.inputs, x, free)
    if sizes.max() <= cutoff:
        return f"Almost everything is ruled out. Narrow the priors around {nearest}."
    worst = np.argsort(-sizes)[: np.sum(sizes > max(cutoff, 0.9 * sizes.max()))]
    return (
        f"Every value of the unknown inputs is ruled out. The nearest is {nearest}, where "
        f"{comparison.labels(worst)} is off by {formatting.number(sizes.max())} standard "
        "deviations. Check the units and the errors, or widen the priors."
    )
