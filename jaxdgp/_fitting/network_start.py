"""Prepares the candidate whose prior mean is learned by networks.

The networks have seen their training rows, so a GP there takes them for better than they are. Only
the held-out rows can judge them. Those never enter this model's likelihood, and set its variance.
"""

from dataclasses import replace

import numpy as np

from jaxdgp import metrics
from jaxdgp._data.pooling import Data
from jaxdgp._devices import Devices
from jaxdgp._fitting import network_training, prepare
from jaxdgp._fitting.state import FitState
from jaxdgp._model.network import Network
from jaxdgp._progress import Progress

_LEAST_ROWS = 1500
_MOST_OUTPUTS = 32
# In float32 and in the time that they get, networks do not reach a smaller score.
_FINEST_SCORE = 1e-3
# A short schedule foretells the long one. A long one that is paused would mislead.
_TRIAL_STEPS = 1400
# The steps of the long schedule, for these numbers of rows.
_ROWS = (7000, 36_000, 500_000)
_STEPS = (7000, 20_000, 60_000)
# The most by which it is likely to divide the trial's score.
_GAINS = (1.5, 4.0, 10.0)
# The CRPS of a calibrated normal prediction, over its mean absolute error.
_CRPS_PER_ERROR = 0.5**0.5


def has_enough_rows(state: FitState) -> bool:
    return bool(state.data.real.sum() >= _LEAST_ROWS)


def trial(state: FitState, score_to_beat: float, devices: Devices, progress: Progress) -> float:
    """The score of briefly trained networks, or infinity where they are not worth trying."""
    too_few_rows = not has_enough_rows(state)
    if too_few_rows or len(state.runs.outputs) > _MOST_OUTPUTS or score_to_beat < _FINEST_SCORE:
        return np.inf
    return _score(state, network_training.train(state, _TRIAL_STEPS, devices, progress))


def likely_gain(state: FitState) -> float:
    return float(np.interp(state.used.sum(), _ROWS, _GAINS))


def trained(state: FitState, devices: Devices, progress: Progress) -> FitState:
    """The prepared fit of the same rows, around fully trained networks."""
    steps = int(np.interp(state.used.sum(), _ROWS, _STEPS))
    network = network_training.train(state, steps, devices, progress)
    fit = prepare.prepare(state.runs, state.options, devices, "network", state.data)
    return replace(
        fit,
        data=featured(state.data, network),
        network=network,
        used=state.used,
        trial_rows=state.trial_rows,
    )


def featured(data: Data, network: Network) -> Data:
    """Rows in the unit cube, followed by the network's features."""
    x = network.with_features(data.x)
    return replace(data, x=x, sides=np.ones(x.shape[1]))


def _score(state: FitState, network: Network) -> float:
    """About what `validation.score` would give for the networks alone."""
    outputs, spread = state.runs.outputs, state.runs.y.std(axis=0)
    x, y = state.data.x[state.trial_rows], state.data.y[state.trial_rows]
    predicted = network.with_features(x)[:, x.shape[1] : -1]
    if not np.isfinite(predicted).all():
        return np.inf
    return _CRPS_PER_ERROR * metrics.crps(
        outputs.decode(y) / spread, outputs.decode(predicted) / spread, 0
    )
