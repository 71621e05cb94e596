"""Pictures of a posterior.

Each function draws on the Matplotlib axes ``ax``, or makes its own, and returns them. Where there
are several outputs, ``output`` is the number of the one to show. ``inputs`` are column numbers. A
ValueError says so if they, or the number of axes, do not suit the picture.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("jaxdgp.plot needs Matplotlib: pip install matplotlib") from error

from jaxdgp import _interface
from jaxdgp._arrays import TableLike
from jaxdgp._data.frames import check_row_labels
from jaxdgp._posterior import Posterior

__all__ = ["axis_warps", "calibration", "fit", "predicted", "traces", "warp"]

_LINE_POINTS = 256
_GRID_POINTS = 64  # along each side of a map
_GRID_LINES = 16


def traces(
    posterior: Posterior, ax: Sequence[Axes] | None = None, *, output: int = 0
) -> np.ndarray:
    """The log likelihood and two predictions in each chain, on three axes."""
    named = _interface.traces(posterior)
    means = named["prediction"].reshape(*named["prediction"].shape[:3], -1)[..., output]
    shown = {"log likelihood": named["log_likelihood"]}
    shown |= {"prediction at A": means[..., 0], "prediction at B": means[..., -1]}
    axes = _axes(ax, len(shown))
    for each, (name, values) in zip(axes, shown.items(), strict=True):
        each.plot(values.T, linewidth=1)
        each.set(xlabel="kept draw", title=name)
    return axes


def fit(
    posterior: Posterior,
    ax: Axes | Sequence[Axes] | None = None,
    *,
    inputs: int | Sequence[int] | None = None,
    output: int = 0,
) -> Axes | np.ndarray:
    """The mean and its uncertainty: a band along one input, or two maps over two.

    ``inputs`` are column numbers, by default the first two. The others stay at their medians.
    """
    inputs = _inputs(posterior, inputs)
    ticks, points = _slice(posterior, inputs, _LINE_POINTS if len(inputs) == 1 else _GRID_POINTS)
    mean, std, low, high = _moments(posterior, points, output)
    x, labels = posterior.x[:, inputs], _labels(posterior, inputs)
    if len(inputs) == 1:
        ax = _one_axes(ax)
        ax.fill_between(ticks[0], low, high, alpha=0.25, label="95% interval")
        ax.plot(ticks[0], mean, label="mean")
        ax.plot(x, posterior.y.reshape(len(x), -1)[:, output], "k.", markersize=3, label="runs")
        ax.set(xlabel=labels[0], ylabel="response")
        ax.legend()
        return ax
    axes = _axes(ax, 2)
    for each, values, title in zip(axes, (mean, std), ("mean", "standard deviation"), strict=True):
        each.figure.colorbar(each.pcolormesh(*ticks, values.reshape(_GRID_POINTS, -1).T), ax=each)
        each.set(xlabel=labels[0], ylabel=labels[1], title=title)
    axes[1].plot(*x[:2000].T, "w.", markersize=1.5)
    return axes


def warp(
    posterior: Posterior,
    ax: Axes | None = None,
    *,
    inputs: Sequence[int] | None = None,
    draw: int = -1,
) -> Axes:
    """A regular grid over two inputs, as one draw's outer layer sees it.

    With more than two nodes, it is shown in the plane in which it spreads most.
    """
    inputs = _inputs(posterior, inputs)
    if len(inputs) != 2:
        raise ValueError("The grid needs two inputs. For one, use plot.axis_warps.")
    step = _GRID_POINTS // _GRID_LINES
    side = _GRID_POINTS + 1
    positions = posterior.warp(_slice(posterior, inputs, side)[1])[draw]
    if positions.shape[1] != 2:
        centered = np.pad(positions - positions.mean(axis=0), ((0, 0), (0, 1)))
        positions = centered @ np.linalg.svd(centered, full_matrices=False)[2][:2].T
    ax = _one_axes(ax)
    grid = positions.reshape(side, side, 2)
    families = grid[:, ::step], grid[::step].swapaxes(0, 1)
    for lines, color, label in zip(families, ("C0", "C1"), _labels(posterior, inputs), strict=True):
        drawn = ax.plot(*np.moveaxis(lines, -1, 0), color=color, linewidth=0.8)
        drawn[0].set_label(f"along {label}")
    ax.set(xlabel="latent position, in lengthscales")
    ax.legend()
    return ax


def axis_warps(posterior: Posterior, ax: Axes | None = None) -> Axes:
    """The latent distance covered along each input. Steep is where the response is quick."""
    ax = _one_axes(ax)
    inputs = _interface.inputs(posterior).varying.tolist()
    share = np.linspace(0, 1, _LINE_POINTS)
    for column, label in zip(inputs, _labels(posterior, inputs), strict=True):
        positions = posterior.warp(_slice(posterior, [column], _LINE_POINTS)[1])
        steps = np.linalg.norm(np.diff(positions, axis=1, prepend=positions[:, :1]), axis=2)
        low, middle, high = np.quantile(steps.cumsum(axis=1), [0.05, 0.5, 0.95], axis=0)
        (line,) = ax.plot(share, middle, label=label)
        ax.fill_between(share, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel="share of the input's range", ylabel="distance, in lengthscales")
    ax.legend()
    return ax


def predicted(
    posterior: Posterior, x: TableLike, y: TableLike, ax: Axes | None = None, *, output: int = 0
) -> Axes:
    """Predictions, with 95% intervals, against the responses ``y`` of runs not in the fit."""
    ax = _one_axes(ax)
    mean, _, low, high = _moments(posterior, x, output)
    actual = _actual(posterior, x, y, len(mean))[:, output]
    reach = np.maximum([mean - low, high - mean], 0)
    ax.errorbar(actual, mean, reach, fmt=".", markersize=3, elinewidth=0.5)
    ax.axline((actual[0], actual[0]), slope=1, color="k", linewidth=0.8)
    ax.set(xlabel="actual", ylabel="predicted")
    return ax


def calibration(
    posterior: Posterior, x: TableLike, y: TableLike, ax: Axes | None = None, *, output: int = 0
) -> Axes:
    """The share of ``y`` inside each central interval. Below the diagonal is overconfident."""
    ax = _one_axes(ax)
    prediction = posterior.predict(x)
    actual = _actual(posterior, x, y, len(prediction.mean))
    levels = np.linspace(0.01, 0.99, 99)
    inside = []
    for level in levels:
        low, high = np.reshape(prediction.interval(level), (2, *actual.shape))
        inside.append(((low <= actual) & (actual <= high))[:, output].mean())
    ax.plot(levels, inside)
    ax.plot([0, 1], [0, 1], "k", linewidth=0.8)
    ax.set(xlabel="interval's probability", ylabel="share of runs inside")
    return ax


def _one_axes(ax: Axes | Sequence[Axes] | None) -> Axes:
    return _axes(ax, 1)[0]


def _axes(ax: Any, count: int) -> np.ndarray:
    if ax is None:
        ax = plt.subplots(1, count, figsize=(4.6 * count, 3.8), layout="constrained")[1]
    axes = np.ravel(ax)
    if len(axes) != count:
        raise ValueError(f"This picture takes {count} axes, and ax has {len(axes)}.")
    return axes


def _inputs(posterior: Posterior, inputs: int | Sequence[int] | None) -> list[int]:
    varying = _interface.inputs(posterior).varying
    chosen = np.ravel(varying[:2] if inputs is None else inputs).tolist()
    if len(set(chosen)) not in (1, 2) or not set(chosen) <= set(varying):
        raise ValueError(
            f"inputs is {inputs!r}. Give one or two of the columns {varying.tolist()}."
        )
    return list(dict.fromkeys(chosen))


def _labels(posterior: Posterior, inputs: Sequence[int]) -> list[str]:
    names = _interface.inputs(posterior).names
    return [names[j] if names else f"input {j}" for j in inputs]


def _slice(posterior: Posterior, inputs: list[int], count: int) -> tuple[list, np.ndarray]:
    """The ticks along each input, and the grid of them, with the other inputs at their medians."""
    x = posterior.x
    ticks = [np.linspace(x[:, j].min(), x[:, j].max(), count) for j in inputs]
    points = np.tile(np.median(x, axis=0), (count ** len(inputs), 1))
    grid = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)
    points[:, inputs] = grid.reshape(len(points), -1)
    return ticks, points


def _moments(posterior: Posterior, x: TableLike, output: int) -> list[np.ndarray]:
    """One output's mean, its standard deviation, and the ends of its 95% interval."""
    prediction = posterior.predict(x)
    every = prediction.mean, prediction.std, *prediction.interval(0.95)
    return [values.reshape(len(values), -1)[:, output] for values in every]


def _actual(posterior: Posterior, x: TableLike, y: TableLike, rows: int) -> np.ndarray:
    check_row_labels(x=x, y=y)
    return _interface.outputs(posterior).read(y, rows, "y")
