"""A fit in a few lines of words."""

import numpy as np

from jaxdgp._fitting.state import FitState


def describe(state: FitState) -> str:
    model, schedule, runs = state.model, state.schedule, state.runs
    kind = f"{model.layers} layers, {model.sizes.nodes} nodes" if model.layers > 1 else "1 layer"
    lines = [
        f"Posterior: {kind}, {model.kernel}, m={schedule.m}, method={model.method!r}",
        f"data: {len(runs.x):,} runs at {state.used.sum():,} points; "
        f"inputs: {len(runs.inputs)}; outputs: {len(runs.outputs)}",
        _noise(state),
    ]
    if model.method != "map":
        lines.append(
            f"draws: {len(state.pooled)}; chains: {schedule.chains}; "
            f"sweeps: {schedule.sweeps:,}, of which burn-in: {schedule.burn:,}"
        )
    if (state.inflation != 1).any():
        factors = ", ".join(f"{factor:.2f}" for factor in state.inflation)
        lines.append(f"variance times {factors}, from held-out rows")
    return "\n  ".join(lines)


def _noise(state: FitState) -> str:
    line = f"noise: {state.model.noise}"
    if state.model.noise not in ("fixed", "estimate"):
        return line
    variance = np.mean([draw.nugget * draw.scale for draw in state.pooled], axis=0)
    stds = np.sqrt(np.atleast_1d(state.runs.outputs.decode_variance(variance)))
    return f"{line}, sd " + ", ".join(f"{std:.2g}" for std in stds)
