"""A fit, finished or not: all that is saved, and all that the answers are made from."""

import dataclasses
import functools

import numpy as np

from jaxdgp._data.pooling import Data
from jaxdgp._data.runs import Runs
from jaxdgp._fitting.options import Options
from jaxdgp._model.state import Draw, Model
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._sampler.state import Chain


@dataclasses.dataclass(frozen=True, kw_only=True)
class Schedule:
    """How the chains run. After ``burn`` sweeps, every ``thin``-th of the ``sweeps`` is kept.

    Attributes:
        m: The size of the conditioning sets. None is all earlier rows.
        calibrate: Whether rows are held out, to correct the variance.
        effort: The sweeps that a fit from the start takes. Updates are sized by it.
        warm: Whether the chains start in equilibrium, so that the burn-in resets nothing.
        generation: How many fits this one goes on from. Each has random numbers of its own.
    """

    m: int | None
    sweeps: int
    burn: int
    thin: int
    chains: int
    calibrate: bool
    effort: int
    warm: bool = False
    generation: int = 0

    @property
    def kept(self) -> int:
        """The draws that each chain keeps."""
        return (self.sweeps - self.burn) // self.thin

    @property
    def last(self) -> int:
        """The last sweep that is kept. Those after it would change nothing, and wait."""
        return self.burn + self.kept * self.thin


@dataclasses.dataclass(frozen=True, kw_only=True)
class TableNotes:
    """What the command line remembers of the training table, to read later ones like it.

    Attributes:
        columns: The names of all its columns. Without a header they are the numbers from 1 on.
        named: Whether it had a header.
        counts_rows: Whether its first column had no name, and counted the rows.
    """

    columns: tuple[str, ...]
    named: bool
    counts_rows: bool


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class FitState:
    """A fit between two blocks of sweeps. Its arrays are NumPy's, and it never changes.

    Attributes:
        options: What the user asked for. ``model`` and ``schedule`` are what came of it.
        runs: The training table, in the user's units. ``data`` is the model's view of it.
        used: Whether each row of ``data`` is conditioned on: not padding, and not held out.
        draws: Those that each chain has kept.
        done: The sweeps that each chain has taken.
        inflation: The factor on each output's predictive variance.
    """

    options: Options
    model: Model
    schedule: Schedule
    runs: Runs
    data: Data
    used: np.ndarray
    inflation: np.ndarray
    chains: tuple[Chain, ...] = ()
    draws: tuple[tuple[Draw, ...], ...] = ()
    done: int = 0
    table: TableNotes | None = None

    @property
    def pooled(self) -> tuple[Draw, ...]:
        """The kept draws, chain after chain."""
        return tuple(draw for chain in self.draws for draw in chain)

    @property
    def neighbors(self) -> int | None:
        """The size of the conditioning sets, which cannot exceed the rows that there are."""
        m = self.schedule.m
        return None if m is None else min(m, len(self.data.x) - 1)

    @functools.cached_property
    def surrogate(self) -> Surrogate:
        """What predictions need. A new point conditions on twice as many rows as a training row."""
        m = self.schedule.m
        return Surrogate(
            model=self.model,
            inputs=self.runs.inputs,
            outputs=self.runs.outputs,
            data=self.data,
            used=self.used,
            draws=self.pooled,
            inflation=self.inflation,
            m=None if m is None else 2 * m,
            seed=self.options.seed,
        )

    def with_schedule(self, **changes: int | bool | None) -> "FitState":
        return dataclasses.replace(self, schedule=dataclasses.replace(self.schedule, **changes))
