"""The command that adds runs to a model, and what it does so that no model or run is lost."""

import os
import shutil
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import jaxdgp
from jaxdgp import _workflow
from jaxdgp._cli import columns, known_runs, matching, modeling
from jaxdgp._cli.tables import Table
from jaxdgp._common.checks import listed
from jaxdgp._data import failures
from jaxdgp._data.reading import extend_runs
from jaxdgp._decisions.hints import unfit_outputs
from jaxdgp._fitted import fit_of
from jaxdgp._fitting.fit import Fit
from jaxdgp._results.replicates import repeats_exact_run
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.progress import Progress
from jaxdgp._storage import atomic


def update(options: Namespace, table: Table) -> None:
    copy = f"{options.output}.bak"
    if os.path.isfile(options.output):
        atomic.require_replaceable(copy, atomic.MODEL)
    posterior = jaxdgp.load(options.model)
    table.keep_rows(table.filled_rows)
    noise = _known_noise(table, posterior, options.noise)
    gradients = matching.take_gradients(table, posterior, options.gradients)
    x, y = modeling.runs_of(table, posterior, options)
    added, mended, replaced = _sorted_rows(posterior, x, y, table.path, options.changed)
    rows = np.append(added, mended)
    runs = x.iloc[rows], y.iloc[rows]
    settings = {
        "noise": None if noise is None else noise[rows],
        "gradients": None if gradients is None else gradients.iloc[rows],
        "missing": options.missing,
        "progress": not options.quiet,
    }
    earlier = fit_of(posterior).without_failed(_made_good(posterior, x, y))
    if len(mended):
        updated = _refitted(earlier, replaced, *runs, **settings)
    else:
        updated = jaxdgp.Posterior(earlier).update(*runs, **settings)
    if os.path.realpath(options.output) == os.path.realpath(options.model):
        _refuse_to_spoil(posterior, updated)
    _keep_a_copy(options.output, copy)
    updated.save(options.output)
    print(updated)
    modeling.judge(updated)


def _refitted(
    old: Fit, rows: np.ndarray, x: pd.DataFrame, y: pd.DataFrame, *, progress: bool, **more: Any
) -> jaxdgp.Posterior:
    """A fresh fit with more runs, of which the last replace ``rows``."""
    runs = extend_runs(old.runs, x, y, outliers=old.options.outliers, **more)
    with Progress(progress) as bar:
        return jaxdgp.Posterior(_workflow.refit(old, runs.with_last_moved(rows), Devices(), bar))


def _known_noise(table: Table, posterior: jaxdgp.Posterior, given: list[str] | None) -> Any:
    """The variances in the columns that are given, or else in those that `suggest` wrote."""
    suggested = matching.noise_columns(posterior)
    if given and not suggested:
        raise ValueError("The model was fitted without known noise. Leave out --noise.")
    if not suggested:
        return None
    if not (given or all(map(table.has, suggested))):
        raise ValueError("The model has known noise. Give the new runs' with --noise COLUMN.")
    names = table.find_all(given or suggested)
    for name in names:
        matching.require_unit(posterior, name, table.columns[name].unit, table.path)
    noise = columns.variances(table, names, fit_of(posterior).outputs.titles)
    for name in filter(table.has, suggested):  # They are not among the training table's columns.
        table.remove(table.find(name))
    return noise


def _sorted_rows(
    posterior: jaxdgp.Posterior, x: pd.DataFrame, y: pd.DataFrame, path: str, choice: str | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows to add, the rows that mend a run, and the numbers of those runs.

    The model's own runs are passed over, so that one growing table can serve a whole campaign.
    """
    has_failed = columns.failed_runs(y)
    ran, failed = np.flatnonzero(~has_failed), np.flatnonzero(has_failed)
    inputs = fit_of(posterior).runs.inputs
    if not len(ran):
        return _required(_new_failures(posterior, x, failed, is_whole=False), path), ran, ran
    whole = fit_of(posterior).runs.whole()
    runs = np.column_stack([whole.x, whole.y])
    rows = np.column_stack([inputs.read(x.iloc[ran], path), y.iloc[ran]])
    same, changed, is_whole = known_runs.match(runs, rows, len(inputs))

    is_changed = changed >= 0
    # A row that only fills in outputs which its run lacked takes nothing away.
    mends = is_changed & known_runs.fills_gaps(runs[changed], rows)
    if choice == "replace":
        mends = is_changed
    elif choice is None and (doubtful := is_changed & ~mends).any():
        _ask_about(posterior, x.iloc[ran[doubtful]], path, is_whole)

    new = ran[(same < 0) & ~mends]
    added = np.union1d(new, _new_failures(posterior, x, failed, is_whole))
    _required(np.append(added, ran[mends]), path)
    if len(new) < len(ran):
        mending = f", and mending {mends.sum():,}" if mends.any() else ""
        known = len(ran) - len(new)
        print(f"The model already has {known:,} of these runs. Adding {len(new):,}{mending}.")
    return added, ran[mends], changed[mends]


def _required(rows: np.ndarray, path: str) -> np.ndarray:
    if not len(rows):
        raise ValueError(f"The model already has every run in {path}. Give it new ones.")
    return rows


def _new_failures(
    posterior: jaxdgp.Posterior, x: pd.DataFrame, failed: np.ndarray, is_whole: bool
) -> np.ndarray:
    """Those of the ``failed`` rows that the model has not counted yet."""
    inputs, known = fit_of(posterior).runs.inputs, fit_of(posterior).runs.failed_inputs
    points = failures.inputs_of(x, failed, inputs)
    new = failed[~known_runs.among(points, known, inputs.high - inputs.low)]
    # A whole table starts with any failed runs whose inputs the model does not know.
    return new[is_whole * np.isnan(known).any(axis=1).sum() :]


def _made_good(posterior: jaxdgp.Posterior, x: pd.DataFrame, y: pd.DataFrame) -> np.ndarray:
    """Whether each of the model's failed runs has a response now. It may just have been late."""
    inputs, known = fit_of(posterior).runs.inputs, fit_of(posterior).runs.failed_inputs
    ran, failed = (
        known_runs.among(known, failures.inputs_of(x, rows, inputs), inputs.high - inputs.low)
        for rows in map(np.flatnonzero, (~columns.failed_runs(y), columns.failed_runs(y)))
    )
    return ran & ~failed


def _ask_about(posterior: jaxdgp.Posterior, x: pd.DataFrame, path: str, is_whole: bool) -> None:
    """A whole table would still have the old run, if the row were a second one of its inputs."""
    found = f"Line {listed(x.index)} of {path} is a run that the model has, with a changed value."
    choices = "--changed replace if it mends that run, or --changed add if it is another run"
    points = fit_of(posterior).runs.inputs.read(x, path)
    if is_whole or repeats_exact_run(fit_of(posterior), points).any():
        raise ValueError(f"{found} Give {choices}.")


def _refuse_to_spoil(old: jaxdgp.Posterior, updated: jaxdgp.Posterior) -> None:
    """One mistyped response can ruin a fit, and scripts would go on to use it."""
    if unfit_outputs(updated) and not unfit_outputs(old):
        modeling.judge(updated)
        raise ValueError(
            "The new runs spoil the fit, so the model was left as it was. Check them, or give -o "
            "with another name to keep this fit too."
        )


def _keep_a_copy(path: str, copy: str) -> None:
    """The model that an update replaces may be the only one without a wrong run."""
    if not (os.path.isfile(path) and os.path.getsize(path)):
        return
    if not os.path.exists(copy):  # It must be as private as the model, from its first byte on.
        os.close(os.open(copy, os.O_CREAT | os.O_WRONLY, 0o600))
    shutil.copymode(path, copy)
    with open(path, "rb") as old:
        atomic.write_whole(copy, lambda file: shutil.copyfileobj(old, file))
