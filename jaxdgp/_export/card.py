"""What every exported file says of itself. Names are text here, and each writer escapes them."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import jaxdgp
from jaxdgp._common import formatting
from jaxdgp._data import categories
from jaxdgp._data.categories import Levels
from jaxdgp._data.columns import Columns
from jaxdgp._data.space import Input
from jaxdgp._export.stand_ins import Exported
from jaxdgp._fitted import Fitted, fit_of
from jaxdgp._results.verdict import MOST_IN_FULL, judgments, tally
from jaxdgp._storage.atomic import EXPORT_MARK

_WIDTH = 92
_TESTS = 8
_LEEWAY = 1e-3  # standard deviations, by which another machine may round differently


class Variable(NamedTuple):
    """``levels`` has the code of each level of a category."""

    name: str
    unit: str
    low: float
    high: float
    levels: dict[str, float]
    declared: Input = Input()

    def words(self) -> str:
        name = formatting.with_unit(self.name, self.unit)
        if self.levels:
            said = ", ".join(f"{code:g} is {own}" for own, code in self.levels.items())
        else:
            said = f"{self.low:.8g} to {self.high:.8g}"
        return f"{name}: {', '.join([said, *self.declared.remarks()])}"


class Card(NamedTuple):
    """The words at the top of a file, its columns, and its test values.

    Attributes:
        tests: A row for each point: its inputs, means and standard deviations, and for each output
            how far those two may be off.
    """

    paragraphs: tuple[str, ...]
    inputs: tuple[Variable, ...]
    outputs: tuple[Variable, ...]
    tests: np.ndarray

    @classmethod
    def of(cls, posterior: Fitted, exported: Exported, noisy: bool) -> "Card":
        fit, (mean, std) = fit_of(posterior), exported.found[:, :_TESTS]
        spread = "a new run's, with any noise" if noisy else "that of the function, without noise"
        paragraphs = (
            f"{EXPORT_MARK} {jaxdgp.__version__}. It is a surrogate: a quick stand-in for a "
            f"simulator, fitted to {len(fit.runs.x):,} runs. It gives each output's mean and "
            f"standard deviation, in the units of the runs. The deviation is {spread}. Outside the "
            "range of the runs it can only guess.",
            *_verdict(posterior),
            f"The code was compared with the fit. {exported.words()}",
            "This file holds the information of the runs, and they can be recovered from it. Share "
            "it as you would share them.",
        )
        leeway = _LEEWAY * std + 1e-10 * np.abs(mean)
        inputs = fit.runs.inputs
        kinds = zip(_columns(inputs, fit.units, inputs.levels), inputs.space.inputs, strict=True)
        return cls(
            paragraphs,
            tuple(column._replace(declared=own) for column, own in kinds),
            _columns(fit.outputs, fit.units, [()] * len(fit.outputs)),
            np.hstack([exported.x[:_TESTS], mean, std, leeway]),
        )

    def lines(self, usage: str) -> list[str]:
        """The text for a comment. No line holds a character that cannot be printed."""
        found = [line for each in self.paragraphs for line in (*_wrapped(each), "")]
        for title, columns in (("inputs", self.inputs), ("outputs", self.outputs)):
            found.append(f"The {title} in their order, with their ranges in the runs:")
            for place, column in enumerate(columns):
                found += _wrapped(f"{place}. {column.words()}", "  ")
            found.append("")
        return found + usage.strip("\n").split("\n")


def printable(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text)


def _wrapped(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(
        printable(text), _WIDTH, initial_indent=indent, subsequent_indent=3 * indent
    )


def _columns(
    columns: Columns, units: dict[str, str], levels: Sequence[Levels]
) -> tuple[Variable, ...]:
    codes = (dict(zip(own, categories.codes(own).tolist(), strict=True)) for own in levels)
    each = zip(columns.titles, columns.low.tolist(), columns.high.tolist(), codes, strict=True)
    return tuple(
        Variable(name, units.get(name, ""), low, high, own) for name, low, high, own in each
    )


def _verdict(posterior: Fitted) -> list[str]:
    try:
        judged = judgments(posterior.validate())
    except (ValueError, FloatingPointError) as error:
        return [f"How good it is could not be measured. {error}"]
    first = []
    if len(judged) > MOST_IN_FULL:
        first = [f"{tally(judged)} This one fits worst."]
        judged = [min(judged, key=lambda each: each.explained)]
    return first + [
        f"{each.headline()} Its typical error (RMSE) is {formatting.number(each.rmse)}, and "
        f"{each.coverage:.0%} of the unseen runs lay inside their 95% interval."
        for each in judged
    ]
