"""Finds the outputs that form curves, and draws held-out runs over their predictions."""

import functools
import re
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxdgp._report.markup import Markup, tag
from jaxdgp._report.subject import Subject
from jaxdgp.plot._axes import literal

_NUMBER = r"((?<![\w.])-?\d+\.?\d*(?:[eE][-+]?\d+)?|(?<=[_=])-\d+\.?\d*|\d+\.?\d*)"
_LEAST_POINTS = 4
_MOST_CURVES = 12
_MOST_DOTS = 120
_PICTURE = 4.2, 3.0  # inches


class Curve(NamedTuple):
    """Outputs whose names differ only in their last number, in the order of that number."""

    name: str
    at: list[float]
    outputs: list[int]

    @property
    def is_logged(self) -> bool:
        at = self.at
        return bool(0 < 100 * at[0] < at[-1] and np.median(at) < np.mean(at) / 2)


def find(titles: tuple[str, ...]) -> list[Curve]:
    groups: dict[str, list[tuple[float, int]]] = {}
    for k, title in enumerate(titles):
        if numbers := list(re.finditer(_NUMBER, title)):
            last = numbers[-1]
            name = f"{title[: last.start()]}…{title[last.end() :]}"
            groups.setdefault(name, []).append((float(last[0]), k))
    found = (
        Curve(name, [at for at, _ in sorted(own)], [k for _, k in sorted(own)])
        for name, own in groups.items()
        if len(own) >= _LEAST_POINTS and np.isfinite(own).all()
    )
    return list(found)[:_MOST_CURVES]


def pictures(subject: Subject) -> list[Markup]:
    curves = find(subject.outputs.titles)
    if not curves:
        return []
    words = (
        "Outputs whose names differ only in a number are drawn as curves along it. Each picture "
        "has three runs that the fit had not seen: the best predicted, a typical one, the worst. "
        "The dots are the simulator's, and the bands are the 95% intervals that the fit gave."
    )
    drawn = (
        subject.picture(functools.partial(_draw, subject, each), f"Runs of {each.name}", _PICTURE)
        for each in curves
    )
    return [tag("p", words), tag("div", *drawn)]


def _draw(subject: Subject, curve: Curve, ax: Axes) -> None:
    judged = [subject.judged[k] for k in curve.outputs]
    runs = np.unique(np.concatenate([each.places for each in judged]))
    observed, mean, low, high = values = np.full((4, len(runs), len(judged)), np.nan)
    for k, each in enumerate(judged):
        values[:, np.searchsorted(runs, each.places), k] = (
            each.observed,
            each.mean,
            *each.interval(0.95),
        )
    order = np.argsort(np.nanmean((observed - mean) ** 2, axis=1))
    dots = slice(None, None, -(-len(judged) // _MOST_DOTS))
    for color, row in enumerate(order[[0, len(order) // 2, -1]]):
        ax.fill_between(curve.at, low[row], high[row], color=f"C{color}", alpha=0.25, linewidth=0)
        label = f"run {subject.name(int(runs[row]))} ({('best', 'typical', 'worst')[color]})"
        ax.plot(curve.at[dots], observed[row, dots], ".", color=f"C{color}", label=label)
    ax.set(title=literal(curve.name), ylabel=literal(subject.units.get(judged[0].title, "")))
    ax.set_xscale("log" if curve.is_logged else "linear")
    ax.legend(frameon=False, fontsize="small")
