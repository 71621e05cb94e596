"""Finds the derivatives that contradict the responses, as after a wrong sign or unit.

They are compared with the gradient of a fit's mean, in coded units. The fit may or may not have
learned from them. Masks are (runs, d), for a fit of one output.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdgp._common.checks import caller_level, listed
from jaxdgp._data import grids
from jaxdgp._data.runs import Runs
from jaxdgp._fitting.fit import Fit
from jaxdgp._fitting.state import FitState
from jaxdgp._prediction import draws
from jaxdgp._runtime.devices import Devices

_MOST_DRAWS = 4
# A derivative is off if it differs from the fit's by this share of the larger of the two.
_OFF = 0.4
# A fit's gradient errs more than its mean does: by this factor, and by this much more for each run
# along a side of the design.
_STEEPNESS = 4.0
_STEEPNESS_PER_RUN = 2.0
# A run's derivatives are outliers if they miss the fit's by this many times what is usual.
_OUTLIER = 8.0
_MOST_OUTLIERS = 0.2  # of the runs
_LEAST_FOR_ALL = 2  # So many contradicting inputs, and none that agrees, point to a common cause.

# Derivatives that differ by this share from the fit's, or from a multiple of them, are different.
_DIFFERENT = 0.1
_NO_MULTIPLE = 0.25

_LEFT_OUT = (
    "The derivatives {} contradict the responses{}, and are left out. Check their signs and units, "
    "and that the solver converged. A response that jumps can cause this too."
)
_DISPUTED = (
    "The derivatives {} disagree with the slopes that the responses{} suggest. The runs are on a "
    "grid, so none can tell which is right, and the fit follows the derivatives. If they may be "
    "inexact, give NaN for them, or add runs between the grid's values."
)


class Slopes(NamedTuple):
    """The derivatives of some runs beside a fit's, (runs, width), with NaN for unknown ones.

    Attributes:
        slack: By how much the fit's own errors could make them differ.
    """

    given: np.ndarray
    predicted: np.ndarray
    slack: float

    @classmethod
    def of(cls, state: FitState, runs: Runs, devices: Devices, first: int = 0) -> "Slopes":
        """For ``runs`` from the ``first`` on. They are coded as the fit's are, and may be new."""
        assert runs.gradients is not None
        few = replace(state.uncalibrated(), draws=(state.member.spaced(_MOST_DRAWS).draws,))
        surrogate, x = Fit.of(few).surrogate, runs.x[first:]
        predicted = np.zeros(runs.x.shape)
        predicted[first:] = surrogate.gradient(x)[:, :, 0]

        mean = draws.columns([few.member], x, devices)[:, 0].mean(axis=1, keepdims=True)
        errors = [mean - state.runs.outputs.encode(runs.y[first:])]
        if (found := state.validation) is not None:
            errors.append(state.data.y[found.rows] - found.mean)
        # This is the sd of normal errors, and one hard corner does not set it.
        error = max(np.mean(np.abs(each)) for each in errors) * np.sqrt(np.pi / 2)
        per_side = len(runs.x) ** (1 / runs.inputs.width)
        return cls(
            given=runs.coded_gradients(runs.gradients[:, :, 0])[first:],
            predicted=runs.coded_gradients(predicted)[first:],
            slack=error * (_STEEPNESS + _STEEPNESS_PER_RUN * per_side),
        )

    def rejected(self, runs: Runs, on_grid: np.ndarray, misscaled: np.ndarray) -> np.ndarray:
        """(runs, d): the derivatives of the inputs that contradict, and of the outlying runs.

        Among the inputs ``on_grid``, those that contradict are the ``misscaled`` ones.
        """
        inputs = np.where(on_grid, misscaled, self.contradicting_inputs(runs))
        return inputs[None] | self.without(inputs, runs)._outlying_runs()[:, None]

    def without(self, inputs: np.ndarray, runs: Runs) -> "Slopes":
        """The comparison with the derivatives of these inputs, a mask, unknown."""
        return self._replace(given=np.where(inputs[runs.inputs.owners], np.nan, self.given))

    def contradicting_runs(self) -> np.ndarray:
        """(runs,): of a few new ones, those that miss by more than the fit's errors explain."""
        misses, sizes = self._misses_and_sizes()
        slack = self.slack * np.sqrt(np.sum(~np.isnan(self.given), axis=1))
        return misses > np.maximum(slack, _OFF * sizes)

    def _misses_and_sizes(self) -> np.ndarray:
        """For each run, the length of its gradient's miss, and that of the fit's gradient."""
        both = np.stack([self.given - self.predicted, self.predicted])
        return np.linalg.norm(np.where(np.isnan(self.given), 0, both), axis=2)

    def contradicting_inputs(self, runs: Runs) -> np.ndarray:
        """(d,): the inputs whose derivatives are mostly off, and to the same side of the fit's.

        What the fit has not resolved makes them differ too, but to either side. A weak input is
        hard to judge, so it follows the others if they all contradict.
        """
        found, is_clear = np.zeros((2, len(runs.inputs)), bool)
        for j, given, predicted in self._each_input(runs):
            bias = abs(np.median((given - predicted) * np.copysign(1, predicted)))
            size = np.median(np.maximum(np.abs(given), np.abs(predicted)))
            found[j], is_clear[j] = bias > max(_OFF * size, self.slack), size > self.slack
        return found | (found.sum() >= _LEAST_FOR_ALL and found[is_clear].all())

    def misscaled_inputs(self, runs: Runs) -> np.ndarray:
        """(d,): the contradicting inputs whose derivatives are near a multiple of the fit's.

        On a grid the responses can miss much that happens between the levels. A wrong sign or unit
        is then told from that by its one factor.
        """
        is_multiple = np.zeros(len(runs.inputs), bool)
        for j, given, predicted in self._each_input(runs):
            factor = np.median(given * predicted / (predicted**2 + np.finfo(float).tiny))
            is_multiple[j] = _share_off(given, factor * predicted) <= _NO_MULTIPLE
        return is_multiple & self.contradicting_inputs(runs)

    def differing_inputs(self, runs: Runs) -> np.ndarray:
        """(d,): the inputs whose derivatives mostly differ a little or more, to either side."""
        found = np.zeros(len(runs.inputs), bool)
        for j, given, predicted in self._each_input(runs):
            found[j] = _share_off(given, predicted) > _DIFFERENT
        return found

    def _each_input(self, runs: Runs) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each input that has derivatives, with those and the fit's."""
        columns = zip(runs.inputs.owners, self.given.T, self.predicted.T, strict=True)
        for j, given, fitted in columns:
            if (known := ~np.isnan(given)).any():
                yield j, given[known], fitted[known]

    def _outlying_runs(self) -> np.ndarray:
        """(runs,): the few whose derivatives are far off, as when an adjoint has not converged."""
        known = ~np.isnan(self.given)
        if not known.any():
            return np.zeros(len(known), bool)
        misses, sizes = self._misses_and_sizes()
        usual_miss, usual_size = (np.median(each[known.any(axis=1)]) for each in (misses, sizes))
        found = misses > np.maximum(_OUTLIER * usual_miss, _OFF * np.maximum(sizes, usual_size))
        return found & (found.sum() <= _MOST_OUTLIERS * known.any(axis=1).sum())


def _share_off(given: np.ndarray, predicted: np.ndarray) -> float:
    """Their typical difference, as a share of the smaller one's typical size."""
    size = min(np.median(np.abs(given)), np.median(np.abs(predicted)))
    return float(np.median(np.abs(given - predicted)) / max(size, 1e-100))


def with_new_runs(old: FitState, runs: Runs, devices: Devices) -> np.ndarray | None:
    """The doubted derivatives of ``runs``, which begin with the old fit's, and are coded alike."""
    if old.rejected is None or old.runs.gradients is None or runs.gradients is None:
        return None
    inputs = _whole_inputs(old.rejected, old.runs.gradients[:, :, 0])
    new = Slopes.of(old, runs, devices, first=len(old.runs.x))
    on_grid = grids.on_a_grid(old.runs)
    inputs |= np.where(on_grid, new.misscaled_inputs(runs), new.contradicting_inputs(runs))
    outlying = new.without(inputs, runs).contradicting_runs()
    return np.vstack([old.rejected, inputs[None] | outlying[:, None]])


def warn(fit: Fit, first: int = 0) -> None:
    """Names the doubted derivatives among those of the runs from the ``first`` on."""
    said: dict[tuple[str, str], list[int]] = {}
    each_member = zip(
        (blend.lead for blend in fit.blends), fit.blends_rows(), fit.spans, strict=True
    )
    for member, rows, span in each_member:
        if member.rejected is None or member.runs.gradients is None:
            continue
        gradients, new = member.runs.gradients[:, :, 0], rows >= first
        rejected = (member.rejected & ~np.isnan(gradients))[new]
        inputs = _whole_inputs(rejected, gradients[new])
        places = fit.runs.places[rows[new][rejected[:, ~inputs].any(axis=1)]]
        subjects = []
        if inputs.any():
            subjects.append(f"in input {fit.runs.inputs.labels(np.flatnonzero(inputs))}")
        if len(places):
            subjects.append(f"of row {listed(places)} (counting from 0)")
        if subjects:
            said.setdefault((_LEFT_OUT, ", and those ".join(subjects)), []).append(int(span[0]))
        if member.disputed and not first:
            subject = f"in input {fit.runs.inputs.labels(member.disputed)}"
            said.setdefault((_DISPUTED, subject), []).append(int(span[0]))
    for (message, subject), components in said.items():
        warnings.warn(message.format(subject, _of(fit, components)), stacklevel=caller_level())


def _whole_inputs(rejected: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """(d,): whether an input has derivatives, and all are doubted."""
    unknown = np.isnan(gradients)
    return np.asarray((rejected | unknown).all(axis=0) & ~unknown.all(axis=0))


def _of(fit: Fit, components: list[int]) -> str:
    """Names the outputs of these components, where they are outputs and there are several."""
    columns = getattr(fit.basis, "columns", None)
    if columns is None or len(fit.runs.outputs) == 1:
        return ""
    return f" of output {fit.runs.outputs.labels(dict.fromkeys(columns[components].tolist()))}"
