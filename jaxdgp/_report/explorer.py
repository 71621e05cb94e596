"""The explorer: the exported program, the data that its script needs, and what shows without it."""

from typing import Any

import numpy as np

from jaxdgp._common import formatting
from jaxdgp._data import categories
from jaxdgp._data.region import Region
from jaxdgp._export import for_a_page
from jaxdgp._export.stand_ins import NotExportable
from jaxdgp._export.writers import javascript, packing
from jaxdgp._report import curves
from jaxdgp._report.markup import Markup, data, resource, section, table, tag, warning
from jaxdgp._report.subject import Subject
from jaxdgp._results.verdict import Judgment

_MOST_UNFOLDED = 8  # outputs
_MOST_DOTS = 150
# A prediction is a guess if its deviation is this share of the response's own, and is also this
# many times what it usually is.
_OF_THE_SPREAD = 0.5
_OF_THE_USUAL = 2.0
_WORDS = (
    "Move an input, and see the prediction with its 95% interval. Each picture shows what would "
    "happen if that input alone changed. Gray marks where the fit only guesses"
)


def section_and_script(subject: Subject, region: Region, dotted: list[int]) -> tuple[Markup, str]:
    """The script also draws the held-out runs of the ``dotted`` outputs."""
    start = region.box(subject.inputs).at(np.full((1, len(region.free)), 0.5))
    try:
        exported = for_a_page(subject.posterior)
    except NotExportable as error:
        words = f"This page has no sliders. {error.cause} This is the middle of the ranges."
        return section("Try it", warning(words), _all_outputs(subject, start), id="explorer"), ""
    failed = subject.fit.runs.failed_inputs
    contents = {
        "inputs": [_input(subject, region, j, start[0, j], failed) for j in range(start.size)],
        "outputs": [_output(subject, each) for each in subject.judged],
        "curves": [each._asdict() for each in curves.find(subject.outputs.titles)],
        "heldOut": {k: _held_out(subject.judged[k]) for k in dotted},
        "constants": packing.packed_numbers(exported.program.constants),
    }
    parts = [
        tag("noscript", tag("p", "The sliders need scripts. This is the middle of the ranges.")),
        tag("p", _WORDS + (", and red where runs fail." if len(failed) else "."), class_="live"),
        *[warning(exported.words())] * (not exported.is_faithful),
        tag("div", id="readout", class_="live"),
        tag("div", id="controls", class_="grid live"),
        tag("div", id="curves", class_="grid wide live"),
        _all_outputs(subject, start),
        data("explorer-data", contents),
    ]
    script = [javascript.source(exported.program), resource("charts.js"), resource("explorer.js")]
    return section("Try it", *parts, id="explorer"), "\n".join(['"use strict";', *script])


def _input(subject: Subject, region: Region, j: int, start: float, failed: np.ndarray) -> dict:
    inputs, low, high = subject.inputs, region.low[j], region.high[j]
    if low < high and (low, high) == (inputs.low[j], inputs.high[j]):  # It should reach all runs.
        low, high = (
            end([own, *failed[:, j]]) for end, own in ((np.nanmin, low), (np.nanmax, high))
        )
    codes, ladder = np.sort(region.choices.get(j, np.zeros(0))), region.ladders.get(j)
    if ladder:
        low, high = ladder.values[[0, -1]]
    return {
        "label": subject.label(inputs.titles[j]),
        "low": low,
        "high": high,
        "start": start,
        "logged": bool(inputs.logged[j] and low > 0),
        "ladder": ladder and [own.tolist() for own in ladder],
        "condition": inputs.space.inputs[j].only_if,
        "levels": categories.labels(inputs.levels[j], codes).tolist(),
        "codes": codes.tolist(),
    }


def _output(subject: Subject, judged: Judgment) -> dict[str, Any]:
    guess = max(_OF_THE_SPREAD * judged.observed.std(), _OF_THE_USUAL * np.median(judged.std))
    return {
        "label": subject.label(judged.title),
        "low": subject.outputs.low[judged.output],
        "high": subject.outputs.high[judged.output],
        "logged": judged.by_logarithm and bool(subject.outputs.low[judged.output] > 0),
        "guess": float(guess),
    }


def _held_out(judged: Judgment) -> list[list[float]]:
    """Rows of what was observed and predicted, with the interval. The worst runs are among them."""
    every = np.column_stack([judged.observed, judged.mean, *judged.interval(0.95)])
    rows = np.union1d(judged.worst, np.arange(0, len(every), -(-len(every) // _MOST_DOTS)))
    return [[float(f"{value:.7g}") for value in row] for row in every[rows]]


def _all_outputs(subject: Subject, start: np.ndarray) -> Markup:
    """The table at the first point, which the script keeps up to date."""
    prediction = subject.posterior.predict(subject.inputs.labeled(start))
    each = np.reshape([prediction.mean, prediction.std, *prediction.interval()], (4, -1)).T
    rows = [("Output", "Prediction", "Standard deviation", "95% interval")]
    for title, (mean, std, low, high) in zip(subject.outputs.titles, each, strict=True):
        mean, low, high = (formatting.number(value, beside=std) for value in (mean, low, high))
        rows.append((subject.label(title), mean, formatting.number(std), f"{low} to {high}"))
    numbers = tag("div", table(rows), id="numbers", class_="long")
    if len(each) <= _MOST_UNFOLDED:
        return numbers
    return tag("details", tag("summary", f"The numbers of all {len(each):,} outputs"), numbers)
