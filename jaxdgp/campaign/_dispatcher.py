"""The thread that hands runs to the executor and notes their results, while the fit is at work."""

import collections
import contextlib
import errno
import statistics
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxdgp._data.space import Values
from jaxdgp._simulators.run_folder import TRIES, RunFolder
from jaxdgp._simulators.simulator import Outcome
from jaxdgp.campaign import _blame
from jaxdgp.campaign._ledger import Ledger
from jaxdgp.campaign._table import Row

GLANCE = 0.02  # seconds
_FIRST_GUESS = 5.0  # seconds, of the time that it takes to choose runs
_PAUSE = 1.0  # seconds for each try so far, in which trouble of the machine may pass


class _Started(NamedTuple):
    """``losses`` counts the times that its worker did not come back."""

    future: Any
    values: Values
    began: float
    losses: int


class Dispatcher(threading.Thread):
    """It ends once it is closed or the budget is spent, and no run is pending.

    Attributes:
        left_over: The runs that have a folder, and wait for another try. They go first.
        queue: The runs that free workers get next.
        spares: Those that they get if the queue is empty, and runs are too long to wait.
        lately: Those that have started since the last choice began, which it could not know.
        seats: How many runs go at once. Trouble, such as too few licenses, lowers it for a while.
        control: The folder of the control that is being made, and the run that it repeats.
        cleared: The last run whose failure a control has confirmed.
        thinking: The seconds that it last took to choose runs.
        error: What has stopped the thread, or will once the pending runs have ended.
    """

    def __init__(
        self,
        ledger: Ledger,
        executor: Any,
        workers: int,
        runs: int,
        deadline: float,
        on_change: Callable[[], None],
    ) -> None:
        super().__init__(daemon=True)
        self.ledger, self.simulator, self.executor = ledger, ledger.simulator, executor
        self.workers, self.runs, self.deadline, self.on_change = workers, runs, deadline, on_change
        self.lock = threading.RLock()
        self.queue: collections.deque[Values] = collections.deque()
        self.spares: collections.deque[Values] = collections.deque()
        self.lately: list[Values] = []
        self.running: dict[RunFolder, _Started] = {}
        self.durations: list[float] = []
        self.control: tuple[RunFolder, Row] | None = None
        self.seats, self.pause_ends, self.cleared, self.streak = workers, 0.0, 0, _blame.STREAK
        self.thinking = _FIRST_GUESS
        self.is_closed = False
        self.error: BaseException | None = None
        noted = {row.number or 0 for row in ledger.own_rows}
        unnoted = [each for each in ledger.runs() if each.number not in noted]
        self.left_over = [each for each in unnoted if each.status is None]
        self.started = len(noted) + len(unnoted)
        self.last_number = max([0, *noted, *(each.number for each in unnoted)])
        for run in [each for each in unnoted if each not in self.left_over]:
            self._ended(run, run.job.values)
        if self.is_unproven and any(row.results for row in ledger.own_rows):
            self._ask_for_a_control()
        elif self.is_unproven:
            ledger.accept_the_version()

    @property
    def is_unproven(self) -> bool:
        """Whether the simulator has changed, and has yet to show that its results have not."""
        return self.ledger.identity.version != self.simulator.version

    @property
    def wants_more(self) -> bool:
        return not self.is_closed and self.started < self.runs and time.monotonic() < self.deadline

    @property
    def runs_are_long(self) -> bool:
        """Whether a run takes longer than choosing it. Otherwise workers wait for the choice."""
        ages = [time.monotonic() - each.began for each in self.running.values()]
        return statistics.median(self.durations or ages or [0]) > self.thinking

    @property
    def is_waiting(self) -> bool:
        """Whether a worker is free, and no result is about to come."""
        ages = [time.monotonic() - each.began for each in self.running.values()]
        is_free = len(ages) < self.seats and not self.queue and not self.left_over
        return is_free and all(age > self.thinking for age in ages)

    @property
    def pending(self) -> list[Values]:
        left_over = [run.job.values for run in self.left_over]
        return [started.values for started in self.running.values()] + left_over

    def offer(self, runs: Sequence[Values]) -> None:
        """They take the place of all that were waiting."""
        pending = self.pending
        self.queue = collections.deque(each for each in runs if each not in pending)
        self.spares.clear()

    def cancel(self) -> None:
        """A job that waits in a cluster's queue would otherwise start, hours later."""
        for started in [*self.running.values()]:
            with contextlib.suppress(Exception):  # It may have ended meanwhile.
                started.future.cancel()

    def run(self) -> None:
        try:
            while self.running or self.wants_more or (self.left_over and not self.is_closed):
                with self.lock:
                    self._collect()
                    self._hand_out()
                self.on_change()
                time.sleep(GLANCE)
            self._require_hope(1)
        except BaseException as error:
            self.error = error

    def _collect(self) -> None:
        for run, started in [pair for pair in self.running.items() if pair[1].future.done()]:
            del self.running[run]
            loss = _loss(started.future)
            if run.status is not None:
                self.durations.append(time.monotonic() - started.began)
                self._ended(run, started.values)
            elif getattr(loss, "errno", None) == errno.ENOSPC:
                raise OSError(errno.ENOSPC, "The disk is full", str(run.path))
            elif run.may_go_on:
                if (losses := started.losses + (loss is not None)) > TRIES:
                    cause = str(loss) or type(loss).__name__
                    raise ValueError(f"Run {run.number} lost its worker {losses} times. {cause}")
                self._start(run, started.values, losses)

    def _ended(self, run: RunFolder, values: Values) -> None:
        if not self._has_the_same_files():  # It may have read them at any time.
            return run.reset()
        outcome = self.simulator.outcome(run, self.ledger.outputs)
        repeated = self.control[1] if self.control and run == self.control[0] else None
        has_failed = repeated is not None and not repeated.results.keys() <= outcome.results.keys()
        is_troubled = bool(outcome.faults) and _blame.has_trouble(run)
        if self.error and outcome.faults:  # It was under way when the simulator broke.
            run.reset()
        elif (is_troubled or has_failed) and run.tries < TRIES:
            run.reopen()
            self.left_over.insert(0, run)
            self.seats = max(1, len(self.running))
            has_worked = any(row.results for row in self.ledger.own_rows)
            self.pause_ends = time.monotonic() + _PAUSE * run.tries * has_worked
        elif repeated:
            self._judge(outcome, has_failed)
        else:
            self.ledger.add(Row(run.number, values, outcome.results, outcome.remark))
            self.seats = min(self.workers, self.seats + (not self.left_over))
            failed = _blame.suspects(self.ledger.own_rows, self.cleared)
            is_suspect = is_troubled or run.status == "lost"
            if failed and (is_suspect or _blame.longest_streak(failed) >= self.streak):
                self._ask_for_a_control()

    def _ask_for_a_control(self) -> None:
        if self.control is None and not self.error:
            run, row = self.control = _blame.control(self.ledger)
            run.prepare(self.simulator.job(run, row.values))
            self.left_over.insert(0, run)

    def _judge(self, outcome: Outcome, has_failed: bool) -> None:
        assert self.control is not None
        (run, row), self.control = self.control, None
        failed = _blame.suspects(self.ledger.own_rows, self.cleared)
        if has_failed:
            kept = [each for each in failed if self.ledger.run(each.number or 0).is_prepared]
            for each in kept:
                self.ledger.run(each.number or 0).reset()
            self.ledger.add(without=failed)
            self.is_closed, self.error = True, _blame.stopped_working(run, outcome.remark)
            return
        if self.is_unproven:
            _blame.require_the_same(self.ledger, row, outcome.results)
            self.ledger.accept_the_version()
        self.cleared = max([self.cleared, *(each.number or 0 for each in failed)])
        self.seats, self.streak = self.workers, self.streak * (1 + bool(failed))

    def _has_the_same_files(self) -> bool:
        try:
            self.ledger.require_the_same_files()
        except (ValueError, FileNotFoundError) as error:
            self.is_closed, self.error = True, error
            return False
        return True

    def _hand_out(self) -> None:
        while len(self.running) < self.seats and not self.is_closed:
            if time.monotonic() < self.pause_ends or self._awaits_the_control:
                return
            if self.left_over:
                self._start(self.left_over[0], self.left_over[0].job.values)
                del self.left_over[0]
                continue
            source = self.queue or (self.spares if self.runs_are_long else None)
            if not self._require_hope(_blame.HOPELESS) or not source or not self.wants_more:
                return
            self.lately.append(source.popleft())
            self._start(self.ledger.run(self.last_number + 1), self.lately[-1])
            self.last_number, self.started = self.last_number + 1, self.started + 1

    @property
    def _awaits_the_control(self) -> bool:
        if self.control is None or self.control[0] not in self.running:
            return False
        failed = _blame.suspects(self.ledger.own_rows, self.cleared)
        return self.is_unproven or len(failed) >= _blame.HOPELESS

    def _start(self, run: RunFolder, values: Values, losses: int = 0) -> None:
        if not self._has_the_same_files():
            return
        run.prepare(self.simulator.job(run, values))
        function, arguments = self.simulator.task(run)
        try:
            future = self.executor.submit(function, *arguments)
        except RuntimeError as error:
            raise ValueError(f"The executor takes no more runs: {error}.") from error
        self.running[run] = _Started(future, values, time.monotonic(), losses)

    def _require_hope(self, count: int) -> bool:
        """If the first runs have all failed, it waits for the pending ones, and then gives up."""
        rows = self.ledger.own_rows
        if len(rows) < count or _blame.lacking(self.ledger) is None:
            return True
        # Beside earlier runs, a few failures may be those of their inputs.
        may_be_chance = count < _blame.HOPELESS and len(rows) < len(self.ledger.rows)
        if self.running or (may_be_chance and not _blame.is_the_machines(self.ledger)):
            return False
        raise _blame.never_worked(self.ledger)


def _loss(future: Any) -> BaseException | None:
    """Why the worker did not come back, if it did not."""
    try:
        future.result()
    except BaseException as error:  # A cancellation is no Exception.
        return error
    return None
