"""A fit beside some measurements: which inputs are unknown, and what it predicts for each."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxdgp._common.checks import listed
from jaxdgp._data import categories, dependence
from jaxdgp._data.region import Region, RegionLike, by_column
from jaxdgp._decisions import hints
from jaxdgp._decisions.domain import in_words
from jaxdgp._fitted import Fitted, fit_of
from jaxdgp._fitting.fit import Fit
from jaxdgp._fitting.selection.correlation import Correlation, estimate, root
from jaxdgp._measurements import reading
from jaxdgp._measurements.reading import Measurements
from jaxdgp._prediction import paths
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._results.verdict import judgments

_MOST_NUMBERS = 2**22  # that are predicted at once
_MARGIN = 0.02  # A point this share of an input's range beyond the runs still counts as among them.
_CUTS, _TIGHTER = 72, 0.9  # A circle is cut anew, at one of so many places, if the spread falls so.


@dataclasses.dataclass(frozen=True, eq=False)
class Comparison:
    """Values of the unknown inputs are matrices, (r, unknowns), in the user's units.

    Attributes:
        region: The priors. Its free inputs are the unknowns.
        noise: Whether the measurements have the noise of a run, besides their own errors.
    """

    posterior: Fitted
    measured: Measurements
    region: Region
    noise: bool

    @classmethod
    def of(
        cls, posterior: Fitted, priors: RegionLike, correlation: Any, noise: bool, *given: Any
    ) -> "Comparison":
        """``given`` goes to `reading.read`."""
        fit = fit_of(posterior)
        inputs = fit.runs.inputs
        measured = reading.read(inputs, fit.outputs, *given)
        entries = by_column(inputs, dependence.as_columns(priors, len(inputs)), "inputs")
        if both := [j for j in entries if j in measured.settings]:
            raise ValueError(
                f"Input {inputs.labels(both)} has a prior, and is a known setting too. Give it "
                "only as one of the two."
            )
        for j, own in measured.settings.items():  # Any value fixes it, until `points` sets it.
            levels = inputs.levels[j]
            entries[j] = categories.labels(levels, own[:1])[0] if levels else inputs.low[j]
        by_title = {inputs.titles[j]: entry for j, entry in entries.items()}
        region = Region.of(inputs, by_title, "inputs", correlation)
        if not len(region.free):
            raise ValueError(
                "Every input is fixed or is a known setting, so nothing is left to learn. Leave "
                "the unknown ones out of measured and at."
            )
        found = cls(posterior, measured, region, bool(noise))
        middle = region.at(np.full((1, len(region.free)), 0.5))[:, region.free]
        inputs.check_unseen(found.points(middle)[0], "at", decides=True)
        hints.weak_fit(posterior, found.outputs.tolist())
        hints.whole_numbers(fit.runs, region)
        return found

    @property
    def fit(self) -> Fit:
        return fit_of(self.posterior)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.fit.runs.inputs.titles[j] for j in self.region.free)

    @property
    def periods(self) -> np.ndarray:
        """Those of the unknown inputs, or zero."""
        return self.fit.runs.inputs.periods[self.region.free]

    @property
    def titles(self) -> tuple[str, ...]:
        """Those of all the fit's columns."""
        return self.fit.runs.inputs.titles + self.fit.outputs.titles

    @property
    def outputs(self) -> np.ndarray:
        """The numbers of those that were measured."""
        return np.unique(self.measured.outputs)

    @property
    def places(self) -> np.ndarray:
        """For each measurement, the place of its output among `outputs`."""
        return np.searchsorted(self.outputs, self.measured.outputs)

    @functools.cached_property
    def narrowed(self) -> Surrogate:
        """That of those outputs alone."""
        return self.fit.surrogate.only(self.outputs.tolist())

    @functools.cached_property
    def spreads(self) -> np.ndarray:
        """For each measurement, the standard deviation of its output over the runs."""
        spreads = np.nanstd(self.fit.runs.y, axis=0)
        return np.where(spreads > 0, spreads, 1)[self.measured.outputs]

    def label(self, number: int) -> str:
        """What a message calls one measurement."""
        inputs, measured = self.fit.runs.inputs, self.measured
        name = self.fit.outputs.titles[measured.outputs[number]]
        varied = [j for j, own in measured.settings.items() if np.ptp(own)]
        x = np.zeros(len(inputs))
        x[varied] = [measured.settings[j][measured.experiments[number]] for j in varied]
        return f"{name} at {in_words(inputs, x, varied)}" if varied else name

    def labels(self, numbers: np.ndarray) -> str:
        return listed(map(self.label, numbers))

    def points(self, unknowns: np.ndarray, settings: dict | None = None) -> np.ndarray:
        """All the inputs, (r, experiments, d), by default at the measurements' settings."""
        count = self.measured.experiments.max() + 1
        if settings is not None:
            count = max(map(len, settings.values()), default=1)
        x = np.tile(self.region.low, (len(unknowns), count, 1))
        x[:, :, self.region.free] = unknowns[:, None]
        for j, own in (self.measured.settings if settings is None else settings).items():
            x[:, :, j] = own
        return x

    def forecast(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of the prediction of each measurement, (r, measurements)."""
        each_row = (self.measured.experiments.max() + 1) * len(self.outputs)
        found = []
        for rows in np.array_split(unknowns, -(-len(unknowns) * each_row // _MOST_NUMBERS)):
            x = self.points(rows)
            own = self.narrowed.predict(x.reshape(-1, x.shape[2]), self.noise)
            moments = np.reshape([own.mean, own.var], (2, *x.shape[:2], -1))
            found.append(moments[:, :, self.measured.experiments, self.places])
        mean, var = np.concatenate(found, axis=1)
        return mean, var

    @functools.cached_property
    def among_outputs(self) -> Correlation:
        return estimate(judgments(self.posterior.validate())[0].runs.surprise[:, self.outputs])

    def correlation(self, unknowns: np.ndarray) -> np.ndarray:
        """That of the surrogate's errors at the measurements, on average over these values.

        Held-out runs give it across outputs, and the fit's own covariance across experiments.
        Errors that cancel on average over the runs need not cancel at the answer. So no combination
        of outputs is surer than if they were independent, and the diagonal may exceed one.
        """
        places, experiments = self.places, self.measured.experiments
        values, vectors = np.linalg.eigh(self.among_outputs.matrix)
        across_outputs = (vectors * values.clip(1))[places] @ vectors[places].T
        if not experiments.any():
            return across_outputs
        count = experiments.max() + 1
        each = [paths.together(self.narrowed, x, self.noise).cov for x in self.points(unknowns)]
        cov = np.array(each).reshape((len(each), count, count, -1)).transpose(0, 3, 1, 2)
        cov = cov + np.finfo(float).tiny ** 0.5 * np.eye(count)
        std = np.sqrt(np.diagonal(cov, axis1=2, axis2=3))
        roots = root(np.mean(cov / std[..., None] / std[..., None, :], axis=0))
        rows = roots[places, experiments]
        return across_outputs * (rows @ rows.T)

    def turns(self, unknowns: np.ndarray) -> np.ndarray:
        """The whole periods to add to these values, so that each periodic input lies together."""
        found, periods = np.zeros(unknowns.shape), self.periods
        for j in np.flatnonzero(periods):
            own = (unknowns[:, j] - unknowns[:, j].min()) / periods[j]
            options = -np.floor(own - np.linspace(0, 1, _CUTS, endpoint=False)[:, None])
            best = options[np.std(own + options, axis=1).argmin()]
            if np.std(own + best) < _TIGHTER * np.std(own):
                found[:, j] = best - np.floor(np.median(own + best))
        return found

    def together(self, unknowns: np.ndarray) -> np.ndarray:
        """The same values, after those `turns`."""
        return unknowns + self.turns(unknowns) * self.periods

    def doubts(self, unknowns: np.ndarray) -> list[str]:
        """A sentence for each way in which these values leave the runs that gave results."""
        inputs, free = self.fit.runs.inputs, self.region.free
        x = self.points(unknowns[:: -(-len(unknowns) // 1000)])
        x = x.reshape(-1, x.shape[2])
        margin, wrapped = _MARGIN * (inputs.high - inputs.low), inputs.wrapped(x)
        outside = ((wrapped < inputs.low - margin) | (wrapped > inputs.high + margin))[:, free]
        outside &= ~np.isin(free, inputs.circles)
        found = []
        if (share := outside.any(axis=1).mean()) > 0.05:
            which = free[outside.mean(axis=0) > share / 10]
            found.append(
                f"{share:.0%} of the draws lie outside the range of the runs, in "
                f"{inputs.labels(which)}. The surrogate only guesses there. Add runs there, or "
                "narrow the priors."
            )
        for tie in dependence.ties(inputs, self.fit.runs.x):
            if not tie.holds(x):
                found.append(
                    f"The draws break a tie that holds in all the runs: {tie.words(inputs.titles)}."
                    " So the answer is a guess. Fit without one of those inputs."
                )
        if self.fit.failures and (share := np.mean(self.fit.failures.probit(x) > 0)) > 0.05:
            found.append(
                f"{share:.0%} of the draws lie where runs fail. The answer takes the response to "
                "go on smoothly there."
            )
        return found
