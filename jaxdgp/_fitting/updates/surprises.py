"""Checks the runs of an update against the predictions that were made before them."""

import warnings

import numpy as np

from jaxdgp._common import formatting
from jaxdgp._common.checks import caller_level, listed
from jaxdgp._data.runs import Runs
from jaxdgp._fitting.fit import Fit
from jaxdgp._fitting.selection import out_of_sample
from jaxdgp._runtime.devices import Devices

# A run is wild if it misses by this many standard deviations, and by this many times a large miss
# of the fit's own verdict. The second test spares a fit whose errors have heavy tails.
_WILD = 6.0
_LARGE = 0.95  # the quantile of the verdict's misses
_ROUNDING = 0.01  # of an output's range. Typing a response with few digits costs less than this.


def warn(old: Fit, runs: Runs, devices: Devices) -> None:
    """Names the wild ones among the ``runs`` that follow the old fit's own."""
    first = len(old.runs.x)
    x, y = runs.x[first:], runs.y[first:]
    if not len(x):
        return
    mean, var = old.surrogate.on(devices).moments(x, noisy=True)
    if runs.noise is not None:
        var = var + runs.noise[first:].reshape(y.shape)
    outputs, misses = old.runs.outputs, np.abs(y - mean)
    wild = misses > np.maximum(_WILD * np.sqrt(var), _ROUNDING * (outputs.high - outputs.low))
    if wild.any():  # The verdict may take a moment to make.
        tried = out_of_sample.of_table(old, devices)
        wild &= misses > _WILD * np.nanquantile(
            np.abs(tried.observed - tried.decoded[0]), _LARGE, 0
        )
    if not wild.any():
        return
    rows = np.flatnonzero(wild.any(axis=1))
    row, k = rows[0], wild[rows[0]].argmax()
    places = runs.places[first + rows] - first - len(old.runs.failed)
    given, expected = (formatting.number(each[row, k], misses[row, k]) for each in (y, mean))
    std = formatting.number(var[row, k] ** 0.5)
    warnings.warn(
        f"The new run in row {listed(places)} (counting from 0) is far from its prediction: "
        f"{outputs.titles[k]} is {given}, and {expected} ± {std} was "
        "expected. Check it for a typo, a wrong unit or a failure, which would spoil the fit.",
        stacklevel=caller_level(),
    )
