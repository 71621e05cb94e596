"""Starts the chains from the last draws of an earlier fit, carried over to other rows."""

from dataclasses import replace

import numpy as np

from jaxdgp._data.pooling import capacity, padded
from jaxdgp._devices import Devices
from jaxdgp._fitting import calibration, cold_start, driver
from jaxdgp._fitting.state import FitState
from jaxdgp._model.state import Draw, Model
from jaxdgp._prediction import paths
from jaxdgp._prediction.search import Joint
from jaxdgp._prediction.walk import Walk
from jaxdgp._sampler import sweep
from jaxdgp._sampler.state import Chain
from jaxdgp.vecchia._neighbors import connect, tree


def require_same_model(old: Model, new: Model) -> None:
    """Refuses a start whose draws do not have the new model's unknowns."""
    wanted = []
    if old.method != new.method:
        wanted.append(f"method={old.method!r}")
    if old.layers != new.layers:
        wanted.append(f"layers={old.layers}")
    if old.layers > 1 and old.sizes.nodes != new.sizes.nodes:
        wanted.append(f"nodes={old.sizes.nodes}")
    if old.layers > 1 and old.mean != new.mean:
        wanted.append(f"mean={old.mean!r}")
    if (old.noise == "varying") != (new.noise == "varying"):
        wanted.append("nugget='varying'" if old.noise == "varying" else "a constant nugget")
    if not wanted and old.depth != new.depth:
        wanted.append("the same amplitude")
    if not wanted and old.parts != new.parts:
        wanted.append(f"the parts {[part.name for part in old.parts]}")
    if wanted:
        raise ValueError(f"start is a fit of another model. Give {', '.join(wanted)}, as it had.")


def initialize(new: FitState, old: FitState, devices: Devices) -> FitState:
    """The prepared fit ``new``, ready for its first sweep. Both fits code their inputs alike."""
    if new.model.method == "map":
        draw = _adapted(old.pooled[0], old, new)
        rng = np.random.default_rng(new.options.seed)
        return replace(new, draws=((cold_start.refine(new, new.model, draw, rng, devices),),))
    new = calibration.hold_out(new.with_schedule(generation=old.schedule.generation + 1))
    if new.options.calibrate is not False:  # A chain too short to calibrate keeps this factor.
        new = replace(new, inflation=old.inflation)
    return driver.launch(new, _chains(old, new, devices), devices)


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
    search = Joint(replace(old.surrogate, m=new.neighbors), len(fresh))

    chains = []
    for number in range(new.schedule.chains):
        source = old.chains[number % len(old.chains)]
        draw = source.draw
        drawn = [values[:0] for values in draw.field_values]
        if len(fresh):
            rng = np.random.default_rng([new.options.seed, number, len(new.runs.x)])
            deviates = [rng.normal(size=(len(points), values.shape[1])) for values in drawn]
            way = Walk(old.model, old.data, draw, devices.call)
            drawn = way.through_fields(points, search, deviates)
        graphs = []
        for k, old_values in enumerate(source.draw.field_values):
            values = np.zeros((len(new.data.x), old_values.shape[1]))
            values[known] = old_values[old_rows[known]]
            values[fresh] = drawn[k][: len(fresh)]
            draw = draw.with_field(k, values=values)
            rank = np.argsort(source.graphs[k].order)[old_rows[known]]
            order = np.append(known[np.argsort(rank)], fresh)
            on_inputs = new.model.on_inputs(k)
            graphs.append(connect(new.data.x, order, new.neighbors) if on_inputs else None)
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
    if new.options.amplitude:
        for k in range(new.model.depth):
            draw = draw.with_field(k, amplitude=np.full(new.model.nodes(k), new.options.amplitude))
    return draw
