"""Draws of a model's hyperparameters, in the user's names and units.

Warps and latent layers give each place a lengthscale of its own. An input's lengthscale here is
how far it must move, on average over some runs, for the outer GP to see a move of one. In a plain
GP that is the usual lengthscale.
"""

import numpy as np

from jaxdgp._data.basis import Selection
from jaxdgp._data.columns import Columns
from jaxdgp._fitting.fit import Fit
from jaxdgp._fitting.state import FitState
from jaxdgp._model import outer
from jaxdgp._prediction import draws

_PLACES = 24  # runs, at which each input is moved
_STEP = 0.02  # of an input's range


def of_member(fit: Fit, state: FitState) -> dict[str, np.ndarray]:
    """By name, arrays of shape (chains, draws), for one of the fit's members."""
    span = next(
        own for blend, own in zip(fit.blends, fit.spans, strict=True) if state in blend.members
    )
    titles = [f"component {k}" for k in span]
    if isinstance(fit.basis, Selection):
        titles = [fit.outputs.titles[k] for k in fit.basis.columns[span]]
    model, outputs, pooled = state.model, state.runs.outputs, state.pooled
    found = _lengthscales(state)
    if model.noise != "known":
        each = (outer.run_nuggets(model, d, d.field_values, len(state.used), np) for d in pooled)
        found["nugget"] = np.array([nuggets[state.used].mean() for nuggets in each])
    for k in range(len(outputs)):
        scales = np.array([draw.scale[k] for draw in pooled]) * outputs.unit[k] ** 2
        found[f"scale[{_title(outputs, k, titles[k])}]"] = scales
    if model.depth:
        found["outer_theta"] = np.array([draw.theta[0] for draw in pooled])
    for layer in range(model.depth):
        for group, thetas in enumerate(np.transpose([draw.fields[layer].theta for draw in pooled])):
            found[f"latent_theta[{layer}, {group}]"] = thetas
    return {name: own.reshape(len(state.draws), -1) for name, own in found.items()}


def _lengthscales(state: FitState) -> dict[str, np.ndarray]:
    """Of the inputs that are numbers, where they apply. A logged one moves in its logarithm."""
    runs, inputs, member = state.runs, state.runs.inputs, state.member
    applies, pairs, steps = inputs.space.applies(runs.x), [], {}
    for j in (j for j in inputs.varying if not inputs.levels[j]):
        rows = np.flatnonzero(applies[:, j])
        start = runs.x[rows[np.linspace(0, len(rows) - 1, _PLACES).astype(int)]]
        low, high = inputs.straighten(np.stack([inputs.low, inputs.high]))[:, j]
        step = np.copysign(_STEP * (high - low), (low + high) / 2 - inputs.straighten(start)[:, j])
        moved, side = start.copy(), inputs.side[j]
        growth = (
            (start[:, j] - inputs.pole[j]) * np.expm1(side * step) if inputs.logged[j] else step
        )
        moved[:, j] += growth
        pairs.append([start, moved])
        steps[f"lengthscale[{_title(inputs, j, inputs.titles[j])}]"] = abs(step[0])
    if not steps:
        return {}
    cube = member.cube_points(np.reshape(pairs, (-1, len(inputs))))
    seen = draws.positions(member, cube, None).reshape(
        len(state.pooled), len(steps), 2, _PLACES, -1
    )
    moves = np.linalg.norm(seen[:, :, 1] - seen[:, :, 0], axis=-1).mean(axis=-1)
    moves = np.maximum(moves, np.finfo(float).eps)
    return {name: step / own for (name, step), own in zip(steps.items(), moves.T, strict=True)}


def _title(columns: Columns, j: int, title: str) -> str:
    pole = columns.pole[j]
    if not columns.logged[j]:
        return title
    return f"log |{title} {'+' if pole < 0 else '-'} {abs(pole):.6g}|" if pole else f"log {title}"
