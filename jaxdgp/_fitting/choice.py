"""Chooses the setting of the model that predicts unseen runs best.

Candidates are tried one after another, cheapest first, and the best so far sets the score that the
next must beat. A long burn-in is reviewed along the way, and is given up if it is far behind.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdgp._choices import KERNELS
from jaxdgp._data import grids
from jaxdgp._devices import Devices
from jaxdgp._fitting import (
    budget,
    coarse_start,
    driver,
    informed,
    network_start,
    prepare,
    validation,
)
from jaxdgp._fitting.cheap_start import CheapSearch
from jaxdgp._fitting.screening import Comparison
from jaxdgp._fitting.smooth_start import Search
from jaxdgp._fitting.state import FitState, Validation
from jaxdgp._model.parts import Bend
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
# A cheaper fit adds unknowns, with which a useless one could win by chance. It must gain this much.
_CHEAP_HANDICAP = 1.15
# A warp that is fitted to a few runs scores about this much better on them than on new ones.
_SPARSE_HANDICAP = 1.3
# The deep model seldom scores less than this share of what the smooth ones do.
_OUT_OF_REACH = 0.15
_SCREENINGS = 3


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
        self.doubted: np.ndarray | None = None
        self.disputed = np.zeros(len(prepared.runs.inputs), bool)

    @property
    def best(self) -> _Candidate:
        return _best(self.candidates)

    def winner(self) -> FitState:
        """The best candidate, which may have sweeps left to run."""
        state = self._winner()
        if state.data.slopes is None:
            return replace(state, doubted=self.doubted)
        return replace(state, disputed=tuple(np.flatnonzero(self.disputed).tolist()))

    def _winner(self) -> FitState:
        if not self.prepared.model.dense_mass:
            return coarse_start.initialize(self.prepared, self.devices, self.progress)
        prepared = validation.hold_out(self.prepared)
        self.progress.stage("smooth models")
        if prepared.schedule.validation == "none":
            search = Search(prepared, self.devices)
            return search.chains_at(next(search.modes()))
        self.candidates = self._at_modes(Search(prepared, self.devices))
        of_values = self.best.score
        if prepared.runs.has_slopes:
            self._try_gradients(prepared)
        if prepared.runs.cheap is not None:
            self._try_cheaper_fit(prepared)
        is_settled = prepared.options.brief or not prepared.options.leaves_a_choice
        if is_settled or self.best.score < _OUT_OF_REACH * of_values:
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
            trained = network_start.trained(prepared, self.devices, self.progress)
            search = Search(trained, self.devices)
            self.candidates += self._at_modes(search, _trusted_score(self.candidates))

    def _try_cheaper_fit(self, prepared: FitState) -> None:
        """Once it has beaten the trusted candidates without it, the others cannot displace it."""
        self.progress.stage("the cheaper fit")
        to_beat = _trusted_score(self.candidates)
        found = self._at_modes(CheapSearch(informed.with_cheap(prepared), self.devices), to_beat)
        has_won = _trusted_score(found) < to_beat < np.inf
        self.candidates = found if has_won else self.candidates + found

    def _try_gradients(self, prepared: FitState) -> None:
        """The best fit so far judges all the derivatives, and is tried again without the doubted.

        A better fit is a finer judge, and may clear some. So this goes on until the doubts repeat.
        """
        self.progress.stage("gradients")
        runs, of_values = prepared.runs, self.candidates
        assert runs.gradients is not None
        # On a grid any derivatives can be followed, so the responses alone must judge them. And
        # there a fit without them can seem exact when one run is left out, and be far off.
        on_grid = grids.on_a_grid(runs) & ~np.isnan(runs.gradients).all(axis=(0, 2))
        by_values = Comparison.of(self.best.judged, runs, self.devices)
        misscaled = on_grid & by_values.misscaled_inputs(runs)
        is_flattered = (on_grid & ~misscaled).any() and prepared.schedule.validation != "held_out"
        trusted = [] if is_flattered else _trusted(of_values)

        doubted, tried = np.tile(misscaled, (len(runs.x), 1)), {}
        while doubted.tobytes() not in tried and len(tried) < _SCREENINGS:
            state = informed.with_gradients(prepared, doubted)
            assert state.data.slopes is not None
            has_any = state.data.slopes.known.any()
            found = self._at_modes(Search(state, self.devices)) if has_any else []
            tried[doubted.tobytes()] = found
            judge = _best([*trusted, *itertools.chain(*tried.values())] or of_values)
            by_best = Comparison.of(judge.judged, runs, self.devices)
            doubted = by_best.doubted(runs, on_grid, misscaled)
        # A fit may do well enough with wrong derivatives, by taking them for noise. It is not kept.
        kept = tried.get(doubted.tobytes(), [*tried.values()][-1])
        self.candidates = trusted + kept if kept else of_values
        self.doubted = doubted
        self.disputed = on_grid & ~misscaled & by_values.differing_inputs(runs)

    def _at_modes(self, search: Search, to_beat: float = np.inf) -> list[_Candidate]:
        """A candidate from each mode. No chains are run from one that is far behind the best."""
        candidates: list[_Candidate] = []
        for found in search.modes():
            at_mode = replace(found.state, draws=((found.mode.draw,),))
            predicted = validation.predict(at_mode, self.devices)
            score = _score(at_mode, predicted)
            if at_mode.model.method == "map":
                judged = validation.conclude(at_mode, predicted)
                candidates.append(_Candidate(score, judged, lambda judged=judged: judged))
            elif at_mode.schedule.validation == "held_out":
                judged = replace(at_mode, validation=predicted)
                chains = functools.partial(search.chains_at, found)
                candidates.append(_Candidate(_GAIN_FROM_CHAINS * score, judged, chains))
            elif score <= _HOPELESS_MODE * min(to_beat, _trusted_score(candidates)):
                candidates += self._run(search.chains_at(found), keep=lambda _: None)
        return candidates

    def _try_deep(self, score_to_beat: float) -> None:
        self.progress.stage("deep model")
        best = self.best.judged
        # A response over many decades stays a logarithm. A milder skew is the envelope's work.
        runs = best.runs.with_poles(np.where(best.runs.outputs.poles == 0, 0.0, np.nan))
        prepared = prepare.prepare(runs, best.options, self.devices, "deep")
        prepared = replace(prepared, score_to_beat=score_to_beat)
        state = self.unfinished or coarse_start.initialize(prepared, self.devices, self.progress)
        self.candidates += self._run(replace(state, score_to_beat=score_to_beat), self.keep)

    def _run(self, state: FitState, keep: Callable[[FitState], None]) -> list[_Candidate]:
        """The candidate whose chains have run to its validation. There is none if it is beaten."""
        while state.validation is None and not state.beaten and state.done < state.schedule.last:
            keep(state)
            driver.show_sweeps(state, self.progress)
            state = driver.step(state, self.devices)
        if state.beaten:
            return []
        score = np.inf if state.validation is None else _score(state, state.validation)
        judged = replace(state, score_to_beat=None)
        return [_Candidate(score, judged, lambda: judged)]


def _best(candidates: list[_Candidate]) -> _Candidate:
    return min(candidates, key=lambda candidate: candidate.score)


def _trusted(candidates: list[_Candidate]) -> list[_Candidate]:
    """Now and then the score of one of the others is far too good."""
    return [each for each in candidates if not _may_be_overfitted(each.judged)]


def _trusted_score(candidates: list[_Candidate]) -> float:
    return min((each.score for each in _trusted(candidates)), default=np.inf)


def _score(state: FitState, found: Validation) -> float:
    handicap = _CHEAP_HANDICAP if state.model.sizes.cheap else 1
    handicap *= _SPARSE_HANDICAP if _may_be_overfitted(state) else 1
    return handicap * validation.score(state, found)


def _may_be_overfitted(state: FitState) -> bool:
    is_on = {part.name for part in state.model.parts} - set(state.parts_off)
    return Bend.name in is_on and budget.is_sparse(state.data)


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
    if len(found.rows) < rows <= budget.EXACT_CHAINS and state.data.slopes is None:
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
