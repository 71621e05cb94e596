"""The command line's arguments."""

import argparse
import os
import shlex
from collections.abc import Sequence
from typing import Any, NoReturn

import jaxdgp
from jaxdgp._cli import values
from jaxdgp._cli.fit_options import FIT_OPTIONS, SWITCH, several
from jaxdgp._common import vocabulary

_TABLES = """A table has a row for each run, and may have a header. It is text, with commas,
semicolons, tabs or blanks between its cells, or Excel, Parquet or gzip. '-' reads standard input. A
COLUMN is a name, in which * stands for any text, or a number from 1."""
_DISTRIBUTIONS = (
    "A DISTRIBUTION is one of " + ", ".join(map(":".join, values.FAMILIES.items())) + "."
)
_MEASURED = """MEASURED has the columns output, value and perhaps sd. Or it has a column for each
response that was measured, and perhaps one named sd_NAME for its errors. A column that is named for
an input is a known setting. The other inputs are the unknowns, and --inputs gives their priors. """
_SEVERAL = ("--target", "--noise", "--gradients")
_QUESTIONS = "optimum", "pareto", "exceedance", "chance", "distribution", "sensitivity"
_QUESTIONS += "calibrate", "history-match"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See '{self.prog} --help'.\n")

    def add(self, name: str, what: str, words: str, **settings: Any) -> None:
        """``what`` stands for its value in the help."""
        self.add_argument(*name.split(), metavar=what, help=words, **settings)

    def add_flag(self, flag: str, words: str) -> None:
        self.add_argument(*flag.split(), action="store_true", help=words)

    def add_list(self, flag: str, what: str, words: str, read: Any = None) -> None:
        self.add_argument(flag, **several(what, words, read))


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = build()
    options = parser.parse_args(_one_flag_each(arguments))
    if options.command == "report":
        options.questions = [_question(parser, text, options.model) for text in options.ask or []]
    return options


def _question(parser: argparse.ArgumentParser, text: str, model: str) -> argparse.Namespace:
    """The options of a command that is given as one text, without its model."""
    try:
        command, *rest = shlex.split(text)
    except ValueError:
        command, rest = "", []
    if command not in _QUESTIONS:
        parser.error(f"--ask {text!r} must be one of {', '.join(_QUESTIONS)}, with its options")
    options = parser.parse_args(_one_flag_each([command, model, *rest]))
    if any(getattr(options, name, None) for name in ("output", "plot", "predict")):
        parser.error(f"--ask {text!r} writes into the report, and takes no -o, --plot or --predict")
    return options


def _one_flag_each(arguments: Sequence[str]) -> list[str]:
    """Writes --target a b as --target a --target b. A file's name ends the list.

    If argparse took the list itself, it would swallow a table's name that follows the flag.
    """
    words: list[str] = []
    for word in arguments:
        follows_a_value = len(words) > 1 and words[-2] in _SEVERAL
        is_bounds = words[:1] == ["design"] and "=" in word
        if follows_a_value and not (word.startswith("-") or is_bounds or os.path.exists(word)):
            words.append(words[-2])
        words.append(word)
    return words


def build() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxdgp", description="Surrogates of simulators, with error bars.")
    parser.add_argument("--version", action="version", version=jaxdgp.__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_design(commands)
    _add_fit(commands)
    _add_questions(commands)
    _add_decisions(commands)
    _add_chances(commands)
    _add_measurements(commands)
    _add_next_runs(commands)
    _add_predictions(commands)
    run = _command(commands, "run", "run a simulator until a study's question is answered")
    run.add("study", "STUDY", "a TOML file with the inputs, command and goal")
    run.add_flag("--dry-run", "show one filled-in run, and make none")
    run.add_flag("-q --quiet", "show no progress")
    demo = _command(commands, "demo", "fit a test function, print the scores, and write a report")
    demo.add(
        "-o --output", "FILE", "the report (default: jaxdgp-demo.html)", default="jaxdgp-demo.html"
    )
    return parser


def _command(commands: Any, name: str, purpose: str, epilog: str | None = None) -> _Parser:
    return commands.add_parser(
        name, help=purpose, description=purpose, epilog=epilog, allow_abbrev=False
    )


def _on_a_model(commands: Any, name: str, purpose: str, epilog: str | None = None) -> _Parser:
    command = _command(commands, name, purpose, epilog)
    command.add("model", "MODEL", "a file from 'jaxdgp fit'")
    return command


def _add_targets(command: _Parser, default: str) -> None:
    words = f"the response, or several (default: {default})"
    command.add("--target", "COLUMN", words, action="append")


def _add_reading(command: _Parser) -> None:
    command.add("--sheet", "NAME", "of a workbook, by its name or its number from 1")
    command.add("--header", "LINE", "the line of the names, or 0 (default: found)", type=int)
    command.add_argument(
        "--decimal", choices=("point", "comma"), help="the other mark then separates thousands"
    )


def _add_responses(command: _Parser) -> None:
    words = "a second table, if the first holds only the inputs"
    command.add("responses", "RESPONSES", words, nargs="?")
    words = "what to do with a run whose response is missing (default: drop)"
    command.add_argument("--missing", choices=vocabulary.MISSING, default="drop", help=words)
    _add_reading(command)


def _add_noise(command: _Parser) -> None:
    words = "each run's known noise variance: one column, or one for each response"
    command.add("--noise", "COLUMN", words, action="append")


def _add_gradients(command: _Parser, default: str) -> None:
    words = f"derivatives of the responses, named like dlift/dmach (default: {default})"
    command.add("--gradients", "COLUMN", words, action="append")


def _add_bounds(command: _Parser) -> None:
    words = "NAME=VALUE fixes an input, and NAME=A,B chooses levels (default: as in the fit)"
    command.add_list("--bounds", "NAME=LOW:HIGH", words, values.entry)
    command.add_argument("--seed", type=int, default=0, help="(default: 0)")


def _add_variation(command: _Parser) -> None:
    words = "how an input varies, such as wall=normal:8:0.1; it also takes what --bounds does"
    command.add_list("--inputs", "NAME=DISTRIBUTION", words, values.entry)
    command.add_list("--correlation", "A,B=NUMBER", "of two inputs", values.correlation)
    command.add("--samples", "TABLE", "a table with a row for each sample of some inputs")


def _add_constraints(command: _Parser) -> None:
    words = "each in quotes, such as 'stress <= 200' or 'depth <= 3 * width'"
    command.add_list("--constraints", "TEXT", words)


def _add_objectives(command: _Parser) -> None:
    command.add_list("--minimize", "NAME", "responses that are to be low")
    command.add_list("--maximize", "NAME", "responses that are to be high")


def _add_design(commands: Any) -> None:
    design = _command(commands, "design", "write a first table of runs that fill the bounds")
    words = "an input with its bounds, or NAME=A,B,C for a category"
    design.add("bounds", "NAME=LOW:HIGH", words, type=values.bounds_or_levels, nargs="+")
    design.add_argument("-n", "--runs", type=int, help="how many (default: ten for each input)")
    _add_options(design, "integer", "periodic", "log", "steps", "only_if")
    _add_constraints(design)
    words = "an empty column for a response; repeat it for several (default: response)"
    design.add("--target", "NAME", words, action="append")
    design.add_argument("--seed", type=int, default=0, help="(default: 0)")
    design.add("-o --output", "OUT", "(default: standard output)")


def _add_fit(commands: Any) -> None:
    fit = _command(commands, "fit", "fit a surrogate to a table of runs, and judge it", _TABLES)
    fit.add("train", "TRAIN", "the table of runs")
    fit.add("-o --output", "MODEL", "the file to write", required=True)
    _add_targets(fit, "the last column of numbers")
    fit.add(
        "--inputs", "COLUMN", "(default: all others but counters, labels and remarks)", nargs="+"
    )
    words = "inputs whose numbers are codes for categories; text needs no such mark"
    fit.add("--categorical", "COLUMN", words, nargs="+")
    _add_noise(fit)
    _add_gradients(fit, "none")
    _add_responses(fit)
    fit.add_flag("-q --quiet", "show no progress")
    _add_options(fit, *FIT_OPTIONS)


def _add_options(command: _Parser, *names: str) -> None:
    for name in names:
        flag = f"--{name.replace('_', '-')}"
        command.add_argument(flag, default=argparse.SUPPRESS, **FIT_OPTIONS[name])


def _add_questions(commands: Any) -> None:
    validate = _on_a_model(commands, "validate", "say how well it predicts runs it had not seen")
    validate.add("-o --output", "OUT", "also write those predictions as a table")

    report = _on_a_model(commands, "report", "write one web page, with the verdict and an explorer")
    report.add("-o --output", "FILE", "the HTML file to write", required=True)
    words = "a section with an answer: its command in quotes, such as 'optimum --maximize'"
    report.add_list("--ask", "QUESTION", words)

    purpose = "write the surrogate as C, as NumPy code, or as an FMU"
    export = _on_a_model(commands, "export", purpose)
    export.add("-o --output", "FILE", "its name ends in .c, .py or .fmu", required=True)
    words = "whether the standard deviation has a run's noise too (default: yes)"
    export.add_argument("--run-noise", action=SWITCH, default=True, help=words)
    words = "a fit whose numbers would take more gets a smaller stand-in (default: 50)"
    export.add_argument("--megabytes", type=float, default=50, help=words)

    sensitivity = _on_a_model(commands, "sensitivity", "say which inputs matter: Sobol indices")
    sensitivity.add("--target", "NAME", "a response, or a formula")
    sensitivity.add_flag("--pairs", "add the shares of pairs")
    words = "inputs that count as one, such as shape=width,height"
    sensitivity.add_list("--groups", "NAME=INPUTS", words, values.group)
    words = "give Shapley effects instead, which also serve inputs that depend on each other"
    sensitivity.add_flag("--shapley", words)
    sensitivity.add("-o --output", "OUT", "also write the indices as a table")

    _add_variation(sensitivity)
    for each in (report, sensitivity):
        _add_bounds(each)


def _add_tolerances(command: _Parser) -> None:
    words = "how far an input strays from its nominal value: a=5%%, a=-0.2:0.2 or a=normal:0:0.1"
    command.add_list("--tolerances", "NAME=DISTRIBUTION", words, values.entry)


def _add_decisions(commands: Any) -> None:
    purpose = "find the inputs with the lowest predicted response"
    optimum = _on_a_model(commands, "optimum", purpose, _DISTRIBUTIONS)
    optimum.add_flag("--maximize", "find the highest instead")
    optimum.add("--target", "NAME", "a response, or a formula")
    optimum.add("-o --output", "OUT", "also write the point as a table")
    _add_tolerances(optimum)

    pareto = _on_a_model(commands, "pareto", "find the best trade-offs of two or three responses")
    _add_objectives(pareto)
    pareto.add("-o --output", "OUT", "also write all the designs as a table")
    pareto.add("--plot", "FILE", "also draw them, in a PNG file")
    for each in (optimum, pareto):
        _add_constraints(each)
        words = "the least chance that the constraints hold (default: 0.95)"
        each.add_argument("--reliability", type=float, default=0.95, help=words)
        _add_bounds(each)


def _add_chances(commands: Any) -> None:
    purpose = "say how likely a response is to pass a limit, when the inputs vary"
    exceedance = _on_a_model(commands, "exceedance", purpose, _DISTRIBUTIONS)
    side = exceedance.add_mutually_exclusive_group(required=True)
    side.add_argument("--above", metavar="LIMIT", type=float, help="the chance to be above this")
    side.add_argument("--below", metavar="LIMIT", type=float, help="or below it")
    purpose = "give a response's mean, spread and quantiles, when the inputs vary"
    distribution = _on_a_model(commands, "distribution", purpose, _DISTRIBUTIONS)
    for each in (exceedance, distribution):
        each.add("--target", "NAME", "a response, or a formula")
    purpose = "say how likely several conditions are to hold together, when the inputs vary"
    chance = _on_a_model(commands, "chance", purpose, _DISTRIBUTIONS)
    chance.add("conditions", "CONDITION", "such as 'gain >= 20'", nargs="+")
    _add_tolerances(chance)
    for each in (exceedance, chance, distribution):
        _add_variation(each)
        _add_bounds(each)
        each.add("-o --output", "OUT", "also write the answer as a table")


def _add_errors(command: _Parser, with_discrepancy: bool) -> None:
    _add_reading(command)
    errors = command.add_mutually_exclusive_group()
    words = "one standard deviation for all the measurements (default: as in their table)"
    errors.add_argument("--sd", type=float, help=words)
    words = "that of the measurements' errors, under the responses' names or in their order"
    errors.add_argument("--covariance", metavar="TABLE", help=words)
    words = "whether the measurements have a run's noise too (default: yes)"
    command.add_argument("--run-noise", action=SWITCH, default=True, help=words)
    if with_discrepancy:
        command.add_flag("--discrepancy", "allow for what the simulator gets wrong")


def _add_measurements(commands: Any) -> None:
    purpose = "find the values of unknown inputs that agree with measurements"
    calibrate = _on_a_model(commands, "calibrate", purpose, _MEASURED + _DISTRIBUTIONS)
    calibrate.add("--plot", "FILE", "also draw the answer, in a PNG file")
    calibrate.add_argument("--draws", type=int, help="how many to draw (default: 4000)")
    calibrate.add("--predict", "TABLE", "also print the responses at the settings in this table")
    purpose = "find the values of unknown inputs that measurements do not rule out"
    match = _on_a_model(commands, "history-match", purpose, _MEASURED + _DISTRIBUTIONS)
    words = "in standard deviations (default: 3, or more for many measurements)"
    match.add_argument("--cutoff", type=float, help=words)
    for each in (calibrate, match):
        each.add("measured", "MEASURED", "the table of measurements")
        _add_errors(each, with_discrepancy=each is calibrate)
        _add_variation(each)
        _add_bounds(each)
        each.add("-o --output", "OUT", "also write the draws as a table")


def _add_next_runs(commands: Any) -> None:
    purpose = "write the next runs, with empty responses"
    suggest = _on_a_model(commands, "suggest", purpose, _DISTRIBUTIONS)
    suggest.add_argument("-n", "--runs", type=int, default=1, help="how many (default: 1)")
    words = "what the runs are for (default: what the other options imply, or else predict)"
    suggest.add_argument("--goal", choices=vocabulary.GOALS, help=words)
    words = "find where the response crosses this; write a negative one as --limit=-1e-3"
    suggest.add_argument("--limit", type=float, help=words)
    suggest.add("--target", "NAME", "a response, or a formula")
    _add_objectives(suggest)
    _add_constraints(suggest)
    _add_variation(suggest)
    _add_tolerances(suggest)
    words = "a table of runs that have been started; rows that have a response are passed over"
    suggest.add("--pending", "TABLE", words)
    words = "sharpen the calibration to this table, which is as for 'calibrate'"
    suggest.add("--measured", "TABLE", words)
    suggest.add_flag("--wave", "with --measured, give the next wave of a history match instead")
    _add_errors(suggest, with_discrepancy=True)
    _add_bounds(suggest)
    suggest.add("-o --output", "OUT", "(default: standard output)")

    update = _on_a_model(commands, "update", "add runs to a surrogate, and judge it", _TABLES)
    update.add("table", "MORE", "the new runs, with their responses")
    words = "the file to write (default: the model's own; the old one is kept as MODEL.bak)"
    update.add("-o --output", "MODEL", words)
    words = "if a run that the model has comes with other values: replace it, or add another run"
    update.add_argument("--changed", choices=("replace", "add"), help=words)
    _add_targets(update, "the model's")
    _add_noise(update)
    _add_gradients(update, "the model's")
    _add_responses(update)
    update.add_flag("-q --quiet", "show no progress")


def _add_predictions(commands: Any) -> None:
    purpose = "write the mean, standard deviation and interval of new rows as a table"
    predict = _on_a_model(commands, "predict", purpose, _TABLES)
    purpose = "compare a surrogate's predictions with runs that it has not seen"
    score = _on_a_model(commands, "score", purpose, _TABLES)
    for each, table in ((predict, "NEW"), (score, "TEST")):
        each.add("table", table, "columns match by name, or else by place")
        each.add_argument(
            "--level", type=float, default=0.95, help="of the interval (default: 0.95)"
        )
    predict.add("-o --output", "OUT", "(default: standard output)")
    predict.add_flag("--with-inputs", "write the table's own columns before the results")
    predict.add_flag("--failure", "add a column with the chance that each run would fail")
    _add_reading(predict)
    _add_targets(score, "the model's")
    _add_responses(score)
