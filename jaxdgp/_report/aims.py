"""What the answers were after: the formulas that the explorer follows, and the limits it draws."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdgp import analysis
from jaxdgp._data import formula
from jaxdgp._decisions import constraints, quantities
from jaxdgp._decisions.constraints import Formula
from jaxdgp._decisions.quantities import Quantities
from jaxdgp._fitting.fit import Fit
from jaxdgp._results.course import Aim, Course

# The sides of the comparisons in a constraint, and the signs between them.
_PIECES = re.compile(r"""(?:"[^"]*"|'[^']*'|`[^`]*`|(?!\band\b)[^<>≤≥])+|[<>≤≥]=?|and""")


def aim_of(answer: Any) -> Aim:
    match answer:
        case Course():
            return answer.aim
        case analysis.Optimum():
            return Aim([(answer.output, answer.maximize)], answer.constraints)
        case analysis.Pareto():
            return Aim([*zip(answer.outputs, answer.maximize, strict=True)], answer.constraints)
        case analysis.Chance():
            return Aim((), [*answer.failures])
    return Aim()


class Gauges:
    """What the explorer can show: the outputs, and then the formulas that the answers name.

    Attributes:
        formulas: By its text, each with the draws that its answer took.
        limits: By the title of an output or a formula, the numbers that it is compared with.
        conditions: By its text, each constraint's inequalities.
    """

    def __init__(self, fit: Fit, answers: Sequence[Any]) -> None:
        self.fit, self.known = fit, {**fit.outputs.levels, **fit.runs.inputs.space.known}
        self.formulas: dict[str, Quantities] = {}
        self.limits: dict[str, set[float]] = {}
        self.conditions: dict[str, list[formula.Steps]] = {}
        for answer in answers:
            self._follow(answer)
        self.titles = [*fit.outputs.titles, *self.formulas]

    def _follow(self, answer: Any) -> None:
        fit, (objectives, texts) = self.fit, aim_of(answer)
        named, needed, chosen = [(own, []) for own, _ in objectives], [], []
        if isinstance(answer, analysis.Exceedance):
            named.append((answer.output, [answer.limit]))
        for text in (own for own in texts if isinstance(own, str)):
            with contextlib.suppress(ValueError):  # It may be the name of a function.
                every = constraints.read(text, fit.runs.inputs, fit.outputs)
                pairs = zip(formula.conditions(text, self.known), every, strict=True)
                self.conditions[text] = [steps for steps, own in pairs if not own.is_equality]
                needed += (k for own in every for k in own.outputs)
                named += self._compared(text)
        for name, limits in named:
            with contextlib.suppress(ValueError):  # An answer may be another fit's.
                if name not in fit.runs.inputs.titles:
                    chosen.append(own := quantities.read(fit, name, "output"))
                    title = own.text if isinstance(own, Formula) else fit.outputs.titles[own]
                    self.limits.setdefault(title, set()).update(limits)
        together = Quantities.of(fit, chosen[: len(objectives) or 1], needed)
        for own in (own for own in chosen if isinstance(own, Formula)):
            self.formulas.setdefault(own.text, replace(together, chosen=(own,)))

    def _compared(self, text: str) -> Iterator[tuple[str, list[float]]]:
        """Each side that a constraint compares with a number, and that number."""
        sides = [own.strip() for own in _PIECES.findall(text)]
        for left, sign, right in zip(sides, sides[1:], sides[2:], strict=False):
            for side, other in [(left, right), (right, left)] * (sign[:1] in (*"<>≤≥",)):
                with contextlib.suppress(ValueError, KeyError):
                    number = float(formula.evaluate(formula.quantity(other, self.known), {}))
                    first, *more = formula.quantity(side, self.known)
                    yield side if more else str(first), [number]

    def needs(self, text: str) -> list[int]:
        """The outputs that a formula names."""
        return [*self.formulas[text].chosen[0].outputs]  # pyright: ignore

    def readings(self, x: np.ndarray, noisy: bool) -> np.ndarray:
        outputs = Quantities.of(self.fit, range(len(self.fit.outputs))).readings(x, noisy)
        formulas = (own.readings(x, noisy) for own in self.formulas.values())
        return np.dstack([self._shared(outputs), *formulas])

    def _shared(self, readings: Any) -> Any:
        """The chances of an output's labels add up to one, as in `Posterior.chances`."""
        xp = readings.__array_namespace__()
        for places in self.fit.outputs.labeled.values():
            own = np.isin(range(readings.shape[2]), [*places.values()])[None, None]
            total = (readings[:1] * own).sum(axis=2, keepdims=True)
            readings = xp.where(own, readings / total, readings)
        return readings

    def traced(self, x: Any, readings: Any) -> tuple:
        """In JAX: which inputs apply, which constraints the means meet, and all the readings."""
        applies, every = self.fit.runs.inputs.space.applies(x), [self._shared(readings)]
        x = jnp.where(applies, x, jnp.nan)
        for text, own in self.formulas.items():
            y = own.drawn(*readings[:2, :, np.array(own.outputs)])
            draws = self._value(formula.quantity(text, self.known), x, y, own.outputs)
            draws = jnp.where(jnp.isfinite(draws), draws, own.chosen[0].usual)  # pyright: ignore
            every.append(quantities.reading(quantities.tamed(draws))[..., None])
        outputs = [*range(len(self.fit.outputs))]
        y = jnp.where(self.fit.outputs.is_chance[None], readings[0] > 0.5, readings[0])[None]

        def holds(steps: formula.Steps) -> Any:
            """It asks nothing of an input that does not apply."""
            titles = self.fit.runs.inputs.titles
            named = np.array([own in formula.names(steps) for own in titles])
            return self._value(steps, x, y, outputs, readings[:1]).all() | ~applies[0, named].all()

        met = [jnp.array([*map(holds, own)]).all() for own in self.conditions.values()]
        return applies, met, jnp.concatenate(every, axis=2)

    def _value(self, steps: formula.Steps, x: Any, y: Any, held: list, chances: Any = None) -> Any:
        """(draws, 1), from the draws ``y`` of the ``held`` outputs. The likeliest label counts."""
        inputs, outputs = self.fit.runs.inputs, self.fit.outputs

        def column(name: str) -> Any:
            if name in inputs.titles:
                return x[None, :, inputs.titles.index(name)]
            if labels := outputs.labeled.get(name):
                own = np.array([*map(held.index, labels.values())])
                return (y if chances is None else chances)[..., own].argmax(axis=-1)
            return y[..., held.index(outputs.titles.index(name))]

        values = {name: column(name) for name in formula.names(steps)}
        return jnp.broadcast_to(formula.evaluate(steps, values, jnp), y.shape[:2])
