"""Small problems and their fits. They share shapes, so that few programs are compiled."""

import functools

import numpy as np

import jaxdgp
from jaxdgp.functions import latin_hypercube

LOW, SPAN = np.array([10.0, -3e4]), np.array([0.5, 2e5])
X = LOW + SPAN * latin_hypercube(60, 2, seed=0)
X_NEW = LOW + SPAN * latin_hypercube(40, 2, seed=1)


def front(x):
    u = (x - LOW) / SPAN
    return 100 + 7 * np.tanh(10 * (u[:, 0] + 0.3 * u[:, 1] - 0.6)) + 2 * np.sin(3 * u[:, 1])


def growth(x):
    """Smooth, positive, and over three decades."""
    u = (x - LOW) / SPAN
    return np.exp(
        4 * u[:, 0] + 2 * np.sin(7 * u[:, 1] + 5 * u[:, 0] ** 2) / (1 + u[:, 0] * u[:, 1])
    )


Y, Y_NEW = front(X), front(X_NEW)
NOISY = Y + 0.3 * np.random.default_rng(0).normal(size=len(Y))
OUTPUTS = np.column_stack([Y, 1e3 * np.cos(Y / 5)])
SETTINGS = {
    "map": {"layers": 1, "method": "map"},
    "auto": {"layers": 2, "sweeps": 60, "chains": 2, "thin": 3},
    "smooth": {},
    "default": {},
    "ess": {"method": "ess", "nugget": 1e-6, "sweeps": 400, "burn": 200, "thin": 20},
    "deep": {"layers": 3, "nodes": 1, "nugget": "varying", "sweeps": 40, "chains": 1, "thin": 2},
    "dense": {"method": "ess", "m": None, "nugget": 1e-4, "sweeps": 60, "burn": 30, "thin": 10},
}


def responses(name, x):
    """What the fit of this name is a surrogate of."""
    if name == "smooth":
        return growth(x)
    return np.column_stack([front(x), 1e3 * np.cos(front(x) / 5)]) if name == "deep" else front(x)


def fit(name, x=X, y=None, **changes):
    y = responses(name, X) if y is None else y
    return jaxdgp.fit(x, y, **SETTINGS[name] | changes)


@functools.cache
def fitted(name):
    return fit(name)


def outer_layer(posterior, number, x, m=None):
    """A draw's outer GP, for dense algebra: its rows, ``x``, the response, nugget and scale."""
    state, draw = posterior._state, posterior._state.pooled[number]
    assert "envelope" not in draw.weights
    points = posterior.warp(np.vstack([posterior.x, x]), m=m)[number]
    n, center = len(posterior.x), posterior.y.mean()
    scale = draw.scale[0] * state.runs.outputs.unit[0] ** 2
    return points[:n], points[n:], posterior.y - center, center, float(draw.nugget), scale
