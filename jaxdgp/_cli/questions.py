"""The commands that ask a question of a saved model."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import pandas as pd

import jaxdgp
from jaxdgp._cli import answers, asking, matching, measuring, output
from jaxdgp._common.checks import whole
from jaxdgp._runtime.progress import Progress


def write_report(posterior: jaxdgp.Posterior, path: str, *answers: Any, **more: Any) -> None:
    posterior.report(path, *answers, **more)
    print(f"Open {path} in a browser.")


def _validate(options: Namespace) -> None:
    verdict = jaxdgp.load(options.model).validate()
    frame = verdict.to_frame()
    _answer(options, str(verdict), frame.assign(run=frame["run"] + 1))


def _report(options: Namespace) -> None:
    posterior = jaxdgp.load(options.model)
    found = [answers.ANSWERS[own.command](own, posterior) for own in options.questions]
    bounds = asking.entries(options, posterior, "bounds")
    write_report(posterior, options.output, *found, inputs=bounds, seed=options.seed)


def _export(options: Namespace) -> None:
    posterior = jaxdgp.load(options.model)
    with Progress(True, "export", fleeting=True):
        found = posterior.export(
            options.output, noise=options.run_noise, megabytes=options.megabytes
        )
    print(found)


def _ask(options: Namespace) -> None:
    found = answers.ANSWERS[options.command](options, jaxdgp.load(options.model))
    if getattr(options, "plot", None):
        output.write_picture(options.plot, lambda on: jaxdgp.plot.pareto(found, on.add_subplot()))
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
    "export": _export,
    "suggest": _suggest,
    **dict.fromkeys(
        ("sensitivity", "optimum", "pareto", "exceedance", "chance", "distribution"), _ask
    ),
}
