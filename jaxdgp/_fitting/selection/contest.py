"""Races the candidates on unseen rows, and blends the survivors. It knows none of them by name.

The cheapest candidates come first. Each one that the budget affords offers its starts, and a start
with a mode is scored there, which is cheap. The chains then run, best start first, unless it is too
far behind to get any weight. A long burn-in is reviewed along the way, and is given up once it
seems unlikely to lead.
"""

import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdgp._common import vocabulary
from jaxdgp._common.checks import one_of
from jaxdgp._data.pooling import pool
from jaxdgp._data.runs import Runs
from jaxdgp._fitting import budget, candidates, preparation
from jaxdgp._fitting.blend import Blend, Result
from jaxdgp._fitting.candidate import Candidate, Start, is_defined, named
from jaxdgp._fitting.inference import driver
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.selection import blending, blind_spots, calibration, cross_validation
from jaxdgp._fitting.state import FitState, Validation
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.progress import Progress

# Extra data can cut the score to less than this share, which no model without them would reach.
_OUT_OF_REACH = 0.15


class Entry(NamedTuple):
    """A fit with its score, and the seconds that it took. It is finished, unless it has lost."""

    score: float
    fit: FitState
    seconds: float


class Contest:
    """The candidates for one table of runs.

    Attributes:
        waiting: The candidates that have yet to offer their starts, cheapest first.
        losers: The entries that were given up.
        insists: Whether every candidate is tried, however little it promises.
    """

    def __init__(
        self,
        runs: Runs,
        options: Options,
        devices: Devices,
        progress: Progress,
        keep: Callable[[FitState], None] = lambda _: None,
        unfinished: FitState | None = None,
    ) -> None:
        """``keep`` sees a long candidate as it runs, and ``unfinished`` is one that it saw."""
        self.runs = runs.with_log_inputs() if options.adapts else runs
        self.options = options
        self.devices = devices
        self.progress = progress
        self.keep = keep
        self.unfinished = unfinished
        self.data = pool(self.runs)
        self.rows = int(self.data.real.sum())
        self.waiting = sorted(_able(self.runs, options), key=self._cost)
        self.insists = bool(options.candidates) or options.effort == "thorough"
        self._fallback: Candidate | None = self.waiting[0]
        self.has_rivals = len(self.waiting) > 1 or options.leaves_a_choice
        self.losers: list[Entry] = []
        self._finished: list[Entry] = []
        self._offered: list[tuple[Entry, Start]] = []

    def blend(self) -> Blend:
        while self.waiting:
            candidate = self.waiting.pop(0)
            if self._is_worth_trying(candidate):
                self.progress.stage(f"{candidate.name} model")
                candidate.enter(self)
        entries = self._with_blind_spots(self.entries)
        weights = self._weights(entries)
        weighed = list(zip(entries + self.losers, weights + [0.0] * len(self.losers), strict=True))
        results = [Result(each.fit.title, each.score, own, each.seconds) for each, own in weighed]
        kept = sorted((pair for pair in weighed if pair[1]), key=lambda pair: -pair[1])
        return Blend(tuple(each.fit for each, _ in kept), tuple(w for _, w in kept), tuple(results))

    def _with_blind_spots(self, entries: list[Entry]) -> list[Entry]:
        """The entries with their final scores, best first."""
        if len(entries) == 1:
            return entries
        x = blind_spots.probes(self.runs, self.options.seed)
        rescored = (
            each._replace(score=each.score * blind_spots.penalty(each.fit, x, self.devices))
            for each in entries
        )
        return sorted(rescored, key=lambda entry: entry.score)

    def _weights(self, entries: list[Entry]) -> list[float]:
        """Where the options settle the kind of model, there is one."""
        # Beside a response over many decades, another scale's errors would swamp its small values.
        wide = entries[0].fit.runs.outputs.poles == 0
        scores = [entries[0].score]
        for score, fit, _ in entries[1:]:
            may_join = self.options.leaves_a_choice and (fit.runs.outputs.poles[wide] == 0).all()
            scores.append(score if may_join else np.inf)
        return blending.weights(scores, list(map(self._least_variance, entries)), self.rows)

    def _cost(self, candidate: Candidate) -> float:
        return candidate.cost(self.rows, len(self.data.sides))

    def _is_worth_trying(self, candidate: Candidate) -> bool:
        """Scores at modes flatter, so a candidate that they refuse waits for the final ones."""
        if self.insists or candidate is self._fallback or self._cost(candidate) <= budget.CHEAP:
            return True
        is_clear = _is_afforded(candidate, self.favorite, self.options)
        return is_clear or _is_afforded(candidate, self.best(), self.options)

    def _least_variance(self, entry: Entry) -> float:
        return blending.fallback_share(self.rows) * (entry.fit.candidate is self._fallback)

    def prepare(self, candidate: Candidate, runs: Runs | None = None) -> FitState:
        """Its fit with no chains, perhaps of recoded runs."""
        runs, data = (self.runs, self.data) if runs is None else (runs, pool(runs))
        return preparation.prepare(candidate, runs, data, self.options, self.devices)

    def runs_as_led(self) -> Runs:
        """The runs, with the logarithm of a response if the `favorite` takes its plain one."""
        if not (self._finished or self._offered):
            return self.runs
        runs = self.favorite.fit.runs
        return runs.with_poles(np.where(runs.outputs.poles == 0, 0.0, np.nan))

    @property
    def favorite(self) -> Entry:
        """The best entry so far, finished or at its mode. This runs no chains."""
        return self.best(self._finished + [entry for entry, _ in self._offered])

    def offer(self, starts: Iterable[Start]) -> None:
        """Their chains run once the entries are asked for."""
        scored = self._scored(starts)  # A start may ask for the entries, which empties the list.
        self._offered += scored

    @property
    def entries(self) -> list[Entry]:
        """The finished fits, best first. This runs the chains of all that has been offered."""
        offered, self._offered = self._offered, []
        self._finished += self._raced(offered, self._finished)
        return sorted(self._finished, key=lambda entry: entry.score)

    def judged(self, starts: Iterable[Start], rivals: list[Entry]) -> list[Entry]:
        """Finished fits from these starts, for a candidate that decides itself what to enter."""
        return self._raced(self._scored(starts), rivals)

    def displace(self, entries: list[Entry]) -> None:
        """Puts entries with extra data in the others' place. Far ahead, they end the contest."""
        if self.best(entries).score < _OUT_OF_REACH * self.best().score:
            self.waiting = []
        self._finished, self._fallback = entries, None

    def best(self, entries: list[Entry] | None = None) -> Entry:
        return min(self.entries if entries is None else entries, key=lambda entry: entry.score)

    def _scored(self, starts: Iterable[Start]) -> list[tuple[Entry, Start]]:
        found, began = [], time.perf_counter()
        for start in starts:
            score = np.inf
            if self.has_rivals and start.fit.pooled:
                predicted = cross_validation.predict(start.fit, self.devices, forget=False)
                score = self._score(start.fit, predicted)
            found.append((Entry(score, start.fit, time.perf_counter() - began), start))
            began = time.perf_counter()
        return found

    def _raced(self, offered: list[tuple[Entry, Start]], rivals: list[Entry]) -> list[Entry]:
        found: list[Entry] = []
        for entry, start in sorted(offered, key=lambda pair: pair[0].score):
            began = time.perf_counter()
            to_beat = min((each.score for each in rivals + found), default=np.inf)
            is_behind = bool(start.fit.pooled) and entry.score > to_beat * blending.reach(self.rows)
            is_behind &= not self._least_variance(entry)
            fit = start.fit if is_behind else self._run(start, to_beat)
            entry = Entry(entry.score, fit, entry.seconds + time.perf_counter() - began)
            if is_behind or fit.beaten:
                self.losers.append(entry)
            else:
                found.append(entry._replace(score=self._score(fit, fit.validation)))
        return found

    def _run(self, start: Start, to_beat: float) -> FitState:
        """Chains from a mode are quick to run again, so only a sole entry's are kept as they go."""
        is_long = not (self.has_rivals and start.fit.pooled)
        rival = None if not self.has_rivals else min(to_beat, np.finfo(float).max)
        if is_long and self.unfinished and self.unfinished.candidate is start.fit.candidate:
            state = self.unfinished
        else:
            state = start.launch(replace(start.fit, score_to_beat=rival))
        state = replace(state, score_to_beat=rival)
        state = driver.finish(state, self.devices, self.progress, self.keep if is_long else None)
        return replace(state, score_to_beat=None)

    def _score(self, fit: FitState, found: Validation | None) -> float:
        """A fit that predicts only some of the rows is compared on those with the best one."""
        if found is None:
            return np.inf
        others = [each for each in self._finished if each.fit.validation is not None]
        if not (fit.candidate.memorizes and others):
            return calibration.score(fit, found)
        best = self.best(others)
        theirs = best.fit.validation
        assert theirs is not None
        common = np.isin(theirs.rows, found.rows) & (theirs.axes < 0)
        ratio = calibration.score(fit, found) / calibration.losses(best.fit, theirs)[common].mean()
        return best.score * ratio


def _is_afforded(candidate: Candidate, leader: Entry, options: Options) -> bool:
    rows, inputs = leader.fit.rows, leader.fit.model.sizes.inputs
    allowance = budget.allowance(options, candidate.room(leader), rows / inputs)
    return candidate.cost(rows, inputs) <= allowance


def may_be_bettered(fit: FitState, options: Options) -> bool:
    """Whether these options afford a candidate against this fit which its own do not."""
    if fit.validation is None:
        return True
    leader = Entry(calibration.score(fit, fit.validation), fit, 0)
    return any(
        _is_afforded(each, leader, options) and not _is_afforded(each, leader, fit.options)
        for each in _able(fit.runs, options)
    )


def _able(runs: Runs, options: Options) -> list[Candidate]:
    """The candidates that may be tried. It refuses names that cannot be obeyed."""
    names = [each.name for each in candidates.BUILT_IN]
    for name in options.candidates or ():
        if not is_defined(name) or name in set(names) - set(vocabulary.CANDIDATES):
            one_of(name, "A name in candidates", vocabulary.CANDIDATES)
        if not named(name).supports(runs, options):
            raise ValueError(
                f"The candidate {name!r} cannot be fitted to these runs with these options. "
                f"{named(name).needs} Leave it out of candidates."
            )
    if options.candidates:
        names = [*options.candidates, *(n for n in names if n not in vocabulary.CANDIDATES)]
    return [each for each in map(named, names) if each.supports(runs, options)]
