"""The point with the best predicted response."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from jaxdgp import _interface
from jaxdgp._common import formatting
from jaxdgp._common.checks import whole
from jaxdgp._data import categories
from jaxdgp._data.region import Region, RegionLike, quasi_random, warned_already
from jaxdgp._posterior import Posterior

_SCAN = 4096
_BEST_RUNS = 64  # They join the scan, since a narrow well may hold a run and nothing else.
_STARTS = 8
_APART = 0.2  # Starts differ by this share of some input's range.
_EVALUATIONS = 80
# A predicted optimum is a guess if its standard deviation is this share of the response's.
_IN_DOUBT = 0.25
_DIFFERENCE = 1e-5  # of an input's range


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Optimum:
    """The best point that the surrogate knows of.

    Attributes:
        names, output: What the inputs and the response are called.
        maximize: Whether the largest response was sought.
        x: (d,), the inputs. If any level is a word, it is an array of objects.
        levels: For each category, its level there. For other inputs it is None.
        mean, std: The response that is predicted there, without noise.
        interval: The lower and the upper end of its 95% interval.
        bounds: (d, 2), those of the search.
        cautious: Whether the best mean lay where the fit is unsure, so that this is instead the
            point whose interval has the best worse end.
    """

    names: tuple[str, ...]
    output: str
    maximize: bool
    x: np.ndarray
    levels: tuple[str | None, ...]
    mean: float
    std: float
    interval: tuple[float, float]
    bounds: np.ndarray
    cautious: bool

    def to_frame(self) -> pd.DataFrame:
        """One row, with the inputs and then the prediction."""
        inputs = (level or value for level, value in zip(self.levels, self.x, strict=True))
        values = [*inputs, self.mean, self.std, *self.interval]
        return pd.DataFrame([values], columns=[*self.names, "mean", "std", "lower", "upper"])

    def __repr__(self) -> str:
        mean, lower, upper = (
            formatting.number(v, beside=self.std) for v in (self.mean, *self.interval)
        )
        rows = []
        each_input = zip(self.names, self.x, self.levels, self.bounds, strict=True)
        for name, value, level, (low, high) in each_input:
            remark = {low: "at its lower bound", high: "at its upper bound"}.get(value, "")
            if level is not None:
                rows.append((name, level, "fixed" if low == high else ""))
            elif low == high:
                rows.append((name, f"{value:.12g}", "fixed"))
            else:
                rows.append((name, formatting.number(value, beside=(high - low) / 100), remark))
        best = "highest" if self.maximize else "lowest"
        what = f"predicted value of {self.output}"
        if self.cautious:
            what = f"value of {self.output} that the fit can vouch for"
        headline = f"The {best} {what} is {mean} (95% interval: {lower} to {upper}), at:"
        parts = [formatting.paragraph(headline), formatting.table(rows)]
        if self.cautious:
            parts.append(
                "There may be better points where the fit is unsure. Add runs to find out."
            )
        return "\n".join(parts)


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

    It scans the bounds, and follows the gradient from the best few points. Such a search is drawn
    to places where the fit only guesses. If it ends in one, the answer is instead the point whose
    95% interval has the lowest upper end. `jaxdgp.design.suggest` finds runs that settle the doubt.

    Args:
        bounds: ``(low, high)`` by name or for each column. Equal bounds, or one number, fix an
            input. A category takes a level, or a list of them. By default all is as in the runs.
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
    _interface.warn_if_unfit(posterior, [k])
    posterior = _interface.only(posterior, [k])
    search = _Search(posterior, region, -1 if maximize else 1)
    with warned_already():
        x, cautious = search.best(rng) if len(region.free) else (region.low, False)
        found = posterior.predict(x[None], noise=False)
    every = found.mean, found.std, *found.interval(0.95)
    mean, std, lower, upper = (float(values.item()) for values in every)
    return Optimum(
        names=columns.titles,
        output=outputs.titles[k],
        maximize=bool(maximize),
        x=columns.labeled(x[None])[0],
        levels=tuple(
            categories.labels(own, x[[j]])[0] if own else None
            for j, own in enumerate(columns.levels)
        ),
        mean=mean,
        std=std,
        interval=(lower, upper),
        bounds=np.column_stack([region.low, region.high]),
        cautious=cautious,
    )


@dataclasses.dataclass(frozen=True)
class _Search:
    """Lowers ``sign`` times a posterior's one output. Points are in the region's unit cube."""

    posterior: Posterior
    region: Region
    sign: int

    def best(self, rng: np.random.Generator) -> tuple[np.ndarray, bool]:
        """The inputs, and whether they were chosen with caution."""
        y = self._own(self.posterior.y)
        best_runs = self.region.nearest(
            _interface.x(self.posterior)[np.argsort(self.sign * y)[:_BEST_RUNS]]
        )
        scan = np.vstack([quasi_random(_SCAN, len(self.region.free), rng), best_runs])
        unit = self._lowest(self._mean, self._mean_and_gradient, scan)
        cautious = bool(self._own(self._predict(unit[None]).std)[0] > _IN_DOUBT * np.nanstd(y))
        if cautious:
            unit = self._lowest(self._worse_end, self._worse_end_and_gradient, scan)
        return self.region.at(unit), cautious

    def _lowest(self, function: Callable, with_gradient: Callable, scan: np.ndarray) -> np.ndarray:
        """No gradient leads to another level, so those are tried in turn at the best point."""
        unit = _lowest(function, with_gradient, self.region.centered(scan))
        for _ in self.region.choices:
            unit = _lowest(function, with_gradient, self.region.other_levels(unit))
        return unit

    def _predict(self, unit: np.ndarray) -> Any:
        return self.posterior.predict(self.region.at(unit), noise=False)

    def _own(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values))

    def _mean(self, unit: np.ndarray) -> np.ndarray:
        return self.sign * self._own(self.posterior.predict_mean(self.region.at(unit), noise=False))

    def _mean_and_gradient(self, unit: np.ndarray) -> tuple[float, np.ndarray]:
        x = self.region.at(unit[None])
        gradient = self._own(self.posterior.gradient(x)[0])[self.region.free]
        return self._mean(unit[None])[0], self.sign * gradient * self.region.slopes(x)[0]

    def _worse_end(self, unit: np.ndarray) -> np.ndarray:
        low, high = map(self._own, self._predict(unit).interval(0.95))
        return high if self.sign > 0 else -low

    def _worse_end_and_gradient(self, unit: np.ndarray) -> tuple[float, np.ndarray]:
        steps = np.where(unit > 0.5, -_DIFFERENCE, _DIFFERENCE)  # They stay inside the cube.
        values = self._worse_end(np.vstack([unit, unit + np.diag(steps)]))
        return values[0], (values[1:] - values[0]) / steps


def _lowest(
    function: Callable[[np.ndarray], np.ndarray],
    with_gradient: Callable[[np.ndarray], tuple[float, np.ndarray]],
    scan: np.ndarray,
) -> np.ndarray:
    """The lowest point that L-BFGS reaches in the unit cube, from the best few of ``scan``."""
    values = function(scan)
    # Its tolerances suit a function of order one, here one among the best points.
    origin = values.min()
    size = np.quantile(values, 0.1) - origin or np.ptp(values) or 1.0

    def objective(unit: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = with_gradient(unit)
        return (value - origin) / size, gradient / size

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
    return candidates[function(candidates).argmin()]
