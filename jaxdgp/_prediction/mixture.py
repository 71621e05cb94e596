"""The predictive distribution of some outputs: a weighted mixture of fitted models.

Each member has its own transform of the response, so they are mixed in the user's units.
"""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxdgp._data import limits
from jaxdgp._prediction import derivatives, moments, paths, reduction
from jaxdgp._prediction.surrogate import Size, Surrogate
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.progress import Progress

_BISECTIONS = 45  # which leave 3e-14 of the bracket

# `derivatives.as_function`, or what stands in for it.
AsFunction = Callable[[Surrogate, bool], Callable[[Any], tuple[Any, Any]]]


class Query(NamedTuple):
    """A checked matrix of inputs and, if there is a cheaper fit, its means and variances there."""

    x: Any
    lower: tuple[Any, Any] | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Mixture:
    """The heaviest member comes first. Results have the outputs on their last axis."""

    members: tuple[Surrogate, ...]
    weights: tuple[float, ...]

    def with_size(self, m: Size) -> "Mixture":
        return replace(self, members=tuple(each.with_size(m) for each in self.members))

    @property
    def draws(self) -> int:
        return sum(len(each.draws) for each in self.members)

    def coded(self, query: Query) -> Iterator[tuple[Surrogate, Any]]:
        """Each member, with the points in its coordinates."""
        return ((each, each.encode(*query)) for each in self.members)

    def average(self, each_member: Iterable[Any]) -> Any:
        return sum(weight * own for weight, own in zip(self.weights, each_member, strict=True))

    @property
    def _limits(self) -> np.ndarray:
        """Those to which the members are drawn in. A sole member is left as it is."""
        return self.members[0].outputs.limits * (1 if len(self.members) > 1 else np.nan)

    def pooled(self, each_member: Iterable[tuple[Any, Any]]) -> tuple[Any, Any]:
        """The mean and the variance from the members' own, by the law of total variance."""
        pairs = [limits.drawn_in(*each, self._limits) for each in each_member]
        mean = self.average(own for own, _ in pairs)
        return mean, self.average(var + (own - mean) ** 2 for own, var in pairs)

    def moments(
        self, query: Query, noisy: bool, devices: Devices, progress: Progress
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.pooled(
            moments.predict(*each, noisy, devices, progress) for each in self.coded(query)
        )

    def mean(self, query: Query, noisy: bool, devices: Devices) -> np.ndarray:
        means = (moments.predict_mean(*each, noisy, devices) for each in self.coded(query))
        return self.average(limits.clip(mean, self._limits) for mean in means)

    def each_draw(self, query: Query, noisy: bool, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Those of ``count`` draws, dealt out by weight, whose even mixture has our moments."""
        found = []
        for member, points in self.coded(query):
            each = moments.all_components(member, points, Devices())
            found.append(member.outputs.decode_moments(each.mean, each.total_var(noisy)))
        if len(found) == 1 and count == self.draws:
            return found[0]
        mean, var = self.pooled(moments.mixture(*each) for each in found)
        within = self.average(own.mean(axis=0) for _, own in found)
        shares = np.bincount(self._dealt(count), minlength=len(found))
        picks = [
            np.array(own)[:, np.arange(k) % len(own[0])]
            for own, k in zip(found, shares, strict=True)
        ]
        means, variances = np.concatenate(picks, axis=1)
        apart = means - means.mean(axis=0)
        apart *= ratio(np.maximum(var - within, 0), apart.var(axis=0)) ** 0.5
        return mean + apart, variances * ratio(
            np.maximum(var - apart.var(axis=0), 0), variances.mean(axis=0)
        )

    def _dealt(self, count: int, offset: float = 0.5) -> np.ndarray:
        """The numbers of so many members, in proportion to their weights."""
        return np.searchsorted(np.cumsum(self.weights)[:-1], (np.arange(count) + offset) / count)

    def quantiles(self, query: Query, levels: np.ndarray, noisy: bool) -> np.ndarray:
        """(levels, r, q). Each lies among those of the draws, and is found by bisection."""
        normals = []
        for member, points in self.coded(query):
            each = moments.all_components(member, points, Devices())
            std = np.sqrt(np.maximum(each.total_var(noisy), np.finfo(float).eps ** 2))
            normals.append((member.outputs, each.mean, std))

        def quantile(level: float) -> np.ndarray:
            own = np.concatenate([coding.decode(m + s * ndtri(level)) for coding, m, s in normals])
            low, high = own.min(axis=0), own.max(axis=0)
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                each = (ndtr((coding.encode(middle) - m) / s).mean(0) for coding, m, s in normals)
                below = self.average(each) < level
                low, high = np.where(below, middle, low), np.where(below, high, middle)
            return (low + high) / 2

        return np.stack([quantile(level) for level in levels])

    def covariance(self, query: Query, noisy: bool, devices: Devices) -> tuple[np.ndarray, ...]:
        """The mean, (r, q), and the covariance, (r, r, q)."""
        found = []
        for each in self.coded(query):
            mean, cov = paths.covariance(*each, noisy, devices)
            mean, var = limits.drawn_in(mean, np.diagonal(cov).T, self._limits)
            shrinkage = np.sqrt(ratio(var, np.diagonal(cov).T))
            found.append((mean, cov * shrinkage[:, None] * shrinkage))
        mean = self.average(own for own, _ in found)
        return mean, self.average(cov + (own - mean)[:, None] * (own - mean) for own, cov in found)

    def paths(
        self, query: Query, count: int, seed: list[int], noisy: bool, z: np.ndarray | None
    ) -> np.ndarray:
        """(count, r, q). Each path is one member's, and each member has a stream of its own."""
        rng = np.random.default_rng([*seed, 1, 0, 1])
        owner = rng.permutation(self._dealt(count, rng.random()))
        found = np.empty((count, len(query.x), len(self.members[0].outputs)))
        for k, (member, points) in enumerate(self.coded(query)):
            if own := int(np.sum(owner == k)):
                stream, deviates = seed + [0, k] * bool(k), None if z is None else z[owner == k]
                found[owner == k] = paths.sample(member, points, own, stream, noisy, deviates)
        return found

    def gradient(self, query: Query, lower_slopes: tuple[Any, Any] | None) -> np.ndarray:
        """(r, d, q). ``lower_slopes`` are the derivatives of ``query.lower`` in the inputs."""
        found = [derivatives.gradient(each, *query, lower_slopes) for each in self.members]
        if not np.isnan(self._limits).all():  # A member is flat where it is drawn in.
            for slopes, each in zip(found, self.coded(query), strict=True):
                mean, _ = moments.predict(*each, True, Devices(), Progress(False))
                slopes *= (limits.clip(mean, self._limits) == mean)[:, None]
        return self.average(found)

    def as_function(self, noisy: bool, of_member: AsFunction) -> Callable[[Query], tuple[Any, Any]]:
        """`moments`, for JAX's arrays."""
        functions = [of_member(each, noisy) for each in self.members]
        return lambda query: self.pooled(
            own(points) for own, (_, points) in zip(functions, self.coded(query), strict=True)
        )

    def variance_reduction(self, query: Query, count: int) -> tuple[np.ndarray, np.ndarray]:
        """How far a run at each of the first ``count`` points lowers the others' mean variance.

        Returns:
            That fall, (count, q), and the mean variance now.
        """
        var = self.moments(query, False, Devices(), Progress(False))[1][count:]
        falls = (
            reduction.mean_reduction(each, points[:count], points[count:], var)
            for each, points in self.coded(query)
        )
        return self.average(falls), var.mean(axis=0)


def ratio(wanted: np.ndarray, present: np.ndarray) -> np.ndarray:
    return np.divide(wanted, present, out=np.ones_like(present), where=present > 0)
