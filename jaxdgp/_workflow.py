"""From checked runs to a finished fit of the whole table, afresh or as an update."""

import contextlib
import os
from dataclasses import replace

import numpy as np

from jaxdgp import _blas
from jaxdgp._data.basis import Basis
from jaxdgp._data.runs import Runs
from jaxdgp._devices import Devices, in_float64
from jaxdgp._fitting import (
    driver,
    extend,
    fidelity,
    prepare,
    screening,
    several,
    surprises,
    warm_start,
)
from jaxdgp._fitting.choice import Contest
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.state import FitState
from jaxdgp._fitting.whole import Whole
from jaxdgp._progress import Progress
from jaxdgp._storage.checkpoint import Checkpoint, MemberCheckpoints, holds_one_model

# A basis no longer serves if it misses new runs by this many times what it was expected to.
# What it leaves out has heavy tails, and is small beside the errors of prediction.
_MISSED = 5.0

_FEW_DERIVATIVES = 700


@in_float64
def fit(
    runs: Runs,
    options: Options,
    *,
    lower: Whole | None = None,
    start: Whole | None = None,
    checkpoint: str | os.PathLike | None = None,
    devices: Devices = Devices(),  # noqa: B008  It never changes.
    progress: Progress | None = None,
) -> Whole:
    """`jaxdgp.fit`, once its arguments are checked."""
    runs = fidelity.joined(runs, lower, devices)
    whole = _fitted(runs, options, start, checkpoint, devices, progress or Progress(False))
    screening.warn(whole)
    return whole


def _fitted(
    runs: Runs,
    options: Options,
    start: Whole | None,
    checkpoint: str | os.PathLike | None,
    devices: Devices,
    progress: Progress,
) -> Whole:
    prepare.check_extras(runs, options)
    goes_on_as_one = runs.fit_one_model and holds_one_model(checkpoint)
    if goes_on_as_one or not several.are_needed(runs, options):
        earlier = start.members[0] if start and start.is_one_model else None
        return Whole.of(_one_model(runs, options, earlier, checkpoint, devices, progress))

    checkpoints = MemberCheckpoints(checkpoint, runs, options)
    if finished := checkpoints.found():
        return finished

    def member(runs: Runs, options: Options, number: int) -> FitState:
        shown = Progress(False) if options.brief else progress
        return _one_model(runs, options, None, checkpoints.path_of(number), devices, shown)

    whole = several.Planner(runs, options, member, devices, progress).whole()
    checkpoints.finish(whole)
    return whole


def _one_model(
    runs: Runs,
    options: Options,
    start: FitState | None,
    checkpoint: str | os.PathLike | None,
    devices: Devices,
    progress: Progress,
) -> FitState:
    warm = start and warm_start.prepare_like(start, runs, options, devices)
    prepared = warm or prepare.afresh(runs, options, devices)
    with _on_the_cores(prepared), Checkpoint(checkpoint, prepared, start) as keep:
        state = keep.found()
        if state is None and start and warm:
            state = warm_start.initialize(warm, start, devices)
        elif state is None or state.score_to_beat is not None:
            state = Contest(prepared, devices, progress, keep, unfinished=state).winner()
        return driver.finish(state, devices, progress, keep)


def _on_the_cores(state: FitState) -> contextlib.AbstractContextManager:
    """On a CPU, LAPACK factorizes for xla and for derivatives. Large factors need its threads."""
    gradients = state.runs.gradients
    has_many = gradients is not None and gradients.size > _FEW_DERIVATIVES
    by_lapack = state.model.engine.backend == "xla" or has_many
    return contextlib.nullcontext() if by_lapack else _blas.one_thread()


def update(
    old: Whole, runs: Runs, sweeps: int | None, devices: Devices, progress: Progress
) -> Whole:
    """A fit of ``runs``, which include the old ones."""
    prepare.check_extras(runs, old.options)
    runs = fidelity.joined(runs, old.runs.cheap and old.runs.cheap.fit, devices)
    surprises.warn(old, runs, devices)
    whole = _updated(old, runs, sweeps, devices, progress)
    screening.warn(whole, first=len(old.runs.x))
    return whole


@in_float64
def refit(old: Whole, runs: Runs, devices: Devices, progress: Progress) -> Whole:
    """A fresh fit of ``runs``, with all else that the old one was given."""
    lower = old.runs.cheap and old.runs.cheap.fit
    whole = fit(runs, old.options, lower=lower, devices=devices, progress=progress)
    return whole.with_notes(old.members[0].table)


def _updated(
    old: Whole, runs: Runs, sweeps: int | None, devices: Devices, progress: Progress
) -> Whole:
    def updated(member: FitState, own: Runs) -> FitState:
        if len(own.x) == len(member.runs.x):
            return replace(member, runs=replace(member.runs, failed=own.failed))
        with _on_the_cores(member):
            state = extend.add_runs(member, own, sweeps, devices, progress)
            return driver.finish(state, devices, progress)

    if old.is_one_model and runs.fit_one_model:
        return Whole.of(updated(old.members[0], runs))
    if old.is_one_model or not _can_go_on(old, runs):
        notes = old.members[0].table
        return _fitted(runs, old.options, None, None, devices, progress).with_notes(notes)
    old.runs.require_constants_kept(runs)
    members = tuple(map(updated, old.members, old.members_runs(runs)))
    runs = runs.with_log_inputs() if old.options.method == "auto" else runs
    return several.calibrated(replace(old, runs=runs, members=members), devices)


def _can_go_on(old: Whole, runs: Runs) -> bool:
    """Whether the same members can take the new runs, and lose nothing of them."""
    new = runs.y[len(old.runs.y) :]
    if (runs.outputs.constant != old.runs.outputs.constant).any():
        return False
    if runs.needs_a_model_each != old.runs.needs_a_model_each:
        return False
    # A member whose output many runs lack is judged by its own rows, and may start afresh alone.
    each_member = zip(old.members, replace(old, runs=runs).members_rows(), strict=True)
    if all(
        member.schedule.is_outgrown_at(len(np.unique(runs.x[rows], axis=0)))
        for member, rows in each_member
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
