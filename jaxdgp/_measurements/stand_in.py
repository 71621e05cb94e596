"""A quick copy of the surrogate's predictions of the measurements, for the sampler.

A chain needs tens of thousands of gradients, and a blend of many outputs is too slow for that. The
copy is fitted where the chains go, and its own measured error joins the covariance.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxdgp._measurements import smoother
from jaxdgp._measurements.likelihood import Errors, Likelihood, log_normal_density, total
from jaxdgp._measurements.smoother import Smoother
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.programs import seldom_run

_FLOOR = 0.01  # of the usual variance. Without it, its log would plunge at each run.
_FOR_STD = 512
_STD_TOLERANCE = 3.0  # The smoother heeds errors down to a three-hundredth of this.
_CHUNK = 16  # rows, so that one program serves any number


class Examples(NamedTuple):
    """Scores of the unknown inputs, those inputs, and what the surrogate predicts there."""

    scores: np.ndarray
    inputs: np.ndarray
    mean: np.ndarray
    var: np.ndarray


class Coding(eqx.Module):
    """From the unknown inputs to coordinates in which their priors have a spread of one."""

    logged: Any
    center: Any
    spread: Any

    @classmethod
    def of(cls, inputs: np.ndarray, logged: np.ndarray) -> "Coding":
        logged = logged & (inputs > 0).all(axis=0)
        straight = np.where(logged, np.log(np.where(logged, inputs, 1)), inputs)
        return cls(logged[None], straight.mean(axis=0)[None], straight.std(axis=0)[None])

    def __call__(self, inputs: Any) -> Any:
        xp = inputs.__array_namespace__()
        logs = xp.log(xp.where(self.logged, inputs, 1).clip(1e-300))
        return (xp.where(self.logged, logs, inputs) - self.center) / self.spread


class StandIn(eqx.Module):
    """The posterior density of the scores, with the copy in the surrogate's place.

    Attributes:
        ends: (2, measurements), the range that the log of each standard deviation keeps to.
        error: The covariance of the copy's errors in the mean.
    """

    likelihood: Likelihood
    coding: Coding
    mean: Smoother
    log_std: Smoother
    ends: Any
    error: Any

    def forecast(self, scores: Any) -> tuple[jax.Array, Errors]:
        point = self.coding(self.likelihood.inputs(scores)[None])[0]
        std = jnp.exp(self.log_std(point).clip(self.ends[0], self.ends[1]))
        return self.mean(point), self.likelihood.errors(scores, std)

    def log_density(self, scores: Any) -> jax.Array:
        mean, errors = self.forecast(scores)
        fit = log_normal_density(self.likelihood.values - mean, total((*errors, self.error)))
        return fit - jnp.sum(scores**2) / 2


def fit(
    likelihood: Likelihood,
    coding: Coding,
    examples: Examples,
    latest: int,
    capacity: int,
    start: StandIn | None,
) -> StandIn:
    """The last ``latest`` examples are where the answer now seems to lie."""
    points, spreads = coding(examples.inputs), likelihood.groups.sum(axis=1)
    own = np.diag(likelihood.known) + (_FLOOR * spreads) ** 2 * likelihood.infers_noise
    usual = np.median(examples.var[-latest:], axis=0) + (1e-12 * spreads) ** 2
    mean, errors = smoother.fit(
        points, examples.mean, np.sqrt(own + usual), latest, capacity, start and start.mean
    )
    logs = np.log(examples.var + _FLOOR * usual + _FLOOR**2 * own) / 2
    # A standard deviation may be rougher, so fewer examples serve: the latest, and some of all.
    count, own_latest = min(_FOR_STD, capacity // 3), min(latest, _FOR_STD // 2, capacity // 6)
    rows = np.linspace(0, len(points) - own_latest - 1, count - own_latest).astype(int)
    rows = np.append(rows, len(points) - own_latest + np.arange(own_latest))
    tolerances = np.full(logs.shape[1], _STD_TOLERANCE)
    log_std, _ = smoother.fit(
        points[rows], logs[rows], tolerances, own_latest, count, start and start.log_std
    )
    ends = np.stack([logs.min(axis=0), logs.max(axis=0)])
    found = StandIn(likelihood, coding, mean, log_std, ends, second_moment(errors[-latest:]))
    return jax.device_put(found)


def second_moment(errors: np.ndarray) -> np.ndarray:
    return errors.T @ errors / len(errors)


def each(function: Any, model: Any, scores: np.ndarray) -> Any:
    """``function(model, row)`` for each row of the scores, as NumPy's arrays."""
    count = -(-len(scores) // _CHUNK)
    chunks = np.resize(scores, (count, _CHUNK, scores.shape[1]))
    found = [Devices().call(_mapped, function, model, chunk) for chunk in chunks]
    return jax.tree.map(lambda *own: np.concatenate(own)[: len(scores)], *found)


@seldom_run
def _mapped(function: Any, model: Any, scores: Any) -> Any:
    return jax.lax.map(lambda row: function(model, row), scores)


def mean_of(stand_in: StandIn, scores: Any) -> jax.Array:
    return stand_in.forecast(scores)[0]
