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
# For each kind of start, the finest level of the warp that each round of its fit may move. The
# first bends into 4, 16 and 32 pieces. At a curved or oblique front that takes on work which the
# latent GPs would do better, and a chain does not recover, so the second stays straight.
_WARP_LEVELS = ((3, 5, 6), (0,))
# An input that the start finds useless keeps this share of the longest side, and a way back.
_SHORTEST_SIDE = 0.02
# An amplitude falls easily. One that starts small seldom grows enough to fold the space.
_FIRST_AMPLITUDE = 0.5
_NOISE_AMPLITUDE = 2.0
_FIRST_TILT = 0.2

_apply, _slopes = jax.jit(warp.Warp.__call__), jax.jit(warp.Warp.slopes)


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
    devices = devices if len(run.data.x) >= SHARED_ROWS else devices.single()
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


def fit_warps(
    run: Run, straight: Draw, rng: np.random.Generator, devices: Devices
) -> tuple[Run, list[Draw]]:
    """A draw for each kind of start. The sides of the first warp become those of the inputs."""
    model, draws = _simplified(run.model, layers=2, nodes=run.model.nodes), []
    for rounds in _WARP_LEVELS[: run.schedule.chains]:
        draw = straight
        for finest in rounds:
            draw = _refine(run, model, draw, finest, rng, devices)
        draws.append(draw)
    lengths = np.asarray(_slopes(draws[0].warp)).mean(axis=1) * run.coding.sides
    run = with_sides(run, np.maximum(lengths, _SHORTEST_SIDE * lengths.max()))
    return run, [_recoded(draw, run.coding.sides, lengths.max()) for draw in draws]


def _recoded(draw: Draw, sides: np.ndarray, unit: float) -> Draw:
    """The same function, for inputs with these sides and a latent space measured in ``unit``."""
    old = draw.warp
    assert old is not None
    bends = old.bends.copy()
    bends[:, 0] += np.log(old.sides / sides / unit)
    if draw.envelope is not None:
        draw = replace(draw, envelope=replace(draw.envelope, sides=sides))
    return replace(draw, warp=replace(old, bends=bends, sides=sides), theta=draw.theta / unit**2)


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


def first_draws(
    run: Run, nugget: float | None, amplitude: float | None, prescale: bool, devices: Devices
) -> tuple[Run, list[Draw]]:
    """The run with its inputs scaled, and the draws that its chains take in turn.

    ``None`` is a value that is not fixed.
    """
    model, d = run.model, len(run.coding.sides)
    rng = np.random.default_rng(run.schedule.seed)
    if nugget is None:
        nugget = 1.0 if model.noise == "known" else PAPER_NUGGET
    draw = plain(run, np.full(d if model.layers == 1 else 1, PAPER_THETA), nugget)
    if prescale:
        gp = scaled_gp(run, replace(draw, theta=np.full(d, PAPER_THETA * d)), rng, devices)
        if model.layers == 1 and model.method != "ess":
            return run, [with_fields(run, gp, amplitude)]
        run = with_sides(run, gp.theta**-0.5)
        if model.method != "ess":
            draw = replace(gp, theta=gp.theta.min(keepdims=True))
    if model.envelope:
        weights, offset = np.zeros((d, envelope.DEGREE)), np.zeros((1, len(draw.scale)))
        flat = envelope.Envelope(weights, np.ones((d, 1)), offset, run.coding.sides)
        draw = replace(draw, envelope=flat)
    draws = [replace(draw, warp=straight_warp(run)) if model.warped else draw]
    if model.warped and model.method != "ess":
        run, draws = fit_warps(run, draws[0], rng, devices)
    return run, [with_fields(run, draw, amplitude) for draw in draws]
