"""From checked runs and options to a fit that has no chains yet.

This fills in the defaults. Every remaining refusal comes from here, before any long work.
"""

import numpy as np

from jaxdgp._arrays import require_memory
from jaxdgp._data.pooling import pool
from jaxdgp._data.runs import Runs
from jaxdgp._devices import Devices, engine_for
from jaxdgp._fitting import calibration
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.state import FitState, Schedule
from jaxdgp._model import priors
from jaxdgp._model.likelihood import LEAST_NUGGET
from jaxdgp._model.part import Part, Sizes
from jaxdgp._model.parts import Envelope, Mix, Warp
from jaxdgp._model.priors import Priors
from jaxdgp._model.state import Amplitude, Model, Noise
from jaxdgp.kernels import BUILT_IN

_PAPER_SWEEPS = 3000
# Below this many rows a sweep is cheap and the posterior has many modes: chains are longer, and
# take slice steps too.
_FEW_ROWS = 1000
_DRAWS_PER_BURN = 50  # By default, this many draws are kept in a stretch as long as the burn-in.


def prepare(
    runs: Runs, options: Options, devices: Devices, sides: np.ndarray | None = None
) -> FitState:
    """``sides`` are those of an earlier fit's coded inputs, if this one is to go on from it."""
    data = pool(runs, sides)
    inputs, rows = len(data.sides), int(data.real.sum())
    sizes = Sizes(inputs=inputs, nodes=options.nodes or inputs, outputs=len(runs.outputs))
    noise = _noise(options, known=runs.noise is not None)
    model = Model(
        method=options.method,
        layers=options.layers,
        sizes=sizes,
        kernel=options.kernel,
        mean=options.latent_mean,
        amplitude=_amplitude(options),
        noise=noise,
        parts=_parts(options),
        slices=options.method == "ess" or (options.method == "auto" and rows < _FEW_ROWS),
        priors=_priors(options, noise),
        engine=engine_for(options.backend, BUILT_IN[options.kernel](1.0), devices),
    )
    state = FitState(
        options=options,
        model=model,
        schedule=_schedule(options, inputs, rows),
        runs=runs,
        data=data,
        used=data.real,
        inflation=np.ones(sizes.outputs),
    )
    check(state)
    return state


def check(state: FitState) -> None:
    """Refuses a fit that would not fit in memory, or whose fixed noise its runs contradict."""
    check_memory(state)
    runs, nugget = state.runs, state.options.fixed_nugget
    if runs.noise is not None:
        runs.check_conflicts(runs.noise / runs.outputs.unit**2 + LEAST_NUGGET / 2)
    elif nugget is not None:
        runs.check_conflicts(np.full(len(runs.x), nugget + LEAST_NUGGET / 2))


def check_memory(state: FitState) -> None:
    """Refuses a fit whose factors or kept draws would not fit."""
    model, schedule = state.model, state.schedule
    rows = len(state.data.x)
    width = rows if state.neighbors is None else state.neighbors + 1
    factors = sum(model.theta_groups(k) for k in range(model.fields))
    what = "The exact model" if state.neighbors is None else f"A model with m={schedule.m}"
    working = schedule.chains * rows * width * (3 * factors + 6)
    require_memory(working, f"{what} on {rows:,} rows", "Give a smaller m, such as m=25.")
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


def _parts(options: Options) -> tuple[Part, ...]:
    parts = list(options.extra_parts)
    if options.layers > 1 and options.latent_mean == "warp":
        parts += [Warp(), Mix()]
    if options.layers > 1 and options.method == "auto" and options.envelope is not False:
        parts.append(Envelope())
    return tuple(parts)


def _priors(options: Options, noise: Noise) -> Priors:
    chosen = priors.WIDE
    if options.method == "ess":
        chosen = priors.published(options.layers, fixed_nugget=noise in ("fixed", "known"))
    if noise == "known":
        chosen = chosen._replace(nugget=priors.INVERSE_SCALE)
    changes = dict(options.priors)
    if latent := changes.pop("latent_theta", None):
        changes |= {"first_theta": latent, "later_theta": latent}
    return chosen._replace(**changes)


def _usual_sweeps(options: Options, inputs: int, rows: int) -> int:
    if options.method == "ess":
        return _PAPER_SWEEPS
    # A sweep costs about the same in any dimension, and more inputs leave more to learn.
    if rows < _FEW_ROWS:
        return int(np.interp(rows, (150, _FEW_ROWS), (200 if inputs == 1 else 600, 130)))
    return int(np.interp(inputs, (1, 2, 4, 7), (30, 50, 90, 120)))


def _schedule(options: Options, inputs: int, rows: int) -> Schedule:
    if options.method == "map":
        return Schedule(m=options.m, sweeps=0, burn=0, thin=1, chains=1, calibrate=False, effort=0)
    auto = options.method == "auto"
    sweeps = options.sweeps or max(_usual_sweeps(options, inputs, rows), 2 * (options.burn or 0))
    burn = sweeps // (2 if auto else 3) if options.burn is None else options.burn
    # A second chain improves the error bars most, and with many rows those held out see to them.
    chains = options.chains or (2 if auto and rows < calibration.MANY_ROWS else 1)
    usual_thin = round(burn * min(chains, 2) / _DRAWS_PER_BURN)
    thin = options.thin or max(1, min(usual_thin, sweeps - burn))
    if burn + thin > sweeps:
        raise ValueError(
            f"sweeps={sweeps} with burn={burn} and thin={thin} keeps no draw. "
            f"sweeps counts the burn-in too: give at least {burn + thin}."
        )
    possible = rows >= calibration.LEAST_ROWS and burn >= calibration.LEAST_BURN
    if options.calibrate and not possible:
        raise ValueError(
            f"calibrate=True needs {calibration.LEAST_ROWS} distinct rows and a burn-in of "
            f"{calibration.LEAST_BURN}, and there are {rows} and {burn}. Leave it out."
        )
    return Schedule(
        m=options.m,
        sweeps=sweeps,
        burn=burn,
        thin=thin,
        chains=chains,
        calibrate=possible and (auto if options.calibrate is None else options.calibrate),
        effort=sweeps,
    )
