"""From checked runs to a finished fit of the whole table, afresh or as an update."""

import contextlib
import os
from dataclasses import replace

import numpy as np

from jaxdgp._common.checks import warn
from jaxdgp._data.basis import Basis
from jaxdgp._data.runs import Runs
from jaxdgp._fitting import budget, outliers, preparation
from jaxdgp._fitting.blend import Blend
from jaxdgp._fitting.candidates import classifier
from jaxdgp._fitting.candidates.fidelities import joining
from jaxdgp._fitting.candidates.gradients import screening
from jaxdgp._fitting.fit import Fit
from jaxdgp._fitting.inference import driver
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.outputs import planner
from jaxdgp._fitting.selection import picking
from jaxdgp._fitting.selection.contest import Contest
from jaxdgp._fitting.state import FitState
from jaxdgp._fitting.updates import extend, warm_start
from jaxdgp._results import caveats, summary
from jaxdgp._runtime import blas
from jaxdgp._runtime.devices import Devices, in_float64
from jaxdgp._runtime.progress import Progress
from jaxdgp._storage.checkpoint import Checkpoint, MemberCheckpoints, holds_one_model
from jaxdgp.vecchia._engine import for_a_fit

# A basis no longer serves if it misses new runs by this many times what it was expected to.
# What it leaves out has heavy tails, and is small beside the errors of prediction.
_MISSED = 5.0

_SMALL_FACTOR = 700  # rows
_MOST_DOUBLINGS = 3  # of a thorough fit's chains


@in_float64
def fit(
    runs: Runs,
    options: Options,
    *,
    lower: Fit | None = None,
    start: Fit | None = None,
    checkpoint: str | os.PathLike | None = None,
    devices: Devices = Devices(),  # noqa: B008  It never changes.
    progress: Progress | None = None,
) -> Fit:
    """`jaxdgp.fit`, once its arguments are checked."""
    runs = outliers.screened(runs) if options.outliers == "set_aside" else runs
    runs = joining.joined(runs, lower, devices)
    with _on_the_cores(runs, options):
        result = _fitted(runs, options, start, checkpoint, devices, progress or Progress(False))
        if options.effort == "thorough":
            result = _until_content(result, devices, progress or Progress(False))
        screening.warn(result)
        for sentence in caveats.held_constant(result):
            warn(sentence)
        return picking.for_all(result, devices)


def classify(runs: Runs, options: Options) -> Fit:
    """The fit of one output of 1 and 0, which an answer has made from another."""
    return Fit.of(classifier.fitted(runs, options, Devices()))


def _until_content(fit: Fit, devices: Devices, progress: Progress) -> Fit:
    """Doubles the length of chains that disagree, unless the user has set that length."""

    def longer(member: FitState) -> FitState:
        for _ in range(_MOST_DOUBLINGS * fit.options.leaves_the_length):
            if summary.of_member(member).converged:
                break
            member = extend.add_sweeps(member, member.schedule.sweeps, False, devices)
            member = driver.finish(member, devices, progress)
        return member

    fit = fit.each_member(longer)
    if not (found := summary.of_fit(fit)).converged:
        warn(f"The chains have not settled. {found.advice}")
    return fit


def _fitted(
    runs: Runs,
    options: Options,
    start: Fit | None,
    checkpoint: str | os.PathLike | None,
    devices: Devices,
    progress: Progress,
) -> Fit:
    preparation.check_extras(runs, options)
    goes_on_as_one = runs.fit_one_model and holds_one_model(checkpoint)
    if goes_on_as_one or not planner.are_needed(runs, options):
        earlier = start.blends[0] if start and start.is_one_model else None
        return Fit.of(_one_model(runs, options, earlier, checkpoint, devices, progress))

    checkpoints = MemberCheckpoints(checkpoint, runs, options)
    if finished := checkpoints.found():
        return finished

    def member(runs: Runs, options: Options, number: int) -> Blend:
        shown = Progress(False) if options.brief else progress
        return _one_model(runs, options, None, checkpoints.path_of(number), devices, shown)

    result = planner.Planner(runs, options, member, devices, progress).result()
    checkpoints.finish(result)
    return result


def _one_model(
    runs: Runs,
    options: Options,
    start: Blend | None,
    checkpoint: str | os.PathLike | None,
    devices: Devices,
    progress: Progress,
) -> Blend:
    if runs.outputs.is_chance.all():
        return classifier.fitted(runs, options, devices)
    earlier = start.members if start and not start.outputs.is_chance.any() else ()
    warm = [warm_start.prepare_like(each, runs, options, devices) for each in earlier]
    with Checkpoint(checkpoint, runs, options, start) as keep:
        blend = keep.found()
        if blend is None and start and warm and all(warm):
            pairs = zip(warm, earlier, strict=True)
            members = [warm_start.initialize(new, old, devices) for new, old in pairs if new]
            blend = replace(start, members=tuple(members), picks=None)
        elif blend is None or blend.lead.score_to_beat is not None:
            unfinished = blend and blend.lead
            blend = Contest(runs, options, devices, progress, keep, unfinished, keep).blend()
        sole = keep if len(blend.members) == 1 else None
        blend = blend.each_member(lambda member: driver.finish(member, devices, progress, sole))
        keep(blend)
        return blend


def _on_the_cores(runs: Runs, options: Options) -> contextlib.AbstractContextManager:
    """On a CPU, LAPACK factorizes for xla and for derivatives. Large factors need its threads."""
    sizes = [0 if runs.gradients is None else runs.gradients[..., 0].size]
    if for_a_fit(options.backend).backend == "xla":
        is_exact = options.m is None or len(runs.x) <= budget.EXACT_CHAINS
        sizes.append(len(runs.x) * is_exact)
    return contextlib.nullcontext() if max(sizes) > _SMALL_FACTOR else blas.one_thread()


def update(old: Fit, runs: Runs, sweeps: int | None, devices: Devices, progress: Progress) -> Fit:
    """A fit of ``runs``, which include the old ones."""
    preparation.check_extras(runs, old.options)
    runs = outliers.screened(runs, old.runs) if old.options.outliers == "set_aside" else runs
    runs = joining.joined(runs, old.lower, devices)
    with _on_the_cores(runs, old.options):
        result = _updated(old, runs, sweeps, devices, progress)
        screening.warn(result, first=len(old.runs.x))
        return picking.for_all(result, devices)


@in_float64
def refit(old: Fit, runs: Runs, devices: Devices, progress: Progress) -> Fit:
    """A fresh fit of ``runs``, with all else that the old one was given."""
    result = fit(runs, old.options, lower=old.lower, devices=devices, progress=progress)
    return result.with_notes(old.notes)


def _updated(old: Fit, runs: Runs, sweeps: int | None, devices: Devices, progress: Progress) -> Fit:
    def updated(blend: Blend, own: Runs) -> Blend:
        if len(own.x) == len(blend.lead.runs.x):
            return blend.with_unfitted(own)
        if own.outputs.is_chance.all():
            fresh = classifier.fitted(own, old.options, devices)
            return fresh.each_member(lambda each: replace(each, table=blend.lead.table))
        return extend.add_runs(blend, own, sweeps, devices, progress)

    has_the_old = np.array_equal(runs.places[: len(old.runs.x)], old.runs.places)
    has_the_old &= np.array_equal(runs.outputs.is_chance, old.runs.outputs.is_chance)
    if has_the_old and old.is_one_model and runs.fit_one_model:
        return Fit.of(updated(old.blends[0], runs))
    if old.is_one_model or not (has_the_old and _can_go_on(old, runs)):
        return _fitted(runs, old.options, None, None, devices, progress).with_notes(old.notes)
    blends = tuple(map(updated, old.blends, old.blends_runs(runs)))
    runs = runs.with_log_inputs() if old.options.adapts else runs
    return planner.calibrated(replace(old, runs=runs, blends=blends), devices)


def _can_go_on(old: Fit, runs: Runs) -> bool:
    """Whether the same members can take the new runs, and lose nothing of them."""
    new = runs.y[len(old.runs.y) :]
    if (runs.outputs.constant != old.runs.outputs.constant).any():
        return False
    if len(old.runs.inputs.moved_constants(runs.x)):
        return False
    if runs.needs_a_model_each != old.runs.needs_a_model_each:
        return False
    # A member whose output many runs lack is judged by its own rows, and may start afresh alone.
    each_member = zip(old.blends, replace(old, runs=runs).blends_rows(), strict=True)
    if all(
        blend.lead.schedule.is_outgrown_at(len(np.unique(runs.x[rows], axis=0)))
        for blend, rows in each_member
    ):
        return False
    components = old.basis.components(new)
    if isinstance(old.basis, Basis):
        missed = np.nan_to_num(new - old.basis.mean(components))
        expected = old.basis.left_out + (0 if runs.noise is None else runs.noise.mean(axis=0))
        unit = runs.outputs.unit
        allowed = _MISSED**2 * np.sum(expected / unit**2) + np.finfo(float).eps
        return bool(np.all(np.sum((missed / unit) ** 2, axis=1) <= allowed))
    gaps = [np.isnan(components[:, span]) for span in old.spans]
    return all((own.any(axis=1) == own.all(axis=1)).all() for own in gaps)
