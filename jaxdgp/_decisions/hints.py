"""Warns where a question's inputs are unlike those of the runs, in ways that no range shows."""

import warnings

import numpy as np

from jaxdgp import _interface
from jaxdgp._common.checks import caller_level
from jaxdgp._data import dependence
from jaxdgp._data.region import Region
from jaxdgp._posterior import Posterior


def whole_numbers(posterior: Posterior, region: Region) -> None:
    """Names the inputs that take a continuum of values here, and only whole ones in the runs."""
    runs, settled = _interface.x(posterior), [*region.choices, *region.quantiles, *region.samples]
    columns = [j for j in region.free if not (j in settled or region.integer[j])]
    if whole := [j for j in columns if not np.any(runs[:, j] % 1)]:
        warnings.warn(
            f"Input {_interface.inputs(posterior).labels(whole)} has only whole numbers in the "
            "runs, and is taken to be continuous. If it is a count or a switch, declare it an "
            "integer when you fit.",
            stacklevel=caller_level(),
        )


def broken_ties(posterior: Posterior, region: Region) -> None:
    inputs = _interface.inputs(posterior)
    x = region.at(np.random.default_rng(0).random((256, len(region.free))))
    for tie in dependence.ties(inputs, _interface.x(posterior)):
        if not tie.holds(x):
            warn_of_tie(tie.words(inputs.titles), "A table of samples that keep to it")


def warn_of_tie(words: str, cure: str) -> None:
    warnings.warn(
        f"The inputs depend on each other in all the runs: {words}. This question breaks that tie, "
        f"so its answer is a guess. {cure} would mend that, or a fit without one of those inputs.",
        stacklevel=caller_level(),
    )
