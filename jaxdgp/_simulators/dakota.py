"""The files of Dakota's convention, ``driver parameters results``, in its standard format."""

import re
from collections.abc import Sequence
from typing import Any

from jaxdgp._simulators.simulator import FailedRun

PARAMETERS, RESULTS = "params.in", "results.out"
_WIDTH = 43  # to which Dakota aligns the values
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)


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
    return "".join(f"{value!s:>{_WIDTH}} {tag}\n" for value, tag in lines)


def results(text: str, outputs: Sequence[str]) -> dict[str, str]:
    """The values are in order, unless each has its name after it. Derivatives are ignored."""
    words = text.partition("[")[0].split()
    if words and words[0].casefold().startswith("fail"):
        raise FailedRun("it said that it failed")
    labeled = dict(zip(words[1::2], words[::2], strict=False))
    if set(outputs) <= set(labeled):
        return labeled
    values = list(filter(_NUMBER.fullmatch, words))
    if len(values) != len(outputs):
        raise FailedRun(f"it gave {len(values)} values for {len(outputs)} outputs")
    return dict(zip(outputs, values, strict=True))
