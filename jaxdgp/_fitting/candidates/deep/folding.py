"""Finds the inputs that a deep model should fold.

No gradient leads from a warp to a fold, since the slope would have to pass through zero. But where
a response depends on an input through one function alone, that input's main effect tends to have
the function's shape. So the main effects are tried as folds, and the likelihood decides.
"""

from dataclasses import replace

import numpy as np
from scipy.integrate import cumulative_trapezoid

from jaxdgp._fitting.candidates import scaled_vecchia
from jaxdgp._fitting.state import FitState
from jaxdgp._model import parts
from jaxdgp._model.parts.warp import BASIS, LEVEL, LEVELS, PIECES
from jaxdgp._model.state import Draw, Model
from jaxdgp._runtime.devices import Devices

# With fewer rows a fold seldom earns its many weights, and compiling it would be most of the wait.
_LEAST_ROWS = 1000
_KNOTS = np.linspace(0, 1, PIECES + 1)
_COARSE = 5  # the detail of the hat functions in a trial
_SLOPE = 5.0  # the prior's standard deviation of a main effect's weights
_TURN = 5.0  # standard errors, by which a main effect must go back


def folded(
    state: FitState, model: Model, warped: Draw, devices: Devices
) -> tuple[Model, Draw] | None:
    """The model with folds and its mode, if that gains more than one for each weight that turns."""
    if parts.Warp() not in model.parts or state.rows < _LEAST_ROWS:
        return None
    effects = _turning_effects(state)
    if not effects:
        return None
    rng = np.random.default_rng(state.options.seed)
    model, draw = with_folds(model), _along(effects, warped)
    draw = scaled_vecchia.refine(state, model, draw, rng, devices, _COARSE)
    if not draw.log_likelihood > warped.log_likelihood + len(effects) * len(LEVEL):
        return None
    return model, scaled_vecchia.polish(state, model, draw, rng, devices)


def with_folds(model: Model) -> Model:
    own = (parts.Fold() if part == parts.Warp() else part for part in model.parts)
    return replace(model, parts=tuple(own))


def folded_like(new: FitState, old: FitState) -> FitState:
    return replace(new, model=with_folds(new.model)) if parts.Fold() in old.model.parts else new


def _along(effects: dict[int, np.ndarray], warped: Draw) -> Draw:
    """The warps as folds, of which some have these slopes instead, over the same length."""
    slopes = parts.Warp().at_knots(warped.weights)
    lengths = slopes.mean(axis=1, keepdims=True)
    for j, own in effects.items():
        slopes[j] = own * lengths[j] / np.abs(own).mean()
    bends = np.linalg.solve(BASIS.T, slopes.T).T
    sizes = np.sqrt([np.mean(bends[:, k == LEVEL] ** 2, axis=1) for k in range(LEVELS)]).T
    spreads = np.maximum(warped.spreads["bends"] * lengths, sizes)
    return replace(
        warped,
        weights=warped.weights | {"bends": bends},
        spreads=warped.spreads | {"bends": spreads},
    )


def _turning_effects(state: FitState) -> dict[int, np.ndarray]:
    """By input, the slopes at the knots of a main effect of the first output that turns back."""
    data, basis = state.data, BASIS[LEVEL <= _COARSE]
    x, y = data.x[state.used] / data.sides, data.y[state.used, 0] - data.y[state.used, 0].mean()
    curves = cumulative_trapezoid(basis, _KNOTS, initial=0)
    found = {}
    for j, column in enumerate(x.T):
        design = np.stack([np.interp(column, _KNOTS, curve) for curve in curves], axis=1)
        design -= design.mean(axis=0)
        ridge = y.var() / _SLOPE**2 * np.eye(len(basis))
        weights = np.linalg.solve(design.T @ design + ridge, design.T @ y)
        y, slopes = y - design @ weights, weights @ basis
        found[j] = slopes
    error = y.std() * (len(basis) / len(y)) ** 0.5
    return {
        j: slopes
        for j, slopes in found.items()
        if min(slopes.clip(0).mean(), -slopes.clip(None, 0).mean()) > _TURN * error
    }
