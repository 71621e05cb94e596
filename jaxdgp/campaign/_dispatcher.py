"""The thread that hands runs to the executor and notes their results, while the fit is at work."""

import collections
import errno
import shutil
import statistics
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxdgp._simulators.run_folder import RunFolder
from jaxdgp._simulators.simulator import FailedRun, Simulator
from jaxdgp.campaign._ledger import Ledger, Row
from jaxdgp.campaign._space import Values

GLANCE = 0.02  # seconds
_HOPELESS = 8  # So many failures, with no success, mean that the simulator does not work at all.
_TRIES = 3  # of a run whose worker is lost
_LEAST_ROOM = 2**16  # bytes. With less on the disk, that may be why a run failed.
_FIRST_GUESS = 5.0  # seconds, of the time that it takes to choose runs


class _Started(NamedTuple):
    future: Any
    values: Values
    began: float
    tries: int


class Dispatcher(threading.Thread):
    """It ends once it is closed or the budget is spent, and no run is pending.

    Attributes:
        queue: The runs that free workers get next.
        spares: Those that they get if the queue is empty, and runs are too long to wait.
        lately: Those that have started since the last choice began, which it could not know.
        thinking: The seconds that it last took to choose runs.
        error: What has stopped the thread.
    """

    def __init__(
        self,
        ledger: Ledger,
        simulator: Simulator,
        executor: Any,
        workers: int,
        runs: int,
        deadline: float,
        on_change: Callable[[], None],
    ) -> None:
        super().__init__(daemon=True)
        self.ledger, self.simulator, self.executor = ledger, simulator, executor
        self.workers, self.runs, self.deadline, self.on_change = workers, runs, deadline, on_change
        self.lock = threading.RLock()
        self.queue: collections.deque[Values] = collections.deque()
        self.spares: collections.deque[Values] = collections.deque()
        self.lately: list[Values] = []
        self.running: dict[int, _Started] = {}
        self.durations: list[float] = []
        self.thinking = _FIRST_GUESS
        self.is_closed = False
        self.error: BaseException | None = None
        noted = {row.number or 0 for row in ledger.own_rows}
        self.left_over = [each for each in ledger.runs() if each.number not in noted]
        self.started = len(noted) + len(self.left_over)
        self.last_number = max([0, *noted, *(each.number for each in self.left_over)])
        for run in [each for each in self.left_over if each.status is not None]:
            self._note(run, run.job.values)
            self.left_over.remove(run)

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
        is_free = len(ages) < self.workers and not self.queue and not self.left_over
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
        for number, started in [pair for pair in self.running.items() if pair[1].future.done()]:
            run, loss = self.ledger.run(number), _loss(started.future)
            if run.status is None and started.tries >= _TRIES:
                if loss:
                    raise ValueError(f"Run {number} lost its worker {_TRIES} times. {loss}")
                run.end("lost")
            if run.status is not None:
                self._note(run, started.values)
                self.durations.append(time.monotonic() - started.began)
            elif run.may_go_on:
                self._start(run, started.values, started.tries + 1)
                continue
            del self.running[number]

    def _note(self, run: RunFolder, values: Values) -> None:
        """Puts a run that has ended into the table."""
        try:
            results, remark = self.simulator.results(run, self.ledger.outputs), ""
        except FailedRun as failure:
            results, remark = {}, f"failed: {failure}"
            if shutil.disk_usage(run.path).free < _LEAST_ROOM or "No space left" in run.last_words:
                run.reopen()
                raise OSError(errno.ENOSPC, "The disk is full", str(run.path)) from None
        self.ledger.add(Row(run.number, values, results, remark))

    def _hand_out(self) -> None:
        while len(self.running) < self.workers and not self.is_closed:
            if self.left_over:
                self._start(self.left_over[0], self.left_over[0].job.values, 1)
                del self.left_over[0]
                continue
            source = self.queue or (self.spares if self.runs_are_long else None)
            if not self._require_hope(_HOPELESS) or not source or not self.wants_more:
                return
            self.lately.append(source.popleft())
            self._start(self.ledger.run(self.last_number + 1), self.lately[-1], 1)
            self.last_number, self.started = self.last_number + 1, self.started + 1

    def _start(self, run: RunFolder, values: Values, tries: int) -> None:
        run.prepare(self.simulator.job(run, values))
        function, arguments = self.simulator.task(run)
        try:
            future = self.executor.submit(function, *arguments)
        except RuntimeError as error:
            raise ValueError(f"The executor takes no more runs: {error}.") from error
        self.running[run.number] = _Started(future, values, time.monotonic(), tries)

    def _require_hope(self, count: int) -> bool:
        """If the first runs have all failed, it waits for the pending ones, and then gives up."""
        rows = self.ledger.own_rows
        if len(rows) < count or any(row.results for row in rows):
            return True
        if self.running or (count < _HOPELESS and len(rows) < len(self.ledger.rows)):
            return False
        run = self.ledger.run(rows[0].number or 0)
        log = f"Its log ends:\n{run.last_words}\n" if run.last_words else ""
        raise ValueError(
            f"The first {len(rows)} runs all failed. Run {run.number} {rows[0].remark}. {log}Its "
            f"files are in {run.path}. Mend the simulator, the bounds or how the outputs are "
            "read, and start again."
        )


def _loss(future: Any) -> str:
    """Why the worker did not come back, if it did not."""
    try:
        future.result()
    except BaseException as error:  # A cancellation is no Exception.
        return str(error) or type(error).__name__
    return ""
