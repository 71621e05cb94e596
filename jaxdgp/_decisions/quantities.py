"""What a question is about: outputs, or formulas of the outputs and the inputs.

The fit's doubt passes through a formula by a fixed set of draws, so that the result is smooth in
the inputs. The draws are correlated across the outputs as the errors of unseen runs were.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxdgp import metrics
from jaxdgp._data import limits
from jaxdgp._data.outputs import Outputs
from jaxdgp._decisions import constraints
from jaxdgp._decisions.cases import ByOutput
from jaxdgp._decisions.constraints import Formula
from jaxdgp._fitting.fit import Fit
from jaxdgp._fitting.selection import correlation, out_of_sample
from jaxdgp._prediction import paths
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._runtime.devices import Devices

PATHS = 128
_DIRECTIONS = 32  # There are twice as many draws.
_PORTION = 1024  # points whose draws are held at once
_FAR = 5.0  # A draw counts as at most so many deviations off, since a ratio may have no mean.

OutputsLike = int | str | Sequence[int | str] | None


@dataclasses.dataclass(frozen=True, eq=False)
class Quantities:
    """``chosen`` has outputs' numbers and formulas. Arrays of values have those on their last axis.

    Attributes:
        outputs: The numbers of the fit's outputs that they need, or that were asked for besides.
        surrogate: That of those outputs. Arrays called ``y`` have them on their last axis.
    """

    fit: Fit
    chosen: tuple[int | Formula, ...]
    outputs: list[int]
    surrogate: Surrogate

    @classmethod
    def of(
        cls, fit: Fit, chosen: Sequence[int | Formula], also: Iterable[int] = ()
    ) -> "Quantities":
        needed = (each.outputs if isinstance(each, Formula) else [each] for each in chosen)
        outputs = list(dict.fromkeys([*(k for own in needed for k in own), *also])) or [0]
        return cls(fit, tuple(chosen), outputs, fit.surrogate.only(outputs))

    @functools.cached_property
    def columns(self) -> Outputs:
        """Those of the chosen. A formula's are in its own units, and have no limits."""
        first = [self.outputs[0] if isinstance(own, Formula) else own for own in self.chosen]
        found = self.fit.outputs.only(np.array(first, int))
        is_formula = np.array([isinstance(each, Formula) for each in self.chosen], bool)
        if not is_formula.any():
            return found
        values = self.at(self.fit.runs.x, self.fit.runs.y[:, self.outputs])
        own = {"low": np.nanmin, "high": np.nanmax, "origin": np.nanmean, "unit": np.nanstd}
        own = {
            name: np.where(is_formula, f(values, 0), getattr(found, name))
            for name, f in own.items()
        }
        pairs = zip(self.chosen, found.titles, strict=True)
        return replace(
            found,
            **own | {"unit": np.where(own["unit"] > 0, own["unit"], 1)},
            names=tuple(getattr(each, "text", title) for each, title in pairs),
            kinds=tuple(np.where(is_formula, "linear", found.kinds).tolist()),
            limits=np.where(is_formula, np.nan, found.limits),
        )

    def through(self, function: Callable, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """A formula or a constraint at r points, for outputs ``y`` of shape (..., r, outputs)."""
        rows = y.reshape(-1, y.shape[-1])
        x = np.tile(x, (len(rows) // max(len(x), 1), 1))
        return function(x, dict(zip(self.outputs, rows.T, strict=True))).reshape(y.shape[:-1])

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        found = np.zeros((*y.shape[:-1], len(self.chosen)))
        for j, own in enumerate(self.chosen):
            is_formula = isinstance(own, Formula)
            found[..., j] = (
                self.through(own, x, y) if is_formula else y[..., self.outputs.index(own)]
            )
        return found

    def predicted(self, x: np.ndarray, noisy: bool) -> tuple[np.ndarray, np.ndarray]:
        """The means and the standard deviations of the outputs."""
        found = self.surrogate.predict(x, noisy)
        return found.mean.reshape(len(x), -1), found.std.reshape(len(x), -1)

    def moments(self, x: np.ndarray, mean: np.ndarray, std: np.ndarray) -> tuple[np.ndarray, ...]:
        """Those of the chosen, from those of the outputs."""
        found = np.zeros((2, len(x), len(self.chosen)))
        for j, own in enumerate(self.chosen):
            if isinstance(own, Formula):
                draws = self.draws(own, x, mean, std)
                found[..., j] = draws.mean(axis=0), draws.std(axis=0)
            else:
                found[..., j] = [each[:, self.outputs.index(own)] for each in (mean, std)]
        return found[0], found[1]

    def readings(self, x: np.ndarray, noisy: bool) -> np.ndarray:
        """(4, r, chosen): the means, standard deviations, and the ends of the 95% intervals."""
        found = self.surrogate.predict(x, noisy)
        plain = np.reshape([found.mean, found.std, *found.interval()], (4, len(x), -1))
        each = [
            reading(self.draws(own, x, *plain[:2]))
            if isinstance(own, Formula)
            else plain[..., self.outputs.index(own)]
            for own in self.chosen
        ]
        return np.stack(each, axis=-1)

    def drawn(self, mean: Any, std: Any) -> Any:
        """(draws, r, outputs), from moments in NumPy's or JAX's arrays."""
        outputs = self.surrogate.outputs
        return limits.clip(nodes(outputs, mean, std, self._steps), outputs.limits)

    def draws(
        self,
        function: Callable,
        x: np.ndarray,
        mean: np.ndarray,
        std: np.ndarray,
        fixed: ByOutput | None = None,
    ) -> np.ndarray:
        """(draws, r), of a formula or a constraint. The ``fixed`` outputs are known."""
        found = []
        for rows in np.array_split(np.arange(len(x)), -(-len(x) // _PORTION)):
            y = self.drawn(mean[rows], std[rows])
            for k, own in (fixed or {}).items():
                y[..., self.outputs.index(k)] = own[rows]
            found.append(self.through(function, x[rows], y))
        return tamed(np.hstack(found))

    @functools.cached_property
    def _steps(self) -> np.ndarray:
        """(draws, 1, outputs): normal deviates that have exactly the wanted mean and variance."""
        matrix = np.ones((1, 1))
        if len(self.outputs) > 1:
            surprise = out_of_sample.of_table(self.fit, Devices()).surprise
            matrix = correlation.estimate(surprise[:, self.outputs]).matrix
        values, vectors = np.linalg.eigh(matrix)
        root = (vectors * np.sqrt(values.clip(1e-12)))[:, ::-1][:, :_DIRECTIONS]
        plain = np.random.default_rng(0).normal(size=(_DIRECTIONS, _DIRECTIONS))
        steps = np.linalg.qr(plain)[0][:, : root.shape[1]] @ root.T
        steps /= np.sqrt(np.mean(steps**2, axis=0)).clip(1e-12)
        return np.vstack([steps, -steps])[:, None]

    def paths(self, x: np.ndarray, rng: np.random.Generator, noisy: bool = False) -> np.ndarray:
        """Those of the outputs, (paths, r, outputs)."""
        return paths.sample(self.surrogate, x, PATHS, int(rng.integers(2**31)), noisy, self._mixing)

    @functools.cached_property
    def _mixing(self) -> np.ndarray | None:
        """Outputs that are asked about each by itself need none."""
        is_needed = len(self.outputs) > 1 and self.outputs != list(self.chosen)
        return out_of_sample.mixing(self.fit) if is_needed else None


def read(fit: Fit, given: Any, argument: str) -> int | Formula:
    """An output by its name or its number, or the only one, or a formula."""
    outputs, runs = fit.outputs, fit.runs
    if given is None:
        return outputs.chosen(None)
    is_plain = str(given).isidentifier() and given not in runs.inputs.titles
    if is_plain or not isinstance(given, str) or given in outputs.levels:
        return outputs.number(given, argument)
    found = constraints.read_formula(given, runs.inputs, outputs)
    is_known = ~np.isnan(runs.y[:, list(found.outputs)]).any(axis=1)
    values = found(runs.x, dict(enumerate(runs.y.T)))
    if len(rows := np.flatnonzero(is_known & ~np.isfinite(values))) or not is_known.any():
        raise ValueError(
            f"The formula {given!r} has no finite value in {len(rows) or len(values):,} of the "
            "runs. Write it so that it has one everywhere."
        )
    return found._replace(usual=float(np.median(values[is_known])))


def tamed(draws: Any) -> Any:
    xp = draws.__array_namespace__()
    low, middle, high = xp.quantile(draws, xp.asarray([0.16, 0.5, 0.84]), axis=0, keepdims=True)
    return draws.clip(middle - _FAR * (high - low), middle + _FAR * (high - low))


def reading(draws: Any) -> Any:
    """As `Quantities.readings`, of a formula. Its interval keeps a sign that all its draws have."""
    xp, mean, std = draws.__array_namespace__(), draws.mean(axis=0), draws.std(axis=0)
    low, high = (mean + side * metrics.half_width(0.95) * std for side in (-1, 1))
    low = xp.where(draws.min(axis=0) >= 0, xp.maximum(low, 0), low)
    return xp.stack([mean, std, low, xp.where(draws.max(axis=0) <= 0, xp.minimum(high, 0), high)])


def nodes(outputs: Outputs, mean: Any, std: Any, steps: np.ndarray) -> Any:
    """The quantiles that lie these numbers of normal deviations from the median."""
    xp, mean, std = mean.__array_namespace__(), mean[None], std[None]
    if not outputs.logged.any():
        return mean + steps * std
    logged, side, pole = (own[None, None] for own in (outputs.logged, outputs.side, outputs.pole))
    distance = (side * (mean - pole)).clip(1e-100)
    var = xp.log1p((std / distance).clip(max=1e100) ** 2)
    skewed = pole + side * distance * xp.exp(steps * side * xp.sqrt(var) - var / 2)
    return xp.where(logged, skewed, mean + steps * std)
