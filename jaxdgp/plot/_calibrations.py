"""Pictures of a calibration, and of a history match."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxdgp import analysis, metrics
from jaxdgp._data import categories
from jaxdgp._data.columns import place
from jaxdgp.plot._axes import literal, many_axes, one_axes

_DOTS = 2000
_MOST_LABELS = 12


def pairs(
    result: analysis.Calibration | analysis.HistoryMatch,
    ax: Any = None,
    *,
    inputs: Sequence[int | str] | None = None,
) -> np.ndarray:
    """The draws of each unknown input, and of each pair of them. It takes a square of axes."""
    frame = result.draws if isinstance(result, analysis.Calibration) else result.samples
    names = tuple(frame.columns)
    if not len(frame):
        raise ValueError("Everything is ruled out, so there is nothing to draw.")
    shown = list(names) if inputs is None else [names[place(j, names, "inputs")] for j in inputs]
    count, dots = len(shown), frame.iloc[:: -(-len(frame) // _DOTS)]
    if ax is None:
        figure = plt.figure(figsize=(1 + 1.6 * count,) * 2, layout="constrained")
        ax = figure.subplots(count, count)
    axes = many_axes(ax, count**2).reshape(count, count)
    for (row, column), each in np.ndenumerate(axes):
        across, down = shown[column], shown[row]
        if column > row:
            each.set_axis_off()
            continue
        if column == row:
            each.hist(frame[across], bins=30)
            each.set_yticks([])
        else:
            each.scatter(dots[across], dots[down], s=3, alpha=0.25, linewidths=0)
            each.yaxis.set_major_locator(MaxNLocator(3))
            each.set_ylabel(literal(down) * (column == 0))
        each.xaxis.set_major_locator(MaxNLocator(3))
        each.set_xlabel(literal(across) * (row == count - 1))
        each.tick_params(labelbottom=row == count - 1, labelleft=column == 0, labelsize="small")
    return axes


def measurements(
    result: analysis.Calibration, ax: Axes | None = None, *, output: int | str | None = None
) -> Axes:
    """The data over the calibrated predictions, both with 95% intervals.

    One output that was measured along one setting is a curve. Otherwise they stand side by side.
    """
    comparison = result._comparison
    inputs, outputs = comparison.fit.runs.inputs, comparison.fit.outputs
    measured, rows = comparison.measured, np.arange(len(comparison.measured))
    if output is not None:
        rows = rows[measured.outputs == outputs.number(output, "output")]
    if not len(rows):
        raise ValueError(f"{output!r} was not measured. Give an output that was.")
    which = measured.outputs[rows]
    settings = {j: own[measured.experiments[rows]] for j, own in measured.settings.items()}
    varied = [j for j, own in settings.items() if np.ptp(own)]
    is_curve = len(varied) == 1 and not inputs.levels[varied[0]] and not np.ptp(which)
    ax, places = one_axes(ax), settings[varied[0]] if is_curve else np.arange(len(rows))
    if is_curve:
        grid = np.linspace(places.min(), places.max(), 60)
        at = {j: own[:1] for j, own in settings.items()} | {varied[0]: grid}
        mean, low, high = _predicted(result, at)[..., which[0]]
        ax.fill_between(grid, low, high, alpha=0.3, linewidth=0)
        ax.plot(grid, mean, label="calibrated")
        ax.set_xlabel(literal(inputs.titles[varied[0]]))
    else:
        every = _predicted(result, measured.settings)
        _, low, high = every[:, measured.experiments[rows] % every.shape[1], which]
        ax.bar(places, high - low, 0.9, low, alpha=0.4, label="calibrated")
        ax.use_sticky_edges = False
        ticks = places[:: -(-len(rows) // _MOST_LABELS)]
        labels = [literal(comparison.label(k)) for k in rows[ticks]]
        ax.set_xticks(ticks, labels, rotation=30, ha="right", fontsize="small")
    reach = metrics.half_width(0.95) * np.ravel(result.measurements[["sd"]].iloc[rows, -1])
    style: Any = {"fmt": "o", "color": "black", "markersize": 3, "linewidth": 0.8}
    ax.errorbar(places, measured.values[rows], reach, label="measured", **style)
    ax.set_ylabel("value" if np.ptp(which) else literal(outputs.titles[which[0]]))
    ax.legend(frameon=False)
    return ax


def _predicted(result: analysis.Calibration, settings: dict[int, np.ndarray]) -> np.ndarray:
    """The mean and the ends of the interval, (3, rows, outputs)."""
    inputs = result._comparison.fit.runs.inputs
    at = {inputs.titles[j]: categories.labels(inputs.levels[j], own) for j, own in settings.items()}
    found = result.predict(at)
    return np.reshape([found.mean, *found.interval()], (3, len(found.mean), -1))
