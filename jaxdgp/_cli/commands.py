"""Runs a command. Results go to standard output, and all else to standard error.

Importing JAX takes seconds, so what can be refused without it is checked first, here.
"""

import contextlib
import errno
import os
import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

from jaxdgp import metrics
from jaxdgp._cli import columns, first_design, output
from jaxdgp._cli.tables import Reading, Table
from jaxdgp._data import outcomes
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.outputs import Outputs, responses
from jaxdgp._runtime.progress import Progress
from jaxdgp._storage import atomic

_TABLES = ("train", "table", "responses")  # the options that name one


def run(options: Namespace) -> int:
    """Runs the command that was parsed, and returns its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _run(options)
            sys.stdout.flush()
    except OSError as error:
        if _is_broken_pipe(error):  # The reader, such as head, has had enough.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        _say(f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1
    except (ValueError, FloatingPointError, MemoryError) as error:
        _say(error)
        return 1
    return 0


def _show_warning(message: object, *_: object, **__: object) -> None:
    _say(f"warning: {message}".replace("outliers='keep'", "--outliers keep"))


def _is_broken_pipe(error: OSError) -> bool:
    """Windows calls it an invalid argument."""
    on_windows = os.name == "nt" and error.errno == errno.EINVAL and not error.filename
    return on_windows or isinstance(error, BrokenPipeError)


def _say(message: Any) -> None:
    """On one line, but for the lines of a simulator's log."""
    text = str(message) if "Its log ends:" in str(message) else " ".join(str(message).split())
    print("jaxdgp:", text, file=sys.stderr)


def _run(options: Namespace) -> None:
    if options.command == "update":
        options.output = options.output or options.model
    _check_outputs(options)
    if options.command == "design":
        return first_design.write(options)
    with Progress(not getattr(options, "quiet", False), "reading", fleeting=True) as progress:
        tables = _checked(options)
        progress.stage("loading JAX")
        from jaxdgp._cli import measuring, modeling, questions, running, updating

    command = {
        "fit": modeling.fit,
        "predict": modeling.predict,
        "score": modeling.score,
        "demo": modeling.demo,
        "validate": questions.validate,
        "report": questions.report,
        "export": questions.export,
        "suggest": questions.suggest,
        "calibrate": measuring.calibrate,
        "history-match": measuring.history_match,
        "update": updating.update,
        "run": running.run,
    }.get(options.command, questions.ask)
    # An update loads its model under the lock, so that it builds on the writer before it.
    writes_model = options.command in ("fit", "update")
    with atomic.locked(options.output) if writes_model else contextlib.nullcontext():
        command(options, *tables)


def _given(options: Namespace, *names: str) -> list[str]:
    """The paths that were given for these options."""
    return [path for name in names if (path := getattr(options, name, None))]


def _check_outputs(options: Namespace) -> None:
    # An updated model holds all that the old one did, and so may take its place.
    models = () if options.command == "update" else ("model", "lower")
    sources = _given(options, *_TABLES, *models, "samples", "pending")
    sources += _given(options, "measured", "covariance", "predict")
    for path in _given(options, "output", "checkpoint"):
        output.check(options.command, path, *sources)
    for path in _given(options, "plot"):
        output.check("plot", path, *sources)


def _checked(options: Namespace) -> tuple:
    """What the command reads from its table, if it has one."""
    if options.command == "run":
        from jaxdgp._cli import study_file

        return (study_file.read(Path(options.study)),)
    if "level" in options:
        metrics.half_width(options.level)
    sources = _given(options, *_TABLES)
    if not sources:
        return ()
    reading = Reading(options.sheet, options.header, options.decimal)
    table, *second = tables = [Table(source, reading) for source in sources]
    for each in tables if options.command != "predict" else ():
        each.leave_out_totals()
    for each in second:
        table.join(each)
    if options.command != "fit":
        return (table,)
    training = columns.for_training(table, options)
    # These refuse a table in which nothing varies.
    Inputs.of(training.x.apply(lambda each: each.factorize()[0]).to_numpy(float), None)
    y = outcomes.as_numbers(training.y)[0]
    Outputs.of(responses(y, len(y), "y", gaps=True), tuple(y.columns), flat=False)
    return table, training
