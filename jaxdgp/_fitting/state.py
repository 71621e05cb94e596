"""A fit, finished or not: all that is saved, and all that the answers are made from."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np

from jaxdgp._data.pooling import Data
from jaxdgp._data.runs import Runs
from jaxdgp._fitting.options import Options
from jaxdgp._model.network import Network
from jaxdgp._model.part import Part
from jaxdgp._model.state import Draw, Model
from jaxdgp._prediction.gaps import Gaps
from jaxdgp._prediction.member import Member
from jaxdgp._sampler.graphs import Conditioning
from jaxdgp._sampler.state import Chain

if TYPE_CHECKING:
    from jaxdgp._fitting.candidate import Candidate

# The last two kinds are in old files.
ValidationKind = Literal["none", "folds", "held_out", "leave_one_out"]
VALIDATION_KINDS: tuple[ValidationKind, ...] = get_args(ValidationKind)
# Fresh fits whenever the rows have grown by this factor cost, together, three times the last one.
GROWTH = 1.5


@dataclasses.dataclass(frozen=True, kw_only=True)
class Schedule:
    """How the chains run. After ``burn`` sweeps, every ``thin``-th of the ``sweeps`` is kept.

    Attributes:
        validation: How the fit is tried on rows that it has not seen.
        first_rows: The distinct rows of the last fit from the start.
        effort: The sweeps that a fit from the start takes. Updates are sized by it.
        warm: Whether the chains start in equilibrium, so that the burn-in resets nothing.
        generation: How many fits this one goes on from. Each has random numbers of its own.
    """

    conditioning: Conditioning
    sweeps: int
    burn: int
    thin: int
    chains: int
    effort: int
    first_rows: int
    validation: ValidationKind = "none"
    warm: bool = False
    generation: int = 0

    @property
    def has_chains(self) -> bool:
        """If not, the fit's one draw is a mode."""
        return self.sweeps > 0

    def is_outgrown_at(self, rows: int) -> bool:
        """Whether there are so many more rows that the model should be chosen again."""
        return rows >= GROWTH * self.first_rows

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
        units, aliases: Each column's unit and its other name, or empty text. Old files have none.
        counters: The columns that numbered the runs, which a later table may lack.
        gradients: The columns of derivatives.
    """

    columns: tuple[str, ...]
    named: bool
    counts_rows: bool
    units: tuple[str, ...]
    aliases: tuple[str, ...]
    counters: tuple[str, ...]
    gradients: tuple[str, ...]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Validation:
    """Predictions of rows that the fit had not seen, in coded units and before calibration.

    Attributes:
        rows: Their numbers in ``data``.
        axes: For each, the coded input whose value was hidden with it, or −1. A row may repeat.
        mean, var, noise: (rows, q), of the mean response of the runs in each. ``var`` is the
            model's own.
    """

    rows: np.ndarray
    axes: np.ndarray
    mean: np.ndarray
    var: np.ndarray
    noise: np.ndarray

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite([self.mean, self.var, self.noise]).all())


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class FitState:
    """A fit between two blocks of sweeps. Its arrays are NumPy's, and it never changes.

    Attributes:
        candidate: The kind of model, which says how the fit goes on.
        options: What the user asked for. ``model`` and ``schedule`` are what came of it.
        runs: The training table, in the user's units. ``data`` is the model's view of it.
        used: Whether each row of ``data`` is conditioned on: not padding, and not held out.
        draws: Those that each chain has kept.
        done: The sweeps that each chain has taken.
        inflation, noise_inflation: The factors on each output's own variance, and on its noise.
        parts_off: The names of the model's parts whose weights stay at zero.
        network: If there is one, it gives the features of ``data``.
        rejected: (runs, d): whether each of the runs' derivatives contradicts their responses.
        disputed: The inputs of a grid whose derivatives are used, though the responses differ.
        trial_rows: Rows that its validation must score: those of updates, or those that a
            candidate which memorizes was never shown.
        score_to_beat: While this fit is one candidate of several, the best score of the others.
        reviewed: Its own score at the last review of its burn-in.
        beaten: Whether it fell so far behind that score that it was given up.
    """

    candidate: "Candidate"
    options: Options
    model: Model
    schedule: Schedule
    runs: Runs
    data: Data
    used: np.ndarray
    inflation: np.ndarray
    noise_inflation: np.ndarray
    chains: tuple[Chain, ...] = ()
    draws: tuple[tuple[Draw, ...], ...] = ()
    done: int = 0
    table: TableNotes | None = None
    parts_off: tuple[str, ...] = ()
    network: Network | None = None
    rejected: np.ndarray | None = None
    disputed: tuple[int, ...] = ()
    trial_rows: np.ndarray | None = None
    validation: Validation | None = None
    score_to_beat: float | None = None
    reviewed: float | None = None
    beaten: bool = False

    @property
    def pooled(self) -> tuple[Draw, ...]:
        """The kept draws, chain after chain."""
        return tuple(draw for chain in self.draws for draw in chain)

    @property
    def rows(self) -> int:
        """The number of distinct inputs among the runs."""
        return int(self.data.real.sum())

    @property
    def observations(self) -> int:
        """Responses and derivatives. Like outputs count as the root of their number."""
        slopes, outputs = self.data.gradients, self.model.sizes.outputs
        return round(self.rows * outputs**0.5) + (0 if slopes is None else int(slopes.known.sum()))

    @functools.cached_property
    def member(self) -> Member:
        """What predictions need."""
        sizes = self.schedule.conditioning
        return Member(
            model=self.model,
            runs=self.runs,
            data=self.data,
            used=self.used,
            draws=self.pooled,
            inflation=self.inflation,
            noise_inflation=self.noise_inflation,
            gaps=self._gaps(),
            # The fits of old files widened the logarithm itself, and go on predicting as they did.
            widened_units=self.runs.outputs.scale.log_units * (self.schedule.validation == "folds"),
            m=sizes.prediction_m,
            latent_m=sizes.latent_m and (1 if sizes.shared else 2) * sizes.latent_m,
            seed=self.options.seed,
            network=self.network,
            cells=sizes.cells,
        )

    @property
    def is_informed(self) -> bool:
        """Whether the model learns from derivatives or from a cheaper fit."""
        return self.data.gradients is not None or bool(self.model.sizes.low_fidelity)

    def is_on(self, part: type[Part]) -> bool:
        return part() in self.model.parts and part.name not in self.parts_off

    @property
    def title(self) -> str:
        """What tells it from the other entries of a contest."""
        return self.candidate.title(self)

    def errors(self, found: Validation) -> np.ndarray:
        return self.runs.outputs.coded_errors(self.data.y[found.rows], found.mean)

    def _gaps(self) -> Gaps:
        found, is_wanted = self.validation, self.options.calibrate is not False
        if found is None or self.schedule.validation != "folds" or not is_wanted:
            return Gaps.of_held(self.data)
        given = found.var * self.inflation + found.noise * self.noise_inflation
        excess = self.errors(found) ** 2 - given
        if self.model.widens_gaps:
            return Gaps.of(self.data, self.runs.inputs, found.axes, excess)
        return Gaps.narrow(self.data, found.axes, excess)

    def uncalibrated(self) -> "FitState":
        ones = np.ones_like(self.inflation)
        return dataclasses.replace(self, inflation=ones, noise_inflation=ones, validation=None)

    def with_data(self, runs: Runs, data: Data) -> "FitState":
        return dataclasses.replace(self, runs=runs, data=data)

    def with_poles(self, poles: np.ndarray) -> "FitState":
        """The fit with its outputs coded anew. The rows stay in their order."""
        return self.candidate.with_runs(self, self.runs.with_poles(poles))

    def with_schedule(self, **changes: object) -> "FitState":
        return dataclasses.replace(self, schedule=dataclasses.replace(self.schedule, **changes))
