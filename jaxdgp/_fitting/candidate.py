"""What a candidate model is. The contest knows candidates only through this protocol."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from jaxdgp._common.vocabulary import KERNELS
from jaxdgp._data.pooling import pool
from jaxdgp._data.runs import Runs
from jaxdgp._fitting.inference import sweeping
from jaxdgp._fitting.journal import NO_JOURNAL, Entry, Journal
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.state import FitState, Schedule
from jaxdgp._model.part import UndefinedError
from jaxdgp._model.state import Model
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.progress import Progress
from jaxdgp._sampler.state import Chain

_IF_SMOOTH = 0.08
_BY_NAME: dict[str, "Candidate"] = {}


class Work(NamedTuple):
    """Where a candidate computes, what it tells how far it is, and what keeps its results."""

    devices: Devices
    progress: Progress
    journal: Journal = NO_JOURNAL


class Limits(NamedTuple):
    """A review's slack: on the score that the fit must beat, and on its best chain's."""

    fit: float
    chain: float


class Candidate:
    """A kind of model, and the way to fit it. It holds no state, and `FitState` holds it.

    Attributes:
        name: What options and saved files call it. Defining the class is enough for them to find
            it.
        needs: What `supports` asks for, in a sentence for the user.
        resets: The shares of the burn-in after which the neighbors and the mass are found again.
        reviews: By the share of the burn-in, how far behind the fit or a chain may be to go on.
        has_one_mode: Whether all its chains start alike, and so may share their neighbors.
        memorizes: Whether it fits its own rows far better than new ones, so that it is judged on
            rows that it was never shown. Its start must put those in ``trial_rows``, and leave
            them out of ``used``.
        is_brief: Whether it takes so few gradients that compiling them well would not pay.
        starts_early: Whether it is so often wanted that idle cores should start it with no leader.
        optimism: How many times too small its own variance is after cross-validation, in which
            a few sweeps cannot make it forget all that it learned from a fold.
    """

    name: ClassVar[str]
    needs: ClassVar[str] = "It needs options that leave the choice of the model to the fit."
    resets: ClassVar[tuple[float, ...]] = ()
    reviews: ClassVar[Mapping[float, Limits]] = {}
    has_one_mode: ClassVar[bool] = True
    memorizes: ClassVar[bool] = False
    is_brief: ClassVar[bool] = False
    starts_early: ClassVar[bool] = False
    optimism: ClassVar[float] = 1.0

    def __init_subclass__(cls) -> None:
        name = vars(cls).get("name")
        if name in _BY_NAME and type(_BY_NAME[name]).__qualname__ != cls.__qualname__:
            raise TypeError(f"A candidate is already called {name!r}. Give this one another name.")
        if name:
            _BY_NAME[name] = cls()

    # Whether and when it is tried.

    def supports(self, runs: Runs, options: Options) -> bool:
        """Whether it can use these runs, and obey these options."""
        return options.leaves_a_choice

    def cost(self, rows: int, inputs: int) -> float:
        """About how many times a plain GP's time it takes. `budget` has what a fit affords."""
        return 1.0

    def room(self, leader: Entry) -> float:
        """The most that it could take off the best score so far. That decides what it may cost."""
        return leader.score

    # What it is, and how it starts.

    def schedule(self, options: Options, inputs: int, rows: int) -> Schedule:
        """How long its chains run, and how many rows each row conditions on."""
        raise NotImplementedError

    def model(self, plain: Model, options: Options, schedule: Schedule) -> Model:
        """Its model, from that of a plain GP with these options."""
        raise NotImplementedError

    def starts(self, prepared: FitState, to_beat: float, work: Work) -> Iterable[FitState]:
        """Its ways to begin, if any. One with a mode as its only draw is scored there."""
        return [prepared]

    def launch(self, start: FitState, work: Work) -> FitState:
        """One of its starts with chains, by `driver.launch`, or marked as beaten."""
        raise NotImplementedError

    # How it takes a step.

    def step(self, state: FitState, stops: Sequence[int], devices: Devices) -> list[list[Chain]]:
        """For each chain, where it stands at each of the ``stops``, going on from ``state.done``.

        It reads only the rows in ``state.used``. Its random numbers follow from the sweep's number,
        as those of `sweeping.streams` do.
        """
        raise NotImplementedError

    def tune(self, state: FitState, devices: Devices, jolt: bool = False) -> FitState:
        """Fits the sampler to where the chains are, at their launch and at each reset.

        With ``jolt`` it also moves each chain a little, away from a start that is too regular.
        """
        return state

    # How it is judged.

    def unseen_points(self, state: FitState, rows: np.ndarray) -> np.ndarray:
        """These rows as it would meet them if they were new. Cross-validation predicts them."""
        return state.data.points[rows]

    def without_a_fold(self, state: FitState, fold: int, devices: Devices) -> FitState:
        """The chains from which it forgets this fold, whose rows ``state.used`` leaves out."""
        return sweeping.reconnect(state, devices)

    # How it goes on with other runs.

    def with_runs(self, state: FitState, runs: Runs) -> FitState:
        """The fit with these runs, as its model sees them."""
        return state.with_data(runs, pool(runs, state.data.sides))

    def may_restart(self, old: FitState, rows: int) -> bool:
        """Whether ``fit(start=old)`` should go on from it, with so many distinct rows."""
        return True

    def restart(self, new: FitState, old: FitState, devices: Devices) -> FitState:
        """The prepared fit ``new``, with chains that start from the last draws of ``old``.

        Every update calls this, whatever `may_restart` says.
        """
        raise NotImplementedError

    # What it is called.

    def title(self, state: FitState) -> str:
        """What a table of a contest's entries calls this fit."""
        return self.name

    def words(self, model: Model) -> str:
        """What a posterior's description calls it."""
        return self.name


class Informed(Candidate):
    """One that learns from more than the responses. It replaces the others, or is dropped."""

    def challenge(
        self,
        prepared: FitState,
        rivals: list[Entry],
        finish: Callable[[FitState, float], list[Entry]],
        devices: Devices,
    ) -> list[Entry]:
        """The entries that stay, of the rivals and its own.

        ``finish`` gives those from the starts of a prepared fit that come near a score to beat.
        """
        raise NotImplementedError


def best(entries: Iterable[Entry]) -> Entry:
    return min(entries, key=lambda entry: entry.score)


def roughness(leader: Entry) -> float:
    """The share of its room that a flexible candidate keeps. It gains little on a smooth fit."""
    return _IF_SMOOTH if leader.fit.pooled[0].kernel > KERNELS.index("matern52") else 1


def is_defined(name: str) -> bool:
    return name in _BY_NAME


def named(name: str) -> Candidate:
    if name not in _BY_NAME:
        raise UndefinedError(f"the candidate {name!r}")
    return _BY_NAME[name]
