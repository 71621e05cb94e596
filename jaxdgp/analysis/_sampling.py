"""Averages over the inputs, in two levels.

The predicted mean is cheap, and is taken at many points, in independent quasi-random batches. Their
spread gives the error of the sampling. Joint paths are dear, and are taken at few points. How far
they move the answer there gives the surrogate's own uncertainty, and errs wide.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from jaxdgp._common import formatting
from jaxdgp._common.checks import whole
from jaxdgp._data.region import Region, RegionLike, quasi_random
from jaxdgp._decisions import hints, quantities
from jaxdgp._decisions.quantities import PATHS, OutputsLike, Quantities
from jaxdgp._fitted import Fitted, fit_of
from jaxdgp._fitting.fit import Fit
from jaxdgp._runtime.process import require_memory

BATCHES = 8
JOINT_POINTS = 1024  # An exact fit draws up to this many together with no approximation.
_LEVEL = 0.95
_FLOATS_PER_OUTPUT = 8 * PATHS * JOINT_POINTS


class Sampler:
    """A posterior at points of the unit cube. Its answers always have an axis for the outputs."""

    def __init__(
        self,
        posterior: Fitted,
        inputs: RegionLike,
        output: OutputsLike,
        seed: int,
        correlation: Any = None,
    ) -> None:
        """It answers for ``output``, which is one or several, or by default for all."""
        fit = fit_of(posterior)
        self.inputs = fit.runs.inputs
        self.region = Region.of(self.inputs, inputs, "inputs", correlation)
        every = fit.outputs
        chosen: list = [*range(len(every))]
        if output is not None:
            asked = np.ravel(np.array(output, object))
            chosen = [quantities.read(fit, each, "output") for each in asked]
        self.quantities = Quantities.of(fit, chosen)
        count, advice = len(self.quantities.outputs), "Choose some with output."
        require_memory(_FLOATS_PER_OUTPUT * count, f"An analysis of {count:,} outputs", advice)
        hints.of_a_sample(posterior, self.quantities.outputs, self.region)
        is_one = every.flat or isinstance(output, str | int | np.integer)
        self.outputs = replace(self.quantities.columns, flat=is_one)
        self.rng = np.random.default_rng(whole(seed, "seed", least=0))

    def batches(self, count: int, copies: int = 1) -> np.ndarray:
        """(batches, count, copies × free inputs)."""
        width = copies * len(self.region.free)
        return np.stack([quasi_random(count, width, self.rng) for _ in range(BATCHES)])

    def mean(self, x: np.ndarray) -> np.ndarray:
        """(..., q), at inputs (..., d). A formula is taken at the outputs' means."""
        rows, own = x.reshape(-1, x.shape[-1]), self.quantities
        return own.at(rows, own.surrogate.mean(rows, noisy=False)).reshape(*x.shape[:-1], -1)

    def noise(self, x: np.ndarray) -> np.ndarray:
        """The variance that it adds to a run's prediction, (..., q)."""
        rows, own = x.reshape(-1, x.shape[-1]), self.quantities
        (_, noisy), (mean, bare) = (own.predicted(rows, each) for each in (True, False))
        _, std = own.moments(rows, mean, np.sqrt(np.maximum(noisy**2 - bare**2, 0)))
        return np.reshape(std**2, (*x.shape[:-1], -1))

    def paths(self, x: np.ndarray) -> np.ndarray:
        """Paths without noise, (paths, ..., q)."""
        rows, own = x.reshape(-1, x.shape[-1]), self.quantities
        return own.at(rows, own.paths(rows, self.rng)).reshape(PATHS, *x.shape[:-1], -1)


def failure_notes(fit: Fit, region: Region) -> tuple[str, ...]:
    """A sentence on the share of the inputs at which runs would fail, if any run has."""
    if fit.failures is None:
        return ()
    unit = np.random.default_rng(0).random((JOINT_POINTS, len(region.free)))
    share = formatting.chance(float(fit.failures(region.at(unit)).mean()))
    return (
        f"The chance that a run with these inputs fails is {share}. The answer takes the "
        "response to go on smoothly there.",
    )


def half_width(each_batch: np.ndarray, each_path: np.ndarray) -> np.ndarray:
    """That of the interval, from the answers along the first axis of both."""
    quantile = 0.5 + _LEVEL / 2
    sampling = stats.t.ppf(quantile, BATCHES - 1) * stats.sem(each_batch, axis=0)
    return np.hypot(sampling, stats.norm.ppf(quantile) * each_path.std(axis=0, ddof=1))
