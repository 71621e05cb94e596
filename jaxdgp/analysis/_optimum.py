"""The point with the best predicted response."""

import dataclasses

import numpy as np
import pandas as pd
from scipy import optimize

from jaxdgp import _interface, _text
from jaxdgp._arrays import whole
from jaxdgp._posterior import Posterior
from jaxdgp._region import Region, RegionLike, quasi_random, warned_already

_SCAN = 4096
_BEST_RUNS = 64  # They join the scan, since a narrow well may hold a run and nothing else.
_STARTS = 8
_APART = 0.2  # Starts differ by this share of some input's range.
_EVALUATIONS = 80


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Optimum:
    """The best point that the surrogate knows of.

    Attributes:
        names, output: What the inputs and the response are called.
        maximize: Whether the largest response was sought.
        x: (d,), the inputs.
        mean, std: The response that is predicted there, without noise.
        interval: The lower and the upper end of its 95% interval.
        bounds: (d, 2), those of the search.
    """

    names: tuple[str, ...]
    output: str
    maximize: bool
    x: np.ndarray
    mean: float
    std: float
    interval: tuple[float, float]
    bounds: np.ndarray

    def to_frame(self) -> pd.DataFrame:
        """One row, with the inputs and then the prediction."""
        values = [*self.x, self.mean, self.std, *self.interval]
        return pd.DataFrame([values], columns=[*self.names, "mean", "std", "lower", "upper"])

    def __repr__(self) -> str:
        mean, lower, upper = (_text.number(v, beside=self.std) for v in (self.mean, *self.interval))
        rows = []
        for name, value, (low, high) in zip(self.names, self.x, self.bounds, strict=True):
            remark = {low: "at its lower bound", high: "at its upper bound"}.get(value, "")
            if low == high:
                rows.append((name, f"{value:.12g}", "fixed"))
            else:
                rows.append((name, _text.number(value, beside=(high - low) / 100), remark))
        headline = (
            f"The {'highest' if self.maximize else 'lowest'} predicted value of {self.output} is "
            f"{mean} (95% interval: {lower} to {upper}), at:"
        )
        return f"{_text.paragraph(headline)}\n{_text.table(rows)}"


def optimum(
    posterior: Posterior,
    bounds: RegionLike = None,
    maximize: bool = False,
    *,
    inputs: RegionLike = None,
    output: int | str | None = None,
    seed: int = 0,
) -> Optimum:
    """The inputs at which the predicted mean is lowest.

    It scans the bounds, and follows the gradient from the best few points. The simulator's own
    optimum may lie where the fit is unsure: `jaxdgp.design.suggest` finds runs that settle that.

    Args:
        bounds: ``(low, high)`` by name or for each column. Equal bounds, or one number, fix an
            input. By default they are the range of the runs.
        maximize: Seeks the highest mean instead.
        inputs: In place of ``bounds``, as for the other functions here. A distribution gives its
            range, less a thousandth of its mass in each long tail.
        output: With several outputs, the name or the number of the one to optimize.

    Returns:
        The point, with its predicted response.

    Raises:
        ValueError: If both ``bounds`` and ``inputs`` are given, or ``output`` is needed.

    Example:
        >>> print(optimum(posterior, maximize=True).x.round(2))
        [0.26]
    """
    if not isinstance(maximize, bool | np.bool_):
        raise ValueError(f"maximize is {maximize!r}. Give True or False.")
    if bounds is not None and inputs is not None:
        raise ValueError("bounds and inputs say the same thing. Give one of them.")
    columns, outputs = _interface.inputs(posterior), _interface.outputs(posterior)
    k = outputs.chosen(output)
    given = (bounds, "bounds") if inputs is None else (inputs, "inputs")
    region = Region.to_search(columns, *given)
    rng = np.random.default_rng(whole(seed, "seed", least=0))
    _interface.warn_if_unfit(posterior)
    with warned_already():
        x = region.low
        if len(region.free):
            x = _lowest(posterior, region, k, -1 if maximize else 1, rng)
        found = posterior.predict(x[None], noise=False)
    every = found.mean, found.std, *found.interval(0.95)
    mean, std, lower, upper = (float(values.ravel()[k]) for values in every)
    return Optimum(
        names=columns.titles,
        output=outputs.titles[k],
        maximize=bool(maximize),
        x=x,
        mean=mean,
        std=std,
        interval=(lower, upper),
        bounds=np.column_stack([region.low, region.high]),
    )


def _lowest(
    posterior: Posterior, region: Region, output: int, sign: int, rng: np.random.Generator
) -> np.ndarray:
    def signed_mean(unit: np.ndarray) -> np.ndarray:
        return sign * posterior.predict(region.at(unit)).mean.reshape(len(unit), -1)[:, output]

    runs, y = posterior.x, posterior.y
    best_runs = runs[np.argsort(sign * y.reshape(len(y), -1)[:, output])[:_BEST_RUNS]]
    scan = np.vstack([quasi_random(_SCAN, len(region.free), rng), region.nearest(best_runs)])
    values = signed_mean(scan)
    # L-BFGS's tolerances suit a function of order one, here one among the best points.
    origin = values.min()
    size = np.quantile(values, 0.1) - origin or np.ptp(values) or 1.0

    def objective(unit: np.ndarray) -> tuple[float, np.ndarray]:
        x = region.at(unit[None])
        gradient = posterior.gradient(x).reshape(x.shape[1], -1)[region.free, output]
        value = (signed_mean(unit[None])[0] - origin) / size
        return value, sign * gradient * region.slopes(x)[0] / size

    starts: list[np.ndarray] = []
    for unit in scan[np.argsort(values)]:
        if len(starts) < _STARTS and all(np.abs(unit - each).max() > _APART for each in starts):
            starts.append(unit)
    limits = optimize.Bounds(0, 1)
    options = {"maxfun": _EVALUATIONS, "maxls": 8}
    ends = [
        optimize.minimize(objective, start, jac=True, bounds=limits, options=options).x
        for start in starts
    ]
    candidates = np.array([*ends, starts[0]])
    return region.at(candidates[signed_mean(candidates).argmin()])
