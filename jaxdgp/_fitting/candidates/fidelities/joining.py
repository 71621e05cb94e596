"""Joins a cheaper fit to the runs of a dearer simulator."""

from dataclasses import replace

import numpy as np

from jaxdgp._common.sizes import MOST_NESTING, require_at_most
from jaxdgp._data import low_fidelity
from jaxdgp._data.low_fidelity import LowFidelity
from jaxdgp._data.runs import Runs
from jaxdgp._fitting.fit import Fit
from jaxdgp._fitting.selection import out_of_sample
from jaxdgp._runtime.devices import Devices
from jaxdgp.vecchia._neighbors import tree

_SAME = 1e-3  # A dear run this close to a cheap one, as a share of each range, is at its point.


def joined(runs: Runs, lower: Fit | None, devices: Devices) -> Runs:
    """The runs with what ``lower`` says at them, if it is given."""
    if lower is None:
        return runs
    if runs.gradients is not None:
        raise ValueError(
            "gradients and lower cannot be given to one fit: the derivatives would have to pass "
            "through the cheaper fit's errors. Give one of them. lower itself may have gradients."
        )
    require_at_most(_levels(lower), MOST_NESTING, "levels of fidelity", "lower", "Keep fewer.")
    inputs = low_fidelity.matched_inputs(runs.inputs, lower.runs.inputs)
    outputs = low_fidelity.matched_outputs(runs.outputs, lower.runs.outputs)
    x = low_fidelity.points(runs.x, runs.inputs, lower.runs.inputs, inputs)
    lower.runs.inputs.check_unseen(x, "For lower, x")
    mean, var = lower.surrogate.on(devices).moments(x, noisy=False)
    error, error_var = _unseen_errors(lower, x, outputs, devices)
    found = LowFidelity(
        fit=lower,
        inputs=inputs,
        outputs=outputs,
        logged=np.zeros(len(outputs), bool),
        mean=mean[:, outputs],
        var=var[:, outputs],
        error=error,
        error_var=error_var,
    )
    return replace(runs, low_fidelity=found)


def _levels(fit: Fit) -> int:
    return 1 + (_levels(fit.runs.low_fidelity.fit) if fit.runs.low_fidelity else 0)


def _unseen_errors(
    lower: Fit, x: np.ndarray, outputs: np.ndarray, devices: Devices
) -> tuple[np.ndarray, np.ndarray]:
    """`LowFidelity.error` and `LowFidelity.error_var`."""
    cube, points = lower.runs.inputs.encode(lower.runs.x), lower.runs.inputs.encode(x)
    nested = np.less(tree(cube).query(points, p=np.inf)[0], _SAME)
    error, error_var = np.zeros((2, len(x), len(outputs)))
    if not nested.any():
        return error, error_var
    found = out_of_sample.of_table(lower, devices)
    mean, var = found.decoded
    # The noise of a cheap run is no error of the fit.
    share = np.clip(1 - found.noise / np.where(found.var > 0, found.var, 1), 0, 1)
    errors, var = (mean - found.observed) * np.sqrt(share), var * share
    for place, k in enumerate(outputs):
        own = np.flatnonzero(~np.isnan(errors[:, k]))
        nearest = own[tree(cube[found.rows[own]]).query(points[nested])[1]]
        error[nested, place], error_var[nested, place] = errors[nearest, k], var[nearest, k]
    return error, error_var
