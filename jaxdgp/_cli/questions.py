"""The commands that ask a question of a saved model."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import pandas as pd

import jaxdgp
from jaxdgp._cli import asking, matching, measuring, output
from jaxdgp._common.checks import whole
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
    write_report(
        posterior, options.output, asking.entries(options, posterior, "bounds"), options.seed
    )


def _sensitivity(options: Namespace) -> None:
    posterior = jaxdgp.load(options.model)
    with Progress(True, "sensitivity", fleeting=True):
        found = jaxdgp.analysis.sobol(
            posterior,
            **asking.variation(options, posterior, with_bounds=True),
            output=options.target and asking.target(options, posterior),
            seed=options.seed,
        )
    _answer(options, str(found), found.to_frame())


def _optimum(options: Namespace) -> None:
    posterior = jaxdgp.load(options.model)
    found = jaxdgp.analysis.optimum(
        posterior,
        asking.entries(options, posterior, "bounds"),
        options.maximize,
        output=asking.target(options, posterior),
        constraints=options.constraints,
        tolerances=asking.entries(options, posterior, "tolerances"),
        reliability=options.reliability,
        seed=options.seed,
    )
    _answer(options, str(found), found.to_frame())


def _pareto(options: Namespace) -> None:
    posterior = jaxdgp.load(options.model)
    found = jaxdgp.analysis.pareto(
        posterior,
        **asking.objectives(options, posterior),
        constraints=options.constraints,
        bounds=asking.entries(options, posterior, "bounds"),
        reliability=options.reliability,
        seed=options.seed,
    )
    if options.plot:
        output.write_picture(options.plot, lambda on: jaxdgp.plot.pareto(found, on.add_subplot()))
    _answer(options, str(found), found.to_frame())


def _exceedance(options: Namespace) -> None:
    posterior = jaxdgp.load(options.model)
    found = jaxdgp.analysis.exceedance(
        posterior,
        options.above if options.below is None else options.below,
        **asking.variation(options, posterior, with_bounds=True),
        below=options.below is not None,
        output=asking.target(options, posterior),
        seed=options.seed,
    )
    _answer(options, str(found), found.to_frame())


def _distribution(options: Namespace) -> None:
    posterior = jaxdgp.load(options.model)
    found = jaxdgp.analysis.distribution(
        posterior,
        **asking.variation(options, posterior, with_bounds=True),
        output=options.target and asking.target(options, posterior),
        seed=options.seed,
    )
    _answer(options, str(found), found.to_frame())


def _suggest(options: Namespace) -> None:
    posterior = jaxdgp.load(options.model)
    size, aim = whole(options.runs, "--runs"), asking.goal(options, posterior)
    if options.measured:
        aim["given"] = measuring.answer(options, posterior, rules_out=options.wave)
    else:
        aim |= asking.variation(options, posterior, with_bounds=False)
    x = jaxdgp.design.suggest(
        posterior,
        size,
        bounds=asking.entries(options, posterior, "bounds") or None,
        **aim,
        limit=options.limit,
        constraints=options.constraints,
        pending=options.pending and asking.pending(options.pending, posterior),
        seed=options.seed,
    )
    output.write_table(options.output, matching.to_fill_in(posterior, x).items())


def _answer(options: Namespace, words: str, frame: pd.DataFrame) -> None:
    if options.output:
        columns = [(str(name), cells) for name, cells in frame.items()]
        output.write_table(options.output, columns)
    print(words)


COMMANDS: dict[str, Callable[..., None]] = {
    "validate": _validate,
    "report": _report,
    "sensitivity": _sensitivity,
    "optimum": _optimum,
    "pareto": _pareto,
    "exceedance": _exceedance,
    "distribution": _distribution,
    "suggest": _suggest,
}
