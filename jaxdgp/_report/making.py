"""What the report says of the runs that are not fitted, and of how the fit was made."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import jaxdgp
from jaxdgp._common import formatting
from jaxdgp._data import categories
from jaxdgp._data.region import Region
from jaxdgp._report.markup import Markup, folded, section, table, tag
from jaxdgp._report.subject import Subject
from jaxdgp.plot._axes import literal

_MOST_DOTS = 1000
_PICTURE = 4.6, 3.6  # inches


def failed_runs(subject: Subject) -> Markup:
    every = subject.fit.runs.failed_inputs
    failed = every[~np.isnan(every).any(axis=1)]
    words = f"{len(every):,} of the runs gave no result."
    if not len(failed):
        return section("Failed runs", tag("p", f"{words} Their inputs are not known."), id="failed")
    words += (
        " The fit has learned from them where a run is likely to fail, which the explorer shows."
    )
    places = np.array(subject.fit.runs.failed)[~np.isnan(every).any(axis=1)]
    picture = subject.picture(
        lambda ax: _draw(subject, failed, ax), "The runs that failed, among the others", _PICTURE
    )
    listing = folded("Their inputs", subject.runs(places))
    return section("Failed runs", tag("p", words), picture, listing, id="failed")


def set_aside(subject: Subject) -> Markup:
    words = (
        "The other runs contradict these, so they are not in the fit. Check them for a typo, a "
        "wrong unit or a run that did not converge. A run beside one will show if it is right."
    )
    listing = subject.runs(subject.fit.runs.set_aside)
    return section("Runs that are set aside", tag("p", words), listing, id="aside")


def _draw(subject: Subject, failed: np.ndarray, ax: Axes) -> None:
    """Along the two inputs in which the failed runs differ most from the others."""
    x, titles = subject.fit.runs.x, subject.inputs.titles
    spread = np.vstack([x, failed]).std(axis=0)
    apart = np.abs(x.mean(axis=0) - failed.mean(axis=0)) / np.where(spread > 0, spread, np.inf)
    across, *down = np.argsort(-apart, kind="stable")[:2]
    for rows, style, label in ((x, ".C0", "gave a result"), (failed, "xC3", "failed")):
        rows = subject.inputs.space.blanked(rows[:: -(-len(rows) // _MOST_DOTS)])
        heights = rows[:, down[0]] if down else np.zeros(len(rows))
        ax.plot(rows[:, across], heights, style, label=label)
    ax.set_yticks(ax.get_yticks() if down else [])
    for axis, j in zip((ax.xaxis, ax.yaxis), (across, *down), strict=False):
        axis.set_label_text(literal(titles[j]))
        if levels := subject.inputs.levels[j]:
            axis.set_ticks(
                categories.codes(levels), [*map(literal, levels)], rotation=90 * (axis is ax.xaxis)
            )
        elif subject.inputs.logged[j]:
            (ax.set_xscale if axis is ax.xaxis else ax.set_yscale)("log")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)


def method(subject: Subject, region: Region) -> Markup:
    inputs, rows = subject.inputs, [["Input", "Range of the runs", "Range on this page"]]
    for j, (name, levels) in enumerate(zip(inputs.titles, inputs.levels, strict=True)):
        ranges = _range(inputs.low[j], inputs.high[j]), _range(region.low[j], region.high[j])
        if levels:
            ranges = ", ".join(levels), ", ".join(categories.labels(levels, region.choices[j]))
        on_the_page = ", ".join([ranges[1], *inputs.space.inputs[j].remarks()])
        rows.append([subject.label(name), ranges[0], on_the_page])
    words = (
        f"jaxdgp {jaxdgp.__version__} made this page. Its surrogates are Gaussian processes (GPs): "
        "they take nearby inputs to give similar responses, and learn from the runs how near is "
        "near. Outside the range of the runs they can only guess. The page holds the information "
        "of the runs, so share it as you would share them."
    )
    technical = folded("The technical description", tag("pre", repr(subject.posterior)))
    parts = tag("p", words), *_weights(subject.posterior.candidates()), table(rows)
    return section("How the fit was made", *parts, technical, id="making")


def _weights(candidates: pd.DataFrame) -> list[Markup]:
    if not len(candidates):
        return []
    blends = len(set(candidates["blend"])) if "blend" in candidates else 1
    words = "The fit tried these models, and weighed them by how well they predicted unseen runs."
    if blends > 1:
        words += f" It did so {blends} times for the outputs, and these are the average weights."
    weights: dict[str, float] = {}
    for name, weight in zip(candidates["candidate"], candidates["weight"], strict=True):
        weights[name] = weights.get(name, 0) + weight / blends
    rows = [
        (name, f"{weight:.0%}", tag("meter", value=f"{weight:.3f}", aria_hidden="true"))
        for name, weight in sorted(weights.items(), key=lambda pair: -pair[1])
    ]
    return [tag("p", words), table([("Model", "Weight", ""), *rows])]


def _range(low: float, high: float) -> str:
    ends = (formatting.number(end, beside=(high - low) / 10) for end in (low, high))
    return " to ".join(ends) if low < high else f"fixed at {low:.12g}"
