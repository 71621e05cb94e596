"""What the draws of a calibration say: of the inputs, of the data, and of the chains."""

import dataclasses
import functools
import itertools

import jax
import numpy as np
import pandas as pd
from scipy import stats
from scipy.sparse import csgraph
from scipy.special import ndtr

from jaxdgp._common import formatting
from jaxdgp._common.checks import listed
from jaxdgp._measurements import waves
from jaxdgp._measurements.comparison import Comparison
from jaxdgp._measurements.likelihood import Likelihood
from jaxdgp._measurements.stand_in import StandIn, each, mean_of
from jaxdgp._measurements.waves import Sampled

SOURCES = ("measurements", "surrogate", "discrepancy", "sampler")
_STUDIED = 48  # draws, at which the covariances are taken apart
_UNMOVED = 0.1  # The data say nothing of an input whose distribution function moves by less.
_FALSE_ALARM = 1e-3  # the chance that sound data are said to disagree
_NOTABLE = 0.25  # a share of the answer's variance
_TOGETHER = 0.9
_CURES = {
    "measurements": "the measurements' errors, so more runs would gain little",
    "surrogate": "the surrogate's error, so more runs near these values would sharpen it",
    "discrepancy": "the discrepancy, so measurements at other settings would gain most",
    "sampler": "the sampler's quick copy of the surrogate, so narrower priors would sharpen it",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Findings:
    """Its methods give sentences, and its properties the figures behind them.

    Attributes:
        unknowns: (draws, unknowns), within the priors.
        marginals: Their places in those, from 0 to 1.
        scores, mean, errors: Some draws, their predictions, and the covariances of the `SOURCES`.
        slopes: There, (draws, measurements, unknowns), the mean's derivatives in the scores.
    """

    comparison: Comparison
    sampled: Sampled
    scores: np.ndarray
    unknowns: np.ndarray
    marginals: np.ndarray
    mean: np.ndarray
    errors: np.ndarray
    slopes: np.ndarray

    @classmethod
    def of(cls, comparison: Comparison, sampled: Sampled) -> "Findings":
        copy, every = sampled.stand_in, sampled.chains.scores
        every, count = every.reshape(-1, every.shape[2]), copy.likelihood.unknowns
        # The covariances of many measurements are large, so fewer are kept.
        most = int(np.clip(2**24 // len(comparison.measured) ** 2, 4, _STUDIED))
        scores = every[np.linspace(0, len(every) - 1, most).astype(int)]
        mean, errors = each(StandIn.forecast, copy, scores)
        errors = np.stack([*errors, np.broadcast_to(copy.error, errors[0].shape)], axis=1)
        marginals = ndtr(every[:, :count] @ np.asarray(copy.likelihood.mixing).T)
        slopes = each(_slopes, copy, scores)[..., :count]
        unknowns = each(Likelihood.inputs, copy.likelihood, every)
        return cls(comparison, sampled, scores, unknowns, marginals, mean, errors, slopes)

    @property
    def covariances(self) -> np.ndarray:
        total = self.errors.sum(axis=1)
        return total * (1 + 1e-10 * np.eye(total.shape[1]))

    @property
    def residuals(self) -> np.ndarray:
        return self.comparison.measured.values - self.mean

    @property
    def surprise(self) -> np.ndarray:
        """How far each measurement lies from its prediction, in standard deviations."""
        std = np.sqrt(np.diagonal(self.covariances, axis1=1, axis2=2))
        return np.mean(self.residuals / std, axis=0)

    @property
    def misfit(self) -> float:
        """The least chi-squared. A surrogate's error that had to be stretched counts too."""
        solved = np.linalg.solve(self.covariances, self.residuals[..., None])[..., 0]
        stretch = self.scores[:, self.marginals.shape[1]].clip(0)
        return float(np.min(np.sum(self.residuals * solved, axis=1) + stretch**2))

    @property
    def agrees(self) -> bool:
        return bool(self.misfit < stats.chi2.isf(_FALSE_ALARM, len(self.comparison.measured)))

    @property
    def disagreeing(self) -> np.ndarray:
        """The numbers of the measurements that are too far off for chance, the worst first."""
        sizes = np.abs(self.surprise)
        limit = max(3, stats.norm.isf(10 * _FALSE_ALARM / 2 / len(sizes)))
        return np.argsort(-sizes)[: np.sum(sizes > limit)]

    @property
    def is_informed(self) -> np.ndarray:
        even = np.linspace(0, 1, len(self.marginals))[:, None]
        return np.asarray(np.abs(np.sort(self.marginals, axis=0) - even).max(axis=0) > _UNMOVED)

    @functools.cached_property
    def shares(self) -> dict[str, float]:
        """How far the inputs' variances would fall if the sources went, from the last to the first.

        It takes the simulator to be linear around each draw.
        """
        floor = 1e-9 * self.covariances * np.eye(self.covariances.shape[1])
        stages = np.concatenate([floor[:, None], self.errors], axis=1).cumsum(axis=1)
        slopes = self.slopes[:, None]
        precisions = slopes.swapaxes(2, 3) @ np.linalg.solve(stages, slopes)
        variances = np.linalg.inv(precisions + np.eye(slopes.shape[3])).diagonal(axis1=2, axis2=3)
        parts = np.diff(variances, axis=1).clip(0) / variances[:, -1:]
        totals = parts.sum(axis=(0, 2)) + np.finfo(float).tiny
        return dict(zip(SOURCES, (totals / totals.sum()).tolist(), strict=True))

    @property
    def converged(self) -> bool:
        return waves.has_converged(self.sampled.chains)

    def of_inputs(self) -> list[str]:
        names, informed, found = np.array(self.comparison.names, object), self.is_informed, []
        if not informed.all():
            found.append(f"The data say almost nothing of {listed(names[~informed])} by itself.")
        places = self.marginals + self.comparison.turns(self.unknowns)
        ranks = np.atleast_2d(np.corrcoef(places.T))
        for a, b in itertools.combinations(range(len(names)), 2):
            if abs(ranks[a, b]) > _TOGETHER:
                found.append(f"They fix mostly a combination of {names[a]!r} and {names[b]!r}.")
        periods, quantiles = self.comparison.periods, self.sampled.stand_in.likelihood.quantiles
        has_edges = (periods == 0) | (np.ptp(quantiles, axis=1) < 0.99 * periods)
        if (pressed := has_edges & (np.abs(np.median(self.marginals, axis=0) - 0.5) > 0.48)).any():
            found.append(
                f"{listed(names[pressed])} lies at the edge of its prior, which may be too narrow."
            )
        shares = np.sort(_peaks(places, self.sampled.chains.modes.ravel()))
        if len(shares := shares[shares > 0.01][::-1]) > 1:
            found.append(
                f"The draws lie around {len(shares)} peaks, which hold "
                f"{', '.join(f'{share:.0%}' for share in shares)}. An interval may span gaps."
            )
        return found

    def of_errors(self) -> list[str]:
        found, count = [], len(self.comparison.measured)
        likelihood = self.sampled.stand_in.likelihood
        if self.agrees and not likelihood.infers_noise:
            found.append(
                f"The simulator agrees with the data: chi-squared is "
                f"{formatting.number(self.misfit)} for {_measurements(count)}."
            )
        if self.agrees and len(off := self.disagreeing):
            found.append(f"But {self.comparison.labels(off)} lies too far off for chance.")
        sizes = each(Likelihood.sizes, likelihood, self.scores)
        named = {"measurements' error": sizes.noise, "discrepancy": sizes.discrepancy}
        for words, own in named.items():
            if own.any():
                found.append(f"The {words} is inferred to be {self._size(np.median(own, axis=0))}.")
        # The surrogate is what a user can mend, so it is named even if it is not the largest.
        shares = self.shares
        source = max(shares, key=shares.__getitem__)
        source = "surrogate" if shares["surrogate"] > _NOTABLE else source
        if self.is_informed.any() and self.agrees:
            found.append(f"Of what limits the answer, {shares[source]:.0%} is {_CURES[source]}.")
        return found

    def _size(self, each_measurement: np.ndarray) -> str:
        outputs = self.comparison.outputs
        if len(outputs) > 3:
            share = np.median(each_measurement / self.comparison.spreads)
            return f"about {formatting.percent(float(f'{share:.2g}'))} of each output's spread"
        titles = self.comparison.fit.outputs.titles
        places = self.comparison.places
        sizes = (each_measurement[places == place][0] for place in range(len(outputs)))
        return ", ".join(
            f"{own:.2g} for {titles[k]}" for k, own in zip(outputs, sizes, strict=True)
        )

    def alarms(self) -> list[str]:
        """The sentences that are warnings too."""
        found = [] if self.agrees else [self._disagreement()]
        if self.sampled.interrupted:
            found.append(
                f"It was interrupted, and has the {len(self.unknowns):,} draws until then."
            )
        if self.agrees and not self.converged:
            found.append(
                f"The chains did not converge ({self.of_chains()}), so the intervals are rough. "
                "Take more draws, narrow the priors, or fix inputs that only act together."
            )
        if self.sampled.lost > 0.01:
            found.append(
                f"There are too many separate answers, and about {self.sampled.lost:.0%} of them "
                "are left out. Narrow the priors."
            )
        if (share := self.shares["sampler"]) > _NOTABLE:
            found.append(
                f"The answer is wider than it need be: {share:.0%} of its variance comes from "
                f"{_CURES['sampler']}."
            )
        return found

    def _disagreement(self) -> str:
        comparison, off = self.comparison, self.disagreeing
        cause = "No one measurement is far off, so it is their pattern, or their covariance."
        if len(off):
            cause = (
                f"{comparison.labels(off)} disagree{'s' * (len(off) == 1)}, by up to "
                f"{formatting.number(np.abs(self.surprise).max())} standard deviations."
            )
        return (
            f"No value of the unknown inputs explains the data: chi-squared is "
            f"{formatting.number(self.misfit)} for {_measurements(len(comparison.measured))}. "
            f"{cause} Do not trust the intervals. Check the units and the errors, widen the "
            "priors, or allow for a discrepancy."
        )

    def of_chains(self) -> str:
        r_hat, draws = waves.agreement(self.sampled.chains.scores)
        words = f"R-hat {r_hat.max():.3f}, {draws.min():,.0f} effective draws"
        share = self.sampled.chains.diverging.mean()
        return words + f", {share:.0%} divergent" * bool(share >= waves.MOST_DIVERGENT)


def _peaks(places: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """The share of each. Modes that touch are one, as on both sides of the end of a turn."""
    groups = pd.DataFrame(places).groupby(modes)
    center, reach = groups.median().to_numpy(), 2 * groups.std(ddof=0).to_numpy()
    touch = (np.abs(center[:, None] - center) <= reach[:, None] + reach).all(axis=2)
    return np.bincount(csgraph.connected_components(touch)[1], groups.size()) / len(modes)


def _measurements(count: int) -> str:
    return f"{count} measurement{'s' * (count > 1)}"


def _slopes(copy: StandIn, scores: jax.Array) -> jax.Array:
    return jax.jacfwd(mean_of, 1)(copy, scores)
