"""How the response varies when the inputs do."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxdgp import metrics
from jaxdgp._common import formatting
from jaxdgp._data import limits
from jaxdgp._data.outputs import Outputs
from jaxdgp._data.region import RegionLike
from jaxdgp._fitted import Fitted, fit_of
from jaxdgp.analysis._sampling import JOINT_POINTS, OutputsLike, Sampler, failure_notes, half_width

_BATCH = 4096
_LEVELS = 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99
_RAREST = 1e-3  # Fewer paths' points than one lie beyond a quantile that is further out.
_RESAMPLES = 64

Interval = tuple[Any, Any]


@dataclasses.dataclass(frozen=True, eq=False)
class _Responses:
    """Responses at random inputs. Each array is (samples, points, q).

    Attributes:
        batches: The predicted means, in independent batches.
        paths, center: The fit's paths at fewer points, and their mean.
        resamples: If the inputs are a table, the means at others like it.
    """

    outputs: Outputs
    batches: np.ndarray
    paths: np.ndarray
    center: np.ndarray
    resamples: np.ndarray | None

    def estimate(self, statistic: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The value, and the ends of its interval. The statistic is taken along the second axis."""
        # The mean is smoother than the response, and the paths say what that leaves out.
        moves = statistic(self.paths) - statistic(self.center)
        value = statistic(np.concatenate(self.batches)[None])[0] + moves.mean(axis=0)
        reach = half_width(statistic(self.batches), moves)
        if self.resamples is not None:
            reach = np.hypot(
                reach, metrics.half_width(0.95) * statistic(self.resamples).std(axis=0)
            )
        return np.array([value, value - reach, value + reach])


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Distribution(formatting.Account):
    """The response over random inputs. With q outputs, each result has a last axis of q.

    Attributes:
        outputs: What the outputs are called.
        mean, std: The response's mean and standard deviation.
        mean_interval, std_interval: The lower and the upper ends of their 95% intervals.
        notes: A sentence on failed runs, if there were any.
    """

    outputs: tuple[str, ...]
    mean: Any
    std: Any
    mean_interval: Interval
    std_interval: Interval
    notes: tuple[str, ...]
    _responses: _Responses

    def quantile(self, q: ArrayLike) -> Any:
        """The response that a share ``q`` of the runs stay below.

        Args:
            q: One probability from 0.001 to 0.999, or an array of them.

        Returns:
            An array with the axes of ``q``.

        Raises:
            ValueError: If a probability is further out.
        """
        return self._quantiles(q)[0]

    def quantile_interval(self, q: ArrayLike) -> Interval:
        """The 95% interval of `quantile`.

        Args:
            q: As there.

        Returns:
            Its lower and its upper end.
        """
        _, lower, upper = self._quantiles(q)
        return lower, upper

    def _quantiles(self, q: ArrayLike) -> np.ndarray:
        levels, outputs = np.asarray(q, float), self._responses.outputs
        if not (levels.size and (np.abs(levels - 0.5) <= 0.5 - _RAREST + 1e-12).all()):
            raise ValueError(
                f"q is {q!r}. Give probabilities from 0.001 to 0.999. For a rarer event, use "
                "exceedance."
            )
        found = self._responses.estimate(
            lambda y: np.moveaxis(np.quantile(y, levels, axis=1), levels.ndim, 0)
        )
        return outputs.shaped(limits.clip(found, outputs.limits))

    def to_frame(self) -> pd.DataFrame:
        """A row for each output and statistic."""
        names = ["mean", "std", *(f"{level:.0%} quantile" for level in _LEVELS)]
        moments = [[self.mean, *self.mean_interval], [self.std, *self.std_interval]]
        every = np.concatenate([moments, self._quantiles(_LEVELS).swapaxes(0, 1)])
        rows = every.reshape(len(names), 3, -1).transpose(2, 0, 1).reshape(-1, 3)
        index = pd.MultiIndex.from_product([self.outputs, names], names=["output", "statistic"])
        return pd.DataFrame(rows, index, ["value", "lower", "upper"]).reset_index()

    def _parts(self) -> list[formatting.Part]:
        parts = []
        for output, frame in self.to_frame().groupby("output", sort=False):
            rows = []
            for _, name, *values in frame.itertuples(index=False):
                detail = 5 * (values[2] - values[1])
                value, lower, upper = (formatting.number(each, beside=detail) for each in values)
                rows.append((name, value, f"({lower} to {upper})"))
            parts += [f"How {output} varies, with 95% intervals:", rows, ""]
        return [*parts, *self.notes]


def distribution(
    posterior: Fitted,
    inputs: RegionLike = None,
    *,
    correlation: Any = None,
    noise: bool = True,
    output: OutputsLike = None,
    seed: int = 0,
) -> Distribution:
    """The response's mean, spread and quantiles, when the inputs vary at random.

    Args:
        inputs: How the inputs vary; see `jaxdgp.analysis`.
        correlation, noise: As for `exceedance`.
        output: An output's name or number, a formula, or a list of those. By default, all.

    Returns:
        Those figures, each with a 95% interval.

    Example:
        >>> print(distribution(posterior).quantile(0.99).round(1))
        1.0
    """
    sampler = Sampler(posterior, inputs, output, seed, correlation)
    x, rng = sampler.region.at(sampler.batches(_BATCH)), sampler.rng
    batches, few = sampler.mean(x), x[0, :JOINT_POINTS]
    paths, center = sampler.paths(few), batches[:1, :JOINT_POINTS]
    if noise:  # The paths and their center get the same, so that it adds nothing to their doubt.
        errors = np.sqrt(sampler.noise(x)) * rng.normal(size=batches.shape)
        noisy = batches + errors, *(y + errors[0, :JOINT_POINTS] for y in (paths, center))
        batches, paths, center = (limits.clip(y, sampler.outputs.limits) for y in noisy)
    resamples = None
    if sampler.region.samples:  # The table is itself a sample.
        rows, every = len(next(iter(sampler.region.samples.values()))), np.concatenate(batches)
        resamples = every[rng.integers(len(every), size=(_RESAMPLES, min(rows, len(every))))]
    outputs = sampler.outputs
    responses = _Responses(outputs, batches, paths, center, resamples)
    mean = outputs.shaped(limits.clip(responses.estimate(lambda y: y.mean(axis=1)), outputs.limits))
    std = outputs.shaped(responses.estimate(lambda y: y.std(axis=1)).clip(0))
    return Distribution(
        outputs=outputs.titles,
        mean=mean[0],
        std=std[0],
        mean_interval=(mean[1], mean[2]),
        std_interval=(std[1], std[2]),
        notes=failure_notes(fit_of(posterior), sampler.region),
        _responses=responses,
    )
