"""The command that runs a study."""

import contextlib
import functools
import math
import shlex
import shutil
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import pandas as pd

from jaxdgp._cli import columns, measuring
from jaxdgp._cli.study_file import StudyFile
from jaxdgp._cli.tables import Table
from jaxdgp._cli.tables.sources import library
from jaxdgp._common import units
from jaxdgp._common.checks import warn, whole
from jaxdgp._data.space import Space
from jaxdgp._simulators.run_folder import Job
from jaxdgp.campaign._campaign import conduct
from jaxdgp.campaign._goal import Goal, Later
from jaxdgp.campaign._ledger import run_folder
from jaxdgp.campaign._study import Study

_SCRIPTS = ".py", ".sh", ".jl", ".R", ".pl"
_YEAR = 365 * 86_400  # seconds
# submitit ends a job 90 seconds early, SLURM may signal 60 before that, and a run needs its files.
_SPARE_MINUTES = 5


def run(options: Namespace, file: StudyFile) -> None:
    folder = file.home / file.top.get("folder", Path(options.study).stem)
    space, question = file.space, dict(file.question)
    for key, reader in (("measured", measuring.measurements), ("covariance", measuring.covariance)):
        if key in question:
            question[key] = Later(functools.partial(_read, reader, file.home / question[key]))
            Table.filled(file.home / file.question[key])
    goal = Goal(file.goal, question, whole(file.top.get("seed", 0), "seed", least=0))
    if not (file.budget["options"] or {}).get("devices"):  # The GPU is the simulator's alone.
        jax.config.update("jax_platforms", "cpu")
    start = _start(file, space) if "start" in file.top else None
    given = file.budget | {"start": start, "units": file.units}
    cluster = {} if options.dry_run else file.top.get("cluster", {})
    with _executor(cluster, folder, file.command.timeout) as executor:
        study = Study(file.command, space, goal, folder, executor, **given)
        if options.dry_run:
            return _show_one(study)
        print(conduct(study, executor, not options.quiet)[1])


def _read(reader: Any, path: Path, posterior: Any) -> Any:
    return reader(Table.filled(path), posterior)


def _start(file: StudyFile, space: Space) -> pd.DataFrame:
    table = Table.filled(file.home / file.top["start"])
    table.leave_out_totals()
    for name, unit in file.units.items():
        if units.differ(unit, found := table.columns[table.find(name)].unit):
            raise ValueError(
                f"{table.path} gives {name!r} in [{found}], and the study has it in [{unit}]. "
                "Convert it. If they are one unit, spell it as the study does."
            )
    inputs, outputs = ([*map(table.find, own)] for own in (space.names, file.command.outputs))
    y = columns.responses(table, outputs, "drop", columns.finished(table, {*inputs, *outputs}))
    x = columns.in_a_space(table, inputs, space, spared=~table.filled_rows)
    return pd.concat([x, y], axis=1).set_axis([*space.names, *file.command.outputs], axis=1)


def _show_one(study: Study) -> None:
    study.check()
    run = run_folder(study.folder, 1)
    job = study.simulator.job(run, study.design(study.first_runs)[0])
    print(
        f"The first run would be made in {run.path}, by the command\n\n  {shlex.join(job.command)}"
    )
    for name, text in job.files.items():
        print(f"\nIts file {name} would hold:\n\n{text.rstrip()}")
    for word in _missing(job):
        warn(f"A run would not find {word}. Check its name.")
    print("\nNothing has been run, and nothing written.")


def _missing(job: Job) -> list[str]:
    """The program, and the script that follows it, unless a run will have them."""
    program, *others = job.command
    scripts = [word for word in others[:1] if word.endswith(_SCRIPTS)]
    words = [program] * (not shutil.which(program)) + scripts
    own = {*job.files, *(Path(each).name for each in job.copied)}
    paths = (Path(word) for word in words)
    return [
        str(p)
        for p in paths
        if not (p.exists() if p.is_absolute() else own & {str(p), *p.parts[:1]})
    ]


@contextlib.contextmanager
def _executor(cluster: dict[str, Any], folder: Path, timeout: float | None) -> Iterator[Any]:
    if len(cluster) > 1:
        raise ValueError("[cluster] has both dask and submitit. Give one.")
    if "dask" in cluster:
        with library("distributed", "This cluster").Client(cluster["dask"]) as client:
            yield client.get_executor()
    elif "submitit" in cluster:
        yield _submitit(folder / "submitit", cluster["submitit"], timeout)
    else:
        yield None


def _submitit(folder: Path, parameters: dict[str, Any], timeout: float | None) -> Any:
    """Left to itself, it gives a job five minutes on SLURM, and two on this machine."""
    executor = library("submitit", "This cluster").AutoExecutor(folder)
    is_local = executor.cluster == "local"
    if not (timeout or is_local or {"timeout_min", "slurm_time", "time"} & {*parameters}):
        raise ValueError(
            "The cluster must be told how long a run may take. Give timeout in [simulator], or "
            "timeout_min among submitit's parameters."
        )
    minutes = math.ceil((timeout or _YEAR) / 60) + _SPARE_MINUTES
    try:
        executor.update_parameters(**{"timeout_min": minutes, **parameters})
    except (AssertionError, NameError, TypeError) as error:
        raise ValueError(f"submitit refuses its parameters in [cluster]. {error}") from None
    return executor
