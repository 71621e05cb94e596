"""Chooses the setting of the model that predicts unseen runs best.

Candidates are tried one after another, cheapest first, and the best so far sets the score that the
next must beat. A long burn-in is reviewed along the way, and is given up if it is far behind.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdgp._choices import KERNELS
from jaxdgp._devices import Devices
from jaxdgp._fitting import budget, coarse_start, driver, network_start, prepare, validation
from jaxdgp._fitting.smooth_start import Search
from jaxdgp._fitting.state import FitState
from jaxdgp._progress import Progress

# A mode has seen the rows that it leaves out, and flatters itself. One that still scores this much
# worse than the best so far gets no chains.
_HOPELESS_MODE = 1.15
# On held-out rows a mode scores a little worse than its chains will.
_GAIN_FROM_CHAINS = 0.97
# Normal errors have a kurtosis of 3. Kinks, fronts and changing scales give heavier tails.
_HEAVY_TAILS = 4.5
# So many errors with tails as light as this show that the response is alike everywhere.
_MANY_ERRORS = 500
_NORMAL_TAILS = 3.5
# A smooth model that scores worse than this has not understood the response, whatever its errors.
_RESOLVED = 0.05
# A smooth model that scores better than this leaves nothing for the deep one to find.
_NEARLY_EXACT = 5e-4
# With this many runs for each input, latent layers can pin down features that leave no outliers.
_DENSE_RUNS = 150
# If noise is this share of a prediction's variance, no model has much left to gain.
_MOSTLY_NOISE = 0.7


class _Candidate(NamedTuple):
    """A fit with draws and their validation, and how to get its chains if it wins."""

    score: float
    judged: FitState
    chains: Callable[[], FitState]


class Contest:
    """The candidates for one prepared fit."""

    def __init__(
        self,
        prepared: FitState,
        devices: Devices,
        progress: Progress,
        keep: Callable[[FitState], None] = lambda _: None,
        unfinished: FitState | None = None,
    ) -> None:
        """``keep`` sees the deep candidate as it runs, and ``unfinished`` is one that it saw."""
        self.prepared = prepared
        self.devices = devices
        self.progress = progress
        self.keep = keep
        self.unfinished = unfinished
        self.candidates: list[_Candidate] = []

    @property
    def best(self) -> _Candidate:
        return min(self.candidates, key=lambda candidate: candidate.score)

    def winner(self) -> FitState:
        """The best candidate, which may have sweeps left to run."""
        if not self.prepared.model.dense_mass:
            return coarse_start.initialize(self.prepared, self.devices, self.progress)
        prepared = validation.hold_out(self.prepared)
        self.progress.stage("smooth models")
        if prepared.schedule.validation == "none":
            search = Search(prepared, self.devices)
            return search.chains_at(next(search.modes()))
        self._try_modes(prepared)
        if prepared.options.brief or not prepared.options.leaves_a_choice:
            return self.best.chains()
        # A short trial says about what the networks will reach. Of their long training and the deep
        # model, the cheaper comes first, since it may make the other needless.
        promise = network_start.trial(prepared, self.best.score, self.devices, self.progress)
        abrupt = _may_be_abrupt(self.best, self.devices)
        networks_first = prepared.data.real.sum() >= budget.LEAST_COARSE
        if networks_first:
            self._try_networks(prepared, promise)
            promise = np.inf
        if abrupt:
            self._try_deep(score_to_beat=min(self.best.score, promise))
        self._try_networks(prepared, promise)
        return self.best.chains()

    def _try_networks(self, prepared: FitState, promise: float) -> None:
        if promise < network_start.likely_gain(prepared) * self.best.score:
            self._try_modes(network_start.trained(prepared, self.devices, self.progress))

    def _try_modes(self, prepared: FitState) -> None:
        search = Search(prepared, self.devices)
        for found in search.modes():
            at_mode = replace(found.state, draws=((found.mode.draw,),))
            predicted = validation.predict(at_mode, self.devices)
            score = validation.score(at_mode, predicted)
            if prepared.schedule.validation == "held_out":
                judged = replace(at_mode, validation=predicted)
                chains = functools.partial(search.chains_at, found)
                self.candidates.append(_Candidate(_GAIN_FROM_CHAINS * score, judged, chains))
            elif not self.candidates or score < _HOPELESS_MODE * self.best.score:
                self._run(search.chains_at(found), keep=lambda _: None)

    def _try_deep(self, score_to_beat: float) -> None:
        self.progress.stage("deep model")
        best = self.best.judged
        # A response over many decades stays a logarithm. A milder skew is the envelope's work.
        runs = best.runs.with_poles(np.where(best.runs.outputs.poles == 0, 0.0, np.nan))
        prepared = prepare.prepare(runs, best.options, self.devices, "deep")
        prepared = replace(prepared, score_to_beat=score_to_beat)
        state = self.unfinished or coarse_start.initialize(prepared, self.devices, self.progress)
        self._run(replace(state, score_to_beat=score_to_beat), self.keep)

    def _run(self, state: FitState, keep: Callable[[FitState], None]) -> None:
        """Takes a candidate's chains as far as its validation, unless it falls too far behind."""
        while state.validation is None and not state.beaten and state.done < state.schedule.last:
            keep(state)
            driver.show_sweeps(state, self.progress)
            state = driver.step(state, self.devices)
        if state.beaten:
            return
        score = np.inf if state.validation is None else validation.score(state, state.validation)
        judged = replace(state, score_to_beat=None)
        self.candidates.append(_Candidate(score, judged, lambda: judged))


def may_be_abrupt(state: FitState, devices: Devices) -> bool:
    """Whether the deep model might do better than this finished smooth fit."""
    score = np.inf if state.validation is None else validation.score(state, state.validation)
    return _may_be_abrupt(_Candidate(score, state, lambda: state), devices)


def _may_be_abrupt(best: _Candidate, devices: Devices) -> bool:
    """Whether the deep model might do better. It is by far the slowest candidate."""
    state, draw = best.judged, best.judged.pooled[-1]
    found = state.validation
    smooth_kernel = draw.kernel > KERNELS.index("matern52")
    if found is None:
        return True
    if smooth_kernel and best.score < _NEARLY_EXACT:
        return False
    rows = int(state.data.real.sum())
    # A few held-out rows can miss a narrow feature.
    if len(found.rows) < rows <= budget.EXACT_CHAINS:
        found = validation.predict(state.with_schedule(validation="leave_one_out"), devices)
    errors = validation.standardized_errors(state, found)
    kurtosis = np.mean(errors**4, axis=0) / np.mean(errors**2, axis=0) ** 2
    noise = draw.nugget * draw.scale * np.mean(1 / state.data.count[found.rows])
    if state.model.noise == "known":
        noise = state.data.noise[found.rows].mean()
    noise_share = noise / np.mean(errors**2 * found.var, axis=0)
    noisy = noise_share.min() > _MOSTLY_NOISE
    if not smooth_kernel:
        return not (len(found.rows) >= _MANY_ERRORS and kurtosis.max() < _NORMAL_TAILS)
    sparse = rows < _DENSE_RUNS * state.model.sizes.inputs
    explained = noisy or (sparse and best.score < _RESOLVED)
    return not (explained and kurtosis.max() < _HEAVY_TAILS)
