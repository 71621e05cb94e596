"""Finds a few weighted draws of each model that predict as all of its draws do."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from jaxdgp._prediction import moments
from jaxdgp._prediction.moments import Moments
from jaxdgp._prediction.predictor import Predictor
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._runtime.devices import Devices


class Weighted(NamedTuple):
    """The numbers of some draws, and weights that sum to 1."""

    numbers: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, weights: np.ndarray) -> "Weighted":
        """From a weight for every draw, of any total."""
        return cls(np.flatnonzero(weights), weights[weights > 0] / weights.sum())

    def heaviest(self, most: int | None) -> "Weighted":
        kept = np.sort(np.argsort(-self.weights, kind="stable")[:most])
        return Weighted(self.numbers[kept], self.weights[kept] / self.weights[kept].sum())


class Thinned(NamedTuple):
    """The draws that stand for a model.

    Attributes:
        variances: If given, the average variance of these draws serves for all. Given every run, a
            variance takes n² numbers, where a mean takes n.
        is_sharp: Whether the variance is left out of the mean, as too small to move it.
    """

    means: Weighted
    variances: Weighted | None = None
    is_sharp: bool = False

    @classmethod
    def whole(cls, member: Surrogate) -> "Thinned":
        return cls(Weighted.of(np.ones(len(member.draws))), None, not member.outputs.logged.any())

    def pooled(self, each: Moments, member: Surrogate, coded: Any, noisy: bool) -> tuple[Any, Any]:
        """`moments.pooled`, from the kept draws' moments before calibration."""
        weights, ones = self.means.weights, np.ones(each.mean.shape)

        def given(var: Any, noise: Any) -> tuple[Any, Any]:
            own = Moments(each.mean, var * ones, noise * ones)
            own = moments.calibrated(own, member, coded, weights)
            return moments.pooled(own, member, noisy, weights)

        spreads = each[1:]
        if self.variances is not None:
            spreads = [moments.average(own, self.variances.weights)[None] for own in spreads]
        mean, var = given(*spreads)
        return given(0, 0)[0] if self.is_sharp else mean, var


def thinned(
    predictor: Predictor, x: np.ndarray, noisy: bool, strays: Callable[[Any, Any], float]
) -> dict[Surrogate, Thinned]:
    """Each model in turn is thinned as far as its part of the allowance permits.

    Args:
        strays: From the means and variances at ``x`` to the share of the allowance that they use.
    """
    query, found, pooled = predictor.query(x), {}, {}
    pairs = [pair for mixture in predictor.mixtures for pair in mixture.coded(query)]
    every = [moments.each_draw(member, coded, Devices()) for member, coded in pairs]
    for (member, coded), each in zip(pairs, every, strict=True):
        pooled[member] = Thinned.whole(member).pooled(each, member, coded, noisy)

    # The lightest come first, and leave what they do not need to the others.
    for done, ((member, coded), each) in enumerate(zip(pairs[::-1], every[::-1], strict=True), 1):

        def passes(own: Thinned, share: float, at: tuple = (member, coded, each, done)) -> bool:
            member, coded, each, done = at
            pooled[member] = own.pooled(_kept(each, own), member, coded, noisy)
            return strays(*predictor.combined(pooled)) ** 2 <= (done - 1 + share) / len(pairs)

        found[member] = _fewest(member, each, noisy, passes)
        pooled[member] = found[member].pooled(_kept(each, found[member]), member, coded, noisy)
    return found


def _kept(each: Moments, own: Thinned) -> Moments:
    for_variance = (own.variances or own.means).numbers
    return Moments(each.mean[own.means.numbers], each.var[for_variance], each.noise[for_variance])


def _fewest(
    member: Surrogate, each: Moments, noisy: bool, passes: Callable[[Thinned, float], bool]
) -> Thinned:
    within = each.total_var(noisy)
    total = moments.mixture(each.mean, within)[1] + np.finfo(float).tiny
    apart = (each.mean - each.mean.mean(axis=0)) / np.sqrt(total)
    # To first order, the mean and the standard deviation are off by the errors of these averages.
    of_means, of_variances = [apart, apart**2 / 2], [within / (2 * total)]

    def first(start: Thinned, tries: Iterable[Thinned], share: float) -> Thinned:
        return next((own for own in tries if passes(own, share)), start)

    found = Thinned.whole(member)
    if member.sizes[-1] is None and member.data.gradients is None and not member.low_fidelity:
        found = found._replace(variances=found.means)
    found = first(found, [found._replace(is_sharp=True)], 0.1)
    features = of_means + of_variances * (found.variances is None)
    found = first(found, (found._replace(means=own) for own in _ever_more(features)), 0.7)
    if found.variances is None:
        return found
    return first(found, (found._replace(variances=own) for own in _ever_more(of_variances)), 1)


def _ever_more(features: list[np.ndarray]) -> Iterator[Weighted]:
    """Growing sets of draws, weighted to have the average features of all.

    This is kernel herding, with all the weights refitted at each step.
    """
    count = len(features[0])
    rows = np.hstack([own.reshape(count, -1) for own in features])
    root: Any = np.linalg.qr((rows - rows.mean(axis=0)).T, mode="r")
    root /= np.abs(root).max() or 1
    chosen, weights = [int(np.sum(root**2, axis=0).argmin())], np.zeros(count)
    while len(chosen) < count:
        # The last row asks for a total of 1. It is met up to a factor, which is then taken out.
        system = np.vstack([root[:, chosen], np.ones(len(chosen))])
        weights[chosen] = nnls(system, np.eye(len(system))[-1], maxiter=50 * count)[0]
        yield Weighted.of(weights)
        slopes = root.T @ (root @ weights)
        slopes[chosen] = np.inf
        chosen.append(int(slopes.argmin()))
