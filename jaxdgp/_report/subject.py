"""The fit that a report is about, as all its sections see it."""

import functools
from collections.abc import Callable

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdgp._common import formatting
from jaxdgp._fitted import Fitted, fit_of
from jaxdgp._report import markup
from jaxdgp._report.markup import Markup
from jaxdgp._results.verdict import judgments
from jaxdgp.plot._axes import literal


class Subject:
    def __init__(self, posterior: Fitted) -> None:
        self.posterior = posterior
        self.fit = fit_of(posterior)
        self.inputs, self.outputs = self.fit.runs.inputs, self.fit.outputs
        self.units = {name: unit for name, unit in self.fit.units.items() if unit}
        self.judged = judgments(posterior.validate())

    @functools.cached_property
    def worst_first(self) -> list[int]:
        """The numbers of the outputs that vary."""
        varying = [each for each in self.judged if not each.is_constant]
        return [each.output for each in sorted(varying, key=lambda each: each.explained)]

    def label(self, name: str) -> str:
        return formatting.with_unit(name, self.units.get(name, ""))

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
