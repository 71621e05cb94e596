"""Takes a finished run further: more sweeps, or more rows."""

import dataclasses
from typing import Any

import numpy as np

from jaxdgp._arrays import check_row_labels, outputs_by_name, whole
from jaxdgp._devices import Devices
from jaxdgp._draws.coding import pool
from jaxdgp._draws.run import Run
from jaxdgp._fitting import begin, calibration, driver, options, training, transplant
from jaxdgp._model.state import replace

# An update starts near equilibrium, and takes this share of the first fit's sweeps.
_UPDATE_SHARE = 1 / 6
_LEAST_UPDATE = 3
_UPDATE_DRAWS = 24


def longer(run: Run, sweeps: Any, recondition: bool, devices: Devices) -> Run:
    if run.model.method == "map":
        raise ValueError("method='map' has no chain to resume. Fit with method='auto'.")
    total = run.schedule.sweeps + whole(sweeps, "sweeps")
    run = replace(run, schedule=replace(run.schedule, sweeps=total))
    options.check_memory(run)
    return driver.retune(driver.reconnect(run), devices) if recondition else run


def larger(old: Run, x: Any, y: Any, noise: Any, sweeps: Any, devices: Devices) -> Run:
    check_row_labels(x_more=x, y_more=y, noise=noise)
    x = old.coding.matrix(x, "x_more")
    y = outputs_by_name(y, old.coding.outputs, "y_more")
    y = training.responses([y] if np.ndim(y) == 0 else y, len(x), "y_more").reshape(len(x), -1)
    if y.shape[1] != old.y.shape[1]:
        raise ValueError(f"y_more has {y.shape[1]} outputs, and the fit had {old.y.shape[1]}.")
    if (noise is None) != (old.noise is None):
        raise ValueError("Give noise for the new rows if, and only if, the fit had known noise.")
    noise = training.variances(noise, y)
    if old.noise is not None and noise is not None:
        noise = np.append(old.noise, noise)
    x, y, schedule = np.vstack([old.x, x]), np.vstack([old.y, y]), old.schedule
    coding = transplant.coding(old, x, y)
    if transplant.outgrows(coding, x):
        return _again(old, x, y, noise, devices)
    if old.model.method != "map":
        usual = max(_LEAST_UPDATE, round(_UPDATE_SHARE * schedule.effort))
        sweeps = usual if sweeps is None else whole(sweeps, "sweeps")
        burn = sweeps // 3
        thin = max(1, min(sweeps - burn, (sweeps - burn) * schedule.chains // _UPDATE_DRAWS))
        schedule = replace(
            schedule, sweeps=sweeps, burn=burn, thin=thin, calibrate=False, warm=True
        )
    data = pool(coding, x, y, noise)
    run = Run(
        old.model, schedule, coding, x, y, noise, data, data.count > 0, (), (), 0, old.inflation
    )
    nugget = float(old.pooled[0].nugget) if old.model.noise == "fixed" else None
    return begin.seeded(begin.check(run, nugget), old, None, None, devices)


def _again(old: Run, x: np.ndarray, y: np.ndarray, noise: Any, devices: Devices) -> Run:
    """The old model from its very start, with the scaling and the calibration found again."""
    model, schedule, draw = old.model, old.schedule, old.pooled[0]
    own = training.read(x, y)[2]
    coding = replace(
        old.coding, low=own.low, span=own.span, sides=own.sides, center=own.center, unit=own.unit
    )
    data = pool(coding, x, y, noise)
    uncorrected = (old.inflation == 1).all() and old.used.sum() >= calibration.LEAST_ROWS
    given = dataclasses.asdict(schedule) | {
        "sweeps": schedule.effort,
        "burn": None,
        "thin": None,
        "calibrate": False if uncorrected else None,
        "nugget": float(draw.nugget) if model.noise == "fixed" else "estimate",
        "amplitude": float(draw.fields[0].amplitude[0])
        if model.depth and model.amplitude == "fixed"
        else None,
        "prescale": (old.coding.sides != 1).any(),
    }
    used = data.count > 0
    if model.method != "map":
        schedule = options.schedule(given, model.method, len(coding.sides), int(used.sum()))
    run = Run(model, schedule, coding, x, y, noise, data, used, (), (), 0, np.ones(y.shape[1]))
    return begin.afresh(begin.check(run, begin.fixed_values(given)[0]), given, devices)
