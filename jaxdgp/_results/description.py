"""A fit in a few lines of words."""

from typing import TYPE_CHECKING

import numpy as np

from jaxdgp._common.vocabulary import KERNELS
from jaxdgp._data.basis import Basis
from jaxdgp._fitting.blend import Blend
from jaxdgp._fitting.fit import Fit
from jaxdgp._fitting.state import FitState

if TYPE_CHECKING:
    import pandas as pd

_MOST_MEMBERS_SHOWN = 8


def describe(fit: Fit) -> str:
    if fit.is_one_model:
        return _one_model(fit.blends[0])
    runs, basis, members = fit.runs, fit.basis, [blend.lead for blend in fit.blends]
    if isinstance(basis, Basis):
        how = f"{len(members)} basis functions, each with a model of its weight"
        subjects = [f"function {k + 1}" for k in range(len(members))]
    else:
        how = f"{len(members)} model{'s' * (len(members) > 1)}"
        each_outputs = (np.flatnonzero(np.isin(basis.source, span)) for span in fit.spans)
        subjects = [f"output {runs.outputs.labels(own.tolist())}" for own in each_outputs]
    lines = [
        f"Posterior: {len(runs.outputs):,} outputs from {how}, method={fit.options.method!r}",
        f"data: {len(runs.x):,} runs; inputs: {len(runs.inputs)}",
    ]
    if runs.outputs.constant.any():
        constants = np.flatnonzero(runs.outputs.constant).tolist()
        lines.append(f"constant: output {runs.outputs.labels(constants)}")
    for subject, member in zip(subjects[:_MOST_MEMBERS_SHOWN], members, strict=False):
        lines.append(
            f"{subject}: {member.candidate.words(member.model)}, {KERNELS[member.pooled[0].kernel]}"
        )
    if runs.has_extras:
        informed = sum(member.is_informed for member in members)
        what = "gradients" if runs.gradients is not None else "cheaper fit"
        lines.append(f"{what}: used by {informed} of the {len(members)} models")
    if len(members) > _MOST_MEMBERS_SHOWN:
        lines.append(f"and {len(members) - _MOST_MEMBERS_SHOWN} more")
    return "\n  ".join(lines)


def candidates(fit: Fit) -> "pd.DataFrame":
    import pandas as pd

    rows = [(k, *result) for k, blend in enumerate(fit.blends) for result in blend.results]
    table = pd.DataFrame(rows, columns=["blend", "candidate", "score", "weight", "seconds"])
    table = table.replace(np.inf, np.nan)
    return table if len(fit.blends) > 1 else table.drop(columns="blend")


def _one_model(blend: Blend) -> str:
    """All but its second line are about the heaviest member."""
    state = blend.lead
    schedule, runs = state.schedule, state.runs
    kind, kernel = state.candidate.words(state.model), KERNELS[state.pooled[0].kernel]
    lines = [f"Posterior: {kind}, {kernel}, {_sets(state)}, method={state.options.method!r}"]
    if len(blend.members) > 1:
        pairs = zip(blend.members, blend.weights, strict=True)
        lines.append("blend: " + "; ".join(f"{own:.0%} {each.title}" for each, own in pairs))
    if features := _features(state):
        lines.append(f"with: {', '.join(features)}")
    lines.append(
        f"data: {len(runs.x):,} runs at {state.used.sum():,} points; "
        f"inputs: {len(runs.inputs)}; outputs: {len(runs.outputs)}"
    )
    lines += [] if runs.outputs.is_chance.any() else [_noise(state), *_extras(state)]
    if schedule.has_chains:
        lines.append(
            f"draws: {len(state.pooled)}; chains: {schedule.chains}; "
            f"sweeps: {schedule.sweeps:,}, of which burn-in: {schedule.burn:,}"
        )
    if (state.inflation != 1).any():
        factors = ", ".join(f"{factor:.2f}" for factor in state.inflation)
        lines.append(f"variance times {factors}, from runs that were left out")
    return "\n  ".join(lines)


def _sets(state: FitState) -> str:
    sizes = state.schedule.conditioning
    if sizes.m is None:
        return "exact"
    return f"m={sizes.m}" + (f" in blocks of {sizes.block}" if sizes.block > 1 else "")


def _features(state: FitState) -> list[str]:
    """The parts that are on, and the columns that are taken as logarithms."""
    parts = [part for part in state.model.parts if part.name not in state.parts_off]
    features = [part.words for part in parts if part.words]
    inputs, outputs = state.runs.inputs, state.runs.outputs
    if inputs.logged.any():
        features.append(f"the logarithm of input {inputs.labels(np.flatnonzero(inputs.logged))}")
    if len(inputs.circles):
        features.append(f"input {inputs.labels(inputs.circles)} on a circle")
    if choices := [j for j, levels in enumerate(inputs.levels) if levels]:
        features.append(f"input {inputs.labels(choices)} as a category")
    for j in inputs.space.conditions:
        features.append(f"input {inputs.labels([j])} only if {inputs.space.inputs[j].only_if}")
    plain = outputs.poles == 0
    for words, which in (
        ("the logarithm", plain),
        ("a shifted logarithm", outputs.logged & ~plain),
    ):
        if which.any():
            named = (
                "the response"
                if len(outputs) == 1
                else f"output {outputs.labels(np.flatnonzero(which))}"
            )
            features.append(f"{words} of {named}")
    return features


def _noise(state: FitState) -> str:
    line = f"noise: {state.model.noise}"
    if state.model.noise not in ("fixed", "estimate"):
        return line
    coded = np.mean([draw.nugget * draw.scale for draw in state.pooled], axis=0)
    _, variances = state.runs.outputs.decode_moments(0 * coded, coded)  # at a typical response
    return f"{line}, sd " + ", ".join(f"{std:.2g}" for std in np.sqrt(variances))


def _extras(state: FitState) -> list[str]:
    """What became of the derivatives or of the cheaper fit, if either was given."""
    runs, unused = state.runs, "not used, since unseen runs were predicted as well without"
    if runs.low_fidelity is not None:
        curved = any(draw.weights.get("link", 0) != 0 for draw in state.pooled)
        link = "by a nonlinear link" if curved else "by a factor and a discrepancy"
        use = link if state.is_informed else unused
        return [f"cheaper fit: {len(runs.low_fidelity.fit.runs.x):,} runs, {use}"]
    if runs.gradients is None:
        return []
    given = ~np.isnan(runs.gradients[:, :, 0])
    rejected = 0 if state.rejected is None else int(np.sum(given & state.rejected))
    left_out = f"; {rejected:,} contradict the responses, and are left out" if rejected else ""
    if state.data.gradients is None:
        return [f"gradients: {unused}{left_out}"]
    return [f"gradients: {state.data.gradients.known.sum():,} derivatives{left_out}"]
