"""Chooses the candidate that predicts unseen runs best. It knows none of them by name.

They are tried one after another, cheapest first, and the best so far sets the score that the next
must beat. A long burn-in is reviewed along the way, and is given up if it is far behind.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxdgp._data.pooling import pool
from jaxdgp._data.runs import Runs
from jaxdgp._fitting import candidates, preparation
from jaxdgp._fitting.candidate import Candidate, Start, named
from jaxdgp._fitting.inference import driver
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.selection import calibration, cross_validation
from jaxdgp._fitting.state import FitState
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.progress import Progress

# A mode has seen the rows that it leaves out, and flatters itself. One that still scores this much
# worse than the best so far gets no chains.
_HOPELESS_MODE = 1.15
# On held-out rows a mode scores a little worse than its chains will.
_GAIN_FROM_CHAINS = 0.97
# Extra data can cut the score to less than this share, which no model without them would reach.
_OUT_OF_REACH = 0.15


class Entry(NamedTuple):
    """A fit with draws and their validation, and how to get its chains if it wins."""

    score: float
    fit: FitState
    chains: Callable[[], FitState]

    def noting(self, **attributes: Any) -> "Entry":
        """The entry with these attributes set in its fit, if it wins."""
        return self._replace(chains=lambda: replace(self.chains(), **attributes))


class Contest:
    """The candidates for one model's runs.

    Attributes:
        entries: The fits that have been judged so far.
        waiting: The candidates that have yet to be tried.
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
        self.entries: list[Entry] = []
        offered = map(named, options.candidates or (each.name for each in candidates.BUILT_IN))
        able = (each for each in offered if each.supports(self.runs, options))
        self.waiting = sorted(able, key=lambda each: each.cost(self.rows))
        self._forecasts: dict[str, float] = {}

    def winner(self) -> FitState:
        """The best entry's fit, which may have sweeps left to run."""
        while self.waiting:
            candidate = self.waiting.pop(0)
            self.progress.stage(f"{candidate.name} model")
            candidate.enter(self)
        return self.best().chains()

    def prepare(self, candidate: Candidate, runs: Runs | None = None) -> FitState:
        """Its fit with no chains, perhaps of recoded runs. Every fit holds out the same rows."""
        runs, data = (self.runs, self.data) if runs is None else (runs, pool(runs))
        state = preparation.prepare(candidate, runs, data, self.options, self.devices)
        return cross_validation.hold_out(state)

    def judged(self, starts: Iterable[Start], rivals: list[Entry]) -> list[Entry]:
        """An entry for each start, but for those that fall far behind the others or the rivals."""
        found: list[Entry] = []
        for launch, mode in starts:
            if mode is None:
                found += self._run(self.unfinished or launch(), self.keep)
                continue
            if mode.schedule.validation == "none":
                return [Entry(np.inf, mode, launch)]
            predicted = mode.predict_unseen(self.devices)
            score = calibration.score(mode, predicted)
            if not mode.schedule.has_chains:
                fit = calibration.conclude(mode, predicted)
                found.append(Entry(score, fit, lambda fit=fit: fit))
            elif mode.schedule.validation == "held_out":
                found.append(
                    Entry(_GAIN_FROM_CHAINS * score, replace(mode, validation=predicted), launch)
                )
            elif score <= _HOPELESS_MODE * self.trusted_score(rivals + found):
                found += self._run(launch(), keep=lambda _: None)
        return found

    def displace(self, entries: list[Entry]) -> None:
        """Puts entries with extra data in the others' place. Far ahead, they end the contest."""
        if self.best(entries).score < _OUT_OF_REACH * self.best().score:
            self.waiting = []
        self.entries = entries

    def best(self, entries: list[Entry] | None = None) -> Entry:
        return min(self.entries if entries is None else entries, key=lambda entry: entry.score)

    def trusted(self, entries: list[Entry]) -> list[Entry]:
        return [each for each in entries if not each.fit.candidate.may_overfit(each.fit)]

    def trusted_score(self, entries: list[Entry]) -> float:
        return min((each.score for each in self.trusted(entries)), default=np.inf)

    def forecast(self, candidate: Candidate) -> float:
        if candidate.name not in self._forecasts:
            self._forecasts[candidate.name] = candidate.forecast(self)
        return self._forecasts[candidate.name]

    def score_to_beat(self) -> float:
        """The best that has been reached, or that a waiting candidate is sure to reach."""
        return min([self.best().score, *map(self.forecast, self.waiting)])

    def _run(self, state: FitState, keep: Callable[[FitState], None]) -> list[Entry]:
        """The entry whose chains have run to its validation. There is none if it is beaten."""
        while state.validation is None and not state.beaten and state.done < state.schedule.last:
            keep(state)
            driver.show_sweeps(state, self.progress)
            state = driver.step(state, self.devices)
        if state.beaten:
            return []
        score = np.inf if state.validation is None else calibration.score(state, state.validation)
        fit = replace(state, score_to_beat=None)
        return [Entry(score, fit, lambda: fit)]
