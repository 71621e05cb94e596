"""The candidate whose prior mean is learned by networks.

The networks have seen their training rows, so a GP there takes them for better than they are. Only
the held-out rows can judge them. Those never enter this model's likelihood, and set its variance.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from jaxdgp import metrics
from jaxdgp._data.pooling import Features, pool
from jaxdgp._data.runs import Runs
from jaxdgp._fitting import budget
from jaxdgp._fitting.candidate import Entry, Work, roughness
from jaxdgp._fitting.candidates.plain import Plain
from jaxdgp._fitting.inference.mode_search import ModeSearch
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.selection import calibration, splits
from jaxdgp._fitting.state import FitState, Schedule
from jaxdgp._model import parts
from jaxdgp._model.network import Network
from jaxdgp._model.state import Model
from jaxdgp._runtime.devices import Devices

_FEWEST_ROWS = 50  # of which a fifth are held out
_MOST_OUTPUTS = 32
# A short schedule foretells the long one. A long one that is paused would mislead.
_TRIAL_STEPS = 1400
# The steps of the long schedule, for these numbers of rows. A few rows gain nothing from it.
_ROWS = (600, 2000, 7000, 36_000, 500_000)
_STEPS = (_TRIAL_STEPS, 7000, 7000, 20_000, 60_000)
_FIRST_STEPS = 360  # of a still shorter schedule, which shows how the score falls with the steps
_SLOWING = 0.55  # Later, the power by which it falls is about this share of the early one.
_GAIN_OF_THE_GP = 1.3  # the most by which it is likely to divide the networks' own score
# The CRPS of a calibrated normal prediction, over its mean absolute error.
_CRPS_PER_ERROR = 0.5**0.5


class Networks(Plain):
    name = "networks"
    needs = (
        f"It needs {_FEWEST_ROWS} distinct runs, at most {_MOST_OUTPUTS} outputs, and options that "
        "leave the choice of the model to the fit."
    )
    memorizes = True
    starts_early = True

    def supports(self, runs: Runs, options: Options) -> bool:
        has_rows = runs.distinct >= _FEWEST_ROWS
        return options.leaves_a_choice and has_rows and len(runs.outputs) <= _MOST_OUTPUTS

    def cost(self, rows: int, inputs: int) -> float:
        """Their training hardly grows with the rows, and a plain GP's time does."""
        return 2 * budget.CHEAP + 30_000 / rows

    def room(self, leader: Entry) -> float:
        """They gain most where a few runs have all the error, as at a front. Those count more."""
        if leader.fit.validation is None:
            return leader.score
        losses = calibration.losses(leader.fit, leader.fit.validation)
        is_exact = leader.fit.schedule.conditioning.m is None
        return float(np.sqrt(np.mean(losses**2))) * (roughness(leader) if is_exact else 1)

    def schedule(self, options: Options, inputs: int, rows: int) -> Schedule:
        """What the networks leave is rough, so a few neighbors say all that there is to say."""
        schedule = super().schedule(options, inputs, rows)
        few = budget.for_few_rows(budget.blocks(16)._replace(shared=True), rows)
        return replace(schedule, conditioning=few) if options.m == "auto" else schedule

    def model(self, plain: Model, options: Options, schedule: Schedule) -> Model:
        own = parts.NetworkMean(), parts.Lengthscales()
        return replace(super().model(plain, options, schedule), layers=2, parts=plain.parts + own)

    def starts(self, prepared: FitState, to_beat: float, work: Work) -> Iterator[FitState]:
        from jaxdgp._fitting.candidates.networks import training  # Only this needs Optax.

        held = splits.scattered(prepared.data, prepared.options.seed)[:2]
        used = prepared.data.real & ~np.any([fold.hidden for fold in held], axis=0)
        rows = np.sort(np.concatenate([fold.rows for fold in held]))
        state = replace(prepared, used=used, trial_rows=rows)
        trained = functools.cache(lambda steps: training.train(state, steps, *work))
        steps = int(np.interp(used.sum(), _ROWS, _STEPS))
        if to_beat == np.inf or _may_reach(to_beat, lambda k: _score(state, trained(k)), steps):
            state = self.with_runs(replace(state, network=trained(steps)), state.runs)
            yield from super().starts(state, to_beat, work)

    def search(self, prepared: FitState, devices: Devices) -> ModeSearch:
        return ModeSearch(prepared, devices, prepared.schedule.conditioning)

    def with_runs(self, state: FitState, runs: Runs) -> FitState:
        """The networks give responses in the units that they were trained in."""
        assert state.network is not None
        units = {name: getattr(state.runs.outputs, name) for name in ("origin", "unit")}
        runs = replace(runs, outputs=replace(runs.outputs, **units))
        data = pool(runs)
        return state.with_data(
            runs, replace(data, features=Features(*state.network.features(data.x)))
        )

    def may_restart(self, old: FitState, rows: int) -> bool:
        """The networks have seen the old rows, so none of them could be held out."""
        return False

    def restart(self, new: FitState, old: FitState, devices: Devices) -> FitState:
        """Rows that the networks never saw stay out of the likelihood, and set the variance."""
        seen = np.setdiff1d(np.flatnonzero(old.data.real), _held_out(old))
        used = np.isin(np.arange(len(new.data.x)), new.data.rows_at(old.data.x[seen]))
        trial_rows = np.flatnonzero(new.data.real & ~used).astype(np.int32)
        new = replace(new, used=used, trial_rows=trial_rows)
        return super().restart(new, old, devices)

    def words(self, model: Model) -> str:
        return "a GP around the mean of small networks"


def _may_reach(to_beat: float, score_after: Callable[[int], float], steps: int) -> bool:
    """Whether a schedule of so many steps might, by the scores of one or two short ones."""
    score = score_after(_TRIAL_STEPS)
    if score < _GAIN_OF_THE_GP * to_beat or steps == _TRIAL_STEPS:
        return score < _GAIN_OF_THE_GP * to_beat
    power = np.log(score_after(_FIRST_STEPS) / score) / np.log(_TRIAL_STEPS / _FIRST_STEPS)
    return bool(score < (steps / _TRIAL_STEPS) ** (_SLOWING * power) * to_beat)


def _score(state: FitState, network: Network) -> float:
    """About that of the networks alone."""
    outputs, spread, rows = state.runs.outputs, state.runs.y.std(axis=0), state.trial_rows
    predicted, _ = network.features(state.data.x[rows])
    if not np.isfinite(predicted).all():
        return np.inf
    actual, predicted = (outputs.decode(y) / spread for y in (state.data.y[rows], predicted))
    return _CRPS_PER_ERROR * metrics.crps(actual, predicted, 0)


def _held_out(state: FitState) -> np.ndarray:
    assert state.trial_rows is not None
    return state.trial_rows
