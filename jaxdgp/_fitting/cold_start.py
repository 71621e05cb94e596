"""Starts a deep model with no earlier fit: at the paper's values, or by fitting simpler models."""

from dataclasses import replace
from itertools import cycle, islice

import numpy as np
from jaxtyping import Array

from jaxdgp._data.pooling import Data
from jaxdgp._devices import Devices
from jaxdgp._fitting import driver, validation
from jaxdgp._fitting.optimize import Objective
from jaxdgp._fitting.state import FitState
from jaxdgp._model import layers, priors
from jaxdgp._model.state import Draw, Field, Model
from jaxdgp._sampler import coordinates, graphs, sweep
from jaxdgp._sampler.state import Chain

_PAPER_THETA = 0.1
_PAPER_NUGGET = 0.01
# The scaled GP finds its neighbors again this often, as in Katzfuss, Guinness and Lawrence.
_ROUNDS = 3
_STEPS = 30
# For each kind of start, the detail of the parts in each round of its fit. The first bends a warp
# into 4, 16 and 32 pieces. At a curved or oblique front that takes on work which the latent GPs
# would do better, and a chain does not recover, so the second stays straight.
_DETAILS = ((3, 5, 6), (0,))
# An input that the start finds useless keeps this share of the longest side, and a way back.
_SHORTEST_SIDE = 0.02
# An amplitude falls easily. One that starts small seldom grows enough to fold the space.
_FIRST_AMPLITUDE = 0.5
_NOISE_AMPLITUDE = 2.0


def initialize(state: FitState, devices: Devices) -> FitState:
    """The prepared fit, ready for its first sweep. With ``method="map"`` it is finished."""
    state = validation.hold_out(state)
    state, draws = _first_draws(state, devices)
    if state.model.method == "map":
        return replace(state, draws=(tuple(draws),))
    steps = sweep.first_steps(state.model)
    chains = [
        Chain(draw=draw, graphs=(), steps=steps, mass=None)
        for draw in islice(cycle(draws), state.schedule.chains)
    ]
    return driver.launch(state, chains, devices, jolt=state.model.mean != "zero")


def _first_draws(state: FitState, devices: Devices) -> tuple[FitState, list[Draw]]:
    """The fit with its inputs scaled, and the draws that its chains take in turn."""
    model = state.model
    published = model.method == "ess"
    rng = np.random.default_rng(state.options.seed)
    draw = _plain_draw(state)
    if not published or state.options.prescale:
        wide = np.full(model.sizes.inputs, _PAPER_THETA * model.sizes.inputs)
        gp = replace(draw, theta=wide)
        for _ in range(_ROUNDS):
            gp = refine(state, _simplified(model, with_parts=False), gp, rng, devices)
        if published or model.layers > 1:  # The inputs' sides take over from the lengthscales.
            state = replace(state, data=state.data.with_sides(gp.theta**-0.5))
            gp = replace(gp, theta=gp.theta.min(keepdims=True))
        draw = draw if published else gp

    first = model.first_draw()
    draw = replace(draw, weights=first.weights, spreads=first.spreads)
    draws = [draw]
    # Without the latent GPs, the parts can stand for the model only if they are its prior mean.
    if model.parts and model.mean == "warp" and not published:
        state, draws = _fit_parts(state, draw, rng, devices)
    return state, [_with_fields(state, draw, devices) for draw in draws]


def _plain_draw(state: FitState) -> Draw:
    """A draw with no parts and no fields."""
    model = state.model
    nugget = state.options.fixed_nugget or (1.0 if model.noise == "known" else _PAPER_NUGGET)
    theta = np.full(model.lengthscales, _PAPER_THETA)
    return replace(model.first_draw(), weights={}, spreads={}, theta=theta, nugget=np.array(nugget))


def _simplified(model: Model, with_parts: bool) -> Model:
    """The model with no fields, under the wide priors unless it is the user's own."""
    noise = "estimate" if model.noise == "varying" else model.noise
    wide = priors.WIDE._replace(nugget=priors.INVERSE_SCALE) if noise == "known" else priors.WIDE
    simple = replace(
        model,
        method="map",
        layers=min(model.layers, 2),
        mean="warp",
        amplitude="zero",
        noise=noise,
        slices=False,
        priors=model.priors if model.method == "map" else wide,
    )
    if with_parts:
        return simple
    return replace(simple, layers=1, parts=(), sizes=model.sizes._replace(nodes=0))


def refine(
    state: FitState,
    model: Model,
    draw: Draw,
    rng: np.random.Generator,
    devices: Devices,
    detail: int = 0,
) -> Draw:
    """Finds the neighbors in the space of a draw with no fields, and moves it toward its mode."""
    (graph,) = graphs.find(
        model,
        state.data,
        draw,
        used=state.used,
        conditioning=state.schedule.conditioning,
        rng=rng,
        devices=devices,
    )
    objective = Objective(model, state.data, graph, devices)
    return objective.maximize(draw, coordinates.typical_steps(model, detail=detail), _STEPS).draw


def _fit_parts(
    state: FitState, flat: Draw, rng: np.random.Generator, devices: Devices
) -> tuple[FitState, list[Draw]]:
    """A draw for each kind of start. The first one's stretch of each input becomes its side."""
    model = _simplified(state.model, with_parts=True)
    draws = []
    for details in _DETAILS[: state.schedule.chains]:
        draw = flat
        for detail in details:
            draw = refine(state, model, draw, rng, devices, detail)
        draws.append(draw)
    if not model.parts_set_lengthscales:
        return state, draws

    old_sides = lengths = state.data.sides
    for part in model.parts:
        lengths = part.stretch(draws[0].weights) * lengths
    unit = lengths.max()
    data = state.data.with_sides(np.maximum(lengths, _SHORTEST_SIDE * unit))

    def in_new_units(draw: Draw) -> Draw:
        weights = dict(draw.weights)
        for part in model.parts:
            weights |= part.follow_inputs(draw.weights, old_sides / data.sides / unit)
        return replace(draw, weights=weights, theta=draw.theta / unit**2)

    return replace(state, data=data), [in_new_units(draw) for draw in draws]


def _with_fields(state: FitState, draw: Draw, devices: Devices) -> Draw:
    """Starts the latent layers at their prior mean, or at the inputs as the paper does."""
    model, x = state.model, state.data.x
    fields = []
    if model.depth:
        nodes = model.sizes.nodes
        if model.mean == "zero":
            values = x[:, np.arange(nodes) % x.shape[1]]
        else:
            values = devices.single().call(_first_mean, model, state.data, draw)
        amplitude = state.options.amplitude or (1.0 if model.mean == "zero" else _FIRST_AMPLITUDE)
        theta = np.full(nodes, _PAPER_THETA) if model.method == "ess" else np.ones(1)
        layer = Field(values=values, theta=theta, amplitude=np.full(nodes, amplitude))
        fields += [layer] * model.depth
    if model.noise == "varying":
        log_noise = Field(
            values=np.zeros((len(x), 1)),
            theta=np.full(1, _PAPER_THETA),
            amplitude=np.full(1, _NOISE_AMPLITUDE),
        )
        fields.append(log_noise)
    return replace(draw, fields=tuple(fields))


def _first_mean(model: Model, data: Data, draw: Draw) -> Array:
    return layers.prior_mean(model, data, draw, 0, data.x)
