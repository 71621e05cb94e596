"""Starts the chains from the last draws of an earlier fit, carried over to other rows."""

from dataclasses import replace

import numpy as np

from jaxdgp._data.pooling import capacity, padded, pool
from jaxdgp._data.runs import Runs
from jaxdgp._devices import Devices
from jaxdgp._fitting import cold_start, driver, prepare, validation
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.smooth_start import Search
from jaxdgp._fitting.state import FitState
from jaxdgp._model.state import Draw, Model, kernel_code
from jaxdgp._prediction import joint, paths
from jaxdgp._prediction.search import Joint
from jaxdgp._sampler import sweep
from jaxdgp._sampler.state import Chain
from jaxdgp.vecchia._neighbors import connect, tree

_ITERATIONS = 30  # from a draw of the old posterior to the mode of the new one


def prepare_like(old: FitState, runs: Runs, options: Options, devices: Devices) -> FitState | None:
    """A fit of the old one's model with these runs and options, or None if it has nothing to give.

    That is so if the runs lie far outside its range, or if the old fit chose a model that these
    options rule out. A network has seen its rows, so none of them could be held out. A smooth
    model is quick to fit, and with many more rows should be chosen again. So should any with
    derivatives or a cheaper fit.
    """
    _refuse_conflicts(old.options, options)
    coded = runs.coded_like(old.runs)
    if coded is None or old.network is not None or runs.has_extras or old.is_informed:
        return None
    data = pool(coded, old.data.sides)
    if options.leaves_a_choice and old.model.dense_mass and old.schedule.is_outgrown_by(data):
        return None
    setting = prepare.first_setting(options)
    if options.leaves_a_choice and not old.model.dense_mass:
        setting = "deep"
    new = prepare.prepare(coded, options, devices, setting, data)
    if options.nodes is None and old.model.depth:
        sizes = new.model.sizes._replace(nodes=old.model.sizes.nodes)
        new = replace(new, model=replace(new.model, sizes=sizes))
    if _unknowns(new.model) != _unknowns(old.model):
        return None
    return replace(new, parts_off=old.parts_off)


def _refuse_conflicts(old: Options, new: Options) -> None:
    """Refuses a start for which the user asked for one model, and now asks for another."""
    names = "method", "layers", "nodes", "mean", "envelope"
    pairs = {name: (getattr(old, name), getattr(new, name)) for name in names}
    wanted = [
        f"{name}={before!r}"
        for name, (before, now) in pairs.items()
        if None not in (before, now) and before != now
    ]
    if wanted:
        raise ValueError(f"start is a fit of another model. Give {', '.join(wanted)}, as it had.")


def _unknowns(model: Model) -> tuple:
    """What two models must share for a draw of one to be a draw of the other."""
    blocks = {name: block.shape for name, block in model.blocks.items()}
    fields = [model.nodes(k) for k in range(model.fields)]
    return blocks, fields, model.depth, model.depth and model.mean, model.lengthscales


def initialize(new: FitState, old: FitState, devices: Devices) -> FitState:
    """The prepared fit ``new``, ready for its first sweep. Both fits code their columns alike."""
    if new.model.method == "map":
        draw = _adapted(old.pooled[0], old, new)
        rng = np.random.default_rng(new.options.seed)
        return replace(new, draws=((cold_start.refine(new, new.model, draw, rng, devices),),))
    new = validation.hold_out(new.with_schedule(generation=old.schedule.generation + 1))
    if new.options.calibrate is not False:  # A fit that is not validated keeps this factor.
        new = replace(new, inflation=old.inflation)
    if not new.model.dense_mass:
        return driver.launch(new, _chains(old, new, devices), devices)
    search = Search(new, devices)
    draw = _adapted(old.chains[0].draw, old, new)
    new = search.launch(search.refine(new, draw, _ITERATIONS, new.schedule.conditioning))
    if not new.schedule.warm:
        return new
    # The burn-in of an update is too short to find the step size again.
    pairs = zip(new.chains, old.chains, strict=True)
    return replace(new, chains=tuple(replace(chain, steps=own.steps) for chain, own in pairs))


def _old_rows(old: FitState, new: FitState) -> np.ndarray:
    """For each real row of ``new``, the used row of ``old`` with the same input, or −1."""
    known = np.flatnonzero(old.used)
    gaps, nearest = tree(old.data.x[known]).query(new.data.x[new.data.real])
    return np.where(gaps == 0, known[nearest], -1)


def _forgetting_held_rows(old: FitState, new: FitState) -> FitState:
    """Rows that ``new`` holds out lose their latent values, which had seen their responses."""
    held = _old_rows(old, new)[~new.used[new.data.real]]
    used = old.used.copy()
    used[held[held >= 0]] = False
    return replace(old, used=used) if used.any() else old


def _chains(old: FitState, new: FitState, devices: Devices) -> list[Chain]:
    """Known rows keep their latent values, and the others get a joint draw given those.

    The fields on the inputs keep their ordering, with the new rows after it, so that the values
    are as likely under the new conditioning sets as they were under the old.
    """
    old = _forgetting_held_rows(old, new)
    old_rows = _old_rows(old, new)
    known = np.flatnonzero(old_rows >= 0)
    fresh = np.flatnonzero(old_rows < 0)
    fresh = fresh[paths.ordering(new.data.x[fresh])]
    points = padded(new.data.x[fresh], capacity(len(fresh)))
    m = new.schedule.conditioning.capped(len(new.data.x)).latent_m
    search = Joint(old.used, m, len(fresh))

    chains = []
    for number in range(new.schedule.chains):
        source = old.chains[number % len(old.chains)]
        draw = source.draw
        drawn = [values[:0] for values in draw.field_values]
        if len(fresh):
            rng = np.random.default_rng([new.options.seed, number, len(new.runs.x)])
            deviates = [rng.normal(size=(len(points), values.shape[1])) for values in drawn]
            drawn = joint.draw_fields(old.surrogate, draw, points, search, deviates, devices)
        graphs = []
        for k, old_values in enumerate(source.draw.field_values):
            values = np.zeros((len(new.data.x), old_values.shape[1]))
            values[known] = old_values[old_rows[known]]
            values[fresh] = drawn[k][: len(fresh)]
            draw = draw.with_field(k, values=values)
            rank = np.argsort(source.graphs[k].order)[old_rows[known]]
            order = np.append(known[np.argsort(rank)], fresh)
            on_inputs = new.model.on_inputs(k)
            graphs.append(connect(new.data.x, order, m) if on_inputs else None)
        chain = Chain(
            draw=_adapted(draw, old, new),
            graphs=tuple(graphs),
            steps=source.steps if new.schedule.warm else sweep.first_steps(new.model),
            mass=None,
        )
        chains.append(chain)
    return chains


def _adapted(draw: Draw, old: FitState, new: FitState) -> Draw:
    """The same draw of the response in the new units of ``y``, but for values now fixed."""
    before, after = old.runs.outputs, new.runs.outputs
    ratio = before.unit / after.unit
    shift = (before.origin - after.origin) / after.unit
    weights = dict(draw.weights)
    for part in new.model.parts:
        weights |= part.follow_response(draw.weights, ratio, shift)
    scale = draw.scale * ratio**2
    if new.model.noise == "known":
        nugget = 1 / scale[0]
    elif old.model.noise == "known":
        nugget = draw.nugget * old.data.noise[old.used].mean()
    else:
        nugget = draw.nugget
    nugget = np.asarray(new.options.fixed_nugget or nugget)
    draw = replace(draw, weights=weights, scale=scale, nugget=nugget)
    if new.options.kernel != "auto":
        draw = replace(draw, kernel=kernel_code(new.options.kernel))
    if new.options.amplitude:
        for k in range(new.model.depth):
            draw = draw.with_field(k, amplitude=np.full(new.model.nodes(k), new.options.amplitude))
    return draw
