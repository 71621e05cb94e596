"""Dakota's convention, ``driver parameters results``, with the files in its standard format."""

import itertools
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxdgp._common import number_text
from jaxdgp._simulators.simulator import FailedRun

PARAMETERS, RESULTS = "params.in", "results.out"
_WIDTH = 43  # to which Dakota aligns the values
_ABORTS = "255"  # Dakota ignores every other exit status.


def environment(home: Path) -> dict[str, str]:
    """The run's own folder and the study's come first in the search for programs."""
    path = os.pathsep.join([".", str(home)])
    return {"DAKOTA_PARAMETERS_FILE": PARAMETERS, "DAKOTA_RESULTS_FILE": RESULTS, "PATH": path}


def is_success(status: str) -> bool:
    return status.isdigit() and status != _ABORTS


def label(name: str) -> str:
    """It is one word."""
    return "_".join(name.split())


def in_order(inputs: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """The continuous inputs, and then whole numbers, levels of text, and levels of real numbers."""

    def kind(name: str) -> int:
        if not (levels := inputs[name].get("levels")):
            return int(inputs[name].get("integer", False))
        if all(re.fullmatch(r"[-+]?\d+", each) for each in levels):
            return 1
        return 3 if all(map(number_text.is_number, levels)) else 2

    return sorted(inputs, key=kind)


def parameters(values: dict[str, Any], outputs: Sequence[str], number: int) -> str:
    """It asks for each response's value, and for no derivative."""
    continuous = [(k, name) for k, name in enumerate(values, 1) if isinstance(values[name], float)]
    lines = [
        (len(values), "variables"),
        *((f"{own:.16e}" if isinstance(own, float) else own, name) for name, own in values.items()),
        (len(outputs), "functions"),
        *((1, f"ASV_{k}:{name}") for k, name in enumerate(outputs, 1)),
        (len(continuous), "derivative_variables"),
        *((place, f"DVV_{k}:{name}") for k, (place, name) in enumerate(continuous, 1)),
        (0, "analysis_components"),
        (number, "eval_id"),
    ]
    return "".join(f"{value!s:>{_WIDTH}} {label(tag)}\n" for value, tag in lines)


def results(text: str, outputs: Sequence[str]) -> dict[str, str]:
    """The values are in order, unless their labels name the outputs. Derivatives are ignored."""
    words = re.split(r"(?<!\S)\[", text, maxsplit=1)[0].split()
    if words and words[0].casefold().startswith("fail"):
        raise FailedRun("it said that it failed")
    values = [*filter(_is_value, words)]
    # A label follows its value, unless the file begins with one.
    pairs = itertools.pairwise(words if words[:1] == values[:1] else words[::-1])
    labeled = {word: own for own, word in pairs if _is_value(own) and not _is_value(word)}
    named = {name: labeled[label(name)] for name in outputs if label(name) in labeled}
    if len(named) == len(outputs) or len(named) == len(values) > 0:
        return named
    if len(values) != len(outputs):
        raise FailedRun(f"it gave {len(values)} values for {len(outputs)} outputs")
    by_place = dict(zip(outputs, values, strict=True))
    if not named.items() <= by_place.items():
        raise FailedRun("its labels and the order of its values disagree")
    return by_place


def _is_value(word: str) -> bool:
    return number_text.is_number(word) or number_text.is_not_finite(word)
