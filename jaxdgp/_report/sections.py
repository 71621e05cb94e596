"""What the report says, section by section."""

import functools

import numpy as np

import jaxdgp
from jaxdgp import _interface, analysis, plot
from jaxdgp._common import formatting
from jaxdgp._data import dependence
from jaxdgp._data.region import RegionLike
from jaxdgp._posterior import Posterior
from jaxdgp._report.markup import Markup, document, picture, table, tag
from jaxdgp._results.verdict import MOST_IN_FULL, SUSPICIOUS, Judgment, judgments, overview
from jaxdgp._runtime.progress import Progress
from jaxdgp.analysis._sobol import ranking

_PICTURE = 4.6, 3.6  # inches
_SMALL_PICTURE = 3.0, 2.3
_MOST_EFFECTS = 9  # The others are folded away.
_MOST_PICTURED = 8  # outputs. Of more, those that fit worst get the pictures.


def page(posterior: Posterior, inputs: RegionLike, seed: int, progress: Progress) -> str:
    """The whole report, as HTML. ``inputs`` are as in `jaxdgp.analysis`."""
    judged = judgments(posterior.validate())
    varying = [each for each in judged if not each.is_constant]
    worst = sorted(varying, key=lambda each: each.explained)[:_MOST_PICTURED]
    pictured = sorted(each.output for each in worst)
    progress.stage("sensitivity")
    indices = analysis.sobol(posterior, inputs, output=pictured, seed=seed)
    progress.stage("main effects")
    curves = analysis.effects(posterior, inputs, output=pictured, seed=seed)
    progress.stage("pictures")

    runs, columns = posterior.x.shape
    subject = judged[0].title if len(judged) == 1 else f"{len(judged)} responses"
    title = f"The surrogate of {subject}"
    size = f"It was fitted to {runs:,} runs with {columns} input{'s' * (columns > 1)}."
    body = [tag("h1", title), tag("p", f"A surrogate is a quick stand-in for a simulator. {size}")]
    if len(judged) > MOST_IN_FULL:
        headline, rows = overview(judged)
        body += [tag("p", headline), table(rows), _verdict(worst[0])]
    else:
        body += map(_verdict, judged)
    body.append(tag("p", _TERMS, class_="note"))

    described = _interface.inputs(posterior)
    for tie in dependence.ties(described, _interface.x(posterior)):
        caution = (
            f"The inputs depend on each other in all the runs: {tie.words(described.titles)}. This "
            "page varies each by itself, so what it says of their effects is a guess."
        )
        body.append(tag("div", tag("p", caution), class_="verdict poor"))
    if len(pictured) < len(judged):
        body.append(tag("p", f"The pictures are of the {len(pictured)} responses that fit worst."))
    for place, k in enumerate(pictured):
        suffix = f": {judged[k].title}" if len(judged) > 1 else ""
        sections = {
            "Predictions against the runs": _predictions(posterior, k),
            "Are the error bars honest?": _calibration(posterior, k),
            "Which inputs matter": _sensitivity(indices, judged[k], place),
            "How each input acts": _effects(curves, indices, place),
            "Runs to check": _suspects(posterior, judged[k], k),
        }
        body += [tag("section", tag("h2", name + suffix), *own) for name, own in sections.items()]
    body.append(tag("section", tag("h2", "How the fit was made"), *_making(posterior, curves)))
    return document(title, *body)


_TERMS = (
    "RMSE is the usual size of a miss, in the response's own units. CRPS is a like measure that "
    "also counts error bars which are too wide or too narrow; lower is better. R² is 1 for perfect "
    "predictions, and 0 for always guessing the average."
)


def _verdict(judged: Judgment) -> Markup:
    return tag(
        "div",
        tag("p", judged.headline()),
        table(judged.scores(), header=False),
        tag("p", judged.trust(), class_="note"),
        class_=f"verdict {judged.grade.split()[-1]}",
    )


def _predictions(posterior: Posterior, k: int) -> list[Markup]:
    words = (
        "Each dot is a run that was predicted without its own result. Dots on the line were "
        "predicted exactly. A bar is the range that should hold the result 95 times in 100."
    )
    draw = functools.partial(plot.predicted, posterior, None, None, output=k)
    return [tag("p", words), picture(draw, "Predicted against observed values", _PICTURE)]


def _calibration(posterior: Posterior, k: int) -> list[Markup]:
    words = (
        "An 80% interval should hold 80% of the runs, and so on along the straight line. Where the "
        "curve is above it, the error bars are cautious. Where it is below, they are too narrow."
    )
    draw = functools.partial(plot.calibration, posterior, None, None, output=k)
    return [tag("p", words), picture(draw, "The share of runs inside each interval", _PICTURE)]


def _sensitivity(indices: analysis.Sobol, judged: Judgment, k: int) -> list[Markup]:
    if len(indices.names) == 1:
        return [tag("p", f"There is one input, {indices.names[0]}, so no other can matter more.")]
    words = (
        "The bars show how much of the response's variation each input causes: by itself, and "
        "together with the others. An input whose second bar is near zero can be held fixed. The "
        "thin lines are 95% intervals. The inputs are taken to vary independently, and evenly over "
        "the ranges at the end of this page."
    )
    draw = functools.partial(plot.sobol, indices, output=indices.outputs[k])
    inches = _PICTURE[0], 1.3 + 0.3 * len(indices.names)
    numbers = table(ranking(indices.to_frame(), indices.outputs[k]))
    parts = [
        tag("p", words),
        picture(draw, "The share of the variation that each input causes", inches),
        tag("details", tag("summary", "The numbers (Sobol indices)"), numbers),
    ]
    if judged.grade in ("failed", "poor"):
        caution = "The fit is too weak to say which inputs matter. Do not rely on what follows."
        parts.insert(0, tag("div", tag("p", caution), class_="verdict failed"))
    return parts


def _effects(curves: analysis.Effects, indices: analysis.Sobol, k: int) -> list[Markup]:
    words = (
        "Each curve is the response as one input changes, averaged over any others. The band is "
        "its 95% interval, and may be too thin to see. All curves have the same vertical scale."
    )
    total = indices.total.reshape(len(curves.names), -1)[:, k]
    pictures = [
        picture(
            functools.partial(
                plot.effects, curves, inputs=curves.names[j], output=curves.outputs[k]
            ),
            f"The effect of {curves.names[j]}",
            _SMALL_PICTURE if len(total) > 1 else _PICTURE,
        )
        for j in np.argsort(-total, kind="stable")
        if np.ptp(curves.x[j])
    ]
    first, rest = pictures[:_MOST_EFFECTS], pictures[_MOST_EFFECTS:]
    parts = [tag("p", words), tag("div", *first, class_="grid" * (len(total) > 1))]
    if rest:
        summary = tag("summary", f"The inputs that matter least ({len(rest)} more)")
        parts.append(tag("details", summary, tag("div", *rest, class_="grid")))
    return parts


def _suspects(posterior: Posterior, judged: Judgment, k: int) -> list[Markup]:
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
        "in the gray band. Runs are counted from 1, in the order of the table."
    )
    draw = functools.partial(plot.errors, posterior, output=k, first_run=1)
    return [
        tag("p", f"{finding} {words}"),
        picture(draw, "The error of each validated run", _PICTURE),
        table(judged.worst_runs(first_row=1)),
    ]


def _making(posterior: Posterior, curves: analysis.Effects) -> list[Markup]:
    inputs = _interface.inputs(posterior)
    rows = [("Input", "Range of the runs", "Range on this page")]
    for j, (name, x) in enumerate(zip(inputs.titles, curves.x, strict=True)):
        ranges = _range(inputs.low[j], inputs.high[j]), _range(x[0], x[-1])
        if inputs.levels[j]:
            ranges = ", ".join(inputs.levels[j]), ", ".join(dict.fromkeys(curves.levels[j]))
        rows.append((name, *ranges))
    words = (
        f"jaxdgp {jaxdgp.__version__} made this page. Its surrogates are Gaussian processes (GPs): "
        "they take nearby inputs to give similar responses, and learn from the runs how near is "
        "near. Outside the range of the runs they can only guess. The technical description is:"
    )
    return [tag("p", words), tag("pre", repr(posterior)), table(rows)]


def _range(low: float, high: float) -> str:
    ends = (formatting.number(end, beside=(high - low) / 10) for end in (low, high))
    return " to ".join(ends) if low < high else f"fixed at {low:.12g}"
