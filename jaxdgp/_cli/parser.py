"""The command line's arguments."""

import argparse
from typing import Any, NoReturn

import jaxdgp
from jaxdgp import _choices

_TABLES = """A table has a row for each run. Commas, semicolons, tabs or blanks separate its cells,
and a header is optional. '-' reads standard input. A COLUMN is a name, or a number from 1."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See '{self.prog} --help'.\n")


def size(text: str) -> int | str | None:
    if text == "auto":
        return text
    return None if text.lower() == "none" else int(text)


def nugget(text: str) -> float | str:
    return text if text in _choices.NUGGET_WORDS else float(text)


def prior(text: str) -> tuple[str, tuple[float, float]]:
    name, parameters = text.split("=")
    shape, rate = parameters.split(",")
    return name, (float(shape), float(rate))


_SWITCH = argparse.BooleanOptionalAction
# The options that go to `fit` under their own names.
FIT_OPTIONS: dict[str, dict[str, Any]] = {
    "layers": {"type": int, "help": "1 is a plain GP, 2 or more a deep one (default: chosen)"},
    "nodes": {"type": int, "help": "width of the latent layers (default: the number of inputs)"},
    "kernel": {"choices": ("auto", *_choices.KERNELS), "help": "(default: chosen)"},
    "m": {"type": size, "help": "neighbors of each row, or 'none' for all (default: chosen)"},
    "nugget": {"type": nugget, "help": "'estimate' (default), 'varying', or a number such as 1e-8"},
    "method": {
        "choices": _choices.METHODS,
        "help": "auto (default); ess, the published sampler; map, a quick look",
    },
    "mean": {"choices": _choices.LATENT_MEANS, "help": "prior mean of the latent layers"},
    "amplitude": {"type": float, "help": "size of the latent GPs; 0 is a warp of each input alone"},
    "envelope": {"action": _SWITCH, "help": "let the size of the variation change over the inputs"},
    "priors": {
        "type": prior,
        "nargs": "+",
        "metavar": "NAME=SHAPE,RATE",
        "help": f"gamma priors for {', '.join(_choices.PRIOR_NAMES)}",
    },
    "sweeps": {"type": int, "help": "length of each chain, with the burn-in"},
    "burn": {"type": int, "help": "sweeps of burn-in"},
    "thin": {"type": int, "help": "keep every THIN-th sweep"},
    "chains": {"type": int, "help": "number of chains"},
    "recondition": {"action": _SWITCH, "help": "find the neighbors again during the burn-in"},
    "prescale": {"action": _SWITCH, "help": "for ess, first scale the inputs by a plain GP"},
    "calibrate": {"action": _SWITCH, "help": "correct the variance from runs that are held out"},
    "start": {"metavar": "MODEL", "help": "an earlier fit of the same model, to start from"},
    "backend": {"choices": _choices.BACKENDS, "help": "(default: auto)"},
    "seed": {"type": int, "help": "(default: 0)"},
    "checkpoint": {"metavar": "FILE", "help": "save as it goes; the same command carries on"},
}


def build() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxdgp", description="Deep Gaussian process surrogates with error bars.")
    parser.add_argument("--version", action="version", version=jaxdgp.__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str, epilog: str | None = _TABLES) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=purpose, description=purpose, epilog=epilog, allow_abbrev=False
        )

    fit = command("fit", "fit a surrogate to a table of runs")
    fit.add_argument("train", metavar="TRAIN", help="the table of runs")
    fit.add_argument("-o", "--output", metavar="MODEL", required=True, help="the file to write")
    fit.add_argument("--inputs", metavar="COLUMN", nargs="+", help="(default: all other columns)")
    fit.add_argument("--noise", metavar="COLUMN", help="each run's known noise variance")
    fit.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    for name, settings in FIT_OPTIONS.items():
        fit.add_argument(f"--{name}", default=argparse.SUPPRESS, **settings)

    predict = command(
        "predict", "write the mean, standard deviation and interval of new rows as CSV"
    )
    score = command("score", "compare a surrogate's predictions with runs that it has not seen")
    for each, table in ((predict, "NEW"), (score, "TEST")):
        each.add_argument("model", metavar="MODEL", help="a file from 'jaxdgp fit'")
        each.add_argument("table", metavar=table, help="columns match by name, or else by place")
        each.add_argument(
            "--level", type=float, default=0.95, help="of the interval (default: 0.95)"
        )
    predict.add_argument("-o", "--output", metavar="OUT", help="(default: standard output)")
    for each, default in ((fit, "the last column"), (score, "the model's")):
        words = f"the response; repeat it for several (default: {default})"
        each.add_argument("--target", metavar="COLUMN", action="append", help=words)
    command("demo", "fit the Schaffer function, and print the scores", None)
    return parser
