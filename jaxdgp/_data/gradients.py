"""The derivatives that a user gives with the runs, checked, and matched to their columns."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdgp._common.checks import column_names, listed, numbers, unmasked

_ADVICE = "Give numbers, and NaN where a derivative is unknown."


def read(table: Any, runs: int, inputs: Sequence[str], outputs: Sequence[str]) -> np.ndarray:
    """(runs, inputs, outputs), with NaN for what is unknown. The sequences have the titles."""
    shape = runs, len(inputs), len(outputs)
    labels = column_names(table)
    if labels is None and _dimensions(table) == 3:
        cube = np.asarray(unmasked(table))
        values = numbers(cube.reshape(len(cube), -1), "gradients", gaps=True, advice=_ADVICE)
        values = values.reshape(cube.shape)
    else:
        values = numbers(table, "gradients", gaps=True, advice=_ADVICE)
    if labels and len(values) == runs:
        found = np.full(shape, np.nan)
        by_input, by_output = zip(*places(labels, inputs, outputs), strict=True)
        found[:, by_input, by_output] = values
        return found
    if [size for size in values.shape if size != 1] != [size for size in shape if size != 1]:
        wanted = shape if len(outputs) > 1 else shape[:2]
        axes = "runs, inputs, outputs" if len(outputs) > 1 else "runs, inputs"
        raise ValueError(
            f"gradients has shape {values.shape}. Give it as ({axes}), which is {wanted}, with NaN "
            "where a derivative is unknown."
        )
    return values.reshape(shape)


def places(
    labels: Sequence[str], inputs: Sequence[str], outputs: Sequence[str]
) -> list[tuple[int, int]]:
    """The input and the output of each column of derivatives.

    A label ends in its input's name, as ``mach``, ``d_mach`` and ``dlift/dmach`` do. With several
    outputs it has its output's name before that. If no label names an input, they go by place:
    every input for the first output, then for the second, and so on.
    """
    plain = [list(map(_plain, names)) for names in (inputs, outputs)]
    named = [_named(_plain(label), *plain) for label in labels]
    complete = len(labels) == len(inputs) * len(outputs)
    if complete and all(each is None for each in named):
        return [(j, k) for k in range(len(outputs)) for j in range(len(inputs))]
    found = [each for each in named if each is not None and each[1] >= 0]
    if len(set(found)) < len(labels):
        pairs = zip(labels, named, strict=True)
        unclear = [label for label, each in pairs if found.count(each) != 1]  # pyright: ignore
        raise ValueError(
            f"It is not clear which derivative is in column {listed(unclear)}. Name each one like "
            f"{label_of(inputs[0], outputs[0])!r}. The inputs are {listed(inputs)}."
        )
    return found


def label_of(input_title: str, output_title: str) -> str:
    return f"d{output_title}/d{input_title}"


def _named(label: str, inputs: Sequence[str], outputs: Sequence[str]) -> tuple[int, int] | None:
    """What a label names. The output is −1 if that is not clear."""
    ends = {
        j: match.start()
        for j, name in enumerate(inputs)
        if name in label
        if (match := re.search(rf"(^|[\W_])[d∂]?{re.escape(name)}\)?$", label))
    }
    if not ends:
        return None
    # The longest name wins, so that "d_mach" is taken for that input even beside one called "mach".
    j = max(ends, key=lambda j: len(inputs[j]))
    if len(outputs) == 1:
        return j, 0
    within = [
        k
        for k, name in enumerate(outputs)
        if name in label
        if re.search(rf"(^|[\W_])[d∂]?{re.escape(name)}($|[\W_])", label[: ends[j]])
    ]
    return j, max(within, key=lambda k: len(outputs[k]), default=-1)


def _plain(name: str) -> str:
    """Without a unit in square brackets."""
    return re.sub(r"\s*\[[^]]*\]", "", name).strip()


def _dimensions(table: Any) -> int:
    try:
        return np.ndim(table)
    except ValueError:  # The rows differ in length, which `numbers` explains.
        return 2
