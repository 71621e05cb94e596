"""From the user's data and options to a run that is ready for its first sweep."""

from collections.abc import Mapping
from itertools import cycle, islice
from typing import Any

import numpy as np

from jaxdgp._arrays import check_row_labels, column_names, outputs_by_name
from jaxdgp._devices import Devices
from jaxdgp._draws.coding import Coding, pool
from jaxdgp._draws.run import Run
from jaxdgp._fitting import calibration, driver, options, start, training, transplant
from jaxdgp._model import sweep
from jaxdgp._model.likelihood import LEAST_NUGGET
from jaxdgp._model.state import Chain, Draw, replace, with_field


def fixed_values(given: Mapping[str, Any]) -> tuple[float | None, float | None]:
    """The nugget and the amplitude, or None for each that is not fixed."""
    nugget = options.fixed_number(given["nugget"], "nugget", ("estimate", "varying"))
    amplitude = given["amplitude"]
    amplitude = None if amplitude is None else options.fixed_number(amplitude, "amplitude", ())
    return None if nugget is None else max(nugget, LEAST_NUGGET), amplitude


def check(run: Run, nugget: float | None) -> Run:
    options.check_memory(run)
    if run.noise is not None:
        training.check_conflicts(run.coding, run.x, run.y, run.noise / run.coding.unit**2)
    elif nugget is not None:
        training.check_conflicts(run.coding, run.x, run.y, np.full(len(run.x), nugget))
    return run


def _read(x: Any, y: Any, seed: Run | None) -> tuple[np.ndarray, np.ndarray, Coding]:
    if seed is None:
        return training.read(x, y)
    y = outputs_by_name(y, seed.coding.outputs, "y")
    names = seed.coding.names or column_names(x)
    x, y, own = training.read(seed.coding.matrix(x, "x"), y)
    outputs = own.outputs or seed.coding.outputs
    coding = transplant.coding(seed, x, y)
    coding = own if transplant.outgrows(coding, x) else coding
    return x, y, replace(coding, vector=own.vector, names=names, outputs=outputs)


def prepare(x: Any, y: Any, given: Mapping[str, Any], seed: Run | None, devices: Devices) -> Run:
    """A run with no chains yet. Every refusal comes from here, before any long work."""
    check_row_labels(x=x, y=y, noise=given["noise"])
    x, y, coding = _read(x, y, seed)
    noise = training.variances(given["noise"], y)
    data = pool(coding, x, y, noise)
    used, inputs = data.count > 0, len(coding.sides)
    model = options.model(given, inputs, int(used.sum()), devices)
    schedule = options.schedule(given, model.method, inputs, int(used.sum()))
    if seed is not None:
        transplant.require_same_parts(seed.model, model)
    run = Run(model, schedule, coding, x, y, noise, data, used, (), (), 0, np.ones(y.shape[1]))
    return check(run, fixed_values(given)[0])


def afresh(run: Run, given: Mapping[str, Any], devices: Devices) -> Run:
    run = calibration.hold_out(run, np.flatnonzero(run.used))
    prescale = run.model.method != "ess" or bool(given["prescale"])
    run, draws = start.first_draws(run, *fixed_values(given), prescale, devices)
    if run.model.method == "map":
        return replace(run, draws=(tuple(draws),))
    starts = islice(cycle(draws), run.schedule.chains)
    chains = tuple(Chain(draw, (), sweep.first_steps(run.model, draw), None) for draw in starts)
    return driver.launch(run, chains, devices, scatter=run.model.mean != "zero")


def seeded(
    run: Run, seed: Run, nugget: float | None, amplitude: float | None, devices: Devices
) -> Run:
    """Starts from the last draws of ``seed``, but for values that are now fixed."""

    def fixed(draw: Draw) -> Draw:
        for k in range(run.model.depth if amplitude else 0):
            draw = with_field(draw, k, amplitude=np.full(run.model.nodes, amplitude))
        return draw if nugget is None else replace(draw, nugget=np.array(nugget))

    if run.model.method == "map":
        draw = fixed(transplant.restandardized(seed.pooled[0], seed, run))
        rng = np.random.default_rng(run.schedule.seed)
        return replace(run, draws=((start.scaled_gp(run, draw, rng, devices, rounds=1),),))
    run = replace(run, schedule=replace(run.schedule, generation=seed.schedule.generation + 1))
    run = calibration.hold_out(run, np.flatnonzero(run.used))
    chains = [replace(c, draw=fixed(c.draw)) for c in transplant.chains(seed, run, devices)]
    return driver.launch(run, tuple(chains), devices)
