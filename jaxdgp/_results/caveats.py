"""What the runs of a fit cannot show, in sentences for its verdict."""

import numpy as np

from jaxdgp._common.checks import listed
from jaxdgp._data import grids
from jaxdgp._fitting.fit import Fit
from jaxdgp._fitting.selection import splits
from jaxdgp._fitting.state import FitState


def of(fit: Fit) -> list[str]:
    runs, lead, said = fit.runs, fit.members[0], []
    if runs.failed:
        total = len(runs.x) + len(runs.failed)
        said.append(f"{len(runs.failed):,} of the {total:,} runs failed, and are not in the fit.")
    if splits.is_clustered(lead.data, lead.options.seed):
        said.append(
            "The runs are clustered, so each was left out together with its near twins, and "
            "counts once with them."
        )
    if lead.member.gaps.baseline is not None:
        said.append(
            "The runs change one input at a time, so they cannot show how inputs act together. "
            "Away from their lines the intervals are wide, and the error can be far above these "
            "figures."
        )
    elif len(inputs := np.flatnonzero(grids.on_a_grid(runs))):
        said.append(f"The runs take only a few values of input {runs.inputs.labels(inputs)}.")
        said.append(_between_values(lead))
    if remarks := fit.outputs.remarks_on_limits():
        said.append(f"Many runs sit exactly on a limit: {', '.join(remarks[:3])}.")
    return said + held_constant(fit)


def _between_values(lead: FitState) -> str:
    if lead.validation is None or (lead.validation.axes < 0).all():
        return "Between those values the error can be far larger than these figures say."
    return (
        "Some were predicted with all the runs of their value left out, to show the error between "
        "the values. At the values themselves it is smaller. A bump that lies wholly between two "
        "values cannot be seen, and the error bars do not allow for it."
    )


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
