"""A section for each answer that the user has asked for."""

import functools
from typing import Any

from matplotlib.figure import Figure

from jaxdgp import analysis, plot
from jaxdgp._report.markup import Markup, section, tag
from jaxdgp._report.subject import Subject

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
    words = tag("pre", str(answer), class_="answer", tabindex="0")
    named = [name for name in subject.units if name in str(answer)]
    units = "; ".join(f"{name} is in {subject.units[name]}" for name in named)
    notes = [tag("p", f"Units: {units}.", class_="note")] * bool(named)
    return title, anchor, section(title, words, *notes, *_pictures(subject, answer), id=anchor)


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
