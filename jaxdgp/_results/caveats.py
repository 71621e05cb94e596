"""What the runs of a fit cannot show, in sentences for its verdict."""

from typing import NamedTuple

import numpy as np

from jaxdgp._common.checks import listed
from jaxdgp._data import grids
from jaxdgp._fitting.fit import Fit
from jaxdgp._fitting.selection import splits
from jaxdgp._fitting.state import FitState

_PROBES = 256


class Caveats(NamedTuple):
    """``remarks`` are sentences about the figures.

    Attributes:
        set_aside: The places of the runs that the others contradict.
        doubt: If the runs cannot speak for their box, why not, and which runs would.
        box_errors: In that case, each output's typical error in the box, by its own intervals.
    """

    remarks: list[str]
    set_aside: np.ndarray
    doubt: str = ""
    box_errors: np.ndarray | None = None


def of(fit: Fit) -> Caveats:
    doubt = next(filter(None, (_doubt(blend.lead) for blend in fit.blends)), "")
    if not doubt:
        return Caveats(_remarks(fit), fit.runs.set_aside)
    from jaxdgp._data.region import Region  # It imports scipy.stats, which few fits need.

    box = Region.of(fit.runs.inputs, None, "bounds")
    x = box.at(np.random.default_rng(0).random((_PROBES, len(box.free))))
    std = fit.surrogate.predict(x).std.reshape(_PROBES, -1)
    return Caveats(_remarks(fit), fit.runs.set_aside, doubt, np.sqrt(np.mean(std**2, axis=0)))


def _doubt(state: FitState) -> str:
    cube, inputs = (state.data.x / state.data.sides)[state.data.real], state.runs.inputs
    if grids.baseline(cube, inputs) is not None:
        return (
            "The runs change one input at a time, so they cannot show how inputs act together. "
            "Add runs that change all the inputs at once, at least a third as many as there are."
        )
    if axes := list(grids.coarse(cube, inputs)):
        return (
            f"The runs take only a few values of input {inputs.labels(inputs.owners[axes])}, so "
            "they cannot show what lies between those. Add runs at values in between, or declare "
            "the values as steps if no others can occur."
        )
    return ""


def _remarks(fit: Fit) -> list[str]:
    runs, lead, said = fit.runs, fit.members[0], []
    if runs.failed:
        count = f"{len(runs.failed):,} of the {runs.total:,} runs"
        said.append(f"{count} failed, and are not in the fit.")
    if lead.schedule.validation != "leave_one_out" and splits.is_clustered(
        lead.data, lead.options.seed
    ):
        said.append(
            "The runs are clustered, so each was left out together with its near twins, and "
            "counts once with them."
        )
    if lead.validation is not None and (lead.validation.axes >= 0).any():
        said.append("Some were left out together with all the runs that share a value of an input.")
    if remarks := fit.outputs.remarks_on_limits():
        said.append(f"Many runs sit exactly on a limit: {', '.join(remarks[:3])}.")
    return said + held_constant(fit)


def held_constant(fit: Fit) -> list[str]:
    """A sentence on the outputs that were seen at only one value of an input, if there are any."""
    runs = fit.runs
    gappy = np.flatnonzero(np.isnan(runs.y).any(axis=0) & ~runs.outputs.constant)
    seen = {
        k: np.ptp(runs.x[~np.isnan(runs.y[:, k])][:, runs.inputs.varying], axis=0) for k in gappy
    }
    fixed = {k: runs.inputs.varying[span == 0] for k, span in seen.items() if not span.all()}
    if not fixed:
        return []
    outputs = listed(runs.outputs.titles[k] for k in fixed)
    inputs = runs.inputs.labels(np.unique(np.concatenate(list(fixed.values()))).tolist())
    return [
        f"Input {inputs} was constant in all the runs that have {outputs}, so the fit knows "
        "nothing of its effect there, and ignores it."
    ]
