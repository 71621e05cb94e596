"""From checked runs and options to a fit that has no chains yet.

This fills in the defaults. Every remaining refusal comes from here, before any long work.
"""

from dataclasses import replace

import numpy as np

from jaxdgp._data.pooling import Data
from jaxdgp._data.runs import Runs
from jaxdgp._fitting.candidate import Candidate
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.state import FitState
from jaxdgp._model import priors
from jaxdgp._model.likelihood import LEAST_NUGGET
from jaxdgp._model.part import Sizes
from jaxdgp._model.priors import Priors
from jaxdgp._model.state import Model, Noise
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.process import require_memory
from jaxdgp.vecchia._engine import for_a_fit


def check_extras(runs: Runs, options: Options) -> None:
    """Refuses options under which derivatives, or a cheaper fit, could not be used."""
    if runs.outputs.is_chance.any() and (runs.has_extras or runs.noise is not None):
        raise ValueError(
            "An output of True and False, or of labels, cannot learn from noise, gradients or "
            "lower. Fit it by itself, without those."
        )
    if runs.has_extras and options.asks_for_fields and options.method != "map":
        given = "gradients" if runs.gradients is not None else "lower"
        raise ValueError(
            f"A model with latent GPs cannot learn from {given}, and the options ask for one. "
            "Leave out method='ess', layers above 1, nodes, mean, amplitude, envelope=True, "
            f"nugget='varying' and the priors of layers, or leave out {given}."
        )
    if runs.has_extras and not {"plain", "smooth"} & set(options.candidates or ["plain"]):
        raise ValueError(
            "A fit that learns from gradients or lower is judged against one without them. "
            "Add 'plain' or 'smooth' to candidates."
        )
    if runs.gradients is not None and options.kernel == "matern12":
        raise ValueError("The kernel matern12 has no derivatives. With gradients, give another.")


def prepare(
    candidate: Candidate, runs: Runs, data: Data, options: Options, devices: Devices
) -> FitState:
    """``data`` has the pooled runs."""
    inputs, rows = len(data.sides), int(data.real.sum())
    schedule = candidate.schedule(options, inputs, rows)
    has_rivals = options.leaves_a_choice or runs.has_extras
    if has_rivals or (options.calibrates and schedule.has_chains):
        schedule = replace(schedule, validation="folds")
    noise = _noise(options, known=runs.noise is not None)
    levels = tuple(len(runs.inputs.levels[j]) for j in runs.inputs.indicated)
    plain = Model(
        layers=1,
        sizes=Sizes(inputs, options.nodes or inputs, len(runs.outputs), levels),
        kernel="matern52" if options.kernel == "auto" else options.kernel,
        mean=options.latent_mean,
        amplitude="zero" if options.amplitude == 0 else "fixed",
        noise=noise,
        parts=options.extra_parts,
        least_nugget=LEAST_NUGGET,
        priors=chosen_priors(priors.WIDE, options, noise),
        engine=for_a_fit(options.backend),
        widens_outside=options.adapts,
        widens_gaps=options.adapts,
    )
    state = FitState(
        candidate=candidate,
        options=options,
        model=candidate.model(plain, options, schedule),
        schedule=schedule,
        runs=runs,
        data=data,
        used=data.real,
        inflation=np.ones(len(runs.outputs)),
        noise_inflation=np.ones(len(runs.outputs)),
    )
    check(state)
    return state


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


def chosen_priors(chosen: Priors, options: Options, noise: Noise) -> Priors:
    """A candidate's usual priors, with the user's in their place."""
    if noise == "known":
        chosen = chosen._replace(nugget=priors.INVERSE_SCALE)
    changes = dict(options.priors)
    if latent := changes.pop("latent_theta", None):
        changes |= {"first_theta": latent, "later_theta": latent}
    return chosen._replace(**changes)
