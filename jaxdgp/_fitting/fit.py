"""All that a posterior holds: one model or several, and how they make the outputs."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from jax.core import eval_context

from jaxdgp._data.basis import Basis, Selection
from jaxdgp._data.outputs import Outputs
from jaxdgp._data.runs import Runs
from jaxdgp._fitting.blend import Blend
from jaxdgp._fitting.classification import Classifier
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.state import FitState, TableNotes
from jaxdgp._prediction.building import build
from jaxdgp._prediction.member import Size
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._runtime.devices import in_float64


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """The fit of a whole table. With one output, it has one blend.

    Attributes:
        runs: The user's table. Each blend has runs of its own, whose outputs are components.
        options: What the user asked for.
        blends: Finished fits. The first one's members keep the command line's notes.
        basis: How the blends' outputs, one after another, make the table's.
    """

    runs: Runs
    options: Options
    blends: tuple[Blend, ...]
    basis: Selection | Basis

    @classmethod
    def of(cls, fit: Blend | FitState) -> "Fit":
        """That of one blend, or one model, of all the outputs."""
        blend = fit if isinstance(fit, Blend) else Blend((fit,))
        runs, basis = blend.lead.runs, Selection.of_all(len(blend.outputs))
        return cls(runs=runs, options=blend.lead.options, blends=(blend,), basis=basis)

    @property
    def members(self) -> list[FitState]:
        """Those of all the blends."""
        return [member for blend in self.blends for member in blend.members]

    @property
    def notes(self) -> TableNotes | None:
        """What the command line noted of the training table, if it made the fit."""
        return self.members[0].table

    @property
    def units(self) -> dict[str, str]:
        """By name, those that the training table gave."""
        notes = self.notes
        return dict(zip(notes.columns, notes.units, strict=False)) if notes else {}

    @property
    def is_one_model(self) -> bool:
        return self.runs is self.members[0].runs

    @property
    def spans(self) -> list[np.ndarray]:
        """The numbers of each blend's components."""
        ends = np.cumsum([len(blend.outputs) for blend in self.blends])
        return np.split(np.arange(ends[-1]), ends[:-1])

    @functools.cached_property
    def outputs(self) -> Outputs:
        """The table's columns. One that is a component is coded as its blend codes it."""
        outputs = self.runs.outputs
        if self.is_one_model:
            return self.blends[0].outputs
        if isinstance(self.basis, Basis):
            return outputs
        source = self.basis.source

        def gathered(name: str) -> np.ndarray:
            each = np.concatenate([getattr(blend.outputs, name) for blend in self.blends])
            return np.where(source < 0, getattr(outputs, name), each[source])

        coding = {name: gathered(name) for name in ("pole", "origin", "unit")}
        kinds = np.where(outputs.is_chance, outputs.kinds, gathered("kinds"))
        return outputs.coded_by(kinds=tuple(kinds.tolist()), **coding)

    @functools.cached_property
    def failures(self) -> Classifier | None:
        """Where runs fail, if any has and its inputs are known."""
        return Classifier.of_failures(self.runs)

    @functools.cached_property
    def surrogate(self) -> Surrogate:
        """What predicts."""
        return self._surrogate("auto")

    def surrogate_with(self, m: Size) -> Surrogate:
        """The same, with a user's choice of ``m``."""
        return self.surrogate if isinstance(m, str) and m == "auto" else self._surrogate(m)

    @in_float64
    def _surrogate(self, m: Size) -> Surrogate:
        blends, lower = (
            [each.picked(m) for each in self.blends],
            self.lower and self.lower.surrogate,
        )
        with eval_context():  # The caller may be being traced.
            inputs, outputs = self.runs.inputs, self.outputs
            predictor = build(inputs, outputs, blends, self.basis, lower and lower.predictor)
            return Surrogate.of(predictor, inputs, outputs, lower)

    @property
    def lower(self) -> "Fit | None":
        """The fit of a cheaper simulator, if one was given."""
        return self.runs.low_fidelity and self.runs.low_fidelity.fit

    def each_member(self, change: Callable[[FitState], FitState]) -> "Fit":
        blends = tuple(blend.each_member(change) for blend in self.blends)
        return Fit.of(blends[0]) if self.is_one_model else replace(self, blends=blends)

    def with_notes(self, notes: TableNotes | None) -> "Fit":
        first = self.blends[0].members
        return self.each_member(lambda each: replace(each, table=notes) if each in first else each)

    def with_units(self, units: Mapping[str, str]) -> "Fit":
        """As if the command line had read the runs from a table with these units."""
        names = self.runs.inputs.titles + self.outputs.titles
        notes = TableNotes(
            columns=names,
            named=True,
            counts_rows=False,
            units=tuple(units.get(name, "") for name in names),
            aliases=("",) * len(names),
            counters=(),
            gradients=(),
        )
        return self.with_notes(notes) if units else self

    def without_failed(self, dropped: np.ndarray) -> "Fit":
        """The fit that has forgotten the failed runs which this mask picks."""
        if not dropped.any():
            return self
        kept = np.flatnonzero(~dropped)
        places = np.array(self.runs.failed)[kept] - np.cumsum(dropped)[kept]
        failed_x = self.runs.failed_inputs[kept]
        runs = replace(self.runs, failed=tuple(places.tolist()), failed_x=failed_x)
        if self.is_one_model:
            return Fit.of(self.blends[0].with_unfitted(runs))
        return replace(self, runs=runs)

    def with_lower(self, lower: "Fit") -> "Fit":
        """For one that was read from a file, whose runs do not yet hold that fit."""

        def joined(runs: Runs) -> Runs:
            return replace(
                runs, low_fidelity=runs.low_fidelity and replace(runs.low_fidelity, fit=lower)
            )

        fit = self.each_member(lambda member: replace(member, runs=joined(member.runs)))
        return fit if fit.is_one_model else replace(fit, runs=joined(fit.runs))

    def blends_runs(self, runs: Runs) -> list[Runs]:
        """What each blend would be fitted to, for a table of the same columns."""
        if isinstance(self.basis, Basis):
            return runs.of_components(self.basis, range(len(self.blends)))
        return [runs.of_outputs(self.basis.columns[span]) for span in self.spans]

    def blends_rows(self) -> list[np.ndarray]:
        """For each blend, the numbers of its runs in the table."""
        gaps = np.isnan(self.basis.components(self.runs.y))
        return [np.flatnonzero(~gaps[:, span].any(axis=1)) for span in self.spans]
