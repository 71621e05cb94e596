"""Races the candidates on unseen rows, and blends the survivors. It knows none of them by name.

The cheap candidates find their modes, and are scored there. Their chains then run, best mode first,
unless it is too far behind to get any weight. Each dearer one follows if the leader leaves it room.
A long burn-in is reviewed along the way, and is given up once it seems unlikely to lead.
Where an accelerator leaves the cores idle, the candidates start side by side.
"""

import functools
import itertools
import time
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from jaxdgp._common import vocabulary
from jaxdgp._common.checks import one_of
from jaxdgp._data.pooling import pool
from jaxdgp._data.runs import Runs
from jaxdgp._fitting import budget, candidates, logarithms, preparation
from jaxdgp._fitting.blend import Blend, Result
from jaxdgp._fitting.candidate import Candidate, Entry, Informed, Work, best, is_defined, named
from jaxdgp._fitting.inference import driver
from jaxdgp._fitting.journal import NO_JOURNAL, Journal
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.selection import blending, blind_spots, calibration, cross_validation
from jaxdgp._fitting.selection.head_start import HeadStart
from jaxdgp._fitting.state import FitState, Validation
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.progress import Progress

# Extra data can cut the score to less than this share, which no model without them would reach.
_OUT_OF_REACH = 0.15


class Contest:
    """The candidates for one table of runs.

    Attributes:
        able: The candidates that may be tried, cheapest first.
    """

    def __init__(
        self,
        runs: Runs,
        options: Options,
        devices: Devices,
        progress: Progress,
        keep: Callable[[FitState], None] = lambda _: None,
        unfinished: FitState | None = None,
        journal: Journal = NO_JOURNAL,
    ) -> None:
        """``keep`` sees a long candidate as it runs, and ``unfinished`` is one that it saw."""
        self._runs = logarithms.coded(runs, options)
        self._options, self._work = options, Work(devices, progress, journal)
        self._keep, self._unfinished = keep, unfinished
        self._data = pool(self._runs)
        self._rows = int(self._data.real.sum())
        self.able = sorted(_able(self._runs, options), key=self._cost)
        self._insists = bool(options.candidates) or options.effort == "thorough"
        self._fallback: Candidate | None = self.able[0]
        self._has_rivals = len(self.able) > 1 or options.leaves_a_choice
        self._losers: list[Entry] = []
        self._has_idle_cores = devices.leave_cores_idle(self._data)
        self._map = devices.map if self._has_idle_cores else map
        self._early: dict[Candidate, HeadStart] = {}

    def blend(self) -> Blend:
        first = [self.able[0], *filter(self._is_cheap, self.able[1:])]
        later = [each for each in self.able if each not in first]
        try:
            for each in filter(self._may_start_early, later):
                job = functools.partial(self._started_early, each)
                self._early[each] = HeadStart(job, self._work.devices)
            entries = self._raced(first, later)
        finally:
            for early in self._early.values():
                early.drop()
        leader, *others = self._with_blind_spots(entries)
        return self._blended([self._prolonged(leader), *others])

    def prepare(self, candidate: Candidate) -> FitState:
        """Its fit with no chains."""
        return preparation.prepare(
            candidate, self._runs, self._data, self._options, self._work.devices
        )

    def _raced(self, first: list[Candidate], later: list[Candidate]) -> list[Entry]:
        at_modes = self._map(lambda each: self._started(self.prepare(each)), first)
        entries = self._finished(itertools.chain(*at_modes), np.inf)
        for candidate in later:
            leader = best(entries)
            if isinstance(candidate, Informed):
                entries = self._challenged(entries, candidate)
                if best(entries).score < _OUT_OF_REACH * leader.score:
                    break
            elif self._insists or self._is_promising(candidate, entries):
                entries += self._finished(self._against(leader, candidate), leader.score, leader)
        return entries

    def _may_start_early(self, candidate: Candidate) -> bool:
        most = budget.allowance(self._options, 1, self._rows / len(self._data.sides))
        is_resumed = self._unfinished and self._unfinished.candidate is candidate
        may_run = (self._insists or self._cost(candidate) <= most) and not is_resumed
        is_likely = candidate.starts_early and not self._runs.has_extras
        return self._has_idle_cores and is_likely and may_run

    def _started_early(self, candidate: Candidate, work: Work) -> list[Entry]:
        """With no score to beat. A start that is no mode gets its chains too."""
        found, work = [], work._replace(journal=self._work.journal)
        for score, fit, seconds in self._started(self.prepare(candidate), work=work):
            began = time.perf_counter()
            fit = fit if fit.pooled else candidate.launch(replace(fit, score_to_beat=np.inf), work)
            found.append(Entry(score, fit, seconds + time.perf_counter() - began))
        return found

    def _against(self, leader: Entry, candidate: Candidate) -> list[Entry]:
        """Its starts, which may have been found early."""
        early = self._early.get(candidate)
        found = early and early.entries(self._work.progress)
        return found or self._started(self.prepare(candidate), leader.score)

    def _cost(self, candidate: Candidate) -> float:
        return candidate.cost(self._rows, len(self._data.sides))

    def _is_cheap(self, candidate: Candidate) -> bool:
        return self._cost(candidate) <= budget.CHEAP and not isinstance(candidate, Informed)

    def _is_promising(self, candidate: Candidate, entries: list[Entry]) -> bool:
        """Any entry that will get a weight may show room for it, below the leader's score."""
        score = best(entries).score
        near = (each for each in entries if not each.score > score * blending.reach(self._rows))
        return any(
            _is_afforded(candidate, each._replace(score=score), self._options) for each in near
        )

    def _challenged(self, rivals: list[Entry], candidate: Informed) -> list[Entry]:
        tried = list(rivals)

        def finish(prepared: FitState, to_beat: float) -> list[Entry]:
            tried.extend(found := self._finished(self._started(prepared), to_beat))
            return found

        entries = candidate.challenge(self.prepare(candidate), rivals, finish, self._work.devices)
        draws = [id(each.fit.draws) for each in entries]
        self._losers += [each for each in tried if id(each.fit.draws) not in draws]
        if any(each.fit.candidate is candidate for each in entries):
            self._fallback = None
        return entries

    def _started(
        self, prepared: FitState, to_beat: float = np.inf, work: Work | None = None
    ) -> list[Entry]:
        """Scores at modes are quick to find, and flatter."""
        work, to_beat = work or self._work, np.inf if self._insists else to_beat
        work.progress.stage(f"{prepared.candidate.name} model")

        def scored() -> list[Entry]:
            found, began = [], time.perf_counter()
            for start in prepared.candidate.starts(prepared, to_beat, work):
                predicted = None
                if self._has_rivals and start.pooled:
                    predicted = cross_validation.predict(start, work.devices, forget=False)
                found.append(Entry(_score(start, predicted), start, time.perf_counter() - began))
                began = time.perf_counter()
            return found

        return work.journal.once(work.journal.name(prepared, "start", float(to_beat)), scored)

    def _finished(
        self, starts: Iterable[Entry], to_beat: float, leader: Entry | None = None
    ) -> list[Entry]:
        found: list[Entry] = []

        def tried(entry: Entry) -> tuple[Entry, bool]:
            fit = entry.fit
            is_behind = bool(fit.pooled) and entry.score > to_beat * blending.reach(self._rows)
            is_behind &= not self._least_variance(entry)
            if found and self._options.leaves_the_length:  # It will lend only a draw or two.
                fit = fit.with_schedule(chains=self._options.chains or 1)
            if not is_behind:
                entry = self._further(
                    entry._replace(fit=fit), "run", lambda: self._run(fit, to_beat)
                )
            return entry, is_behind or entry.fit.beaten

        # With idle cores, all that follow the first to finish run at once.
        waiting = sorted(starts, key=lambda entry: entry.score)
        while waiting:
            now, waiting = (waiting, []) if found else (waiting[:1], waiting[1:])
            for entry, has_lost in self._map(tried, now):
                if has_lost:
                    self._losers.append(entry)
                else:
                    found.append(
                        entry._replace(score=_score(entry.fit, entry.fit.validation, leader))
                    )
                    to_beat = min(to_beat, found[-1].score)
        return found

    def _run(self, start: FitState, to_beat: float) -> FitState:
        """Chains from a mode are quick to run again, so only a sole entry's are kept as they go."""
        devices, progress, journal = self._work
        is_long = not (self._has_rivals and start.pooled)
        rival = min(to_beat, np.finfo(float).max) if self._has_rivals else None
        if is_long and self._unfinished and self._unfinished.candidate is start.candidate:
            state = self._unfinished
        elif start.chains and not start.pooled:  # It started early.
            state = start
        else:
            state = start.candidate.launch(replace(start, score_to_beat=rival), self._work)
        state = replace(state, score_to_beat=rival)
        state = driver.finish(state, devices, progress, self._keep if is_long else None, journal)
        return replace(state, score_to_beat=None)

    def _prolonged(self, leader: Entry) -> Entry:
        """Chains from a mode start short, and only the leader's go on. Its validation stands."""
        fit, options = leader.fit, self._options
        may_go_on = fit.candidate.has_one_mode and fit.schedule.has_chains and fit.validation
        if options.brief or not (may_go_on and options.leaves_the_length) or fit.member.has_more:
            return leader
        longer = fit.with_schedule(sweeps=2 * fit.schedule.sweeps)
        return self._further(leader, "prolong", lambda: driver.finish(longer, *self._work[:2]))

    def _further(self, entry: Entry, step: str, take: Callable[[], FitState]) -> Entry:
        """The entry after a step that takes time."""

        def taken() -> list[Entry]:
            began, fit = time.perf_counter(), take()
            return [Entry(entry.score, fit, entry.seconds + time.perf_counter() - began)]

        return self._work.journal.once(self._work.journal.name(entry.fit, step), taken)[0]

    def _with_blind_spots(self, entries: list[Entry]) -> list[Entry]:
        """The entries with their final scores, best first."""
        if len(entries) == 1:
            return entries
        x, devices = blind_spots.probes(self._runs, self._options.seed), self._work.devices

        def rescored(entry: Entry) -> Entry:
            return entry._replace(score=entry.score * blind_spots.penalty(entry.fit, x, devices))

        return sorted(self._map(rescored, entries), key=lambda entry: entry.score)

    def _blended(self, entries: list[Entry]) -> Blend:
        """Where the options settle the kind of model, there is one."""
        # Beside a response over many decades, another scale's errors would swamp its small values.
        wide = entries[0].fit.runs.outputs.poles == 0
        scores = [entries[0].score]
        for score, fit, _ in entries[1:]:
            may_join = self._options.leaves_a_choice and (fit.runs.outputs.poles[wide] == 0).all()
            scores.append(score if may_join else np.inf)
        weights = blending.weights(scores, list(map(self._least_variance, entries)), self._rows)
        weighed = [*zip(entries, weights, strict=True), *((each, 0.0) for each in self._losers)]
        results = [Result(each.fit.title, each.score, own, each.seconds) for each, own in weighed]
        kept = sorted((pair for pair in weighed if pair[1]), key=lambda pair: -pair[1])
        return Blend(tuple(each.fit for each, _ in kept), tuple(w for _, w in kept), tuple(results))

    def _least_variance(self, entry: Entry) -> float:
        return blending.fallback_share(self._rows) * (entry.fit.candidate is self._fallback)


def _score(fit: FitState, found: Validation | None, leader: Entry | None = None) -> float:
    """A fit that predicts only some of the rows is compared on those with the leader."""
    if found is None:
        return np.inf
    theirs = leader and leader.fit.validation
    if not (fit.candidate.memorizes and leader and theirs):
        return calibration.score(fit, found)
    common = np.isin(theirs.rows, found.rows) & (theirs.axes < 0)
    of_the_leader = calibration.losses(leader.fit, theirs)[common].mean()
    return float(leader.score * calibration.score(fit, found) / of_the_leader)


def _is_afforded(candidate: Candidate, leader: Entry, options: Options) -> bool:
    rows, inputs = leader.fit.rows, leader.fit.model.sizes.inputs
    allowance = budget.allowance(options, candidate.room(leader), rows / inputs)
    return candidate.cost(rows, inputs) <= allowance


def may_be_bettered(fit: FitState, options: Options) -> bool:
    """Whether these options afford a dear candidate against this fit which its own do not."""
    if fit.validation is None:
        return True
    leader = Entry(calibration.score(fit, fit.validation), fit)
    return any(
        _is_afforded(each, leader, options) and not _is_afforded(each, leader, fit.options)
        for each in _able(fit.runs, options)
        if not each.is_brief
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
