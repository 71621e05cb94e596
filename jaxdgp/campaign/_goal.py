"""A campaign's question: the runs that serve it, its answer, and how accurate that is."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxdgp import analysis, design, metrics
from jaxdgp._common import formatting
from jaxdgp._common.checks import listed, one_of
from jaxdgp._data.space import Space
from jaxdgp._decisions import quantities, space_filling
from jaxdgp._decisions.quantities import Quantities
from jaxdgp._fitted import fit_of
from jaxdgp._posterior import Posterior
from jaxdgp._results.course import Aim
from jaxdgp._results.verdict import judgments

_ANSWERS: dict[str, Callable[..., Any]] = {
    "predict": lambda posterior: posterior.validate(),
    "minimize": analysis.optimum,
    "maximize": functools.partial(analysis.optimum, maximize=True),
    "pareto": analysis.pareto,
    "limit": analysis.exceedance,
    "chance": analysis.chance,
    "calibrate": analysis.calibrate,
    "history_match": analysis.history_match,
}
_OPTIMUM = "output", "constraints", "tolerances", "reliability"
_MEASURED = "measured", "sd", "covariance", "at", "inputs", "correlation", "noise", "constraints"
# What each goal may be told. The first is needed, unless it is the output.
_KEYWORDS = {
    "predict": ("output", "inputs", "correlation", "constraints"),
    "minimize": _OPTIMUM,
    "maximize": _OPTIMUM,
    "pareto": ("minimize", "maximize", "constraints", "reliability"),
    "limit": ("limit", "below", "output", "inputs", "correlation", "noise", "constraints"),
    "chance": ("conditions", "inputs", "correlation", "tolerances", "noise"),
    "calibrate": (*_MEASURED, "discrepancy", "draws"),
    "history_match": (*_MEASURED, "cutoff"),
}
_SEEKING = "minimize", "maximize", "pareto"
_CLOSING = 0.7, 0.9  # the chances that a closing run, and the last one, meets the constraints
_Z = metrics.half_width(0.95)


class Later(NamedTuple):
    """A keyword's value that can be read only beside a fit."""

    read: Callable[[Posterior], Any]


class Goal:
    def __init__(self, name: str, question: Mapping[str, Any], seed: int) -> None:
        self.name, self.question, self.seed = one_of(name, "goal", (*_ANSWERS,)), question, seed
        allowed = _KEYWORDS[name]
        if unknown := [each for each in question if each not in allowed]:
            raise ValueError(
                f"The goal {name!r} takes no {unknown[0]}. It takes {listed(allowed)}. "
                "Options of the fit go into a dictionary, as in options={'effort': 'quick'}."
            )
        if allowed[0] in ("limit", "conditions", "measured") and allowed[0] not in question:
            raise ValueError(f"The goal {name!r} needs {allowed[0]}. Give it.")

    @property
    def constraints(self) -> list[Any]:
        return self._listed("constraints")

    @property
    def aim(self) -> Aim:
        wanted = [(own, key == "maximize") for key in _SEEKING[:2] for own in self._listed(key)]
        if self.name in _SEEKING[:2]:
            wanted = [(self.question.get("output"), self.name == "maximize")]
        return Aim(wanted, self.constraints)

    def _listed(self, key: str) -> list[Any]:
        given = self.question.get(key, [])
        return [] if given is None else np.ravel(np.array(given, object)).tolist()

    @property
    def is_seeking(self) -> bool:
        """Whether each result may send the next run somewhere else."""
        return self.name in _SEEKING

    @property
    def needs_its_answer(self) -> bool:
        return "measured" in self.question

    def require_readable(self, space: Space, outputs: tuple[str, ...]) -> None:
        """Refuses a question about an output that there is not."""
        named = [own for key in ("output", "minimize", "maximize") for own in self._listed(key)]
        texts = [name for name in named if isinstance(name, str) and name not in outputs]
        if unknown := [name for name in texts if name.isidentifier() and name not in space.names]:
            raise ValueError(
                f"The goal names {unknown[0]!r}, and the outputs are {listed(outputs)}."
            )
        conditions = self.constraints + self._listed("conditions")
        space_filling.require_readable(space, outputs, conditions, texts)
        if not named and len(outputs) > 1 and self.name in (*_SEEKING, "limit"):
            raise ValueError(f"The outputs are {listed(outputs)}. Say which the goal is about.")

    def answer(self, posterior: Posterior, **changes: Any) -> Any:
        taken = inspect.signature(_ANSWERS[self.name])
        question = {
            key: value.read(posterior) if isinstance(value, Later) else value
            for key, value in {**self.question, "seed": self.seed, **changes}.items()
            if key in taken.parameters
        }
        found = _ANSWERS[self.name](posterior, **question)
        if isinstance(found, analysis.Calibration) and found.interrupted:
            raise KeyboardInterrupt
        return found

    def suggest(self, posterior: Posterior, size: int, pending: Any, answer: Any) -> np.ndarray:
        taken = inspect.signature(design.suggest).parameters
        asked = {key: value for key, value in self.question.items() if key in taken}
        goal: Any = self.name
        if self.needs_its_answer:
            goal, asked = "calibrate", {"given": answer, "constraints": self.constraints}
        elif goal == "chance":
            asked["constraints"] = self.question["conditions"]
        elif self.is_seeking:
            asked.pop("tolerances", None)
        return design.suggest(posterior, size, goal, pending=pending, seed=self.seed, **asked)

    def closing_run(self, posterior: Posterior, is_last: bool) -> np.ndarray | None:
        """The design that it would answer with, if that has not been run. It may take some risk.

        What a fit takes for noise may only be a kink, so the best run is first repeated once.
        """
        if self.name not in ("minimize", "maximize"):
            return None
        is_robust = bool(self.question.get("tolerances"))
        try:
            found = self.answer(
                posterior, **{} if is_robust else {"reliability": _CLOSING[is_last]}
            )
        except ValueError:
            return None
        runs = fit_of(posterior).runs
        if is_robust:
            x = runs.inputs.read(found.x[None], "x")
            return None if np.isclose(runs.x, x, atol=0).all(axis=1).any() else found.x
        is_unsettled = found.best_run is not None and not (found.is_run or found._as_run)
        if is_unsettled and runs.distinct == len(runs.x):
            return posterior.x[runs.places == found.best_run][0]
        return None if found.is_run else found.x

    def errors(self, posterior: Posterior, answer: Any, next_run: np.ndarray) -> dict[str, float]:
        """By output, what is held against the accuracy that was asked for."""
        if isinstance(answer, analysis.Optimum):
            fit = fit_of(posterior)
            own = Quantities.of(fit, [quantities.read(fit, answer.output, "output")])
            x = fit.surrogate.read(next_run)
            mean, std = own.moments(x, *own.predicted(x, noisy=False))
            gain = (mean.item() - answer.mean) * (1 if answer.maximize else -1) + _Z * std.item()
            return {answer.output: max(gain, _Z * answer.std)}
        if isinstance(answer, analysis.Pareto):
            return dict(zip(answer.outputs, _Z * answer.std.max(axis=0), strict=True))
        if isinstance(answer, analysis.Exceedance | analysis.Chance):
            rarer, name = answer.probability, getattr(answer, "output", "chance")
            rarer = min(rarer, 1 - rarer) if name == "chance" else rarer
            return {name: np.ptp(answer.interval) / 2 / rarer if rarer else np.inf}
        judged, fit = judgments(posterior.validate()), fit_of(posterior)
        if (output := self.question.get("output")) is not None:
            own = Quantities.of(fit, [quantities.read(fit, output, "output")])
            judged = [judged[k] for k in own.outputs]
        return {each.title: np.inf if each.is_unproven else each.rmse for each in judged}


def in_brief(answer: Any) -> str:
    """One sentence, for a line of progress."""
    number = formatting.number
    match answer:
        case analysis.Optimum(is_run=True):
            return f"The best {answer.output} is {answer.mean:.6g}, in a run."
        case analysis.Optimum():
            mean = number(answer.mean, beside=100 * answer.std)
            run = f" The best run gave {answer.best_run_value:.6g}." * (answer.best_run is not None)
            return f"The best {answer.output} is {mean} ± {_Z * answer.std:.2g}.{run}"
        case analysis.Pareto():
            first = zip(answer.outputs, answer.mean[0], strict=True)
            best = (f"{name} {number(own)}" for name, own in first)
            return f"The front has {len(answer.x)} designs, and begins at {', '.join(best)}."
        case analysis.Exceedance() | analysis.Chance():
            return f"The chance is {formatting.chance(answer.probability)}."
        case analysis.Calibration():
            draws = zip(answer.draws.columns, answer.draws.to_numpy().T, strict=True)
            each = (f"{name} {number(own.mean())} ± {own.std():.2g}" for name, own in draws)
            return f"The data say {', '.join(each)}."
        case analysis.HistoryMatch():
            return f"The share that is not ruled out is {formatting.chance(answer.share)}."
    worst = min(judgments(answer), key=lambda each: each.explained)
    rmse = number(worst.rmse)
    return f"The fit of {worst.title} is {worst.grade}, with a typical error of {rmse}."
