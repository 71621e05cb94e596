"""What the adapters may know of a posterior, beyond its public methods.

The command line, the report, `analysis`, `design`, `plot` and `sklearn` come through here, and
never look inside a posterior.
"""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxdgp import _export, _workflow
from jaxdgp._common.checks import TableLike, caller_level
from jaxdgp._data import limits
from jaxdgp._data.basis import Selection
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.outputs import Outputs
from jaxdgp._data.reading import extend_runs
from jaxdgp._data.runs import Runs
from jaxdgp._export.stand_ins import Exported
from jaxdgp._fitting.blend import Blend
from jaxdgp._fitting.multi_output import MultiOutputFit
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.selection import correlation
from jaxdgp._fitting.selection.correlation import Correlation
from jaxdgp._fitting.selection.correlation import root as root
from jaxdgp._fitting.state import TableNotes
from jaxdgp._posterior import Posterior
from jaxdgp._prediction import Prediction as Prediction
from jaxdgp._prediction.surrogate import Size
from jaxdgp._results import diagnostics
from jaxdgp._results.verdict import Judgment, judgments
from jaxdgp._runtime.devices import Devices, in_float64
from jaxdgp._runtime.progress import Progress


def _checked(posterior: object) -> Posterior:
    if not isinstance(posterior, Posterior):
        raise TypeError(
            f"posterior is of type {type(posterior).__name__}. Give what jaxdgp.fit or jaxdgp.load "
            "returns, or a regressor's posterior_."
        )
    return posterior


def inputs(posterior: Posterior) -> Inputs:
    """The columns of ``x``, with their names, kinds and ranges."""
    return _checked(posterior)._fit.runs.inputs


def outputs(posterior: Posterior) -> Outputs:
    """The columns of ``y``."""
    return _checked(posterior)._fit.outputs


def x(posterior: Posterior) -> np.ndarray:
    """The training inputs as a checked matrix, which has codes for any levels."""
    return posterior._fit.runs.x


def failed_runs(posterior: Posterior) -> int:
    """How many runs were left out for lack of a response."""
    return len(posterior._fit.runs.failed)


def failed_inputs(posterior: Posterior) -> np.ndarray:
    """Those of the failed runs, as a checked matrix. A row that is unknown is NaN."""
    return posterior._fit.runs.failed_inputs


def without_failed(posterior: Posterior, dropped: np.ndarray) -> Posterior:
    """A posterior that has forgotten the failed runs which this mask picks."""
    fit = posterior._fit
    if not dropped.any():
        return posterior
    kept = np.flatnonzero(~dropped)
    places = np.array(fit.runs.failed)[kept] - np.cumsum(dropped)[kept]
    failures = {"failed": tuple(places.tolist()), "failed_x": fit.runs.failed_inputs[kept]}
    if fit.is_one_model:
        return Posterior(
            fit.each_member(lambda own: replace(own, runs=replace(own.runs, **failures)))
        )
    return Posterior(replace(fit, runs=replace(fit.runs, **failures)))


def failure_probit(posterior: Posterior) -> Callable[[np.ndarray], np.ndarray] | None:
    """From a checked matrix to the normal quantile of each run's chance to fail, if any has."""
    return posterior._failures and posterior._failures.probit


def check_options(**options: Any) -> None:
    """Refuses keywords of `jaxdgp.fit` that are wrong whatever the runs."""
    known = {field.name for field in dataclasses.fields(Options)}
    Options(**{name: value for name, value in options.items() if name in known})


def require_plain_options(options: Mapping[str, Any]) -> None:
    """As `check_options`, and refuses what is no option, or goes with the rows of one table."""
    known = {field.name for field in dataclasses.fields(Options)} | {"limits", "lower", "devices"}
    if unknown := sorted(set(options) - known):
        raise ValueError(f"{unknown[0]!r} is no option that a campaign can give to fit. Drop it.")
    check_options(**options)


def only(posterior: Posterior, outputs: Sequence[int]) -> Posterior:
    """A posterior of some outputs, which is quicker to ask. It can predict, and nothing else."""
    if list(outputs) == list(range(len(posterior._fit.outputs))):
        return posterior
    return Posterior(posterior._fit.only(np.array(outputs)))


def table_notes(posterior: Posterior) -> TableNotes | None:
    """What the command line noted of the training table, if it made the fit."""
    return posterior._state.table


def units(posterior: Posterior) -> dict[str, str]:
    """By name, those that the training table gave."""
    return posterior._fit.units


def with_units(posterior: Posterior, units: Mapping[str, str]) -> Posterior:
    """As if the command line had read the runs from a table with these units."""
    if not units:
        return posterior
    names = inputs(posterior).titles + outputs(posterior).titles
    notes = TableNotes(
        columns=names,
        named=True,
        counts_rows=False,
        units=tuple(units.get(name, "") for name in names),
        aliases=("",) * len(names),
        counters=(),
        gradients=(),
    )
    return with_table_notes(posterior, notes)


def with_table_notes(posterior: Posterior, notes: TableNotes) -> Posterior:
    return Posterior(posterior._fit.with_notes(notes))


def with_runs_replaced(
    posterior: Posterior,
    rows: np.ndarray,
    x: TableLike,
    y: TableLike,
    *,
    progress: bool,
    **more: Any,
) -> Posterior:
    """A fresh fit with more runs, as `Posterior.update` takes them. The last replace ``rows``."""
    old = posterior._fit
    runs = extend_runs(old.runs, x, y, **more).with_last_moved(rows)
    with Progress(progress) as bar:
        return Posterior(_workflow.refit(old, runs, Devices(), bar))


def with_few_draws(posterior: Posterior, most: int) -> Posterior:
    """A posterior with about this many draws at most, for work that is done draw by draw."""
    return Posterior(posterior._fit.each_member(lambda member: member.with_few_draws(most)))


def in_coded_units(posterior: Posterior) -> Posterior:
    """A posterior of the coded responses, (r, q), in which each draw's prediction is normal."""
    fit = posterior._fit
    coding = fit.outputs

    def coded(runs: Runs, coding: Outputs) -> Runs:
        return replace(runs, y=coding.encode(runs.y), outputs=runs.outputs.in_units_of(coding))

    def coded_blend(blend: Blend) -> Blend:
        return blend.each_member(lambda each: replace(each, runs=coded(each.runs, blend.outputs)))

    blends = tuple(map(coded_blend, fit.blends)) if isinstance(fit.basis, Selection) else fit.blends
    if fit.is_one_model:
        return Posterior(MultiOutputFit.of(blends[0]))
    basis, runs = fit.basis.rescaled(coding.origin, coding.unit), replace(fit.runs, outputs=coding)
    return Posterior(replace(fit, runs=coded(runs, coding), blends=blends, basis=basis))


def unfit_outputs(posterior: Posterior) -> list[Judgment]:
    """The outputs whose fit is poor or has failed. A verdict that cannot be reached names none."""
    try:
        judged = judgments(posterior.validate())
    except (ValueError, FloatingPointError):
        return []
    return [each for each in judged if each.grade in ("poor", "failed")]


def warn_if_unfit(posterior: Posterior, outputs: Sequence[int]) -> None:
    """An answer looks as exact from a failed fit as from a good one."""
    asked = set(outputs)
    unfit = [each for each in unfit_outputs(posterior) if each.output in asked]
    if unfit:
        worst = min(unfit, key=lambda each: each.explained)
        others = f" {len(unfit) - 1:,} other outputs fit badly too." if len(unfit) > 1 else ""
        warnings.warn(worst.headline() + others, stacklevel=caller_level())


def error_correlation(posterior: Posterior, outputs: np.ndarray) -> Correlation:
    """How the errors of these outputs go together, in the runs that the fit had not seen."""
    unseen, _ = in_float64(lambda: posterior._unseen)()
    return correlation.estimate(unseen.surprise[:, outputs])


@in_float64
def separate_paths(posterior: Posterior, x: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Paths without noise, (count, r, q), for questions that take each output by itself."""
    predictor = posterior._fit.predictor
    return limits.clip(predictor.paths(x, count, seed, False), predictor.outputs.limits)


@in_float64
def for_a_page(posterior: Posterior) -> Exported:
    """The program that a report's explorer runs."""
    return _export.for_a_page(posterior._subject())


def has_known_noise(posterior: Posterior) -> bool:
    return posterior._fit.runs.noise is not None


def known_derivatives(posterior: Posterior) -> np.ndarray:
    """(d, q): whether any run came with each derivative."""
    runs = posterior._fit.runs
    if runs.gradients is None:
        return np.zeros((len(runs.inputs), len(runs.outputs)), bool)
    return np.asarray(~np.isnan(runs.gradients).all(axis=0))


@in_float64
def traces(posterior: Posterior, output: int) -> tuple[np.ndarray, np.ndarray]:
    """The log likelihood, (chains, draws), and a few predictions, of an output's main model."""
    fit = posterior._fit
    component = int(fit.basis.weights(output).argmax())
    blend, span = next(
        pair for pair in zip(fit.blends, fit.spans, strict=True) if component in pair[1]
    )
    named = diagnostics.traces(blend.lead)
    means = named["prediction"].reshape(*named["prediction"].shape[:3], -1)
    return named["log_likelihood"], means[..., component - span[0]]


def coded_draws(posterior: Posterior, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each draw's mean and sd without noise, (draws, r, q), in the units in which it is normal.

    `outputs` converts to those units.
    """
    points = posterior._fit.predictor.read(x, "candidates")
    coded = in_coded_units(posterior)._fit.predictor
    mean, var = in_float64(coded.each_draw)(points, False, coded.draws)
    mean, var = outputs(posterior).within_reach(mean, var)
    return mean, np.maximum(np.sqrt(var), np.finfo(float).eps)


def repeats_exact_run(posterior: Posterior, x: np.ndarray) -> np.ndarray:
    """Whether each row of a checked matrix is a run whose output would come out the same again."""
    predictor = posterior._fit.predictor
    return predictor.outputs.shaped(predictor.repeats_exact_run(x))


@in_float64
def variance_reduction(
    posterior: Posterior, candidates: TableLike, reference: TableLike, m: Size
) -> tuple[np.ndarray, np.ndarray]:
    """How far a run at each candidate would lower the mean variance, and that mean now."""
    predictor = posterior._fit.predictor.with_size(m)
    fall, now = predictor.variance_reduction(
        predictor.read(candidates, "candidates"), predictor.read(reference, "reference")
    )
    return predictor.outputs.shaped(fall), predictor.outputs.shaped(now)
