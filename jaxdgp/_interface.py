"""What the adapters may know of a posterior, beyond its public methods.

The command line, the report, `analysis`, `design`, `plot` and `sklearn` come through here, and
never look inside a posterior.
"""

import warnings
from dataclasses import replace

import numpy as np

from jaxdgp._arrays import TableLike, caller_level
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.outputs import Outputs
from jaxdgp._devices import Devices, in_float64
from jaxdgp._fitting import diagnostics
from jaxdgp._fitting.state import TableNotes
from jaxdgp._posterior import Posterior
from jaxdgp._prediction import moments, reduction, replicates
from jaxdgp._prediction.surrogate import Size
from jaxdgp._verdict import Judgment, judgments

__all__ = [
    "Size",
    "TableNotes",
    "coded_draws",
    "has_known_noise",
    "in_coded_units",
    "inputs",
    "outputs",
    "repeats_exact_run",
    "table_notes",
    "traces",
    "unfit_outputs",
    "variance_reduction",
    "warn_if_unfit",
    "with_few_draws",
    "with_table_notes",
]


def _checked(posterior: object) -> Posterior:
    if not isinstance(posterior, Posterior):
        raise TypeError(
            f"posterior is of type {type(posterior).__name__}. Give what jaxdgp.fit or jaxdgp.load "
            "returns, or a regressor's posterior_."
        )
    return posterior


def inputs(posterior: Posterior) -> Inputs:
    """The columns of ``x``, with their names, kinds and ranges."""
    return _checked(posterior)._state.runs.inputs


def outputs(posterior: Posterior) -> Outputs:
    """The columns of ``y``."""
    return _checked(posterior)._state.runs.outputs


def table_notes(posterior: Posterior) -> TableNotes | None:
    """What the command line noted of the training table, if it made the fit."""
    return posterior._state.table


def with_table_notes(posterior: Posterior, notes: TableNotes) -> Posterior:
    return Posterior(replace(posterior._state, table=notes))


def with_few_draws(posterior: Posterior, most: int) -> Posterior:
    """A posterior with about this many draws at most, for work that is done draw by draw."""
    if posterior.draws <= most:
        return posterior
    return posterior.trim(thin=-(-posterior.draws // most))


def in_coded_units(posterior: Posterior) -> Posterior:
    """A posterior of the coded responses, (r, q), in which each draw's prediction is normal."""
    runs = posterior._state.runs
    y = runs.outputs.encode(runs.y)
    plain = Outputs.of(y, runs.outputs.names, flat=False)
    plain = replace(plain, origin=np.zeros(len(plain)), unit=np.ones(len(plain)))
    runs = replace(runs, y=y, noise=runs.coded_noise, outputs=plain)
    return Posterior(replace(posterior._state, runs=runs))


def unfit_outputs(posterior: Posterior) -> list[Judgment]:
    """The outputs whose fit is poor or has failed. A verdict that cannot be reached names none."""
    try:
        judged = judgments(posterior.validate())
    except (ValueError, FloatingPointError):
        return []
    return [each for each in judged if each.grade in ("poor", "failed")]


def warn_if_unfit(posterior: Posterior) -> None:
    """An answer looks as exact from a failed fit as from a good one."""
    for each in unfit_outputs(posterior):
        warnings.warn(each.headline(), stacklevel=caller_level())


def has_known_noise(posterior: Posterior) -> bool:
    return posterior._state.runs.noise is not None


@in_float64
def traces(posterior: Posterior) -> dict[str, np.ndarray]:
    """What `Posterior.summary` judges: by name, arrays of shape (chains, draws, ...)."""
    return diagnostics.traces(posterior._state)


@in_float64
def coded_draws(posterior: Posterior, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each draw's mean and sd without noise, (draws, r, q), in the units in which it is normal.

    `outputs` converts to those units.
    """
    surrogate = posterior._state.surrogate
    each = moments.all_components(surrogate, surrogate.read(x, "candidates"), Devices())
    return each.mean, np.maximum(np.sqrt(each.var), np.finfo(float).eps)


def repeats_exact_run(posterior: Posterior, x: np.ndarray) -> np.ndarray:
    """Whether each row of a checked matrix is a run whose output would come out the same again."""
    surrogate = posterior._state.surrogate
    return surrogate.outputs.shaped(replicates.repeats_exact_run(surrogate, surrogate.encode(x)))


@in_float64
def variance_reduction(
    posterior: Posterior, candidates: TableLike, reference: TableLike, m: Size
) -> tuple[np.ndarray, np.ndarray]:
    """How far a run at each candidate would lower the mean variance, and that mean now."""
    surrogate = posterior._state.surrogate.with_size(m)
    fall, now = reduction.mean_reduction(
        surrogate, surrogate.read(candidates, "candidates"), surrogate.read(reference, "reference")
    )
    return surrogate.outputs.shaped(fall), surrogate.outputs.shaped(now)
