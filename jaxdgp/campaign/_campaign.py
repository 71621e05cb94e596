"""The loop: it fits and suggests on this thread, while another keeps the workers busy."""

import contextlib
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxdgp._common.checks import listed, warn
from jaxdgp._data.space import Input, Space, Values
from jaxdgp._fitted import fit_of
from jaxdgp._posterior import Posterior
from jaxdgp._results.course import Course
from jaxdgp._results.verdict import Verdict, in_words
from jaxdgp._simulators.run_folder import GO
from jaxdgp._storage import atomic
from jaxdgp.analysis._optimum import Optimum, settled
from jaxdgp.campaign._dispatcher import GLANCE, Dispatcher
from jaxdgp.campaign._goal import in_brief
from jaxdgp.campaign._learner import Learner, by_number
from jaxdgp.campaign._ledger import Ledger, claimed
from jaxdgp.campaign._study import Study
from jaxdgp.design._request import NoRoom

_MOST_AT_ONCE = 500  # as `suggest` allows
_GROWTH = 0.1  # Quick runs that only refine a fit are chosen in batches of this share of all.
_CLOSING = 0.08  # The last runs of an optimizer, by this share, try the answer itself.
_ANSWERING = 1 / 3  # The share of the time that may go to answers which are only shown.
_LEAST_TO_JUDGE = 10  # runs. The errors of fewer are luck.
_FAREWELL = 5.0  # seconds in which interrupted runs are awaited


def conduct(study: Study, executor: Any, progress: bool) -> tuple[Posterior, str]:
    """The fit of all the runs, and the answer in words."""
    study.check()
    first_design = study.design(study.first_runs)
    with claimed(study.folder), contextlib.ExitStack() as stack:
        if study.options.get("devices") is None:  # JAX would take most of a GPU's memory.
            stack.enter_context(jax.default_device(jax.devices("cpu")[0]))
        if executor is None:  # Each thread only waits for the process of a run.
            executor = ThreadPoolExecutor(study.workers)
            stack.callback(executor.shutdown, wait=False)
        campaign = _Campaign(study, executor, progress)
        campaign.make_runs(first_design)
        return campaign.finish()


class _Campaign:
    def __init__(self, study: Study, executor: Any, progress: bool) -> None:
        self.study, self.progress = study, progress
        self.ledger = Ledger(study.folder, study.space, study.simulator)
        if study.start is not None:
            self.ledger.start_from(study.start)
        self.learner = Learner(self.ledger, study.options, study.check)
        deadline = time.monotonic() + 3600 * study.hours
        self.dispatcher = Dispatcher(
            self.ledger, executor, study.workers, study.runs, deadline, self._show
        )
        self.brief, self.shown, self.next_answer = "", ("", 0.0), 0.0

    def make_runs(self, first_design: list[Values]) -> None:
        dispatcher, earlier = self.dispatcher, len(self.ledger.rows) - len(self.ledger.own_rows)
        dispatcher.queue.extend(first_design[earlier + dispatcher.started :])
        with _interruptible(self.study.folder / GO, dispatcher, self._say):
            dispatcher.start()
            try:
                with warnings.catch_warnings():  # The last fit says all that still holds.
                    warnings.simplefilter("ignore")
                    while dispatcher.is_alive() and dispatcher.wants_more:
                        self._step()
            except Exception:
                dispatcher.is_closed = True
                dispatcher.join()
                raise
            dispatcher.join()
        if isinstance(error := dispatcher.error, OSError):
            advice = f"{error.strerror}. No finished run is lost, and the same command goes on."
            raise OSError(error.errno, advice, error.filename) from error
        if error:
            raise error

    def _step(self) -> None:
        dispatcher, learner = self.dispatcher, self.learner
        with dispatcher.lock:
            is_long, is_waiting = dispatcher.runs_are_long, dispatcher.is_waiting
            is_empty = not dispatcher.queue
        has_fit = learner.posterior is not None
        if not has_fit and is_long and not dispatcher.spares:
            self._fill(dispatcher.spares, 3 * self.study.workers)
        if not (is_waiting or (is_long and (is_empty or (has_fit and learner.is_behind)))):
            time.sleep(GLANCE)
        elif has_fit or learner.can_fit:
            self._choose(is_long)
        elif is_waiting and not is_long:
            self._fill(dispatcher.queue, self.study.workers)
        else:
            time.sleep(GLANCE)

    def _fill(self, waiting: Any, count: int) -> None:
        """More runs that fill the space, for want of a fit."""
        dispatcher = self.dispatcher
        with dispatcher.lock:
            made = [row.values for row in self.ledger.rows]
            made += [*dispatcher.pending, *dispatcher.queue]
        found = self.study.design(min(count, self.study.runs), 1 + dispatcher.started, made)
        with dispatcher.lock:
            dispatcher.is_closed |= not (found or dispatcher.queue)
            waiting.extend(found)

    def _choose(self, is_long: bool) -> None:
        """Long runs are chosen ahead, so that a worker which comes free has one at once."""
        study, dispatcher, began = self.study, self.dispatcher, time.monotonic()
        posterior = self.learner.current()
        answer = study.goal.answer(posterior) if study.goal.needs_its_answer else None
        with dispatcher.lock:
            unseen = [row.values for row in self.ledger.rows[self.learner.rows :]]
            pending, started = self.learner.known(dispatcher.pending + unseen), dispatcher.started
            dispatcher.lately.clear()
        batch = 0 if study.goal.is_seeking else int(_GROWTH * started)
        size = max(study.workers * (1 + is_long), batch)
        size = min(size, study.runs - started, _MOST_AT_ONCE)
        points = self.learner.points(pending) if pending else None
        while True:
            try:
                x = study.goal.suggest(posterior, max(size, 1), points, answer)
                break
            except NoRoom:
                if (size := size // 2) < 1:
                    dispatcher.is_closed = True
                    return
        dispatcher.thinking = min(time.monotonic() - began, 2 * dispatcher.thinking)
        if study.accuracy is not None and self._is_accurate(posterior, answer, x[:1]):
            dispatcher.is_closed = True
            return
        chosen, left = [study.space.values(row) for row in x], study.runs - started
        is_closing = left <= max(_CLOSING * study.runs, 2)
        last = study.goal.closing_run(posterior, left <= study.workers) if is_closing else None
        if last is not None and (own := study.space.values(last)) not in pending:
            chosen = [own, *without_nearest(study.space, chosen, [own])]
        with dispatcher.lock:
            dispatcher.offer(without_nearest(study.space, chosen, dispatcher.lately))
        if self.progress and time.monotonic() > self.next_answer:
            self._answer(posterior, answer)

    def _answer(self, posterior: Posterior, known: Any) -> Any:
        """None while there is none, as when no design is known to meet the constraints."""
        began = time.monotonic()
        try:
            answer = self.study.goal.answer(posterior) if known is None else known
            self.brief = in_brief(answer)
        except ValueError as error:
            answer, self.brief = None, f"There is no answer yet. {str(error).partition('. ')[0]}."
        self.brief = f"From {self.learner.rows} runs: {self.brief}"
        self.next_answer = began + (time.monotonic() - began) / _ANSWERING
        return answer

    def _is_accurate(self, posterior: Posterior, known: Any, next_run: np.ndarray) -> bool:
        """An update's figures are a hint, and only those of a fresh fit count."""
        answer = self._answer(posterior, known)
        if answer is None or len(posterior.y) < _LEAST_TO_JUDGE:
            return False
        errors, wanted = self.study.goal.errors(posterior, answer, next_run), self.study.accuracy
        wanted = wanted if isinstance(wanted, Mapping) else dict.fromkeys(errors, wanted or 0.0)
        if unknown := [name for name in wanted if name not in errors]:
            raise ValueError(
                f"accuracy names {unknown[0]!r}, and the goal is about {listed(errors)}."
            )
        if any(errors[name] > most for name, most in wanted.items()):
            return False
        if self.learner.is_fresh:
            return True
        return self._is_accurate(self.learner.current(fresh=True), None, next_run)

    def _show(self) -> None:
        line, (before, then) = f"{self._counts()} {self.brief}".strip(), self.shown
        if self.dispatcher.running and line != before and time.monotonic() > then + 1:
            self.shown = line, time.monotonic()
            self._say(line)

    def _counts(self) -> str:
        rows, pending = self.ledger.own_rows, len(self.dispatcher.running)
        failed = sum(not row.results for row in rows)
        done = len(rows) - failed
        return f"{done} done, {failed} failed, {pending} pending, of {self.study.runs}."

    def _say(self, line: str) -> None:
        if self.progress:
            with contextlib.suppress(OSError):  # A campaign outlives its terminal.
                print(line, file=sys.stderr, flush=True)

    def finish(self) -> tuple[Posterior, str]:
        study, folder = self.study, self.study.folder
        self.ledger.add()  # The user may have mended the table since the last run.
        if not self.learner.can_fit:
            study.check(self.ledger.outputs)
            raise ValueError(
                f"The runs in {folder} that have a result are too few or too alike for a fit. "
                "Allow more runs or more time, and start again."
            )
        self._say(f"{self._counts()} The last fit and the report follow.")
        posterior = Posterior(fit_of(self.learner.current(fresh=True)).with_units(study.units))
        posterior.save(folder / "model.npz")
        numbers = [row.number for row in by_number(self.learner.seen)]
        homes = {run.number: run.path.relative_to(folder).as_posix() for run in self.ledger.runs()}
        course = Course(study.goal.aim, numbers, homes)
        try:
            found = study.goal.answer(posterior)
            answers: list[Any] = [settled(found) if isinstance(found, Optimum) else found]
        except ValueError as error:
            warn(f"The campaign ends with no answer. {error}")
            answers, words, course = [], str(error), course._replace(refusal=str(error))
        else:
            is_verdict = isinstance(answers[0], Verdict)
            words = in_words(answers.pop(), course.name) if is_verdict else str(answers[0])
        atomic.write_whole(folder / "answer.txt", lambda file: file.write(f"{words}\n".encode()))
        posterior.report(folder / "report.html", course, *answers, seed=study.goal.seed)
        words += f"\n\n{folder} has runs.csv, model.npz, answer.txt and report.html."
        return posterior, words


def without_nearest(space: Space, runs: Sequence[Values], others: Sequence[Values]) -> list[Values]:
    """Each of the others takes the place of the run that is most like it."""

    def gap(own: Input, one: Any, other: Any) -> float:
        """A whole range counts as much as a change of level."""
        if own.levels or None in (one, other) or not np.ptp(own.ends or 0):
            return float(one != other)
        return abs(one - other) / np.ptp(own.ends or 0)

    kept = list(runs)
    for other in others[: len(runs)]:
        gaps = [
            sum(gap(own, run[name], other[name]) for name, own in space.items()) for run in kept
        ]
        del kept[int(np.argmin(gaps))]
    return kept


@contextlib.contextmanager
def _interruptible(go: Path, dispatcher: Dispatcher, say: Callable[[str], None]) -> Iterator[None]:
    """Ctrl-C removes the file, on which every run ends, wherever it is."""
    before = signal.getsignal(signal.SIGINT)
    is_main = threading.current_thread() is threading.main_thread()

    def stop() -> None:
        dispatcher.is_closed = True
        if not go.exists():
            return
        go.unlink(missing_ok=True)
        dispatcher.cancel()
        say("Stopping. No finished run is lost, and the same command goes on.")

    def on_signal(*arguments: Any) -> None:
        stop()  # The usual handler may end the process at once.
        before(*arguments)  # pyright: ignore

    go.touch()
    if is_caught := is_main and callable(before):
        signal.signal(signal.SIGINT, on_signal)
    try:
        yield
    except KeyboardInterrupt:
        stop()
        dispatcher.join(_FAREWELL)
        raise
    finally:
        if is_caught:
            signal.signal(signal.SIGINT, before)
