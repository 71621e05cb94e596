"""A section for each answer that the user has asked for, and for how a campaign went."""

import contextlib
import functools
import re
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxdgp import analysis, plot
from jaxdgp._common import formatting
from jaxdgp._report import search
from jaxdgp._report.aims import aim_of
from jaxdgp._report.markup import Markup, laid_out, section, table, tag
from jaxdgp._report.subject import Subject
from jaxdgp._results.course import Course

_TITLES = {
    analysis.Optimum: "The best design",
    analysis.Pareto: "The best trade-offs",
    analysis.Exceedance: "The chance to pass a limit",
    analysis.Chance: "The chance that all conditions hold",
    analysis.Shapley: "Which inputs matter",
    analysis.Distribution: "How the response varies",
    analysis.Calibration: "What the measurements say",
    analysis.HistoryMatch: "What the measurements leave possible",
    analysis.Sobol: "Which inputs matter",
    Course: "How the search went",
}
_PICTURE = 6.0, 4.0  # inches
_MOST_PAIRED = 6


def section_of(subject: Subject, answer: Any, number: int) -> tuple[str, str, Markup]:
    """Its title, its anchor, and the section."""
    if type(answer) not in _TITLES:
        raise ValueError(
            f"An answer is of type {type(answer).__name__}. Give results of jaxdgp.analysis, such "
            "as that of optimum, each as an argument of its own."
        )
    title, anchor = _TITLES[type(answer)], f"answer-{number}"
    tell = search.course_of if isinstance(answer, Course) else _account
    return title, anchor, section(title, *tell(subject, answer), id=anchor)


def designs(subject: Subject, answer: Any) -> np.ndarray:
    """Those of an answer, as the explorer takes them. Another fit's answer may have none."""
    has_any = isinstance(answer, analysis.Optimum | analysis.Pareto)
    if has_any and answer.names == subject.inputs.titles:
        with contextlib.suppress(ValueError):
            return subject.inputs.read(np.atleast_2d(answer.x), "x")
    return np.zeros((0, len(subject.inputs)))


def _account(subject: Subject, answer: Any) -> list[Markup]:
    pictures, x, runs = _pictures(subject, answer), designs(subject, answer), []
    if isinstance(answer, analysis.Pareto):
        headline, (names, *rows), *notes = parts = answer._parts(len(answer.x))
        buttons = (subject.button(own, answer.outputs[0]) for own in x)
        rows = [(*row, next(buttons, "")) for row in rows]
        listing = table([(*map(subject.label, names), ""), *rows])
        found = [*pictures, *laid_out([headline]), listing, *laid_out(notes)]
        runs = answer.best_runs
    else:
        parts = answer._parts()
        found = [*laid_out(parts, subject.label), *_units(subject, parts), *pictures]
        if len(x):
            found.insert(2, subject.button(x[0], answer.output, "Show this design in the explorer"))
            runs = [answer.best_run] * (answer.best_run is not None)
    objectives, limits = aim_of(answer)
    goal = [search.goal(subject, objectives, limits)] if objectives else []
    return goal + found + search.best_runs(subject, runs if len(x) else [], f"{parts[0]} {limits}")


def _units(subject: Subject, parts: list[formatting.Part]) -> list[Markup]:
    """A note on the columns that the sentences name."""
    sentences, names = " ".join(own for own in parts if isinstance(own, str)), {}
    for name, unit in subject.units.items():
        if re.search(rf"(?<!\w){re.escape(name)}(?![\w=])", sentences):
            names.setdefault(unit, []).append(name)
    said = "; ".join(f"{unit} for {', '.join(own)}" for unit, own in names.items())
    return [tag("p", f"The units are {said}.", class_="note")] * bool(names)


def _pictures(subject: Subject, answer: Any) -> list[Markup]:
    if isinstance(answer, analysis.Pareto):
        return [subject.picture(functools.partial(plot.pareto, answer), "The front", _PICTURE)]
    if isinstance(answer, analysis.HistoryMatch):
        return [_pairs(subject, answer, len(answer.samples.columns))] if len(answer.samples) else []
    if isinstance(answer, analysis.Calibration):
        draw, words = functools.partial(plot.measurements, answer), "The data and the predictions"
        pairs = _pairs(subject, answer, len(answer.draws.columns))
        return [pairs, subject.picture(draw, words, _PICTURE)]
    return []


def _pairs(subject: Subject, answer: Any, unknowns: int) -> Markup:
    count = min(unknowns, _MOST_PAIRED)

    def draw(figure: Figure) -> None:
        axes = plot.pairs(answer, figure.subplots(count, count, squeeze=False), inputs=range(count))
        for dots in (each for ax in axes.flat for each in ax.collections):
            dots.set_rasterized(True)

    side = 1.5 + 1.2 * count
    return subject.figure(draw, "The values that agree with the data", (side, side))
