"""Reads the TOML file of ``jaxdgp run``. A key that it does not know is refused."""

import argparse
import itertools
import re
import shlex
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxdgp._cli import values
from jaxdgp._common import sizes
from jaxdgp._common.checks import listed
from jaxdgp._data.space import Space
from jaxdgp._simulators import curves, dakota
from jaxdgp._simulators.command import Command
from jaxdgp._simulators.reading import Locator
from jaxdgp._simulators.run_folder import LOG

_QUOTED = re.compile(r'''(?s)"""(\\.|[^\\])*?"""|'{3}.*?'{3}|"(\\.|[^\\"\n])*"|'[^'\n]*'|#[^\n]*''')
_NUMBER = int | float
_NAMES = str | list
_SIZES = _NUMBER | _NAMES
_BUDGET = {
    "runs": int,
    "first_runs": int,
    "workers": int,
    "hours": _NUMBER,
    "accuracy": _NUMBER | dict,
}
_SECTIONS = dict.fromkeys(("inputs", "simulator", "outputs", "goal", "fit", "cluster"), dict)
_TOP = _BUDGET | _SECTIONS | {"folder": str, "start": str, "seed": int}
_INPUT = dict.fromkeys(("low", "high", "period"), _NUMBER) | {
    "levels": list,
    "integer": bool,
    "log": bool,
    "steps": _SIZES,
    "only_if": str,
    "unit": str,
    "varies": str,
    "tolerance": str,
}
_SIMULATOR = {
    "command": _NAMES,
    "templates": dict,
    "copy": list,
    "dakota": bool,
    "timeout": _NUMBER,
}
_OUTPUT: dict[str, Any] = dict.fromkeys(("file", "after", "pattern", "key", "unit"), str)
_CURVE = {"file": str, "unit": str, "at": list | dict}
_ABSCISSAS = {"low": _NUMBER, "high": _NUMBER, "count": int, "log": bool}
_GOAL = dict.fromkeys(("above", "below", "reliability", "sd", "cutoff"), _NUMBER) | {
    "minimize": _NAMES,
    "maximize": _NAMES,
    "constraints": _NAMES,
    "conditions": _NAMES,
    "draws": int,
    "output": str,
    "measured": str,
    "covariance": str,
    "discrepancy": bool,
    "history_match": bool,
    "noise": bool,
    "correlation": dict,
}
_CLUSTER = {"dask": str, "submitit": dict}
_KINDS = {
    int: "a whole number",
    _NUMBER: "a number",
    _NUMBER | dict: "a number, or one for each output",
    _NAMES: "text, or a list",
    _SIZES: "a list of sizes, a step, or a series in quotes",
    str: "text in quotes",
    bool: "true or false",
    list: "a list",
    list | dict: "a list of numbers, or a table of low, high and count",
    dict: "a table",
}


class StudyFile(NamedTuple):
    """``question`` and ``budget`` hold keywords of `jaxdgp.campaign.run`."""

    home: Path
    top: dict[str, Any]
    command: Command
    space: Space
    goal: str
    question: dict[str, Any]
    budget: dict[str, Any]
    units: dict[str, str]


def read(path: Path) -> StudyFile:
    try:
        text = path.read_text("utf-8-sig")
        sizes.require_at_most(_nesting(text), sizes.MOST_NESTING, "levels of nesting", "It")
        return _study(path.resolve().parent, tomllib.loads(text))
    except (ValueError, argparse.ArgumentTypeError) as error:
        raise ValueError(f"{path}: {error}") from None


def _nesting(text: str) -> int:
    """The depth of its brackets, or of a dotted key. It is found before a parser recurses."""
    code = _QUOTED.sub("", text)
    steps = (1 if each in "[{" else -1 for each in re.findall(r"[][{}]", code))
    dots = (piece.count(".") for piece in re.split(r"[=,\n]", code))
    return max(0, *itertools.accumulate(steps), *dots)


def _study(home: Path, top: dict[str, Any]) -> StudyFile:
    _check(top, _TOP, "The file")
    _check(top.get("cluster", {}), _CLUSTER, "[cluster]")
    if missing := [name for name in ("inputs", "simulator", "outputs") if not top.get(name)]:
        raise ValueError(f"It has no [{missing[0]}]. Add that section.")
    inputs = {name: _input(name, entry) for name, entry in top["inputs"].items()}
    pairs = [pair for name, own in top["outputs"].items() for pair in _outputs(name, own)]
    if len(outputs := dict(pairs)) < len(pairs):
        raise ValueError("Two outputs, or two points of a curve, have one name. Set them apart.")

    def each(key: str) -> dict[str, Any]:
        return {name: own[key] for name, own in inputs.items() if own.get(key, False) is not False}

    ends = {name: (own["low"], own["high"]) for name, own in inputs.items() if "low" in own}
    space = Space.of(
        {name: own["levels"] or ends.get(name) for name, own in inputs.items()},
        integer=[*each("integer")],
        periodic=each("period"),
        log=[*each("log")],
        steps=each("steps"),
        only_if=each("only_if"),
    )
    command = _command(home, top["simulator"], space, inputs, outputs)
    command.require_every_input(list(inputs))
    goal, question = _goal(top.get("goal", {}))
    for key, keyword in (("varies", "inputs"), ("tolerance", "tolerances")):
        if given := {name: _spread(name, own[key]) for name, own in inputs.items() if key in own}:
            question[keyword] = given
    budget = {key: top[key] for key in _BUDGET if key in top} | {"options": top.get("fit")}
    units = {name: own["unit"] for name, own in (inputs | outputs).items() if "unit" in own}
    return StudyFile(home, top, command, space, goal, question, budget, units)


def _check(section: Any, keys: Mapping[str, Any], where: str) -> None:
    if not isinstance(section, dict):
        raise ValueError(f"{where} is {section!r}. Give a table in braces.")
    for key, value in section.items():
        if key not in keys:
            raise ValueError(f"{where} has the key {key!r}. Its keys are: {', '.join(keys)}.")
        if not isinstance(value, keys[key]):
            raise ValueError(f"{where} has {value!r} for {key}. Give {_KINDS[keys[key]]}.")


def _input(name: str, entry: Any) -> dict[str, Any]:
    """A number fixes an input, two numbers are its ends, and any other list has its levels."""
    if not isinstance(entry, dict):
        cells = entry if isinstance(entry, list) else [entry]
        is_range = len(cells) in (1, 2) and all(type(each) in (int, float) for each in cells)
        entry = {"low": cells[0], "high": cells[-1]} if is_range else {"levels": cells}
    _check(entry, _INPUT, f"The input {name!r}")
    is_listed = isinstance(entry.get("steps"), list) and not {"low", "high"} & {*entry}
    if bool(entry.get("levels")) == (is_listed or ("low" in entry and "high" in entry)):
        raise ValueError(f"The input {name!r} needs low and high, or else levels or its sizes.")
    levels = (
        str(each).lower() if isinstance(each, bool) else str(each)
        for each in entry.get("levels", ())
    )
    return entry | {"levels": list(levels)}


def _outputs(name: str, entry: Any) -> list[tuple[str, Any]]:
    """A curve has one at each abscissa."""
    if not (isinstance(entry, dict) and "at" in entry):
        return [(name, {"after": entry} if isinstance(entry, str) else entry)]
    _check(entry, _CURVE, where := f"The curve {name!r}")
    at, is_log = entry["at"], False
    if isinstance(at, dict):
        _check(at, _ABSCISSAS, f"at in {name!r}")
        low, high, count = (at.get(key, 0) for key in ("low", "high", "count"))
        sizes.require_table(where, outputs=count)
        is_log, is_given = at.get("log", False), {"low", "high"} <= at.keys() and count > 1
        is_valid = is_given and -np.inf < low < high < np.inf and (low > 0 or not is_log)
        at = (
            (np.geomspace if is_log else np.linspace)(low, high, count).tolist() if is_valid else []
        )
    if "file" not in entry or not at or not all(type(own) in (int, float) for own in at):
        raise ValueError(
            f"{where} needs a file, and for at a list of numbers, or a table such as "
            "{ low = 10, high = 1e6, count = 21, log = true }."
        )
    return [(curves.named(name, own), entry | {"at": (float(f"{own:.6g}"), is_log)}) for own in at]


def _spread(name: str, text: str) -> Any:
    _, entry = values.entry(f"{name}={text}")
    return entry.frozen() if isinstance(entry, values.Family) else entry


def _command(
    home: Path, section: dict[str, Any], space: Space, inputs: dict, outputs: dict
) -> Command:
    _check(section, _SIMULATOR, "[simulator]")
    given, templates = section.get("command", []), section.get("templates", {})
    words = shlex.split(given) if isinstance(given, str) else [*map(str, given)]
    if not words or {"|", ">", "<", "&&", ";"} & set(words):
        raise ValueError(
            "[simulator] needs a command, which no shell reads. Put any pipes and redirections "
            "into a script, and name that."
        )
    _check(templates, dict.fromkeys(templates, str), "templates")
    if outside := [*filter(_is_outside, templates)]:
        raise ValueError(f"templates would write {listed(outside)} outside a run's own folder.")
    if section.get("timeout", 1) <= 0:
        raise ValueError("timeout must be a positive number of seconds.")
    readings = {name: _reading(name, entry) for name, entry in outputs.items()}
    if section.get("dakota") and any("at" in own for own in outputs.values()):
        raise ValueError("A driver for Dakota gives single numbers, and no curve. Name each one.")
    units = {name: entry["unit"] for name, entry in outputs.items() if "unit" in entry}
    copied, timeout = [*map(str, section.get("copy", []))], section.get("timeout")
    variables = dakota.in_order(inputs) if section.get("dakota") else []
    if variables and any(len({*map(dakota.label, own)}) < len(own) for own in (inputs, outputs)):
        raise ValueError("Dakota writes _ for a blank, which makes two names one. Change either.")
    fillers = space.values(own.allowed[0] if own.levels else own.rest for own in space.inputs)
    return Command(home, words, templates, copied, readings, units, variables, timeout, fillers)


def _is_outside(name: str) -> bool:
    return Path(name).is_absolute() or ".." in Path(name).parts


def _reading(name: str, entry: dict[str, Any]) -> Locator | curves.CurvePoint:
    _check(entry, _OUTPUT | {"at": tuple}, where := f"The output {name!r}")
    if _is_outside(file := entry.get("file", LOG)):
        raise ValueError(
            f"{where} is read from outside a run's own folder, where another run's result may "
            "lie. Have the program write it, or copy it, into the folder in which it starts."
        )
    if "at" in entry:
        return curves.CurvePoint(file, *entry["at"])
    if len(entry.keys() & {"after", "pattern", "key"}) > 1:
        raise ValueError(f"{where} takes only one of after, pattern and key.")
    if "pattern" in entry:
        try:
            groups = re.compile(entry["pattern"]).groups
        except re.error:
            groups = 0
        if groups != 1:
            raise ValueError(
                f"{where} needs a regular expression with one group, around the number."
            )
        return Locator(file, entry["pattern"])
    if "key" in entry or (file.endswith(".json") and "after" not in entry):
        return Locator(file, key=entry.get("key", name))
    return Locator(file, after=entry.get("after") or name)


def _goal(section: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The keys say the goal, as the flags of ``jaxdgp suggest`` do."""
    _check(section, _GOAL, "[goal]")
    question = dict(section)
    if "correlation" in question:
        pairs = (f"{names}={value}" for names, value in question["correlation"].items())
        question["correlation"] = dict(map(values.correlation, pairs))
    if "measured" in question:
        return "history_match" if question.pop("history_match", False) else "calibrate", question
    if "conditions" in question:
        return "chance", question
    if {"above", "below"} <= question.keys():
        raise ValueError("[goal] has both above and below. Give one.")
    for side in question.keys() & {"above", "below"}:
        limit = question.pop(side)
        return "limit", question | {"limit": limit, "below": side == "below"}
    given = {key: question.get(key, []) for key in ("minimize", "maximize")}
    aims = [(key, str(name)) for key, names in given.items() for name in np.ravel(names)]
    if len(aims) == 1:
        del question[aims[0][0]]
        return aims[0][0], question | {"output": aims[0][1]}
    return "pareto" if aims else "predict", question
