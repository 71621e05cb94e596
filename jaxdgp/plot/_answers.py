"""Pictures of the results of `jaxdgp.analysis`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jaxdgp import analysis
from jaxdgp._data.columns import place
from jaxdgp._fitted import Fitted
from jaxdgp.plot._axes import DECADES, literal, many_axes, one_axes

_BAR = 0.38
_LABEL_ROOM = 20  # letters that fit side by side under a small picture


def sobol(
    indices: analysis.Sobol | Fitted, ax: Axes | None = None, *, output: int | str = 0
) -> Axes:
    """Bars of the Sobol indices, largest first. Give `jaxdgp.analysis.sobol`'s result, or a fit."""
    if isinstance(indices, Fitted):
        indices = analysis.sobol(indices)
    k, count = place(output, indices.outputs, "output"), len(indices.names)
    every = indices.first, *indices.first_interval, indices.total, *indices.total_interval
    first, total = np.reshape(every, (2, 3, count, -1))[..., k]
    order = np.argsort(-total[0], kind="stable")
    is_ours = ax is None
    ax = one_axes(ax)
    if is_ours:
        ax.figure.set_figheight(max(3.8, 1.2 + 0.28 * count))  # pyright: ignore
    for shift, kind, label in ((-1, first, "by itself"), (1, total, "with the others")):
        index, lower, upper = kind[:, order]
        places = np.arange(count) + shift * _BAR / 2
        reach = index - lower, upper - index
        ax.barh(places, index, _BAR, xerr=reach, label=label, error_kw={"linewidth": 0.8})
    ax.set_yticks(range(count), [literal(indices.names[j]) for j in order])
    ax.set(ylim=(count - 0.4, -0.6), xlabel=f"share of {literal(indices.outputs[k])}'s variation")
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    return ax


def effects(
    curves: analysis.Effects | Fitted,
    ax: Axes | Sequence[Axes] | None = None,
    *,
    inputs: int | str | Sequence[int | str] | None = None,
    output: int | str = 0,
) -> np.ndarray:
    """Main effects with their bands, on axes of one scale: one for each input, or for ``inputs``.

    Give `jaxdgp.analysis.effects`'s result, or a fit.
    """
    if isinstance(curves, Fitted):
        curves = analysis.effects(curves)
    k = place(output, curves.outputs, "output")
    shown = np.flatnonzero(np.ptp(curves.x, axis=1))
    if inputs is not None:
        shown = [place(each, curves.names, "inputs") for each in np.ravel(np.array(inputs, object))]
    mean, low, high = np.reshape([curves.mean, *curves.interval], (3, *curves.x.shape, -1))[..., k]
    margin = 0.05 * (high.max() - low.min()) or 1
    axes = many_axes(ax, len(shown))
    for each, j in zip(axes, shown, strict=True):
        x = curves.x[j]
        each.set(xlabel=literal(curves.names[j]), ylabel=literal(curves.outputs[k]))
        each.set_ylim(low.min() - margin, high.max() + margin)
        if curves.levels[j]:
            _, own = np.unique(x, return_index=True)
            reach = np.abs([low[j, own], high[j, own]] - mean[j, own])
            each.errorbar(range(len(own)), mean[j, own], reach, fmt="o")
            labels = [literal(curves.levels[j][place]) for place in own]
            upright = sum(map(len, labels)) > _LABEL_ROOM
            each.set_xticks(range(len(own)), labels, rotation=90 * upright, fontsize="small")
            each.set_xlim(-0.5, len(own) - 0.5)
            continue
        each.fill_between(x, low[j], high[j], alpha=0.25, linewidth=0)
        each.plot(x, mean[j])
        if 0 < DECADES * x[0] < x[-1] and np.median(x) < 0.99 * x.mean():
            each.set_xscale("log")
        else:
            each.xaxis.set_major_locator(MaxNLocator(3))
    return axes


def pareto(front: analysis.Pareto, ax: Axes | None = None) -> Axes:
    """The result of `jaxdgp.analysis.pareto`, with 95% bars. A third objective is the color."""
    ax, (first, second, *third) = one_axes(ax), front.mean.T
    reach = np.abs(np.array(front.interval) - front.mean).transpose(2, 0, 1)
    aims = zip(front.outputs, front.maximize, strict=True)
    labels = [f"{literal(name)} ({'higher' if high else 'lower'} is better)" for name, high in aims]
    ax.errorbar(first, second, reach[1], reach[0], fmt="none", color="0.7", linewidth=0.8)
    dots = ax.scatter(first, second, s=16, c=third[0] if third else None, zorder=3)
    if third:
        ax.figure.colorbar(dots, ax=ax, label=labels[2])
    for own, ends, limit in (
        (first, ax.get_xlim(), ax.set_xlim),
        (second, ax.get_ylim(), ax.set_ylim),
    ):
        if room := np.ptp(own) / 2:  # A few long bars must not squeeze the front.
            limit(*np.clip(ends, own.min() - room, own.max() + room))
    ax.set(xlabel=labels[0], ylabel=labels[1])
    return ax
