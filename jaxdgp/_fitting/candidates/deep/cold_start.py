"""Starts a deep model with no earlier fit: at the paper's values, or by fitting simpler models."""

from dataclasses import replace
from itertools import cycle, islice

import numpy as np
from jaxtyping import Array

from jaxdgp._data.pooling import Data
from jaxdgp._fitting.candidates import scaled_vecchia
from jaxdgp._fitting.candidates.deep import folding
from jaxdgp._fitting.candidates.scaled_vecchia import FIRST_THETA
from jaxdgp._fitting.inference import driver
from jaxdgp._fitting.state import FitState
from jaxdgp._model import layers, parts, priors
from jaxdgp._model.state import Draw, Field, Model
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.programs import seldom_run
from jaxdgp._sampler import sweep
from jaxdgp._sampler.state import Chain

# For each kind of start, the detail of the parts in each round of its fit. The first bends a warp
# into 4, 16 and 32 pieces. At a curved or oblique front that takes on work which the latent GPs
# would do better, and a chain does not recover, so the second stays straight.
_DETAILS = ((3, 5, 6), (0,))
# An input that the start finds useless keeps this share of the longest side, and a way back.
_SHORTEST_SIDE = 0.02
# An amplitude falls easily. One that starts small seldom grows enough to fold the space.
_FIRST_AMPLITUDE = 0.5
_AMPLITUDE_IF_FOLDED = 0.02
_NOISE_AMPLITUDE = 2.0


def initialize(state: FitState, devices: Devices) -> FitState:
    """The prepared fit, ready for its first sweep."""
    return launch(*modes(state, devices), devices)


def modes(state: FitState, devices: Devices) -> tuple[FitState, list[Draw]]:
    """A draw with no fields for each kind of start. They go on from the scaled Vecchia GP."""
    model, rng = state.model, np.random.default_rng(state.options.seed)
    scaled, draw = prescaled(state, rng, devices)
    if model.layers > 1:  # The inputs' sides take over from the lengthscales.
        state, draw = scaled, replace(draw, theta=draw.theta.min(keepdims=True))
    first = model.first_draw()
    draws = [replace(draw, weights=first.weights, spreads=first.spreads)]
    # Without the latent GPs, the parts can stand for the model only if they are its prior mean.
    if model.parts and model.mean == "warp":
        state, draws = _fit_parts(state, draws[0], rng, devices)
    return state, draws


def launch(state: FitState, draws: list[Draw], devices: Devices) -> FitState:
    """The chains take these draws in turn, which have no fields yet."""
    draws, steps = (
        [_with_fields(state, each, devices) for each in draws],
        sweep.first_steps(state.model),
    )
    each_chain = islice(cycle(draws), state.schedule.chains)
    chains = [Chain(draw=draw, graphs=(), steps=steps, mass=None) for draw in each_chain]
    return driver.launch(state, chains, devices, jolt=state.model.mean != "zero")


def prescaled(state: FitState, rng: np.random.Generator, devices: Devices) -> tuple[FitState, Draw]:
    """The fit with its inputs in the proportions of a plain GP's lengthscales, and that GP."""
    simple = without_fields(state.model)
    plain = replace(simple, layers=1, parts=(), sizes=simple.sizes._replace(nodes=0))
    draw = scaled_vecchia.mode(state, plain, rng, devices)
    return replace(state, data=state.data.with_sides(draw.theta**-0.5)), draw


def without_fields(model: Model) -> Model:
    """It has the wide priors, whatever the user's are."""
    noise = "estimate" if model.noise == "varying" else model.noise
    return Model(
        layers=min(model.layers, 2),
        sizes=model.sizes,
        kernel=model.kernel,
        mean="warp",
        amplitude="zero",
        noise=noise,
        parts=model.parts,
        least_nugget=model.least_nugget,
        priors=priors.WIDE._replace(nugget=priors.INVERSE_SCALE)
        if noise == "known"
        else priors.WIDE,
        engine=model.engine,
    )


def _fit_parts(
    state: FitState, flat: Draw, rng: np.random.Generator, devices: Devices
) -> tuple[FitState, list[Draw]]:
    """A draw for each kind of start. The first one's stretch of each input becomes its side."""
    model = without_fields(state.model)

    def fitted(details: tuple[int, ...]) -> Draw:
        draw = flat
        for detail in details:
            draw = scaled_vecchia.refine(state, model, draw, rng, devices, detail)
        return draw

    draws = [fitted(_DETAILS[0])]
    if folded := folding.folded(state, model, draws[0], devices):
        model, draws = folded[0], [folded[1]]
        state = replace(state, model=folding.with_folds(state.model))
    else:
        draws += map(fitted, _DETAILS[1 : state.schedule.chains])
    if not model.parts_set_lengthscales:
        return state, draws

    old_sides = lengths = state.data.sides
    with devices.single().suited_to(draws[0]).as_default():  # A GPU would compile each step.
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
        usual = _AMPLITUDE_IF_FOLDED if parts.Fold() in model.parts else _FIRST_AMPLITUDE
        amplitude = state.options.amplitude or (1.0 if model.mean == "zero" else usual)
        theta = np.full(nodes, FIRST_THETA) if model.theta_per_node else np.ones(1)
        layer = Field(values=values, theta=theta, amplitude=np.full(nodes, amplitude))
        fields += [layer] * model.depth
    if model.noise == "varying":
        log_noise = Field(
            values=np.zeros((len(x), 1)),
            theta=np.full(1, FIRST_THETA),
            amplitude=np.full(1, _NOISE_AMPLITUDE),
        )
        fields.append(log_noise)
    return replace(draw, fields=tuple(fields))


@seldom_run
def _first_mean(model: Model, data: Data, draw: Draw) -> Array:
    return layers.prior_mean(model, data, draw, 0, data.x)
