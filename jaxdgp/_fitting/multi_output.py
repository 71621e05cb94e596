"""All that a posterior holds: one model or several, and how they make the outputs."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxdgp._data.basis import Basis, Selection
from jaxdgp._data.outputs import Outputs
from jaxdgp._data.runs import Runs
from jaxdgp._fitting.blend import Blend
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.state import FitState, TableNotes
from jaxdgp._prediction.predictor import Predictor


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class MultiOutputFit:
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
    def of(cls, fit: Blend | FitState) -> "MultiOutputFit":
        """That of one blend, or one model, of all the outputs."""
        blend = fit if isinstance(fit, Blend) else Blend((fit,))
        runs, basis = blend.lead.runs, Selection.of_all(len(blend.outputs))
        return cls(runs=runs, options=blend.lead.options, blends=(blend,), basis=basis)

    @property
    def members(self) -> list[FitState]:
        """Those of all the blends."""
        return [member for blend in self.blends for member in blend.members]

    @property
    def units(self) -> dict[str, str]:
        """By name, those that the training table gave."""
        notes = self.members[0].table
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
        return replace(outputs, kinds=tuple(gathered("kinds").tolist()), **coding)

    @functools.cached_property
    def predictor(self) -> Predictor:
        mixtures = tuple(blend.mixture for blend in self.blends)
        return Predictor(self.runs.inputs, self.outputs, mixtures, self.basis)

    def each_member(self, change: Callable[[FitState], FitState]) -> "MultiOutputFit":
        blends = tuple(blend.each_member(change) for blend in self.blends)
        return MultiOutputFit.of(blends[0]) if self.is_one_model else replace(self, blends=blends)

    def with_notes(self, notes: TableNotes | None) -> "MultiOutputFit":
        first = self.blends[0].members
        return self.each_member(lambda each: replace(each, table=notes) if each in first else each)

    def with_lower(self, lower: "MultiOutputFit") -> "MultiOutputFit":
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

    def only(self, outputs: np.ndarray) -> "MultiOutputFit":
        """Some outputs, with the blends that they need. It predicts, and cannot go on."""
        needed = sum(self.basis.weights(output) for output in outputs) > np.zeros(1)
        spans = self.spans
        kept = [k for k, span in enumerate(spans) if needed[span].any()] or [0]
        runs = replace(
            self.runs,
            y=self.runs.y[:, outputs],
            outputs=self.runs.outputs.only(outputs),
            gradients=None,
            low_fidelity=None,
        )
        return replace(
            self,
            runs=runs,
            blends=tuple(self.blends[k] for k in kept),
            basis=self.basis.only(outputs, np.concatenate([spans[k] for k in kept])),
        )
