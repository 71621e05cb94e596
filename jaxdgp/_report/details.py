"""What the report says of one output."""

import functools

import numpy as np
from matplotlib.axes import Axes

from jaxdgp import analysis, plot
from jaxdgp._report.markup import Markup, folded, section, table, tag, warning
from jaxdgp._report.subject import Subject
from jaxdgp._results.verdict import SUSPICIOUS, Judgment
from jaxdgp.analysis._sobol import ranking
from jaxdgp.plot._axes import literal

_PICTURE = 4.6, 3.6  # inches
_SMALL_PICTURE = 3.0, 2.3
_MOST_EFFECTS = 9  # The others are folded away.


def graded(judged: Judgment, *parts: str) -> Markup:
    return tag("div", *parts, class_=f"verdict {judged.grade.split()[-1]}")


def verdict(subject: Subject, judged: Judgment, with_caveats: bool = True) -> Markup:
    unit, scores = subject.units.get(judged.title), judged.scores()
    if unit and not subject.outputs.is_chance[judged.output]:  # The first three are errors.
        scores[:3] = [(f"{name}, in {unit}", value) for name, value in scores[:3]]
    caveats = [tag("p", judged.trust(), class_="note")] * with_caveats
    return graded(judged, tag("p", judged.headline()), table(scores, header=False), *caveats)


def in_full(
    subject: Subject, indices: analysis.Sobol, curves: analysis.Effects, k: int
) -> list[Markup]:
    """Sections with pictures."""
    judged = subject.judged[k]
    suffix = f": {subject.label(judged.title)}" if len(subject.judged) > 1 else ""
    sections = {
        "Predictions against the runs": _predictions(subject, k),
        "How honest the error bars are": _calibration(subject, k),
        "Which inputs matter": _sensitivity(subject, indices, judged),
        "How each input acts": _effects(
            subject, curves, indices, curves.outputs.index(judged.title)
        ),
        "Runs to check": _suspects(subject, judged, k),
    }
    if subject.outputs.is_chance[k]:  # Its runs are all 0 or 1, and lie along no line.
        del sections["Predictions against the runs"]
    return [section(name + suffix, *own) for name, own in sections.items()]


def blocks(subject: Subject, indices: analysis.Sobol, shown: list[int]) -> list[Markup]:
    """One block for each output, which the reader opens. The explorer's script draws in it."""
    frame, found = indices.to_frame().groupby("output"), []
    for k in shown:
        judged = subject.judged[k]
        parts = [
            verdict(subject, judged),
            tag("div", class_="held-out"),
            tag("h3", "Which inputs matter: their shares of its variation"),
            *_caution(judged),
            table(ranking(frame.get_group(judged.title), judged.title)),  # pyright: ignore
            tag("h3", "The runs that fit worst"),
            _worst_runs(subject, judged),
        ]
        found.append(
            folded(f"{subject.label(judged.title)}: {judged.grade}", *parts, id=f"output-{k}")
        )
    return found


def _worst_runs(subject: Subject, judged: Judgment) -> Markup:
    header, *rows = judged.worst_runs()
    rows = (
        (subject.run(place), *row[1:], subject.button(subject.x[place], judged.title))
        for place, row in zip(judged.places[judged.worst], rows, strict=True)
    )
    return table([(*header, ""), *rows])


def _predictions(subject: Subject, k: int) -> list[Markup]:
    words = (
        "Each dot is a run that was predicted without its own result. Dots on the line were "
        "predicted exactly. A bar is the range that should hold the result 95 times in 100."
    )
    draw = functools.partial(plot.predicted, subject.posterior, None, None, output=k)
    return [tag("p", words), subject.picture(draw, "Predicted against observed values", _PICTURE)]


def _calibration(subject: Subject, k: int) -> list[Markup]:
    words = (
        "An 80% interval should hold 80% of the runs, and so on along the straight line. Where the "
        "curve is above it, the error bars are cautious. Where it is below, they are too narrow."
    )
    if subject.fit.outputs.is_chance[k]:
        words = "Of the runs that were given a chance of 80%, that share should have come out so."
    draw = functools.partial(plot.calibration, subject.posterior, None, None, output=k)
    return [
        tag("p", words),
        subject.picture(draw, "The share of runs inside each interval", _PICTURE),
    ]


def _sensitivity(subject: Subject, indices: analysis.Sobol, judged: Judgment) -> list[Markup]:
    if len(indices.names) == 1:
        return [tag("p", f"There is one input, {indices.names[0]}, so no other can matter more.")]
    words = (
        "The bars show how much of the response's variation each input causes: by itself, and "
        "together with the others. An input whose second bar is near zero can be held fixed. The "
        "thin lines are 95% intervals. The inputs are taken to vary independently, and evenly over "
        "the ranges at the end of this page."
    )
    draw = functools.partial(plot.sobol, indices, output=judged.title)
    inches = _PICTURE[0], 1.3 + 0.3 * len(indices.names)
    numbers = table(ranking(indices.to_frame(), judged.title))
    parts = [
        tag("p", words),
        subject.picture(draw, "The share of the variation that each input causes", inches),
        folded("The numbers (Sobol indices)", numbers),
    ]
    return _caution(judged) + parts


def _caution(judged: Judgment) -> list[Markup]:
    words = "The fit is too weak to say which inputs matter. Do not rely on what follows."
    return [warning(words)] * (judged.grade in ("failed", "poor"))


def _effects(
    subject: Subject, curves: analysis.Effects, indices: analysis.Sobol, k: int
) -> list[Markup]:
    words = (
        "Each curve is the response as one input changes, averaged over any others. The band is "
        "its 95% interval, and may be too thin to see. All curves have the same vertical scale."
    )
    total = indices.total.reshape(len(curves.names), -1)[
        :, indices.outputs.index(curves.outputs[k])
    ]
    pictures = [
        subject.picture(
            functools.partial(
                plot.effects, curves, inputs=curves.names[j], output=curves.outputs[k]
            ),
            f"The effect of {curves.names[j]}",
            _room(curves, j),
        )
        for j in np.argsort(-total, kind="stable")
        if np.ptp(curves.x[j])
    ]
    first, rest = pictures[:_MOST_EFFECTS], pictures[_MOST_EFFECTS:]
    more = folded(f"The inputs that matter least ({len(rest)} more)", *rest)
    return [tag("p", words), tag("div", *first), *[more] * bool(rest)]


def _room(curves: analysis.Effects, j: int) -> tuple[float, float]:
    """The inches of an input's picture, in which each level needs room for its name."""
    width, height = _SMALL_PICTURE if len(curves.names) > 1 else _PICTURE
    names = [len(literal(own)) for own in {*curves.levels[j]}]
    return max(width, 1 + 0.15 * len(names)), height + 0.06 * max(names, default=0)


def _suspects(subject: Subject, judged: Judgment, k: int) -> list[Markup]:
    count = int(np.sum(np.abs(judged.surprise) > SUSPICIOUS))
    finding = f"No run was missed by more than {SUSPICIOUS:g} standard deviations."
    if count:
        finding = (
            f"{count} of the runs {'was' if count == 1 else 'were'} missed by more than "
            f"{SUSPICIOUS:g} standard deviations. Such a run may have failed or been mistyped, or "
            "the response may change abruptly there."
        )
    words = (
        f"Only the {len(judged.mean):,} validated runs are checked, and about 95 in 100 should lie "
        "in the gray band."
    ) + " Runs are counted from 1, in the order of the table." * (not subject.course)

    def draw(ax: Axes) -> None:
        names = {place + 1: subject.name(place) for place in range(len(subject.x))}
        plot.errors(subject.posterior, ax, output=k)
        ax.xaxis.set_major_formatter(lambda at, _: str(names.get(round(at), "")))

    return [
        tag("p", f"{finding} {words}"),
        subject.picture(draw, "The error of each validated run", _PICTURE),
        _worst_runs(subject, judged),
    ]
