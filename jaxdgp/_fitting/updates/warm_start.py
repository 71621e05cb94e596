"""Starts the chains from the last draws of an earlier fit, carried over to other rows."""

from dataclasses import replace

import numpy as np

from jaxdgp._data.pooling import pool
from jaxdgp._data.runs import Runs
from jaxdgp._fitting import preparation
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.state import FitState
from jaxdgp._model.state import Draw, Model, kernel_code
from jaxdgp._runtime.devices import Devices


def prepare_like(old: FitState, runs: Runs, options: Options, devices: Devices) -> FitState | None:
    """A fit of the old one's model with these runs and options, or None if it has nothing to give.

    That is so if the runs lie far outside its range, or if the old fit chose a model that these
    options rule out. Runs with derivatives or a cheaper fit always hold a contest.
    """
    _refuse_conflicts(old.options, options)
    coded = runs.coded_like(old.runs)
    if coded is None or runs.has_extras or not old.candidate.supports(runs, options):
        return None
    new = preparation.prepare(old.candidate, coded, pool(coded, old.data.sides), options, devices)
    if not old.candidate.may_restart(old, new.rows):
        return None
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
    new = new.with_schedule(generation=old.schedule.generation + 1)
    if new.options.calibrate is not False:  # A fit that is not validated keeps this factor.
        new = replace(new, inflation=old.inflation, noise_inflation=old.noise_inflation)
    return new.candidate.restart(new, old, devices)


def adapted(draw: Draw, old: FitState, new: FitState) -> Draw:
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
