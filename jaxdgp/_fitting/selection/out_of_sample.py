"""A fit's out-of-sample predictions run by run, for `Posterior.validate`."""

import dataclasses
import functools
from dataclasses import replace
from typing import Literal

import numpy as np

from jaxdgp import metrics
from jaxdgp._data import limits
from jaxdgp._data.basis import Basis
from jaxdgp._data.outputs import Outputs
from jaxdgp._data.pooling import rows_of
from jaxdgp._fitting.blend import Blend
from jaxdgp._fitting.fit import Fit
from jaxdgp._fitting.selection import correlation, cross_validation
from jaxdgp._fitting.state import FitState
from jaxdgp._model import outer
from jaxdgp._prediction.batches import checked
from jaxdgp._runtime.devices import Devices

Source = Literal["folds", "held_out", "leave_one_out", "before_update", "afterwards"]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class OutOfSample:
    """Runs with their out-of-sample predictions. All arrays but the first two are (runs, q).

    Attributes:
        rows, places: Their numbers among the fit's runs, and in the user's table.
        observed: The responses, in the user's units. It or ``mean`` is NaN at a gap.
        mean, var, noise: The predictions and the variance of their noise, in coded units.
        calibrated: Whether the variances were sized by these same errors.
    """

    outputs: Outputs
    rows: np.ndarray
    places: np.ndarray
    observed: np.ndarray
    mean: np.ndarray
    var: np.ndarray
    noise: np.ndarray
    source: Source
    calibrated: bool

    @functools.cached_property
    def coded(self) -> np.ndarray:
        """The responses in coded units."""
        return self.outputs.encode(self.observed)

    @functools.cached_property
    def decoded(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance in the user's units."""
        return limits.moments(
            *self.outputs.decode_moments(self.mean, self.var), self.outputs.limits
        )

    @functools.cached_property
    def surprise(self) -> np.ndarray:
        """Each error, in standard deviations of its prediction. A constant output has none."""
        errors = self.outputs.coded_errors(self.coded, self.mean)
        return np.divide(errors, np.sqrt(self.var), out=0 * errors, where=self.var > 0)

    @property
    def rmse(self) -> np.ndarray:
        return np.sqrt(np.nanmean((self.observed - self.decoded[0]) ** 2, axis=0))

    @property
    def crps(self) -> np.ndarray:
        mean, var = self.decoded
        columns = zip(
            self.observed.T, mean.T, np.sqrt(var.T), ~np.isnan(self.surprise.T), strict=True
        )
        return np.array(
            [metrics.crps(y[own], mean[own], std[own]) for y, mean, std, own in columns]
        )


def of_table(fit: Fit, devices: Devices) -> OutOfSample:
    """The runs that any member has predicted unseen. An output that was not is NaN there."""
    each_member = [of_blend(blend, devices) for blend in fit.blends]
    if fit.is_one_model:
        return each_member[0]
    each_rows = [own[found.rows] for own, found in zip(fit.blends_rows(), each_member, strict=True)]
    rows = np.unique(np.concatenate(each_rows))
    basis, outputs, spans = fit.basis, fit.outputs, fit.spans
    mean, var, noise = np.full((3, len(rows), spans[-1][-1] + 1), np.nan)
    for found, own, span in zip(each_member, each_rows, spans, strict=True):
        places = np.ix_(np.searchsorted(rows, own), span)
        moments_there = found.mean, found.var, found.noise
        if isinstance(basis, Basis):  # Basis functions add up in the user's units.
            moments_there = *found.decoded, found.outputs.decode_moments(found.mean, found.noise)[1]
        mean[places], var[places], noise[places] = moments_there
    if isinstance(basis, Basis):
        basis = basis.rescaled(outputs.origin, outputs.unit)
        mean = basis.mean(mean)
    else:
        mean = basis.changes(mean)
    var, noise = basis.variance(var), basis.covariance(noise)
    if isinstance(basis, Basis) and fit.runs.noise is not None:
        known = fit.runs.noise[rows] / outputs.unit**2
        var, noise = np.maximum(var - noise, 0) + known, known
    return replace(
        each_member[0],
        outputs=outputs,
        rows=rows,
        places=fit.runs.places[rows],
        observed=fit.runs.y[rows],
        mean=mean,
        var=var,
        noise=noise,
    )


def mixing(fit: Fit) -> np.ndarray | None:
    """The root of the correlation of the models' errors, if there are several.

    Basis functions tie the outputs already, and each output's variance is calibrated for that.
    """
    if fit.spans[-1][-1] == 0 or isinstance(fit.basis, Basis):
        return None
    return correlation.root(correlation.estimate(of_components(fit, Devices())).matrix)


def of_components(fit: Fit, devices: Devices) -> np.ndarray:
    """The errors of the models' own outputs in standard deviations, (runs, components), or NaN."""
    surprise = np.full((len(fit.runs.y), fit.spans[-1][-1] + 1), np.nan)
    for blend, rows, span in zip(fit.blends, fit.blends_rows(), fit.spans, strict=True):
        found = of_blend(blend, devices)
        surprise[np.ix_(rows[found.rows], span)] = found.surprise
    return surprise[~np.isnan(surprise).all(axis=1)]


def of_blend(blend: Blend, devices: Devices) -> OutOfSample:
    """The runs that the heaviest member has predicted, with each other member that has too."""
    each_member = [_of_model(member, devices) for member in blend.members]
    lead, outputs = each_member[0], blend.outputs
    mean, var, noise, weights = np.zeros((4, len(each_member), *lead.mean.shape))
    for k, (found, weight) in enumerate(zip(each_member, blend.weights, strict=True)):
        _, places, own = np.intersect1d(lead.rows, found.rows, return_indices=True)
        decode = found.outputs.scale.in_units_of(outputs.scale).moments
        mean[k, places], var[k, places] = decode(found.mean[own], found.var[own])
        noise[k, places], weights[k, places] = decode(found.mean[own], found.noise[own])[1], weight
    if len(each_member) > 1:
        mean, var = limits.drawn_in(mean, var, outputs.encode(outputs.limits))
    center = np.average(mean, 0, weights)
    var, noise = np.average(var + (mean - center) ** 2, 0, weights), np.average(noise, 0, weights)
    var *= 1 if blend.picks is None else blend.picks.calibration
    return replace(lead, outputs=outputs, mean=center, var=var, noise=noise)


def _of_model(state: FitState, devices: Devices) -> OutOfSample:
    """The runs at the validated rows. The model pools replicates, and here each stands alone."""
    data = state.data
    found, source = state.validation, state.schedule.validation
    if found is None:
        found, source = cross_validation.predict(state, devices, forget=False), "afterwards"
        checked(found.mean + found.var)
    # A row that was predicted twice counts with the later fold, in which its whole level was
    # hidden.
    place_of_row = np.full(len(data.x), -1)
    place_of_row[found.rows] = np.arange(len(found.rows))
    places = place_of_row[rows_of(state.runs, data)]
    numbers = np.flatnonzero(places >= 0)
    places, rows = places[numbers], found.rows[places[numbers]]

    of_each_draw = (
        outer.run_nuggets(state.model, draw, draw.field_values, len(data.x), np)[rows, None]
        * draw.scale
        for draw in state.pooled
    )
    noise = np.asarray(sum(of_each_draw)) / len(state.pooled)
    of_a_run = found.noise[places] + noise * (1 - 1 / data.count[rows, None])
    if (known := state.runs.coded_noise) is not None:
        noise = known[numbers, None]
        of_a_run += np.maximum(noise - data.noise[rows, None], 0)
    return OutOfSample(
        outputs=state.runs.outputs,
        rows=numbers,
        places=state.runs.places[numbers],
        observed=state.runs.y[numbers],
        mean=found.mean[places],
        var=found.var[places] * state.inflation + of_a_run * state.noise_inflation,
        noise=noise,
        source="before_update" if source == "none" else source,
        calibrated=state.validation is not None and state.options.calibrate is not False,
    )
