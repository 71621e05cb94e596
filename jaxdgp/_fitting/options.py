"""Checks `fit`'s options, and fills in the defaults."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdgp._arrays import one_of, require_memory, whole
from jaxdgp._devices import Devices, engine_for
from jaxdgp._draws.run import Run, Schedule
from jaxdgp._fitting import calibration
from jaxdgp._fitting.driver import LEAST_CALIBRATED_BURN
from jaxdgp._model import priors as default
from jaxdgp._model.priors import FAMILIES, Prior, Priors
from jaxdgp._model.state import CHOICES, Model
from jaxdgp.kernels import BUILT_IN

_PAPER_SWEEPS = 3000
# Below this many rows a sweep is cheap and the posterior has many modes: chains are longer, and
# take slice steps too.
_FEW_ROWS = 1000
_DRAWS_PER_BURN = 50  # By default, this many draws are kept in a stretch as long as the burn-in.


def fixed_number(value: Any, name: str, words: tuple[str, ...]) -> float | None:
    """A number that is not negative, or None for one of the words."""
    if isinstance(value, str) and value in words:
        return None
    number = np.asarray(value)
    if number.shape or number.dtype.kind not in "iuf" or not 0 <= number < math.inf:
        choices = "".join(f"{word!r}, or " for word in words)
        raise ValueError(f"{name} is {value!r}. Give {choices}one number that is not negative.")
    return float(number)


def model(options: Mapping[str, Any], inputs: int, rows: int, devices: Devices) -> Model:
    method = one_of(options["method"], "method", CHOICES["method"])
    layers, kernel = (
        whole(options["layers"], "layers"),
        one_of(options["kernel"], "kernel", BUILT_IN),
    )
    nodes = inputs if options["nodes"] is None else whole(options["nodes"], "nodes")
    mean = options["mean"] or ("zero" if method == "ess" else "warp")
    mean = one_of(mean, "mean", CHOICES["mean"])
    amplitude = _amplitude(options["amplitude"], mean, method)
    fixed = fixed_number(options["nugget"], "nugget", ("estimate", "varying")) is not None
    noise = "fixed" if fixed else options["nugget"]
    if options["noise"] is not None:
        if noise != "estimate":
            raise ValueError("noise takes the place of the nugget. Give only one of the two.")
        noise = "known"
    if method == "map" and (layers > 1 or noise == "varying"):
        raise ValueError(
            "method='map' has no latent layers, since their mode overfits. Give layers=1 and a "
            "constant nugget with it, or use method='auto'."
        )
    chosen = (
        default.published(layers, noise in ("fixed", "known")) if method == "ess" else default.WIDE
    )
    if noise == "known":
        chosen = chosen._replace(nugget=default.INVERSE_SCALE)
    chosen = _with_priors(chosen, options["priors"] or {})
    engine = engine_for(options["backend"], BUILT_IN[kernel](1.0), devices)
    slices = method == "ess" or (method == "auto" and rows < _FEW_ROWS)
    envelope = options["envelope"]
    if envelope and (method != "auto" or layers == 1):
        raise ValueError("envelope=True needs method='auto' and at least 2 layers. Leave it out.")
    envelope = method == "auto" and layers > 1 and (envelope is None or bool(envelope))
    parts = method, layers, nodes, kernel, mean, amplitude, noise, envelope, slices
    return Model(*parts, chosen, engine)


def _amplitude(value: Any, mean: str, method: str) -> str:
    if value is None:
        return "infer" if method == "auto" else "fixed"
    if fixed_number(value, "amplitude", ()):
        return "fixed"
    if mean != "warp":
        raise ValueError("amplitude=0 leaves only the prior mean, so it needs mean='warp'.")
    return "zero"


def _with_priors(priors: Priors, changes: Any) -> Priors:
    if not isinstance(changes, Mapping):
        raise ValueError(f"priors is {changes!r}. Give a dictionary, like {{'theta': (1.5, 2)}}.")
    for name, value in changes.items():
        one_of(name, "A name in priors", ("theta", "latent_theta", "nugget", "amplitude", "scale"))
        prior = _prior(name, value)
        if name == "scale" and prior.family != "InverseGamma":
            raise ValueError("The scale is integrated out, so its prior must be an InverseGamma.")
        names = ("first_theta", "later_theta") if name == "latent_theta" else (name,)
        priors = priors._replace(**dict.fromkeys(names, prior))
    return priors


def _prior(name: str, value: Any) -> Prior:
    family = type(value).__name__
    if family in FAMILIES:
        parameters = [getattr(value, parameter) for parameter in FAMILIES[family]]
    else:
        family, parameters = "InverseGamma" if name == "scale" else "Gamma", value
    try:
        parameters = np.asarray(parameters, float)
    except (TypeError, ValueError):
        parameters = np.zeros(0)
    positive = parameters[1:] if family == "LogNormal" else parameters
    valid = parameters.shape == (len(FAMILIES[family]),) and np.isfinite(parameters).all()
    if not (valid and (positive > 0).all()):
        raise ValueError(
            f"The prior of {name} is {value!r}. Give a positive (shape, rate), or one of NumPyro's "
            f"{', '.join(FAMILIES)} with single numbers as parameters."
        )
    return Prior(family, tuple(parameters.tolist()))


def _default_sweeps(method: str, inputs: int, rows: int) -> int:
    if method == "ess":
        return _PAPER_SWEEPS
    # A sweep costs about the same in any dimension, and more inputs leave more to learn.
    if rows < _FEW_ROWS:
        return int(np.interp(rows, (150, _FEW_ROWS), (200 if inputs == 1 else 600, 130)))
    return int(np.interp(inputs, (1, 2, 4, 7), (30, 50, 90, 120)))


def schedule(options: Mapping[str, Any], method: str, inputs: int, rows: int) -> Schedule:
    m = None if options["m"] is None else whole(options["m"], "m")
    seed, given = whole(options["seed"], "seed", 0), {}
    for name in ("sweeps", "burn", "thin", "chains"):
        if options[name] is not None:
            given[name] = whole(options[name], name, 0 if name == "burn" else 1)
    if method == "map":
        if given:
            raise ValueError(f"method='map' runs no chain. Leave out {', '.join(given)}.")
        return Schedule(m, 0, 0, 1, 1, seed, False, False, options["backend"], 0)
    usual = _default_sweeps(method, inputs, rows)
    sweeps = given.get("sweeps", max(usual, 2 * given.get("burn", 0)))
    burn = given.get("burn", sweeps // 3 if method == "ess" else sweeps // 2)
    # A second chain improves the error bars most, and with many rows those held out see to them.
    chains = given.get("chains", 2 if method == "auto" and rows < calibration.MANY_ROWS else 1)
    thin = given.get(
        "thin", max(1, min(round(burn * min(chains, 2) / _DRAWS_PER_BURN), sweeps - burn))
    )
    if burn + thin > sweeps:
        raise ValueError(
            f"sweeps={sweeps} with burn={burn} and thin={thin} keeps no draw. "
            f"sweeps counts the burn-in too: give at least {burn + thin}."
        )
    possible = rows >= calibration.LEAST_ROWS and burn >= LEAST_CALIBRATED_BURN
    if options["calibrate"] and not possible:
        raise ValueError(
            f"calibrate=True needs {calibration.LEAST_ROWS} distinct rows and a burn-in of "
            f"{LEAST_CALIBRATED_BURN}, and there are {rows} and {burn}. Leave it out."
        )
    calibrate = possible and (
        method == "auto" if options["calibrate"] is None else options["calibrate"]
    )
    switches = bool(options["recondition"]), bool(calibrate)
    return Schedule(m, sweeps, burn, thin, chains, seed, *switches, options["backend"], sweeps)


def check_memory(run: Run) -> None:
    """Refuses a fit whose factors or kept draws would not fit."""
    model, schedule, n = run.model, run.schedule, len(run.data.x)
    width = n if run.width is None else run.width + 1
    factors = model.fields * (model.nodes if model.method == "ess" else 1)
    what = "The exact model" if run.width is None else f"A model with m={schedule.m}"
    needed = schedule.chains * n * width * (3 * factors + 6)
    require_memory(needed, f"{what} on {n:,} rows", "Give a smaller m, such as m=25.")
    # Each draw is a few small arrays too, which cost as much as 200 numbers.
    draws, each = schedule.chains * schedule.kept, 200 + n * (model.depth * model.nodes + 1)
    require_memory(needed + draws * each, f"Keeping {draws:,} draws", "Give a larger thin.")
