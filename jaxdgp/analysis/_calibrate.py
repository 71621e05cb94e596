"""Which values of the unknown inputs agree with measurements."""

import dataclasses
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy.spatial.distance import cdist

from jaxdgp._common import formatting
from jaxdgp._common.checks import warn, whole
from jaxdgp._data import categories, limits
from jaxdgp._data.region import RegionLike
from jaxdgp._fitted import Fitted
from jaxdgp._measurements import likelihood, reading, waves
from jaxdgp._measurements.comparison import Comparison
from jaxdgp._measurements.findings import Findings
from jaxdgp._measurements.likelihood import Likelihood
from jaxdgp._measurements.stand_in import StandIn
from jaxdgp._prediction.result import Prediction
from jaxdgp._results import diagnostics
from jaxdgp._runtime import blas
from jaxdgp._runtime.devices import Devices, compiled_for_host, in_float64
from jaxdgp._runtime.progress import Progress

_MOST_MEASUREMENTS = 1000
_FEWEST_DRAWS = 100
_PREDICTING_DRAWS = 256


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Calibration(formatting.Account):
    """What measurements say of the unknown inputs. Print it for an account in words.

    Attributes:
        draws: A data frame with a column for each unknown input, and one chain after another.
            Those of a periodic input lie around their median, and may pass the ends of its turn.
        measurements: A row for each, with its ``output``, settings, ``value`` and ``sd``. Its
            ``surprise`` is how far it lies from the calibrated simulator, in standard deviations.
        agrees: Whether some value of the inputs explains the data.
        converged: Whether the chains agree, and have enough draws.
        interrupted: Whether Ctrl-C cut the chains short.
        shares: How much of the answer's variance comes from the ``measurements``, the
            ``surrogate``, the ``discrepancy`` and the ``sampler``.
        notes: The sentences that it prints.
    """

    draws: pd.DataFrame
    measurements: pd.DataFrame
    agrees: bool
    converged: bool
    interrupted: bool
    shares: dict[str, float]
    notes: tuple[str, ...]
    _comparison: Comparison
    _stand_in: StandIn
    _scores: np.ndarray
    _unknowns: np.ndarray
    _diverging: np.ndarray

    def to_frame(self) -> pd.DataFrame:
        """A row for each unknown input, with its median and its 95% interval."""
        median, lower, upper = self.draws.quantile([0.5, 0.025, 0.975]).to_numpy()
        columns = {"input": self.draws.columns, "median": median, "lower": lower, "upper": upper}
        return pd.DataFrame(columns)

    def _parts(self) -> list[formatting.Part]:
        rows = []
        for name, *values in self.to_frame().to_numpy():
            width = values[2] - values[1]
            median, lower, upper = (formatting.number(own, beside=width) for own in values)
            rows.append((name, median, f"({lower} to {upper})"))
        headline = "The unknown inputs, as medians with 95% intervals:"
        return [headline, rows, *self.notes]

    @in_float64
    def predict(self, at: Any = None) -> Prediction:
        """The response at new settings, given the measurements. It includes any discrepancy.

        Args:
            at: The settings, as for `calibrate`. It may also move an input that was fixed.

        Returns:
            A `Prediction` of every output, with a row for each row of ``at``.
        """
        comparison = self._comparison
        inputs, outputs = comparison.fit.runs.inputs, comparison.fit.outputs
        settings = reading.read_settings(inputs, at, "at")
        if unknown := [j for j in settings if j in comparison.region.free]:
            raise ValueError(f"Input {inputs.labels(unknown)} was calibrated. Leave it out of at.")
        rows = max(map(len, settings.values()), default=1)
        for j, own in comparison.measured.settings.items():
            if j not in settings and np.ptp(own):
                raise ValueError(f"at has no value for {inputs.titles[j]!r}. Give one.")
            settings.setdefault(j, own[:1].repeat(rows))
        picks = np.linspace(0, len(self.draws) - 1, _PREDICTING_DRAWS).astype(int)
        x = comparison.points(self._unknowns[picks], settings)
        inputs.check_unseen(x[0], "at")
        found = comparison.fit.surrogate.predict(x.reshape(-1, x.shape[2]), comparison.noise)
        mean, var = np.reshape([found.mean, found.var], (2, len(picks), rows, -1))
        poles = outputs.poles
        if self._stand_in.likelihood.has_discrepancy:
            poles = np.where(np.isin(range(len(poles)), comparison.outputs), np.nan, poles)
            for k, scores in enumerate(self._scores.reshape(len(self.draws), -1)[picks]):
                shift, doubt = self._discrepancy(scores, settings)
                mean[k][:, comparison.outputs] += shift
                var[k][:, comparison.outputs] += doubt
        mean, var = mean.mean(axis=0), var.mean(axis=0) + mean.var(axis=0)
        free = Prediction(outputs.shaped(mean), outputs.shaped(var), _poles=outputs.shaped(poles))
        return Prediction(
            outputs.shaped(limits.clip(mean, outputs.limits)),
            free.var,
            _clipped=(free, outputs.shaped(outputs.limits)),
        )

    def _discrepancy(self, scores: np.ndarray, settings: dict) -> tuple[np.ndarray, np.ndarray]:
        """Its mean and its variance, (rows, measured outputs), given the data and one draw."""
        comparison = self._comparison
        weights, inverse, sizes = jax.device_get(_residuals(self._stand_in, scores))
        old = likelihood.positions(comparison)[comparison.measured.experiments]
        distances = cdist(likelihood.positions(comparison, settings), old, "sqeuclidean")
        alike = likelihood.similarity(distances, sizes.lengthscale) * sizes.discrepancy**2
        found = np.empty((2, len(alike), len(comparison.outputs)))
        for k in range(len(comparison.outputs)):
            own = np.flatnonzero(comparison.places == k)
            explained = np.sum(alike[:, own] @ inverse[np.ix_(own, own)] * alike[:, own], axis=1)
            found[..., k] = alike[:, own] @ weights[own], sizes.discrepancy[own[0]] ** 2 - explained
        return found[0], found[1].clip(0)

    def model(self) -> dict[str, jax.Array]:
        """The same model as a NumPyro function, on `Posterior.as_function`. It needs JAX's x64.

        Call it inside a model of your own, to add data or priors. Its latent site is ``scores``.

        Returns:
            The unknown inputs by name. Each is a deterministic site too.
        """
        comparison, own = self._comparison, self._stand_in.likelihood
        function = replace(comparison.narrowed.predictor, noisy=np.bool_(comparison.noise))
        prior: Any = dist.Normal().expand([own.dimensions]).to_event(1)
        scores = numpyro.sample("scores", prior)
        unknowns = own.inputs(scores)
        x = jnp.asarray(comparison.points(np.zeros((1, own.unknowns)))[0])
        moments = function(x.at[:, comparison.region.free].set(unknowns[None]))
        mean, var = (
            moment.reshape(len(x), -1)[comparison.measured.experiments, comparison.places]
            for moment in moments
        )
        errors = own.errors(scores, jnp.sqrt(var + (1e-12 * comparison.spreads) ** 2))
        normal = dist.MultivariateNormal(mean, likelihood.total(errors))
        numpyro.sample("measured", normal, obs=own.values)
        pairs = zip(comparison.names, unknowns, strict=True)
        return {name: jnp.asarray(numpyro.deterministic(name, value)) for name, value in pairs}

    def to_arviz(self) -> Any:
        """The chains as ArviZ's inference data.

        A slash in a name becomes a division sign. ArviZ keeps the names ``chain`` and ``draw`` for
        its dimensions, so an input of either name gets an underscore.
        """
        columns = self.draws.to_numpy().T.reshape(-1, *self._diverging.shape)
        chains = dict(zip(map(str, self.draws.columns), columns, strict=True))
        return diagnostics.to_arviz(chains, {"diverging": self._diverging})


@compiled_for_host
def _residuals(copy: StandIn, scores: Any) -> tuple[jax.Array, jax.Array, likelihood.Spreads]:
    mean, errors = copy.forecast(scores)
    inverse = jnp.linalg.inv(likelihood.total((*errors, copy.error)))
    return inverse @ (copy.likelihood.values - mean), inverse, copy.likelihood.sizes(scores)


@in_float64
def calibrate(
    posterior: Fitted,
    measured: Any,
    *,
    sd: Any = None,
    covariance: Any = None,
    inputs: RegionLike = None,
    correlation: Any = None,
    at: Any = None,
    discrepancy: bool = False,
    noise: bool = True,
    draws: int = 4000,
    seed: int = 0,
) -> Calibration:
    """Draws the values of the unknown inputs that agree with measurements.

    The surrogate's own error counts, with its correlation across outputs and experiments.

    Args:
        measured: A dictionary or a frame, by output, with a row for each experiment and NaN for a
            gap. An array has a column for every output. A frame may instead have a row for each
            measurement, with the columns ``output``, ``value`` and perhaps ``sd``. In either kind
            of frame, a column that is named for an input is a setting.
        sd: The standard deviations of their errors: one number, or shaped like ``measured``.
        covariance: That of their errors. A frame is matched by name, and an array has the
            measurements row by row. With neither this nor ``sd``, the errors are inferred.
        inputs, correlation: The priors. Every input that is not fixed or a setting is unknown.
        at: The known settings by name, with one value or with one for each row of ``measured``.
        discrepancy: Adds a smooth function of the settings for what the simulator gets wrong.
        noise: Whether the measurements have a run's noise too. Turn it off if the simulator's
            noise is only that of its own sampling.
        draws: How many to return, rounded up to share them among four chains. Ctrl-C ends the
            chains early, and returns what they have drawn.

    Returns:
        The draws, with checks of the data and the chains. A check that fails is a warning too.

    Raises:
        ValueError: If a name is unknown, the errors cannot be right, or an unknown is discrete.

    Example:
        >>> found = calibrate(posterior, 0.5, sd=0.01, inputs=[(0, 0.25)])
        >>> print(found.draws.median().round(2).item())
        0.09
    """
    rng = np.random.default_rng(whole(seed, "seed", least=0))
    draws = whole(draws, "draws", least=_FEWEST_DRAWS)
    comparison = Comparison.of(posterior, inputs, correlation, noise, measured, sd, covariance, at)
    if (count := len(comparison.measured)) > _MOST_MEASUREMENTS:
        raise ValueError(
            f"There are {count:,} measurements, and the time grows with their cube. Give at most "
            f"{_MOST_MEASUREMENTS:,}, by averaging neighbors or by taking every few."
        )
    model = Likelihood.of(comparison, discrepancy)
    device = Devices().suited_to(comparison.narrowed.predictor).as_default()
    progress = Progress(True, "calibrating", fleeting=True, logged=True)
    with progress, blas.one_thread(), device:
        sampled = waves.sample(comparison, model, draws, rng, progress)
        found = Findings.of(comparison, sampled)
    alarms = found.alarms() + comparison.doubts(found.unknowns)
    for words in alarms:
        warn(words)
    chains = [f"The chains converged ({found.of_chains()})."] * found.converged
    return Calibration(
        draws=pd.DataFrame(comparison.together(found.unknowns), columns=list(comparison.names)),
        measurements=_table(found),
        agrees=found.agrees,
        converged=found.converged,
        interrupted=sampled.interrupted,
        shares=found.shares,
        notes=(*alarms, *found.of_inputs(), *found.of_errors(), *chains),
        _comparison=comparison,
        _stand_in=sampled.stand_in,
        _scores=sampled.chains.scores,
        _unknowns=found.unknowns,
        _diverging=sampled.chains.diverging,
    )


def _table(found: Findings) -> pd.DataFrame:
    fit, measured = found.comparison.fit, found.comparison.measured
    inputs, titles = fit.runs.inputs, fit.outputs.titles
    columns: list[tuple[str, Any]] = [("output", [titles[k] for k in measured.outputs])]
    for j, own in measured.settings.items():
        shown = categories.labels(inputs.levels[j], own[measured.experiments])
        columns.append((inputs.titles[j], shown))
    sd = np.sqrt(np.median(np.diagonal(found.errors[:, 0], axis1=1, axis2=2), axis=0))
    columns += [("value", measured.values), ("sd", sd), ("surprise", found.surprise)]
    return pd.concat([pd.Series(own, name=name) for name, own in columns], axis=1)
