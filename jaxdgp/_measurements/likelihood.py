"""The statistical model of a calibration.

The measurements are normal about the surrogate's mean. Their covariance is the sum of their own,
the surrogate's, and that of any discrepancy (Kennedy and O'Hagan, 2001). Every unknown quantity is
a function of standard normal *scores*: first the inputs', and then those of the errors' sizes.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from jaxdgp._measurements.comparison import Comparison

_GRID = np.linspace(-7, 7, 4097)  # the scores at which each prior's quantiles are tabulated
_JITTER = 1e-10
_OWN_SIZE = 3  # An output with this many measurements has errors of its own size. The rest share.
# Log-normal priors, as a median and the standard deviation of the logarithm. The first two are
# shares of an output's spread over the runs, and the last is one of the settings' ranges.
_NOISE = 0.05, 2.5
_DISCREPANCY = 0.2, 1.2
_LENGTHSCALE = 0.5, 0.6
_MOST_SCATTERS = 3  # However wrong the data, the surrogate's error is scaled by no more.


class Spreads(NamedTuple):
    """A factor on the surrogate's error, two standard deviations a measurement, and a length."""

    surrogate: Any
    noise: Any
    discrepancy: Any
    lengthscale: Any


class Errors(NamedTuple):
    """Three covariances of the measurements."""

    measurements: Any
    surrogate: Any
    discrepancy: Any


class Likelihood(eqx.Module):
    """It holds only arrays, so that one compiled program serves all problems of a shape.

    Attributes:
        quantiles, mixing: Each prior on the grid, and the Cholesky factor of their copula.
        known: The measurements' own covariance, which is zero if it is inferred.
        correlation, scatter: Of the surrogate's errors. See `Comparison.correlation`.
        usual: The surrogate's standard deviation at each measurement, where the answer lies.
        groups: (measurements, groups), each one's spread under the group whose sizes it has.
        distances: Squared, between the measurements' settings.
        is_same: Whether two measurements are of one output.
    """

    quantiles: Any
    mixing: Any
    values: Any
    known: Any
    correlation: Any
    scatter: Any
    usual: Any
    groups: Any
    distances: Any
    is_same: Any
    infers_noise: bool = eqx.field(static=True)
    has_discrepancy: bool = eqx.field(static=True)

    @classmethod
    def of(cls, comparison: Comparison, discrepancy: bool) -> "Likelihood":
        region, measured, places = comparison.region, comparison.measured, comparison.places
        _require_continuous(comparison)
        count, infers_noise = len(region.free), measured.covariance is None
        if infers_noise and len(measured) <= count:
            raise ValueError(
                "There are no more measurements than unknown inputs, so they cannot show their own "
                "errors. Give their standard deviations."
            )
        marginals = replace(region, mixing=None)
        _, groups = np.unique(
            np.where(np.bincount(places)[places] >= _OWN_SIZE, places, -1), return_inverse=True
        )
        at = positions(comparison)[measured.experiments]
        return cls(
            quantiles=marginals.at(ndtr(_GRID)[:, None].repeat(count, 1))[:, region.free].T,
            mixing=np.eye(count) if region.mixing is None else region.mixing,
            values=measured.values,
            known=np.diag(measured.variances) if infers_noise else measured.covariance,
            correlation=np.eye(len(measured)),
            scatter=np.array(comparison.among_outputs.scatter),
            usual=comparison.spreads,
            groups=np.eye(groups.max() + 1)[groups] * comparison.spreads[:, None],
            distances=cdist(at, at, "sqeuclidean"),
            is_same=places[:, None] == places,
            infers_noise=infers_noise,
            has_discrepancy=bool(discrepancy),
        )

    @property
    def unknowns(self) -> int:
        """How many inputs are unknown."""
        return len(self.mixing)

    @property
    def dimensions(self) -> int:
        """How many scores there are."""
        groups = self.groups.shape[1]
        return self.unknowns + 1 + groups * self.infers_noise + (groups + 1) * self.has_discrepancy

    def inputs(self, scores: Any) -> jax.Array:
        """The unknown inputs, in the user's units."""
        place = (self.mixing @ scores[: self.unknowns] - _GRID[0]) / (_GRID[1] - _GRID[0])
        place = place.clip(0, len(_GRID) - 1.001)
        below, rows = place.astype(int), jnp.arange(self.unknowns)
        low, high = (jnp.asarray(self.quantiles)[rows, below + k] for k in (0, 1))
        return low + (place - below) * (high - low)

    def sizes(self, scores: Any) -> Spreads:
        own, groups = scores[self.unknowns :], self.groups.shape[1]
        bounded = _MOST_SCATTERS * jnp.tanh(own[0] / _MOST_SCATTERS)
        none = jnp.zeros(len(self.values))
        # The data may show that the surrogate is worse than it says, and never that it is better.
        # A small misfit says little of the errors that pass for a change of the inputs.
        factor = jnp.sqrt(1 + jnp.exp(2 * self.scatter * bounded) / 4)
        sizes = Spreads(factor, none, none, jnp.ones(()))
        if self.infers_noise:
            sizes = sizes._replace(noise=self.groups @ _log_normal(own[1 : 1 + groups], *_NOISE))
        if self.has_discrepancy:
            sizes = sizes._replace(
                discrepancy=self.groups @ _log_normal(own[-1 - groups : -1], *_DISCREPANCY),
                lengthscale=_log_normal(own[-1], *_LENGTHSCALE),
            )
        return sizes

    def errors(self, scores: Any, std: Any) -> Errors:
        """``std`` is the surrogate's standard deviation at each measurement."""
        sizes = self.sizes(scores)
        # Taken at its word, the surrogate would draw the answer to where it is surest, once for
        # each measurement. So only changes by more than a factor of about e are believed.
        std = std * jnp.exp(-jnp.tanh(jnp.log(std / self.usual)))
        std, discrepancy = sizes.surrogate * std, jnp.zeros_like(self.known)
        if self.has_discrepancy:
            alike = self.is_same * similarity(self.distances, sizes.lengthscale)
            discrepancy = jnp.outer(sizes.discrepancy, sizes.discrepancy) * alike
        own = self.known + jnp.diag(sizes.noise**2)
        return Errors(own, jnp.outer(std, std) * self.correlation, discrepancy)


def total(covariances: tuple[Any, ...]) -> jax.Array:
    """Their sum, with a little more on the diagonal so that it can be factorized."""
    found = jnp.asarray(sum(covariances))
    return found * (1 + _JITTER * jnp.eye(len(found)))


@jax.custom_jvp
def log_normal_density(residuals: jax.Array, covariance: jax.Array) -> jax.Array:
    """Up to a constant. Its derivative has a closed form, which is quicker than a traced one."""
    lower = lax.linalg.cholesky(covariance, symmetrize_input=False)
    whitened = solve_triangular(lower, residuals, lower=True)
    return -whitened @ whitened / 2 - jnp.sum(jnp.log(jnp.diag(lower)))


@log_normal_density.defjvp
def _with_tangent(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    residuals, covariance = primals
    lower = lax.linalg.cholesky(covariance, symmetrize_input=False)
    root = solve_triangular(lower, jnp.eye(len(lower)), lower=True)
    whitened = root @ residuals
    weights = whitened @ root
    slopes = (jnp.outer(weights, weights) - root.T @ root) / 2
    value = -whitened @ whitened / 2 - jnp.sum(jnp.log(jnp.diag(lower)))
    return value, jnp.sum(slopes * tangents[1]) - weights @ tangents[0]


def similarity(squared_distances: Any, lengthscale: Any) -> Any:
    """The correlation of the discrepancy at two settings."""
    return squared_distances.__array_namespace__().exp(-squared_distances / lengthscale**2 / 2)


def positions(comparison: Comparison, settings: dict | None = None) -> np.ndarray:
    """Coded settings, in which the runs are one wide. The unknown inputs are the same in all."""
    region, inputs = comparison.region, comparison.fit.runs.inputs
    return inputs.encode(comparison.points(region.high[None, region.free], settings)[0])


def _log_normal(scores: Any, median: float, log_std: float) -> jax.Array:
    return median * jnp.exp(log_std * scores.clip(-12, 12))


def _require_continuous(comparison: Comparison) -> None:
    region, inputs = comparison.region, comparison.fit.runs.inputs
    if len(discrete := region.free[region.is_discrete]):
        raise ValueError(
            f"Input {inputs.labels(discrete)} is a category or an integer, or has a discrete prior "
            "or steps, and the sampler needs unknowns that vary smoothly. Fix it, and calibrate "
            "for each value in turn. History matching takes it as it is."
        )
    if np.isin(region.free, list(region.samples)).any():
        raise ValueError(
            "The sampler needs a density for each prior, and a table of samples has none. Give "
            "distributions, with their correlation. History matching takes the table as it is."
        )
