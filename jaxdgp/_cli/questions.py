"""The commands that ask a question of a saved model."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import pandas as pd

import jaxdgp
from jaxdgp import _interface
from jaxdgp._cli import matching, output
from jaxdgp._cli.tables import units
from jaxdgp._common.checks import listed, whole
from jaxdgp._data.columns import Columns
from jaxdgp._results.verdict import in_words
from jaxdgp._runtime.progress import Progress


def write_report(posterior: jaxdgp.Posterior, path: str, bounds: Any = None, seed: int = 0) -> None:
    from jaxdgp import _report  # Only this needs Matplotlib, which is slow to import.

    with Progress(True, "report", fleeting=True) as progress:
        output.write(path, _report.page(posterior, bounds, seed, progress).encode())
    print(f"Open {path} in a browser.")


def _validate(options: Namespace) -> None:
    verdict = jaxdgp.load(options.model).validate()
    frame = verdict.to_frame()
    _answer(options, in_words(verdict, first_row=1), frame.assign(run=frame["run"] + 1))


def _report(options: Namespace) -> None:
    posterior = jaxdgp.load(options.model)
    write_report(posterior, options.output, _bounds(options, posterior), options.seed)


def _sensitivity(options: Namespace) -> None:
    posterior = jaxdgp.load(options.model)
    with Progress(True, "sensitivity", fleeting=True):
        found = jaxdgp.analysis.sobol(
            posterior,
            _bounds(options, posterior),
            output=options.target and _target(options, posterior),
            seed=options.seed,
        )
    _answer(options, str(found), found.to_frame())


def _optimum(options: Namespace) -> None:
    posterior = jaxdgp.load(options.model)
    found = jaxdgp.analysis.optimum(
        posterior,
        _bounds(options, posterior),
        options.maximize,
        output=_target(options, posterior),
        seed=options.seed,
    )
    _answer(options, str(found), found.to_frame())


def _suggest(options: Namespace) -> None:
    posterior = jaxdgp.load(options.model)
    goal = options.goal or ("predict" if options.limit is None else "limit")
    for_all = goal == "predict" and options.target is None
    x = jaxdgp.design.suggest(
        posterior,
        whole(options.runs, "--runs"),
        goal,
        _bounds(options, posterior),
        limit=options.limit,
        output=None if for_all else _target(options, posterior),
        seed=options.seed,
    )
    output.write_table(options.output, matching.to_fill_in(posterior, x).items())


def _answer(options: Namespace, words: str, frame: pd.DataFrame) -> None:
    if options.output:
        columns = [(str(name), cells) for name, cells in frame.items()]
        output.write_table(options.output, columns)
    print(words)


def _bounds(options: Namespace, posterior: jaxdgp.Posterior) -> dict[str, Any]:
    inputs = _interface.inputs(posterior)
    given = options.bounds or []
    found = {_title(name, inputs, "--bounds"): ends for name, ends in given}
    for name, entry in found.items():
        if isinstance(entry, list) and not inputs.levels[inputs.titles.index(name)]:
            raise ValueError(f"{name!r} is no category. Give --bounds {name}=LOW:HIGH, or =VALUE.")
    if len(found) < len(given):
        raise ValueError("--bounds names an input twice. Give each once.")
    return found


def _target(options: Namespace, posterior: jaxdgp.Posterior) -> str | None:
    outputs = _interface.outputs(posterior)
    if options.target is None and len(outputs) > 1:
        raise ValueError(f"The model predicts {listed(outputs.titles)}. Give one with --target.")
    return options.target and _title(options.target, outputs, "--target")


def _title(name: str, columns: Columns, flag: str) -> str:
    """The model's column with this name, in any letter case, and with or without a unit."""
    alike = []
    for wanted in (name.strip(), units.apart(name.strip())[0]):
        alike = alike or [each for each in columns.titles if each.casefold() == wanted.casefold()]
    return columns.titles[columns.number(alike[0] if len(alike) == 1 else name, flag)]


COMMANDS: dict[str, Callable[..., None]] = {
    "validate": _validate,
    "report": _report,
    "sensitivity": _sensitivity,
    "optimum": _optimum,
    "suggest": _suggest,
}
