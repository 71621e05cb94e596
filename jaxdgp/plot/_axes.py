"""What all the pictures share."""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

DECADES = 10  # Values that differ by this factor may get a logarithmic axis.
_MOST_ACROSS = 4
_LONGEST_NAME = 28


def one_axes(ax: Axes | Sequence[Axes] | None) -> Axes:
    return many_axes(ax, 1)[0]


def many_axes(ax: Any, count: int) -> np.ndarray:
    if ax is None:
        across, down = min(count, _MOST_ACROSS), math.ceil(count / _MOST_ACROSS)
        size = (4.6 * across, 3.8) if count < _MOST_ACROSS else (3.0 * across, 2.4 * down)
        figure = plt.figure(figsize=size, layout="constrained")
        ax = [figure.add_subplot(down, across, place + 1) for place in range(count)]
    axes = np.ravel(ax)
    if len(axes) != count:
        raise ValueError(f"This picture takes {count} axes, and ax has {len(axes)}.")
    return axes


def literal(name: str) -> str:
    """A column's name as a short label, in which Matplotlib finds no mathematics."""
    name = " ".join("".join(each if each.isprintable() else " " for each in name).split())
    if len(name) > _LONGEST_NAME:  # Long names often differ only at their ends.
        name = f"{name[: _LONGEST_NAME // 2]}…{name[1 - _LONGEST_NAME // 2 :]}"
    return name.replace("$", r"\$")
