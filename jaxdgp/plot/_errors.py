"""Pictures of a fit's errors on runs that it had not seen."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jaxdgp import metrics
from jaxdgp._common.checks import TableLike
from jaxdgp._data.rows import of_runs
from jaxdgp._fitted import Fitted, fit_of
from jaxdgp._results.verdict import SUSPICIOUS, judgments
from jaxdgp.plot._axes import literal, one_axes

_Interval = Callable[[float], tuple[np.ndarray, np.ndarray]]


def predicted(
    posterior: Fitted,
    x: TableLike | None = None,
    y: TableLike | None = None,
    ax: Axes | None = None,
    *,
    output: int | str = 0,
) -> Axes:
    """Predictions, with 95% intervals, against the responses ``y`` of runs not in the fit.

    Without ``x`` and ``y`` they are those of `Posterior.validate`.
    """
    outputs = fit_of(posterior).outputs
    k = outputs.chosen(output)
    actual, mean, interval = _compared(posterior, x, y, k)
    low, high = interval(0.95)
    ax = one_axes(ax)
    reach = np.maximum([mean - low, high - mean], 0)
    ax.errorbar(actual, mean, reach, fmt=".", markersize=4, elinewidth=0.5)
    ends = actual.min(), actual.max()
    ax.plot(ends, ends, color="k", linewidth=0.8)
    if outputs.poles[k] == 0 and ends[0] > 0:
        ax.set(xscale="log", yscale="log")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(5))
    name = literal(outputs.titles[k])
    ax.set(xlabel=f"{name}, observed", ylabel=f"{name}, predicted")
    return ax


def calibration(
    posterior: Fitted,
    x: TableLike | None = None,
    y: TableLike | None = None,
    ax: Axes | None = None,
    *,
    output: int | str = 0,
) -> Axes:
    """The share of ``y`` inside each central interval. Below the diagonal is overconfident.

    For an output of True and False, it is the share of True among runs that had a like chance.
    Without ``x`` and ``y`` the runs are those of `Posterior.validate`.
    """
    outputs = fit_of(posterior).outputs
    k = outputs.chosen(output)
    actual, mean, interval = _compared(posterior, x, y, k)
    ax, name = one_axes(ax), literal(outputs.titles[k])
    if outputs.is_chance[k]:
        bins = np.digitize(mean, [0.05, 0.3, 0.7, 0.95])
        shares = [(mean[bins == own].mean(), actual[bins == own].mean()) for own in np.unique(bins)]
        ax.plot(*np.transpose(shares), "o-")
        ax.set(xlabel=f"chance of {name}", ylabel="runs in which it was so")
    else:
        levels = np.linspace(0.01, 0.99, 99)
        ends = map(interval, levels)
        ax.plot(levels, [((low <= actual) & (actual <= high)).mean() for low, high in ends])
        ax.set(xlabel=f"interval for {name}", ylabel="runs inside it")
    ax.plot([0, 1], [0, 1], "k", linewidth=0.8)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    return ax


def errors(
    posterior: Fitted, ax: Axes | None = None, *, output: int | str = 0, first_run: int = 1
) -> Axes:
    """Each validated run's error, in standard deviations. Suspicious runs are marked.

    The runs are numbered from ``first_run``.
    """
    verdict = posterior.validate()
    judged = judgments(verdict)[fit_of(posterior).outputs.chosen(output)]
    numbers, surprise = judged.places + first_run, judged.surprise
    ax = one_axes(ax)
    usual = metrics.half_width(0.95)
    ax.axhspan(-usual, usual, color="0.92", linewidth=0)
    ax.plot(numbers, surprise, ".", markersize=4)
    far = np.abs(surprise) > SUSPICIOUS
    ax.plot(numbers[far], surprise[far], "x", color="C3")
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.set(xlabel="run", ylabel="error, in standard deviations", title=literal(judged.title))
    return ax


def _compared(
    posterior: Fitted, x: TableLike | None, y: TableLike | None, k: int
) -> tuple[np.ndarray, np.ndarray, _Interval]:
    """For output ``k``: the responses, their predictions, and a function for their intervals."""
    if x is None and y is None:
        judged = judgments(posterior.validate())[k]
        return judged.observed, judged.mean, judged.interval
    if x is None or y is None:
        raise ValueError("Give both x and y, or neither for the fit's own validation.")
    points, responses = of_runs(x=x, y=y)
    prediction = posterior.predict(points)
    rows = len(prediction.mean)

    def interval(level: float) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.reshape(prediction.interval(level), (2, rows, -1))[..., k]
        return low, high

    actual = fit_of(posterior).outputs.read(responses, rows, "y")[:, k]
    return actual, prediction.mean.reshape(rows, -1)[:, k], interval
