"""The fit that a report is about, as all its sections see it."""

import functools
import json
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdgp._common import formatting
from jaxdgp._fitted import Fitted, fit_of
from jaxdgp._report import markup
from jaxdgp._report.markup import Markup, tag
from jaxdgp._results.course import Course
from jaxdgp._results.verdict import counted, judgments
from jaxdgp.plot._axes import literal

_MOST_LISTED = 200  # runs
_MOST_SHOWN = 8  # outputs


class Subject:
    """``x`` and ``y`` have every run at its place in the user's table, with NaN for gaps."""

    def __init__(self, posterior: Fitted, course: Course | None) -> None:
        self.posterior, self.course, self.fit = posterior, course, fit_of(posterior)
        runs = self.fit.runs
        self.inputs, self.outputs = runs.inputs, self.fit.outputs
        self.units = {name: unit for name, unit in self.fit.units.items() if unit}
        self.judged = judgments(posterior.validate())
        self.name = course.name if course else counted
        self.x, self.y = (np.full((runs.total, own.shape[1]), np.nan) for own in (runs.x, runs.y))
        self.x[runs.places], self.y[runs.places] = runs.x, runs.y
        self.x[[*runs.failed]] = runs.failed_inputs
        if runs.aside:
            self.x[runs.set_aside], self.y[runs.set_aside] = runs.aside.x, runs.aside.y

    @functools.cached_property
    def worst_first(self) -> list[int]:
        """The numbers of the outputs that vary."""
        varying = [each for each in self.judged if not each.is_constant]
        return [each.output for each in sorted(varying, key=lambda each: each.explained)]

    def label(self, name: str) -> str:
        return formatting.with_unit(name, self.units.get(name, ""))

    def run(self, place: int) -> str:
        """Its name, which in a campaign leads to its folder."""
        name = self.name(place)
        folder = self.course and self.course.folders.get(name)  # pyright: ignore
        return tag("a", str(name), href=f"{folder}/") if folder else str(name)

    def button(self, x: np.ndarray, output: str = "", words: str = "Show") -> Markup:
        """It sets the explorer to these inputs, and to this output or formula."""
        design = json.dumps({"x": x.tolist(), "output": output})
        return tag("button", words, data_design=design, class_="live")

    def runs(self, places: Sequence[int] | np.ndarray, first: Sequence[str] = ()) -> Markup:
        """A table of them, with the outputs that they have, and of those the ``first``."""
        more = [tag("p", f"These are the first {_MOST_LISTED}.")] * (len(places) > _MOST_LISTED)
        places, titles = np.array(places[:_MOST_LISTED], int), self.outputs.titles
        given = np.flatnonzero(~np.isnan(self.y[places]).all(axis=0)).tolist()
        shown = sorted(given, key=lambda k: titles[k] not in first)[:_MOST_SHOWN]
        rows = [["Run", *map(self.label, (*self.inputs.titles, *(titles[k] for k in shown))), ""]]
        for place, x in zip(places, self.inputs.labeled(self.x[places]), strict=True):
            y = (self._outcome(place, k) for k in shown)
            cells = (formatting.cell(own, digits=6) for own in (*x, *y))
            rows.append([self.run(place), *cells, self.button(self.x[place])])
        return tag("div", markup.table(rows), *more)

    def _outcome(self, place: int, k: int) -> float | str:
        value = self.y.item(place, k)
        return ("no", "yes")[int(value)] if self.outputs.is_chance[k] and value in (0, 1) else value

    def picture(
        self, draw: Callable[[Axes], object], words: str, inches: tuple[float, float]
    ) -> Markup:
        return self.figure(lambda figure: draw(figure.add_subplot()), words, inches)

    def figure(
        self, draw: Callable[[Figure], object], words: str, inches: tuple[float, float]
    ) -> Markup:
        """A picture in which an axis that is named for a column has its unit too."""

        def with_units(figure: Figure) -> None:
            draw(figure)
            for label in (own.label for ax in figure.axes for own in (ax.xaxis, ax.yaxis)):
                label.set_text(self._with_unit(label.get_text()))

        return markup.picture(with_units, words, inches)

    def _with_unit(self, text: str) -> str:
        for name in self.units:
            rest = text.removeprefix(literal(name))
            if rest != text and (rest[:1] in ("", ",") or rest.endswith("is better)")):
                return literal(self.label(name)) + rest
        return text
