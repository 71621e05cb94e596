"""What `Posterior.validate` returns: scores on unseen runs, and what they mean in words."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdgp import metrics
from jaxdgp._common import formatting
from jaxdgp._common.checks import listed
from jaxdgp._data import limits
from jaxdgp._fitting.selection.out_of_sample import OutOfSample, Source
from jaxdgp._results.caveats import Caveats

if TYPE_CHECKING:
    import pandas as pd

_SOURCES: dict[Source, str] = {
    "folds": "These figures are from predicting {} runs, each by a fit that had left it out.",
    "held_out": "These figures are from {} runs that were held out while the model was chosen. "
    "The finished fit uses them too, so it tends to do a little better.",
    "leave_one_out": "These figures are from predicting each of {} runs from all the others.",
    "before_update": "These figures are from {} runs that were held out of the first fit, or were "
    "predicted before an update added them. They do not show what the newest runs have taught it.",
    "afterwards": "These figures are from {} runs that were hidden only after the fit had learned "
    "from them, so they may flatter it.",
}
# Each grade needs this R².
_GRADES = (("very good", 0.99), ("good", 0.9), ("rough", 0.5), ("poor", 0.1), ("failed", -np.inf))
_ADVICE = {
    "rough": " It shows the trends, and more runs would sharpen it.",
    "poor": " Add runs before you rely on it.",
}
_RESAMPLES = 400
_FEW_RUNS = 30
_WORST = 5
MOST_IN_FULL = 3  # outputs
_MOST_LISTED = 40
SUSPICIOUS = 4.0  # standard deviations
_LOW_COVERAGE = 0.85

RunName = Callable[[int], int | str]  # from a run's place in the user's table


def counted(place: int) -> int:
    return int(place) + 1


class Judgment:
    """The scores of one output over the runs that have it, and the sentences about them."""

    grades = _GRADES
    log_loss = np.nan

    def __init__(self, runs: OutOfSample, output: int, caveats: Caveats) -> None:
        self.caveats = caveats
        self.runs = runs
        self.output = output
        self.title = runs.outputs.titles[output]
        self.own = ~np.isnan(runs.surprise[:, output])
        self.rows, self.places = runs.rows[self.own], runs.places[self.own]
        self.observed = runs.observed[self.own, output]
        self.mean, var = (each[self.own, output] for each in runs.decoded)
        self.std = np.sqrt(var)
        self.surprise = runs.surprise[self.own, output]
        self.is_constant = bool(runs.outputs.low[output] == runs.outputs.high[output])

        self.rmse = self.rmse_of_runs = metrics.rmse(self.observed, self.mean)
        self.median_error = float(np.median(np.abs(self.observed - self.mean)))
        self.crps = metrics.crps(self.observed, self.mean, self.std)
        self.r2 = 1.0 if self.is_constant else float(_r2(self.observed, self.mean))
        self.coverage = float(np.mean(np.abs(self.surprise) <= metrics.half_width(0.95)))

        # The largest few values of a response over many decades would decide its R² alone.
        coded = runs.coded[self.own, output], runs.mean[self.own, output]
        self.by_logarithm = bool(runs.outputs.logged[output] and runs.outputs.pole[output] == 0)
        graded = coded if self.by_logarithm else (self.observed, self.mean)
        self.explained = 1.0 if self.is_constant else float(_r2(*graded))
        self.grade = next(word for word, r2 in self.grades if self.explained >= r2)
        if self.grade == "poor":  # It may be luck.
            each_r2 = _r2(*(each[self._resamples()] for each in graded))
            self.grade = "failed" if np.quantile(each_r2, 0.025, method="lower") < 0 else "poor"
        self.is_unproven = bool(caveats.doubt) and not self.is_constant
        if self.is_unproven and caveats.box_errors is not None:
            self.rmse = max(self.rmse, float(caveats.box_errors[output]))
            self.grade = self.grade if self.grade in ("poor", "failed") else "unproven"
        noise = runs.noise[self.own, output].mean()
        self.mostly_noise = noise > np.mean((coded[0] - coded[1]) ** 2) / 2

    def _resamples(self) -> np.ndarray:
        count = len(self.rows)
        return np.random.default_rng(0).integers(count, size=(_RESAMPLES, min(count, 5000)))

    @property
    def worst(self) -> np.ndarray:
        """The places of the runs that were missed by most standard deviations, worst first."""
        return np.argsort(-np.abs(self.surprise), kind="stable")[:_WORST]

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        outputs, where = self.runs.outputs.only(np.array([self.output])), (self.own, self.output)
        reach = metrics.half_width(level) * np.sqrt(self.runs.var[where])
        ends = self.runs.mean[where] + np.stack([-reach, reach])
        low, high = limits.clip(outputs.decode(ends[..., None]), outputs.limits)[..., 0]
        return low, high

    def headline(self) -> str:
        if self.is_constant:
            return f"{self.title} was the same in every run, and is predicted to stay so."
        if self.grade == "failed" and self.explained >= dict(_GRADES)["poor"]:
            return (
                f"The fit failed: it seems to explain {formatting.percent(self.explained)} of "
                f"{self.title}, but that may be luck, and the inputs may explain nothing. Check "
                "the runs that fit worst, and add more."
            )
        if self.grade == "failed":
            return (
                f"The fit failed: the inputs explain nothing of {self.title}, as far as these runs "
                "can tell. It may be noise, an input may be missing, or there may be too few runs."
            )
        scale = ", on a logarithmic scale" if self.by_logarithm else ""
        share = "over 99.999%" if self.explained > 0.99999 else formatting.percent(self.explained)
        if self.grade == "unproven":
            return (
                f"The fit of {self.title} is unproven: it explains {share} of the variation in "
                f"runs that it had not seen{scale}, but may be far worse elsewhere. "
                + self.caveats.doubt
            )
        return (
            f"The fit of {self.title} is {self.grade}: it explains {share} of the variation in "
            f"runs that it had not seen{scale}.{_ADVICE.get(self.grade, '')}"
        )

    def scores(self) -> list[tuple[str, str]]:
        errors = np.sqrt(np.mean((self.observed - self.mean)[self._resamples()] ** 2, axis=1))
        low, high = map(formatting.number, np.quantile(errors, [0.025, 0.975]))
        remark = f"by chance, {low} to {high}"
        if self.is_unproven:
            remark = f"a cautious guess; {formatting.number(self.rmse_of_runs)} at the runs"
        return [
            ("Typical error (RMSE)", f"{formatting.number(self.rmse)} ({remark})"),
            ("Median error", formatting.number(self.median_error)),
            ("Error with its error bars (CRPS)", formatting.number(self.crps)),
            ("Variation explained (R²)", formatting.number(self.r2, beside=10 * (1 - self.r2))),
            ("Runs inside their 95% interval", f"{self.coverage:.0%}"),
        ]

    def trust(self) -> str:
        """How far the scores can be trusted."""
        runs = self.runs
        said = [_SOURCES[runs.source].format(f"{len(self.rows):,}")]
        if len(self.rows) < _FEW_RUNS:
            said.append("With so few, the error on new runs can be twice as large, or more.")
        said.append("They cannot show a narrow feature that no run has hit.")
        said += self.caveats.remarks
        if self.is_unproven and self.grade != "unproven":
            said.append(self.caveats.doubt)
        if runs.calibrated:
            said.append("The intervals were sized on these same runs.")
        if self.coverage < _LOW_COVERAGE and not self.is_unproven:  # Its gaps get wider ones.
            said.append("The intervals are too narrow.")
        if self.mostly_noise and self.grade in ("good", "rough", "poor"):
            said.append("The fit takes most of its error for noise, which nothing can predict.")
        return " ".join(said)

    def worst_runs(self, name: RunName = counted) -> list[tuple[str, ...]]:
        """A table with its header."""
        rows: list[tuple[str, ...]] = [("Run", "Observed", "Predicted", "Standard deviations off")]
        for k in self.worst:
            error, surprise = float(abs(self.observed[k] - self.mean[k])), abs(self.surprise[k])
            values = (
                formatting.number(value, error)
                for value in np.array([self.observed, self.mean])[:, k]
            )
            remark = ", suspicious" if surprise > SUSPICIOUS else ""
            rows.append((str(name(self.places.item(k))), *values, f"{surprise:.1f}{remark}"))
        return rows

    def parts(self, name: RunName) -> list[formatting.Part]:
        worst = "The runs that fit worst, counting from 1:", self.worst_runs(name)
        return [self.headline(), self.scores(), self.trust(), *worst]


class OutcomeJudgment(Judgment):
    """That of an output of 1 and 0. Runs beside its edge are in doubt however good the fit is."""

    grades = (("very good", 0.95), ("good", 0.8), ("rough", 0.4), *_GRADES[3:])

    def __init__(self, runs: OutOfSample, output: int, caveats: Caveats) -> None:
        super().__init__(runs, output, caveats)
        self.log_loss, self.mostly_noise = metrics.log_loss(self.observed, self.mean), False

    def scores(self) -> list[tuple[str, str]]:
        right, share = np.mean((self.mean > 0.5) == self.observed), self.observed.mean()
        guess = formatting.number(metrics.log_loss(self.observed, share))
        return [
            ("Runs called right", f"{right:.0%} ({max(share, 1 - share):.0%} by a blind guess)"),
            ("Log loss", f"{formatting.number(self.log_loss)} ({guess} by a blind guess)"),
            ("Variation explained (R²)", formatting.number(self.r2, beside=10 * (1 - self.r2))),
        ]


class Verdict:
    """How well a fit predicts runs that it had not seen. It prints in words.

    All is in the units of ``y``. With q outputs, each attribute but ``rows`` and ``set_aside`` has
    a last axis of q.

    Attributes:
        rmse: The root mean squared error. Where the runs cannot speak for their whole box, it is
            no less than the intervals there imply. All the other scores are those of the runs.
        median_error: The miss that half of the runs stay under.
        crps: The continuous ranked probability score, an error that also judges the error bars.
        r2: The share of the response's variance that the predictions explain.
        coverage: The share of the runs inside their 95% interval.
        log_loss: For an output of True and False, `jaxdgp.metrics.log_loss`. Otherwise NaN.
        set_aside: The rows of the user's table, from 0, that the other runs contradict.
        grade: ``"very good"``, ``"good"``, ``"rough"``, ``"poor"`` or ``"failed"``. In place of
            the first three, a coarse grid or one input at a time gets ``"unproven"``.
        rows: (k,), the numbers of the runs that were predicted, from 0, as in `Posterior.x`. What
            is printed counts from 1, and any failed runs too, as the user's table does.
        mean, std: (k,), their predictions, with NaN for an output that was not predicted.
        worst: The numbers of the five runs that were missed by most standard deviations.
    """

    def __init__(self, runs: OutOfSample, caveats: Caveats) -> None:
        self._runs = runs
        kinds = (OutcomeJudgment if own else Judgment for own in runs.outputs.is_chance)
        self._judgments = [kind(runs, output, caveats) for output, kind in enumerate(kinds)]
        self.set_aside: np.ndarray = caveats.set_aside
        self.rows: np.ndarray = runs.rows
        self.mean: np.ndarray = runs.outputs.shaped(runs.decoded[0])
        self.std: np.ndarray = runs.outputs.shaped(np.sqrt(runs.decoded[1]))
        surprise = np.nan_to_num(np.abs(runs.surprise), nan=-1)
        worst = np.argsort(-surprise, axis=0, kind="stable")[:_WORST]
        self.worst: np.ndarray = runs.outputs.shaped(runs.rows[worst])
        self.rmse = self._gathered("rmse")
        self.median_error = self._gathered("median_error")
        self.crps = self._gathered("crps")
        self.r2 = self._gathered("r2")
        self.coverage = self._gathered("coverage")
        self.log_loss = self._gathered("log_loss")
        self.grade = self._gathered("grade")

    def _gathered(self, name: str) -> Any:
        each = [getattr(judgment, name) for judgment in self._judgments]
        return each[0] if self._runs.outputs.flat else np.stack(each, axis=-1)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each run and output, with its response, prediction and 95% interval."""
        import pandas as pd

        frames = [
            pd.DataFrame(
                {
                    "output": each.title,
                    "run": each.places,
                    "observed": each.observed,
                    "mean": each.mean,
                    "std": each.std,
                    "lower": each.interval(0.95)[0],
                    "upper": each.interval(0.95)[1],
                }
            )
            for each in self._judgments
        ]
        return pd.concat(frames, ignore_index=True)

    def __repr__(self) -> str:
        return in_words(self)


def in_words(verdict: Verdict, name: RunName = counted) -> str:
    """Each output's verdict. Of many, it is a table, and the verdict of the one that fits worst."""
    judged, parts = judgments(verdict), []
    if len(judged) > MOST_IN_FULL:
        judged, parts = [min(judged, key=lambda each: each.explained)], [*_overview(judged)]
    parts += [part for each in judged for part in ("", *each.parts(name))]
    if aside := listed(map(name, verdict.set_aside)):
        parts += [""] * (len(judged) > 1)  # They may be wrong in any output.
        parts.append(
            f"Counting from 1, the other runs contradict run {aside}. Such runs are set aside, and "
            "are not in these figures."
        )
    return formatting.printed(parts)


def _overview(judged: list[Judgment]) -> tuple[str, list[tuple[str, ...]]]:
    """A sentence and a table about many outputs."""
    if len(judged) <= _MOST_LISTED:
        return tally(judged), grade_table(judged)
    worst = sorted(judged, key=lambda each: each.explained)[: _MOST_LISTED // 4]
    return f"{tally(judged)} These fit worst.", grade_table(worst)


def tally(judged: list[Judgment]) -> str:
    grades = "unproven", *dict(_GRADES)
    counts = {word: sum(each.grade == word for each in judged) for word in grades}
    words = ", ".join(f"{count:,} {word}" for word, count in counts.items() if count)
    return f"The fits of the {len(judged):,} outputs are: {words}."


def grade_table(judged: list[Judgment]) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [("Output", "Fit", "RMSE", "CRPS", "R²", "Inside 95%")]
    for each in judged:
        errors = formatting.number(each.rmse), formatting.number(each.crps)
        r2 = formatting.number(each.r2, beside=10 * (1 - each.r2))
        rows.append((each.title, each.grade, *errors, r2, f"{each.coverage:.0%}"))
    return rows


def judgments(verdict: Verdict) -> list[Judgment]:
    """Each output's part of a verdict, for the adapters."""
    return verdict._judgments


def _r2(observed: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Along the last axis. Where the responses are all alike, nothing is explained."""
    spread = observed.var(axis=-1)
    error = np.mean((observed - mean) ** 2, axis=-1)
    return 1 - np.divide(error, spread, out=np.ones_like(error), where=spread > 0)
