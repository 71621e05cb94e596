"""Runs a command. Results go to standard output, and all else to standard error.

Importing JAX takes seconds, so what can be refused without it is checked first, here.
"""

import io
import os
import sys
import warnings
from argparse import Namespace
from typing import Any

import jaxdgp
from jaxdgp import metrics
from jaxdgp._cli import columns, first_design, output
from jaxdgp._cli.tables import Reading, Table
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.outputs import Outputs
from jaxdgp._progress import Progress


def run(options: Namespace) -> int:
    """Runs the command that was parsed, and returns its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A column's name may not fit the locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            _run(options)
            sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as head, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        _say(f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1
    except (ValueError, FloatingPointError, MemoryError) as error:
        _say(error)
        return 1
    return 0


def _say(message: Any) -> None:
    print("jaxdgp:", *str(message).split(), file=sys.stderr)


def _run(options: Namespace) -> None:
    if options.command == "design":
        return first_design.write(options)
    with Progress(not getattr(options, "quiet", False), "reading", fleeting=True) as progress:
        tables = _checked(options)
        progress.stage("loading JAX")
        jaxdgp.enable_cache()
        from jaxdgp._cli import modeling, questions

    commands = modeling.COMMANDS | questions.COMMANDS
    return commands[options.command](options, *tables)


def _checked(options: Namespace) -> tuple:
    """What the command reads from its table, if it has one."""
    given = vars(options)
    if "level" in given:
        metrics.half_width(options.level)
    sources = [given[name] for name in ("train", "table", "responses") if given.get(name)]
    if options.command == "update":  # The new model holds all that the old one did.
        options.output = options.output or options.model
        output.check(options.output, *sources)
    elif given.get("output"):
        models = [given[name] for name in ("model", "lower") if name in given]
        output.check(options.output, *sources, *models)
    if not sources:
        return ()
    reading = Reading(options.sheet, options.header, options.decimal)
    table, *second = (Table(source, reading) for source in sources)
    for each in second:
        table.join(each)
    if options.command != "fit":
        return (table,)
    training = columns.for_training(table, options)
    # These refuse a table in which nothing varies.
    Inputs.of(training.x.apply(lambda each: each.factorize()[0]).to_numpy(float), None)
    Outputs.of(training.y.to_numpy(), tuple(training.y.columns), flat=False)
    return table, training
