"""Puts the report together, and writes it."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdgp import analysis
from jaxdgp._data import dependence
from jaxdgp._data.region import Region, RegionLike, warned_already
from jaxdgp._fitted import Fitted, fit_of
from jaxdgp._report import answers, curves, details, explorer, making
from jaxdgp._report.markup import Markup, breakable, document, section, table, tag, warning
from jaxdgp._report.subject import Subject
from jaxdgp._results.course import Course
from jaxdgp._results.verdict import MOST_IN_FULL, grade_table, tally
from jaxdgp._runtime import blas
from jaxdgp._runtime.progress import Progress
from jaxdgp._storage import atomic
from jaxdgp.analysis._sampling import Sampler
from jaxdgp.analysis._sobol import estimated

_MOST_DETAILED = 100  # outputs. Of more, half are those that fit worst, and half are spread evenly.
_TERMS = (
    "RMSE is the usual size of a miss, in the response's own units. CRPS is a like measure that "
    "also counts error bars which are too wide or too narrow; lower is better. R² is 1 for perfect "
    "predictions, and 0 for always guessing the average."
)


def write(
    posterior: Fitted,
    path: str | os.PathLike,
    asked: Sequence[Any],
    inputs: RegionLike,
    seed: int,
) -> None:
    """The arguments are those of `Posterior.report`. A campaign's answers have its `Course`."""
    atomic.require_replaceable(path, atomic.REPORT)
    course = next((own for own in asked if isinstance(own, Course)), None)
    asked = [own for own in asked if own is not course]
    asked += [course] * bool(course and (course.aim.objectives or course.refusal))
    with Progress(True, "report", fleeting=True) as progress, blas.one_thread():
        page = _page(Subject(posterior, course), asked, inputs, seed, progress)
    atomic.write_whole(path, lambda file: file.write(page.encode(errors="replace")))


def _page(
    subject: Subject, asked: Sequence[Any], inputs: RegionLike, seed: int, progress: Progress
) -> str:
    posterior, judged = subject.posterior, subject.judged
    region = Region.of(subject.inputs, inputs, "inputs")
    is_many, detailed = len(judged) > MOST_IN_FULL, _detailed(subject)
    pictured = subject.worst_first[:1] if is_many else detailed
    with warned_already():
        linked = [answers.section_of(subject, each, k) for k, each in enumerate(asked)]
        progress.stage("sensitivity")
        sampler = Sampler(posterior, inputs, detailed, seed, None)
        indices = estimated(sampler, min(1, MOST_IN_FULL / len(detailed)))
        progress.stage("main effects")
        effects = analysis.effects(posterior, inputs, output=pictured, seed=seed)
        progress.stage("explorer")
        exploring, script = explorer.section_and_script(subject, region, asked, detailed * is_many)
    progress.stage("pictures")

    linked.append(("Try it", "explorer", exploring))
    # An answer comes first, under one sentence of the verdict.
    top = _verdicts(subject)
    if asked:
        linked.append(("The fit", "verdict", section("How good the fit is", *top, id="verdict")))
        worst = judged[subject.worst_first[0]]
        words = worst.headline() + " No other output fits worse." * (len(judged) > 1)
        top = [details.graded(worst, tag("p", words))]
    if is_many:
        linked.append(("All outputs", "overview", _overview(subject, detailed)))
        blocks = details.blocks(subject, indices, detailed)
        linked.append(("Details", "details", _details(subject, blocks)))
    full = [each for k in pictured for each in details.in_full(subject, indices, effects, k)]
    linked.append(
        ("The worst output" if is_many else "Checks", "checks", tag("div", *full, id="checks"))
    )
    if len(fit_of(posterior).runs.failed):
        linked.append(("Failed runs", "failed", making.failed_runs(subject)))
    if fit_of(posterior).runs.aside:
        linked.append(("Set aside", "aside", making.set_aside(subject)))
    linked.append(("How it was made", "making", making.method(subject, region)))

    title = (
        f"The surrogate of {judged[0].title if len(judged) == 1 else f'{len(judged)} responses'}"
    )
    links = tag("nav", *(tag("a", name, href=f"#{place}") for name, place, _ in linked))
    body = tag("h1", title), _summary(subject, indices), *top, links, *(own for *_, own in linked)
    return document(title, script, *body)


def _detailed(subject: Subject) -> list[int]:
    order, half = subject.worst_first, _MOST_DETAILED // 2
    rest = sorted(order[half:])
    return sorted(order[:half] + rest[:: max(1, -(-len(rest) // half))])


def _summary(subject: Subject, indices: analysis.Sobol) -> Markup:
    runs, count = subject.fit.runs.x.shape
    words = "A surrogate is a quick stand-in for a simulator. "
    words += f"This one was fitted to {runs:,} runs with {count} input{'s' * (count > 1)}."
    if failed := len(subject.fit.runs.failed):
        words += f" {failed:,} more {'run' if failed == 1 else 'runs'} failed."
    if aside := len(subject.fit.runs.set_aside):
        words += f" {aside:,} more {'is' if aside == 1 else 'are'} set aside."
    if count > 1:
        total = indices.total.reshape(count, -1).mean(axis=1)
        first = [indices.names[j] for j in np.argsort(-total)[:3] if total[j] > total.max() / 10]
        words += f" What matters most is {', then '.join(first)}."
    return tag("p", words)


def _verdicts(subject: Subject) -> list[Markup]:
    judged, found = subject.judged, []
    if len(judged) > MOST_IN_FULL:
        found.append(tag("p", f"{tally(judged)} This one fits worst."))
        judged = [judged[subject.worst_first[0]]]
    caveats = [each.trust() for each in judged]
    found += [
        details.verdict(subject, each, with_caveats=caveats[k] not in caveats[:k])
        for k, each in enumerate(judged)
    ]
    for tie in dependence.ties(subject.inputs, subject.fit.runs.x):
        found.append(
            warning(
                f"The inputs depend on each other in all the runs: "
                f"{tie.words(subject.inputs.titles)}. This page varies each by itself, so what it "
                "says of their effects is a guess."
            )
        )
    return [*found, tag("p", _TERMS, class_="note")]


def _overview(subject: Subject, detailed: list[int]) -> Markup:
    header, *rows = grade_table(subject.judged)
    for k, (name, *cells) in enumerate(rows):
        name = subject.label(name)
        rows[k] = (
            tag("a", breakable(name), href=f"#output-{k}") if k in detailed else name,
            *cells,
        )
    grades = tag("div", table([header, *rows]), class_="long", tabindex="0")
    return section("All outputs", *curves.pictures(subject), grades, id="overview")


def _details(subject: Subject, blocks: list[Markup]) -> Markup:
    words = "Open an output to see how well it fits, and which inputs matter to it."
    if len(blocks) < len(subject.worst_first):
        words += f" These are the {_MOST_DETAILED // 2} that fit worst, and a spread of the others."
    return section("Details", tag("p", words), *blocks, id="details")
