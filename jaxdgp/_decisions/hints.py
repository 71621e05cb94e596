"""Warns of a weak fit, and where a question's inputs are unlike the runs' in hidden ways."""

from collections.abc import Collection

import numpy as np

from jaxdgp._common.checks import warn
from jaxdgp._data import dependence
from jaxdgp._data.region import Region
from jaxdgp._data.runs import Runs
from jaxdgp._fitted import Fitted, fit_of
from jaxdgp._results.verdict import Judgment, judgments


def unfit_outputs(posterior: Fitted) -> list[Judgment]:
    """The outputs whose fit is poor or has failed. A verdict that cannot be reached names none."""
    try:
        judged = judgments(posterior.validate())
    except (ValueError, FloatingPointError):
        return []
    return [each for each in judged if each.grade in ("poor", "failed")]


def weak_fit(posterior: Fitted, outputs: Collection[int]) -> None:
    """An answer looks as exact from a failed fit as from a good one."""
    if unfit := [each for each in unfit_outputs(posterior) if each.output in outputs]:
        worst = min(unfit, key=lambda each: each.explained)
        others = f" {len(unfit) - 1:,} other outputs fit badly too." if len(unfit) > 1 else ""
        warn(worst.headline() + others)


def whole_numbers(runs: Runs, region: Region) -> None:
    """Names the inputs that take a continuum of values here, and only whole ones in the runs."""
    settled = [*region.choices, *region.quantiles, *region.samples, *region.ladders]
    columns = [j for j in region.free if j not in settled and np.ptp(runs.x[:, j])]
    if whole := [j for j in columns if not np.any(runs.x[:, j] % 1)]:
        warn(
            f"Input {runs.inputs.labels(whole)} has only whole numbers in the "
            "runs, and is taken to be continuous. If it is a count or a switch, declare it an "
            "integer when you fit."
        )


def of_a_sample(posterior: Fitted, outputs: Collection[int], region: Region) -> None:
    """All that is worth saying before these outputs are sampled over the region."""
    runs = fit_of(posterior).runs
    weak_fit(posterior, outputs)
    whole_numbers(runs, region)
    inputs = runs.inputs
    x = region.at(np.random.default_rng(0).random((256, len(region.free))))
    for tie in dependence.ties(inputs, runs.x):
        if not tie.holds(x):
            warn_of_tie(tie.words(inputs.titles), "A table of samples that keep to it")


def warn_of_tie(words: str, cure: str) -> None:
    warn(
        f"The inputs depend on each other in all the runs: {words}. This question breaks that tie, "
        f"so its answer is a guess. {cure} would mend that, or a fit without one of those inputs."
    )
