"""What `Posterior.validate` returns: scores on unseen runs, and what they mean in words."""

import dataclasses
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxdgp import _text, metrics
from jaxdgp._data.outputs import Outputs

if TYPE_CHECKING:
    import pandas as pd

Source = Literal["held_out", "leave_one_out", "before_update", "afterwards"]

_SOURCES: dict[Source, str] = {
    "held_out": "These figures are from {} runs that were held out while the model was chosen. "
    "The finished fit uses them too, so it tends to do a little better.",
    "leave_one_out": "These figures are from predicting each of {} runs from all the others.",
    "before_update": "These figures are from {} runs that were held out before the last update, "
    "so they do not show what the newest runs have added.",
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
SUSPICIOUS = 4.0  # standard deviations
_LOW_COVERAGE = 0.85


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class UnseenRuns:
    """Runs with their out-of-sample predictions. All arrays but ``rows`` are (runs, q).

    Attributes:
        observed: The responses, in the user's units.
        mean, var, noise: The predictions and the variance of their noise, in coded units.
        calibrated: Whether the variances were sized by these same errors.
    """

    outputs: Outputs
    rows: np.ndarray
    observed: np.ndarray
    mean: np.ndarray
    var: np.ndarray
    noise: np.ndarray
    source: Source
    calibrated: bool

    @property
    def surprise(self) -> np.ndarray:
        """Each error, in standard deviations of its prediction."""
        return (self.outputs.encode(self.observed) - self.mean) / np.sqrt(self.var)


class Judgment:
    """The scores of one output, and the sentences about them."""

    def __init__(self, runs: UnseenRuns, output: int) -> None:
        self.runs = runs
        self.output = output
        self.title = runs.outputs.titles[output]
        mean, var = runs.outputs.decode_moments(runs.mean, runs.var)
        self.observed = runs.observed[:, output]
        self.mean = mean[:, output]
        self.std = np.sqrt(var[:, output])
        self.surprise = runs.surprise[:, output]

        self.rmse = metrics.rmse(self.observed, self.mean)
        self.crps = metrics.crps(self.observed, self.mean, self.std)
        self.r2 = float(_r2(self.observed, self.mean))
        self.coverage = float(np.mean(np.abs(self.surprise) <= metrics.half_width(0.95)))

        count = len(runs.rows)
        resamples = np.random.default_rng(0).integers(count, size=(_RESAMPLES, min(count, 5000)))
        errors = np.sqrt(np.mean((self.observed - self.mean)[resamples] ** 2, axis=1))
        self.rmse_range = np.quantile(errors, [0.025, 0.975])

        # The largest few values of a response over many decades would decide its R² alone.
        coded = runs.outputs.encode(runs.observed)[:, output], runs.mean[:, output]
        self.by_logarithm = bool(runs.outputs.poles[output] == 0)
        graded = coded if self.by_logarithm else (self.observed, self.mean)
        self.explained = float(_r2(*graded))
        least = np.quantile(_r2(*(each[resamples] for each in graded)), 0.025, method="lower")
        by_luck = least < 0 and self.explained < dict(_GRADES)["rough"]
        self.grade = next(word for word, r2 in _GRADES if self.explained >= r2)
        if by_luck:
            self.grade = "failed"
        self.mostly_noise = runs.noise[:, output].mean() > np.mean((coded[0] - coded[1]) ** 2) / 2

    @property
    def worst(self) -> np.ndarray:
        """The places of the runs that were missed by most standard deviations, worst first."""
        return np.argsort(-np.abs(self.surprise), kind="stable")[:_WORST]

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        runs = self.runs
        reach = metrics.half_width(level) * np.sqrt(runs.var)
        low, high = runs.outputs.decode(np.stack([runs.mean - reach, runs.mean + reach]))
        return low[:, self.output], high[:, self.output]

    def headline(self) -> str:
        if self.grade == "failed" and self.explained >= dict(_GRADES)["poor"]:
            return (
                f"The fit failed: it seems to explain {_text.percent(self.explained)} of "
                f"{self.title}, but that may be luck, and the inputs may explain nothing. Check "
                "the runs that fit worst, and add more."
            )
        if self.grade == "failed":
            return (
                f"The fit failed: the inputs explain nothing of {self.title}, as far as these runs "
                "can tell. It may be noise, an input may be missing, or there may be too few runs."
            )
        scale = ", on a logarithmic scale" if self.by_logarithm else ""
        share = "over 99.999%" if self.explained > 0.99999 else _text.percent(self.explained)
        return (
            f"The fit of {self.title} is {self.grade}: it explains {share} of the variation in "
            f"runs that it had not seen{scale}.{_ADVICE.get(self.grade, '')}"
        )

    def scores(self) -> list[tuple[str, str]]:
        low, high = map(_text.number, self.rmse_range)
        return [
            ("Typical error (RMSE)", f"{_text.number(self.rmse)} (by chance, {low} to {high})"),
            ("Error with its error bars (CRPS)", _text.number(self.crps)),
            ("Variation explained (R²)", _text.number(self.r2, beside=10 * (1 - self.r2))),
            ("Runs inside their 95% interval", f"{self.coverage:.0%}"),
        ]

    def trust(self) -> str:
        """How far the scores can be trusted."""
        runs = self.runs
        said = [_SOURCES[runs.source].format(f"{len(runs.rows):,}")]
        if len(runs.rows) < _FEW_RUNS:
            said.append("With so few, the error on new runs can be twice as large, or more.")
        said.append("They cannot show a narrow feature that no run has hit.")
        if runs.calibrated:
            said.append("The intervals were sized on these same runs.")
        if self.coverage < _LOW_COVERAGE:
            said.append("The intervals are too narrow.")
        if self.mostly_noise and self.grade not in ("failed", "very good"):
            said.append("The fit takes most of its error for noise, which nothing can predict.")
        return " ".join(said)

    def worst_runs(self, first_row: int) -> list[tuple[str, ...]]:
        """A table with its header. The runs are numbered from ``first_row``."""
        rows: list[tuple[str, ...]] = [("Run", "Observed", "Predicted", "Standard deviations off")]
        for k in self.worst:
            error, surprise = abs(self.observed[k] - self.mean[k]), abs(self.surprise[k])
            values = (
                _text.number(value, error) for value in np.array([self.observed, self.mean])[:, k]
            )
            remark = ", suspicious" if surprise > SUSPICIOUS else ""
            rows.append((str(self.runs.rows[k] + first_row), *values, f"{surprise:.1f}{remark}"))
        return rows

    def words(self, first_row: int) -> str:
        return "\n".join(
            [
                _text.paragraph(self.headline()),
                _text.table(self.scores()),
                _text.paragraph(self.trust()),
                f"The runs that fit worst, counting from {first_row}:",
                _text.table(self.worst_runs(first_row)),
            ]
        )


class Verdict:
    """How well a fit predicts runs that it had not seen. It prints in words.

    All is in the units of ``y``. With q outputs, each attribute but ``rows`` has a last axis of q.

    Attributes:
        rmse: The root mean squared error.
        crps: The continuous ranked probability score, an error that also judges the error bars.
        r2: The share of the response's variance that the predictions explain.
        coverage: The share of the runs inside their 95% interval.
        grade: ``"very good"``, ``"good"``, ``"rough"``, ``"poor"`` or ``"failed"``.
        rows: (k,), the numbers of the runs that were predicted, from 0, as in `Posterior.x`.
        mean, std: (k,), their predictions.
        worst: The numbers of the five runs that were missed by most standard deviations.
    """

    def __init__(self, runs: UnseenRuns) -> None:
        self._runs = runs
        self._judgments = [Judgment(runs, output) for output in range(len(runs.outputs))]
        self.rows: np.ndarray = runs.rows
        self.mean: np.ndarray = self._gathered("mean")
        self.std: np.ndarray = self._gathered("std")
        self.worst: np.ndarray = runs.rows[self._gathered("worst")]
        self.rmse = self._gathered("rmse")
        self.crps = self._gathered("crps")
        self.r2 = self._gathered("r2")
        self.coverage = self._gathered("coverage")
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
                    "run": self.rows,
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
        return "\n\n".join(each.words(first_row=0) for each in self._judgments)


def judgments(verdict: Verdict) -> list[Judgment]:
    """Each output's part of a verdict, for the adapters."""
    return verdict._judgments


def _r2(observed: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Along the last axis. Where the responses are all alike, nothing is explained."""
    spread = observed.var(axis=-1)
    error = np.mean((observed - mean) ** 2, axis=-1)
    return 1 - np.divide(error, spread, out=np.ones_like(error), where=spread > 0)
