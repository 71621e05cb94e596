"""From the user's data and options to a run that is ready for its first sweep."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdgp._devices import Devices
from jaxdgp._draws.coding import pool
from jaxdgp._draws.run import Run
from jaxdgp._fitting import calibration, driver, options, start, training
from jaxdgp._model.state import replace


def fixed_nugget(given: Mapping[str, Any]) -> float | None:
    return options.fixed_number(given["nugget"], "nugget", ("estimate", "varying"))


def check_noise(run: Run, nugget: float | None) -> None:
    if run.noise is not None:
        training.check_conflicts(run.coding, run.x, run.y, run.noise / run.coding.unit**2)
    elif nugget is not None:
        training.check_conflicts(run.coding, run.x, run.y, np.full(len(run.x), nugget))


def prepare(x: Any, y: Any, given: Mapping[str, Any], devices: Devices) -> Run:
    """A run with no chains yet. Every refusal comes from here, before any long work."""
    x, y, coding = training.read(x, y)
    noise = training.variances(given["noise"], y)
    data = pool(coding, x, y, noise)
    used, inputs = data.count > 0, len(coding.sides)
    model = options.model(given, inputs, int(used.sum()), devices.platform)
    schedule = options.schedule(given, model.method, inputs, int(used.sum()))
    run = Run(model, schedule, coding, x, y, noise, data, used, (), (), 0, np.ones(y.shape[1]))
    options.check_memory(run)
    check_noise(run, fixed_nugget(given))
    return run


def launch(run: Run, given: Mapping[str, Any], devices: Devices) -> Run:
    if run.schedule.calibrate:
        run = calibration.hold_out(run)
    prescale = run.model.method != "ess" or bool(given["prescale"])
    run, draw = start.first_draw(run, fixed_nugget(given), given["amplitude"], prescale, devices)
    if run.model.method == "map":
        return replace(run, draws=((draw,),))
    return driver.launch(run, draw, devices)
