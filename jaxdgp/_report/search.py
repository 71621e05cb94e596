"""What the report says of a search: its goal, its best runs, and how a campaign went."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxdgp._decisions import constraints, fronts, quantities
from jaxdgp._decisions.quantities import Quantities
from jaxdgp._report.markup import Markup, folded, tag, warning
from jaxdgp._report.subject import Subject
from jaxdgp._results.course import Course
from jaxdgp.plot._axes import DECADES, literal

_PICTURE = 6.0, 3.4  # inches


def goal(subject: Subject, objectives: Iterable[tuple[str, bool]], limits: Any) -> Markup:
    wanted = (f"{'high' if high else 'low'} {subject.label(own)}" for own, high in objectives)
    words = f"The goal is {' and '.join(wanted)}{', within these limits:' if limits else '.'}"
    return tag("div", tag("p", words), tag("ul", *(tag("li", c) for c in limits)), class_="goal")


def best_runs(subject: Subject, places: Any, words: str) -> list[Markup]:
    """The outputs that are among the ``words`` come first."""
    if not len(places) or max(places) >= len(subject.x):
        return []
    table = subject.runs(places, [name for name in subject.outputs.titles if name in words])
    if len(places) > 1:
        return [folded(f"The {len(places):,} runs that no other run betters", table)]
    return [tag("h3", "The best run"), table]


def course_of(subject: Subject, course: Course) -> list[Markup]:
    """Without an answer, it also has the goal and the best runs."""
    fit, made = subject.fit, sum(map(bool, course.numbers))
    words = f"The study made {made:,} runs. Each has the number that it has in runs.csv."
    if earlier := len(course.numbers) - made:
        words += f" It started from {earlier:,} earlier ones, which stand at zero."
    refusal = [warning(course.refusal)] * bool(course.refusal)
    try:
        given, are_high = zip(*course.aim.objectives, strict=True)
        aims = Quantities.of(fit, [quantities.read(fit, own, "output") for own in given])
        every = constraints.read(course.aim.constraints, subject.inputs, subject.outputs)
    except ValueError:  # It seeks no design, or the refusal says what is wrong with its goal.
        return [*refusal, tag("p", words)]
    x, y, places = fit.runs.x, fit.runs.y, fit.runs.places
    values = aims.at(x, y[:, aims.outputs])
    wanted = [*zip(aims.columns.titles, are_high, strict=True)]
    holds = (own(x, dict(enumerate(y.T))) >= 0 for own in every if not own.is_equality)
    met = np.all([*np.isfinite(values.T), *holds], axis=0)
    found = [tag("p", words + f" {met.sum():,} of them met every limit." * bool(every))]
    for own, (title, is_high) in zip(values.T, wanted, strict=True):
        draw = functools.partial(_draw, subject, course, own, met, title, is_high)
        found.append(subject.picture(draw, f"Each run's {title}", _PICTURE))
    if not refusal:
        return found
    best = places[met][fronts.undominated(values[met] * np.where(are_high, -1, 1))]
    texts = dict.fromkeys(own.text for own in every)
    return [
        goal(subject, wanted, texts),
        *refusal,
        *best_runs(subject, best, course.refusal),
        *found,
    ]


def _draw(
    subject: Subject, course: Course, y: Any, met: Any, title: str, is_high: bool, ax: Axes
) -> None:
    runs, numbers = subject.fit.runs, np.array([own or 0 for own in course.numbers])
    order = np.argsort(numbers[runs.places], kind="stable")
    at, y, met = numbers[runs.places][order], y[order], met[order]
    best = (np.fmax if is_high else np.fmin).accumulate(np.where(met, y, np.nan))
    ax.step(at, best, "C0", where="post", label="best so far")
    ax.plot(at[met], y[met], ".C0", label="a run")
    if not met.all():
        ax.plot(at[~met], y[~met], ".", color="0.5", fillstyle="none", label="missed a limit")
    if len(failed := numbers[[*runs.failed]]):
        on_the_axis: Any = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(failed, 0 * failed, "xC3", label="failed", **on_the_axis)
    scale = "log" if 0 < DECADES * np.nanmin(y) < np.nanmax(y) else "linear"
    ax.set(xlabel="run", ylabel=literal(title), yscale=scale)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5]))
    ax.figure.legend(loc="outside upper center", ncols=4, frameon=False, columnspacing=1)
