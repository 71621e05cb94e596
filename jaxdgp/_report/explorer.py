"""The explorer: the exported program, the data that its script needs, and what shows without it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdgp._common import formatting
from jaxdgp._data import categories
from jaxdgp._data.region import Region
from jaxdgp._export import routines
from jaxdgp._export.writers import javascript, packing
from jaxdgp._report import answers, curves
from jaxdgp._report.aims import Gauges, aim_of
from jaxdgp._report.markup import Markup, data, folded, resource, section, table, tag, warning
from jaxdgp._report.subject import Subject
from jaxdgp._results.verdict import Judgment

_SCRIPTS = "charts.js", "cards.js", "explorer.js"
_MOST_UNFOLDED = 8  # outputs
_MOST_DOTS = 150
# A prediction is a guess if its deviation is this share of the response's own, and is also this
# many times what it usually is.
_OF_THE_SPREAD = 0.5
_OF_THE_USUAL = 2.0
_WORDS = (
    "Move an input, and see the prediction with its 95% interval. Each picture shows what would "
    "happen if that input alone changed. Gray marks where the fit only guesses."
)


def section_and_script(
    subject: Subject, region: Region, asked: Sequence[Any], dotted: list[int]
) -> tuple[Markup, str]:
    """It starts at the first answer's design. The script draws the runs of ``dotted`` outputs."""
    gauges, failed = Gauges(subject.fit, asked), subject.fit.runs.failed_inputs
    start, output = region.box(subject.inputs).at(np.full((1, len(region.free)), 0.5)), ""
    for answer in asked[::-1]:
        if len(found := answers.designs(subject, answer)):
            start, output = found[:1], aim_of(answer).objectives[0][0]
    numbers = _all_outputs(subject, gauges, start, noisy=not output)
    still = f"This is {'the first design of the answer' if output else 'the middle of the ranges'}."
    try:
        program = routines.for_a_page(subject.fit, gauges.traced)
    except ValueError as error:
        words = warning(f"This page has no sliders. {error} {still}")
        return section("Try it", words, numbers, id="explorer"), ""
    contents = {
        "inputs": [_input(subject, region, j, start[0, j], failed) for j in range(start.size)],
        "outputs": [_output(subject, gauges, k) for k in range(len(gauges.titles))],
        "constraints": [*gauges.conditions],
        "start": {"x": start[0].tolist(), "output": output, "noisy": not output},
        "curves": [_curve(subject, gauges, own) for own in curves.find(subject.outputs.titles)],
        "heldOut": {k: _held_out(subject.judged[k]) for k in dotted},
        "constants": packing.packed_numbers(program.constants),
    }
    words = _WORDS + " Red marks where runs fail." * bool(len(failed))
    words += " Yellow marks where a limit is missed." * bool(gauges.conditions)
    noise = tag("input", type="checkbox", id="noisy"), " With the noise of a single run"
    parts = [
        tag("p", f"The sliders need scripts, and a moment to start. {still}", class_="still"),
        tag("p", words, class_="live"),
        tag("div", tag("div", id="readout"), tag("div", id="curves"), id="panel", class_="live"),
        tag("div", id="controls", class_="live"),
        tag("p", tag("label", *noise), class_="live"),
        numbers,
        data("explorer-data", contents),
    ]
    script = ['"use strict";', javascript.source(program), *map(resource, _SCRIPTS)]
    return section("Try it", *parts, id="explorer"), "\n".join(script)


def _input(subject: Subject, region: Region, j: int, start: float, failed: np.ndarray) -> dict:
    inputs, low, high = subject.inputs, region.low[j], region.high[j]
    if low < high and (low, high) == (inputs.low[j], inputs.high[j]):  # It should reach all runs.
        low, high = (
            end([own, *failed[:, j]]) for end, own in ((np.nanmin, low), (np.nanmax, high))
        )
    codes = np.union1d(region.choices[j], [start]) if j in region.choices else np.zeros(0)
    ladder = region.ladders.get(j)
    if ladder:
        low, high = ladder.values[[0, -1]]
    return {
        "label": subject.label(inputs.titles[j]),
        "low": low,
        "high": high,
        "logged": bool(inputs.logged[j] and low > 0),
        "ladder": ladder and [own.tolist() for own in ladder],
        "condition": inputs.space.inputs[j].only_if,
        "levels": categories.labels(inputs.levels[j], codes).tolist(),
        "codes": codes.tolist(),
    }


def _output(subject: Subject, gauges: Gauges, k: int) -> dict[str, Any]:
    """A chart always shows the ``usual`` values. It is a guess if what it ``needs`` is."""
    title, runs = gauges.titles[k], subject.fit.runs
    found: dict[str, Any] = {"name": title, "label": subject.label(title)}
    found["limits"] = sorted(gauges.limits.get(title, ()))
    if own := gauges.formulas.get(title):
        values, needs = own.at(runs.x, runs.y[:, own.outputs]), gauges.needs(title)
    elif subject.outputs.is_chance[k]:
        return found | {"usual": [0, 1], "needs": [], "isChance": True}
    else:
        judged, values, needs = subject.judged[k], runs.y[:, k], [k]
        guess = max(_OF_THE_SPREAD * judged.observed.std(), _OF_THE_USUAL * np.median(judged.std))
        found |= {"logged": judged.by_logarithm, "guess": float(guess)}
    return found | {"usual": np.nanquantile(values, [0.25, 0.75]).tolist(), "needs": needs}


def _curve(subject: Subject, gauges: Gauges, curve: curves.Curve) -> dict[str, Any]:
    """Its limits are those on its lowest and on its highest point."""
    ends = (text for text in gauges.formulas if text.startswith(("min(", "max(")))
    masks = [text for text in ends if gauges.needs(text) == sorted(curve.outputs)]
    unit = subject.units.get(gauges.titles[curve.outputs[0]], "")
    limits = sorted(limit for text in masks for limit in gauges.limits[text])
    name = formatting.with_unit(curve.name, unit)
    return curve._asdict() | {"name": name, "logged": curve.is_logged, "limits": limits}


def _held_out(judged: Judgment) -> list[list[float]]:
    """Rows of what was observed and predicted, with the interval. The worst runs are among them."""
    every = np.column_stack([judged.observed, judged.mean, *judged.interval(0.95)])
    rows = np.union1d(judged.worst, np.arange(0, len(every), -(-len(every) // _MOST_DOTS)))
    return [[float(f"{value:.7g}") for value in row] for row in every[rows]]


def _all_outputs(subject: Subject, gauges: Gauges, start: np.ndarray, noisy: bool) -> Markup:
    """The table at the first point, which the script keeps up to date."""
    rows: list[tuple] = [("Output", "Prediction", "95% interval", "Standard deviation")]
    for k, own in enumerate(gauges.readings(start, noisy)[:, 0].T):
        cells = *formatting.estimate(*own), formatting.number(own[1])
        if subject.outputs.is_chance[k : k + 1].any():
            cells = f"{own[0]:.1%} chance", "", ""
        rows.append((subject.label(gauges.titles[k]), *cells))
    numbers = tag("div", table(rows), id="numbers", class_="long")
    if len(gauges.titles) <= _MOST_UNFOLDED:
        return numbers
    return folded(f"The numbers of all {len(gauges.titles):,} outputs", numbers)
