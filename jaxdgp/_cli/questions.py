"""The commands that ask a question of a saved model."""

from argparse import Namespace
from typing import Any

import pandas as pd

import jaxdgp
from jaxdgp import analysis
from jaxdgp._cli import asking, matching, measuring, output
from jaxdgp._common.checks import whole
from jaxdgp._fitted import fit_of
from jaxdgp._runtime.progress import Progress

# The options that go to a function of `jaxdgp.analysis` as they are.
_AS_GIVEN = "conditions", "constraints", "reliability", "seed"


def _answer_to(options: Namespace, posterior: jaxdgp.Posterior) -> Any:
    """The result of the function in `jaxdgp.analysis` that the command stands for."""
    command = options.command
    if command in ("calibrate", "history-match"):
        return measuring.answer(options, posterior, rules_out=command == "history-match")
    asked = {name: value for name, value in vars(options).items() if name in _AS_GIVEN}
    if command in ("optimum", "pareto"):
        asked["bounds"] = asking.entries(options, posterior, "bounds")
    else:
        asked |= asking.variation(options, posterior, with_bounds=True)
    if command in ("optimum", "exceedance") or getattr(options, "target", None) is not None:
        asked["output"] = asking.target(options, posterior)
    match command:
        case "sensitivity":
            return _sensitivity(options, posterior, asked)
        case "optimum":
            asked["tolerances"] = asking.entries(options, posterior, "tolerances")
            asked["maximize"] = options.maximize
        case "pareto":
            asked |= asking.objectives(options, posterior)
        case "exceedance":
            asked["below"] = options.below is not None
            asked["limit"] = options.below if asked["below"] else options.above
    return getattr(analysis, command)(posterior, **asked)


def _sensitivity(options: Namespace, posterior: jaxdgp.Posterior, asked: dict[str, Any]) -> Any:
    if options.shapley and (options.pairs or options.groups):
        raise ValueError("--pairs and --groups are for Sobol indices. Leave out --shapley.")
    inputs = fit_of(posterior).runs.inputs
    groups = {
        name: [asking.title(each, posterior, inputs, "--groups") for each in own]
        for name, own in options.groups or ()
    }
    with Progress(True, "sensitivity", fleeting=True):
        if options.shapley:
            return analysis.shapley(posterior, **asked)
        return analysis.sobol(posterior, groups=groups, pairs=options.pairs, **asked)


def write_report(posterior: jaxdgp.Posterior, path: str, *answers: Any, **more: Any) -> None:
    posterior.report(path, *answers, **more)
    print(f"Open {path} in a browser.")


def validate(options: Namespace) -> None:
    verdict = jaxdgp.load(options.model).validate()
    frame = verdict.to_frame()
    _show(options, str(verdict), frame.assign(run=frame["run"] + 1))


def report(options: Namespace) -> None:
    posterior = jaxdgp.load(options.model)
    found = [_answer_to(own, posterior) for own in options.questions]
    bounds = asking.entries(options, posterior, "bounds")
    write_report(posterior, options.output, *found, inputs=bounds, seed=options.seed)


def export(options: Namespace) -> None:
    posterior, noise = jaxdgp.load(options.model), options.run_noise
    with Progress(True, "export", fleeting=True):
        found = posterior.export(options.output, noise=noise, megabytes=options.megabytes)
    print(found)


def ask(options: Namespace) -> None:
    found = _answer_to(options, jaxdgp.load(options.model))
    if getattr(options, "plot", None):
        output.write_picture(options.plot, lambda on: jaxdgp.plot.pareto(found, on.add_subplot()))
    _show(options, str(found), found.to_frame())


def suggest(options: Namespace) -> None:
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


def _show(options: Namespace, words: str, frame: pd.DataFrame) -> None:
    if options.output:
        columns = [(str(name), cells) for name, cells in frame.items()]
        output.write_table(options.output, columns)
    print(words)
