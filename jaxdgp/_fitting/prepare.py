"""From checked runs and options to a fit that has no chains yet.

This fills in the defaults. Every remaining refusal comes from here, before any long work.
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from jaxdgp._arrays import require_memory
from jaxdgp._data.pooling import Data, capacity, pool
from jaxdgp._data.runs import Runs
from jaxdgp._devices import Devices, engine_for
from jaxdgp._fitting import budget
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.state import FitState, Schedule
from jaxdgp._model import parts, priors
from jaxdgp._model.likelihood import LEAST_NUGGET
from jaxdgp._model.part import Part, Sizes
from jaxdgp._model.priors import Priors
from jaxdgp._model.state import Amplitude, Model, Noise
from jaxdgp.kernels import BUILT_IN

# "plain" is a GP with a lengthscale for each input. "smooth" adds gentle parts, each of which may
# be off. "network" has a learned prior mean. "deep" is every model that may have fields, and so
# the paper's methods too.
Setting = Literal["plain", "smooth", "network", "deep"]

# Rounding in a Cholesky factor grows with its size, by about this much a row.
_NUGGET_PER_ROW = 1e-14
# Two inputs with few runs gain from spare nodes, through which the latent layer can fold them.
_SPARE_NODES = 4
_SPARE_NODES_ROWS = 300


def first_setting(options: Options) -> Setting:
    """The setting that the options ask for. If they leave a choice, the first one to try."""
    if options.asks_for_fields:
        return "deep"
    return "smooth" if options.leaves_a_choice else "plain"


def afresh(runs: Runs, options: Options, devices: Devices) -> FitState:
    """The first fit to try on runs that are new to us."""
    if options.method == "auto":
        runs = runs.with_log_inputs()
    if not runs.has_extras:
        return prepare(runs, options, devices, first_setting(options))
    state = prepare(runs, options, devices, "smooth" if options.leaves_a_choice else "plain")
    # The candidates with and without the extras must be compared, whatever the options.
    return state.with_schedule(validation=budget.validation_kind(state.schedule.first_rows))


def check_extras(runs: Runs, options: Options) -> None:
    """Refuses options under which derivatives, or a cheaper fit, could not be used."""
    if runs.has_extras and options.asks_for_fields and options.method != "map":
        given = "gradients" if runs.gradients is not None else "lower"
        raise ValueError(
            f"A model with latent GPs cannot learn from {given}, and the options ask for one. "
            "Leave out method='ess', layers above 1, nodes, mean, amplitude, envelope=True, "
            f"nugget='varying' and the priors of layers, or leave out {given}."
        )
    if runs.gradients is not None and options.kernel == "matern12":
        raise ValueError("The kernel matern12 has no derivatives. With gradients, give another.")


def prepare(
    runs: Runs, options: Options, devices: Devices, setting: Setting, data: Data | None = None
) -> FitState:
    """``data`` is by default the pooled runs, in the unit cube."""
    data = pool(runs) if data is None else data
    inputs, rows = len(data.sides), int(data.real.sum())
    special = {"deep": budget.deep_schedule, "network": budget.network_schedule}
    make_schedule = special.get(
        "deep" if options.method == "map" else setting, budget.smooth_schedule
    )
    schedule = make_schedule(options, inputs, rows)
    noise = _noise(options, known=runs.noise is not None)
    kernel = "matern52" if options.kernel == "auto" else options.kernel
    layers = options.layers or (1 if options.method == "map" else 2)
    model = Model(
        method=options.method,
        layers=layers,
        sizes=Sizes(
            inputs=inputs,
            nodes=options.nodes or inputs,
            outputs=len(runs.outputs),
            levels=tuple(len(runs.inputs.levels[j]) for j in runs.inputs.indicated),
        ),
        kernel=kernel,
        mean=options.latent_mean,
        amplitude=_amplitude(options),
        noise=noise,
        parts=_deep_parts(options, layers),
        slices=options.method == "ess" or (options.method == "auto" and rows < budget.FEW_ROWS),
        dense_mass=False,
        least_nugget=LEAST_NUGGET,
        priors=_priors(options, layers, noise),
        engine=engine_for(options.backend, BUILT_IN[kernel](1.0), devices),
    )
    if setting != "deep":
        model = _without_fields(model, setting, options, schedule, rows)
    elif options.leaves_a_choice and inputs == 2 and rows < _SPARE_NODES_ROWS:
        model = replace(model, sizes=model.sizes._replace(nodes=_SPARE_NODES))
    state = FitState(
        options=options,
        model=model,
        schedule=schedule,
        runs=runs,
        data=data,
        used=data.real,
        inflation=np.ones(len(runs.outputs)),
    )
    check(state)
    return state


def _without_fields(
    model: Model, setting: Setting, options: Options, schedule: Schedule, rows: int
) -> Model:
    chosen = list(options.extra_parts)
    if setting == "smooth":
        if model.sizes.levels:
            chosen.append(parts.Likeness())
        chosen += [parts.Bend(), parts.Stretch(), parts.Ridges(), parts.Level()]
        if options.envelope is not False:
            chosen.append(parts.Swell())
        if model.noise != "known":  # Known variances are in the response's own units.
            chosen.append(parts.Skew())
    if setting == "network":
        chosen += [parts.NetworkMean(), parts.Stretch()]
    sizes = schedule.conditioning
    largest_factor = capacity(rows) if sizes.prediction_m is None else 2 * sizes.prediction_m
    return replace(
        model,
        layers=1 if setting == "plain" else 2,
        kernel="matern52",  # It has no field to use one.
        amplitude="zero",
        parts=tuple(chosen),
        slices=False,
        dense_mass=True,
        least_nugget=least_nugget(largest_factor),
    )


def least_nugget(largest_factor: int) -> float:
    # A power of two leaves room for updates, and keeps the number of different programs small.
    return _NUGGET_PER_ROW * 2 ** (largest_factor - 1).bit_length()


def check(state: FitState) -> None:
    """Refuses a fit that would not fit in memory, or whose fixed noise its runs contradict."""
    check_memory(state)
    runs, nugget = state.runs, state.options.fixed_nugget
    if (noise := runs.coded_noise) is not None:
        runs.check_conflicts(noise + LEAST_NUGGET / 2)
    elif nugget is not None:
        runs.check_conflicts(np.full(len(runs.x), nugget + LEAST_NUGGET / 2))


def check_memory(state: FitState) -> None:
    """Refuses a fit whose factors or kept draws would not fit."""
    model, schedule = state.model, state.schedule
    rows = len(state.data.x)
    sizes = schedule.conditioning.capped(rows)
    width = rows if sizes.m is None else (sizes.m + sizes.block) / sizes.block
    latent_width = rows if sizes.latent_m is None else sizes.latent_m + 1
    factors = sum(model.theta_groups(k) for k in range(model.fields))
    what = "The exact model" if sizes.m is None else f"A model with m={sizes.m}"
    working = schedule.chains * rows * (6 * width + 3 * factors * latent_width)
    require_memory(working, f"{what} on {rows:,} rows", "Give a smaller m, such as m=25.")
    if state.data.slopes is not None:
        largest = budget.largest_sloped_set(sizes, state.data)
        advice = "Leave out m=None."
        require_memory(6 * largest**2, f"An exact model of {largest:,} observations", advice)
    draws = schedule.chains * schedule.kept
    # Each draw is a few small arrays too, which cost as much as 200 numbers.
    each = 200 + rows * (model.depth * model.sizes.nodes + 1)
    require_memory(working + draws * each, f"Keeping {draws:,} draws", "Give a larger thin.")


def _noise(options: Options, known: bool) -> Noise:
    if not known:
        return options.nugget if isinstance(options.nugget, str) else "fixed"
    if options.nugget != "estimate":
        raise ValueError("noise takes the place of the nugget. Give only one of the two.")
    return "known"


def _amplitude(options: Options) -> Amplitude:
    if options.amplitude is None:
        return "infer" if options.method == "auto" else "fixed"
    return "fixed" if options.amplitude else "zero"


def _deep_parts(options: Options, layers: int) -> tuple[Part, ...]:
    chosen = list(options.extra_parts)
    if layers > 1 and options.latent_mean == "warp":
        chosen += [parts.Warp(), parts.Mix()]
    if layers > 1 and options.method == "auto" and options.envelope is not False:
        chosen.append(parts.Envelope())
    return tuple(chosen)


def _priors(options: Options, layers: int, noise: Noise) -> Priors:
    chosen = priors.WIDE
    if options.method == "ess":
        chosen = priors.published(layers, fixed_nugget=noise in ("fixed", "known"))
    if noise == "known":
        chosen = chosen._replace(nugget=priors.INVERSE_SCALE)
    changes = dict(options.priors)
    if latent := changes.pop("latent_theta", None):
        changes |= {"first_theta": latent, "later_theta": latent}
    return chosen._replace(**changes)
