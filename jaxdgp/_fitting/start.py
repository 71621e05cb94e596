"""The first draw of a chain: the paper's, or one found by fitting simpler models."""

import jax
import numpy as np

from jaxdgp._devices import Devices
from jaxdgp._draws.coding import rounded
from jaxdgp._draws.run import Run
from jaxdgp._fitting.optimize import maximize
from jaxdgp._model import envelope, graphs, priors, warp
from jaxdgp._model.coordinates import Point
from jaxdgp._model.state import Draw, Field, Model, replace

PAPER_THETA, PAPER_NUGGET = 0.1, 0.01
# The scaled GP finds its neighbors again this often, as in Katzfuss, Guinness and Lawrence.
_ROUNDS = 3
_STEPS = 30
# An optimizer magnifies rounding. With fewer rows than this it runs on one device, so that any
# number of devices start from the same draw.
SHARED_ROWS = 20_000
# The finest level that each round of the warp's fit may move: 4, 16 and 32 pieces.
_WARP_LEVELS = (3, 5, 6)
# An input that the start finds useless keeps this share of the longest side, and a way back.
_SHORTEST_SIDE = 0.02
# An amplitude falls easily. One that starts small seldom grows enough to fold the space.
_FIRST_AMPLITUDE = 0.5
_NOISE_AMPLITUDE = 2.0
_FIRST_TILT = 0.2


def plain(run: Run, theta: np.ndarray, nugget: float) -> Draw:
    """A draw with no latent part."""
    outputs = run.data.y.shape[1]
    return Draw(None, None, (), theta, np.array(float(nugget)), np.ones(outputs), np.zeros(()))


def _simplified(model: Model, **changes: object) -> Model:
    """The model with no fields, under the wide priors unless it is the user's own."""
    noise = "estimate" if model.noise == "varying" else model.noise
    wide = priors.WIDE._replace(nugget=priors.INVERSE_SCALE) if noise == "known" else priors.WIDE
    chosen = model.priors if model.method == "map" else wide
    simple = {"method": "map", "amplitude": "zero", "slices": False, "mean": "warp", "nodes": 0}
    return replace(model, noise=noise, priors=chosen, **(simple | changes))


def _scales(model: Model, point: Point, finest: int = 0) -> Point:
    scales = jax.tree.map(np.zeros_like, point)
    blocks = dict(scales.blocks)
    if model.warped:
        # A finer hat is lower and narrower, so the same change of fit takes a longer step.
        reach = 2 ** (np.maximum(warp.LEVEL - 2, 0) / 2) * (finest >= warp.LEVEL)
        blocks = {"bends": blocks["bends"] + reach, "mix": blocks["mix"] + 1}
    if model.envelope:
        blocks |= {name: scales.blocks[name] + 1 for name in ("envelope", "offset")}
    theta, nugget = scales.theta + (not model.warped), scales.nugget + 2 * (model.noise != "fixed")
    return Point(blocks, scales.spreads, theta, nugget)


def _refine(
    run: Run, model: Model, draw: Draw, finest: int, rng: np.random.Generator, devices: Devices
) -> Draw:
    devices = devices if len(run.data.x) >= SHARED_ROWS else Devices()
    (graph,) = graphs.find(model, run.data, draw, run.used, run.width, rng)
    return maximize(
        model, run.data, draw, graph, lambda p: _scales(model, p, finest), _STEPS, devices
    )


def scaled_gp(
    run: Run, draw: Draw, rng: np.random.Generator, devices: Devices, rounds: int = _ROUNDS
) -> Draw:
    """One lengthscale per input, with the neighbors found in the space that they scale."""
    model = _simplified(run.model, layers=1, envelope=False)
    for _ in range(rounds):
        draw = _refine(run, model, draw, 0, rng, devices)
    return draw


def with_sides(run: Run, sides: np.ndarray) -> Run:
    """The run with its inputs coded to a box whose longest side is 1."""
    sides = sides / sides.max()
    x = rounded(run.data.x / run.coding.sides) * sides
    return replace(run, coding=replace(run.coding, sides=sides), data=replace(run.data, x=x))


def straight_warp(run: Run) -> warp.Warp:
    d = len(run.coding.sides)
    bends, roughness = np.zeros((d, len(warp.LEVEL))), np.ones((d, warp.LEVELS))
    mix = np.zeros((d, run.model.nodes))
    return warp.Warp(bends, roughness, mix, np.array(_FIRST_TILT), run.coding.sides)


def fit_warp(run: Run, draw: Draw, rng: np.random.Generator, devices: Devices) -> tuple[Run, Draw]:
    """Fits the warp from coarse to fine, and then makes its sides those of the coded inputs."""
    model = _simplified(run.model, layers=2, nodes=run.model.nodes)
    for finest in _WARP_LEVELS:
        draw = _refine(run, model, draw, finest, rng, devices)
    old = draw.warp
    assert old is not None
    lengths = np.exp(old.bends @ warp.BASIS).mean(axis=1) * old.sides
    run = with_sides(run, np.maximum(lengths, _SHORTEST_SIDE * lengths.max()))
    bends = old.bends.copy()
    bends[:, 0] += np.log(old.sides / run.coding.sides / lengths.max())
    new = replace(old, bends=bends, sides=run.coding.sides)
    if draw.envelope is not None:
        draw = replace(draw, envelope=replace(draw.envelope, sides=run.coding.sides))
    return run, replace(draw, warp=new, theta=draw.theta / lengths.max() ** 2)


@jax.jit
def _apply(function: warp.Warp, x: jax.Array) -> jax.Array:
    return function(x)


def with_fields(run: Run, draw: Draw, amplitude: float | None) -> Draw:
    """Starts the latent layers at the warp, or at the inputs as the paper does."""
    model, x, nodes = run.model, run.data.x, run.model.nodes
    paper = model.method == "ess"
    if draw.warp is not None:
        values = np.asarray(_apply(draw.warp, x))
    elif model.mean == "zero":
        values = x[:, np.arange(nodes) % x.shape[1]]
    else:
        values = x @ warp.pairing(x.shape[1], nodes)
    if amplitude is None:
        amplitude = 1.0 if model.mean == "zero" else _FIRST_AMPLITUDE
    theta = np.full(nodes, PAPER_THETA) if paper else np.ones(1)
    fields = (Field(values, theta, np.full(nodes, float(amplitude))),) * model.depth
    if model.noise == "varying":
        flat = np.zeros((len(x), 1))
        fields += (Field(flat, np.full(1, PAPER_THETA), np.full(1, _NOISE_AMPLITUDE)),)
    return replace(draw, fields=fields)


def first_draw(
    run: Run, nugget: float | None, amplitude: float | None, prescale: bool, devices: Devices
) -> tuple[Run, Draw]:
    """The draw, and the run with its inputs scaled. ``None`` is a value that is not fixed."""
    model, d = run.model, len(run.coding.sides)
    rng = np.random.default_rng(run.schedule.seed)
    if nugget is None:
        nugget = 1.0 if model.noise == "known" else PAPER_NUGGET
    draw = plain(run, np.full(d if model.layers == 1 else 1, PAPER_THETA), nugget)
    if prescale:
        gp = scaled_gp(run, replace(draw, theta=np.full(d, PAPER_THETA * d)), rng, devices)
        if model.layers == 1 and model.method != "ess":
            return run, with_fields(run, gp, amplitude)
        run = with_sides(run, gp.theta**-0.5)
        if model.method != "ess":
            draw = replace(gp, theta=gp.theta.min(keepdims=True))
    if model.envelope:
        weights, offset = np.zeros((d, envelope.DEGREE)), np.zeros((1, len(draw.scale)))
        flat = envelope.Envelope(weights, np.ones((d, 1)), offset, run.coding.sides)
        draw = replace(draw, envelope=flat)
    if model.warped:
        draw = replace(draw, warp=straight_warp(run))
        if model.method != "ess":
            run, draw = fit_warp(run, draw, rng, devices)
    return run, with_fields(run, draw, amplitude)
