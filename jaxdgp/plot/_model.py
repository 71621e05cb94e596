"""Pictures of the model itself: its predictions, its warp and its chains."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from jaxdgp._common.checks import one_of
from jaxdgp._fitted import Fitted, fit_of
from jaxdgp._results import diagnostics
from jaxdgp.plot._axes import literal, many_axes, one_axes

_Columns = int | str | Sequence[int | str] | None

_LINE_POINTS = 256
_GRID_POINTS = 64  # along each side of a map
_GRID_LINES = 16


def traces(
    posterior: Fitted,
    ax: Sequence[Axes] | None = None,
    *,
    output: int | str = 0,
    parameters: Sequence[str] | None = None,
) -> np.ndarray:
    """The log likelihood and two predictions in each chain, on three axes.

    Given names from `Posterior.parameters`, it draws those instead, on one axes each.
    """
    fit = fit_of(posterior)
    output = fit.outputs.chosen(output)
    if parameters is None:
        shown = diagnostics.of_an_output(fit, output)
    else:
        known, chains = posterior.parameters(output), diagnostics.main_model(fit, output)[0].draws
        names = [parameters] if isinstance(parameters, str) else parameters
        names = [one_of(name, "A name in parameters", tuple(known)) for name in names]
        shown = {literal(name): known[name].reshape(len(chains), -1) for name in names}
    axes = many_axes(ax, len(shown))
    for each, (name, values) in zip(axes, shown.items(), strict=True):
        each.plot(values.T, linewidth=1)
        each.set(xlabel="kept draw", title=name)
    return axes


def fit(
    posterior: Fitted,
    ax: Axes | Sequence[Axes] | None = None,
    *,
    inputs: _Columns = None,
    output: int | str = 0,
) -> Axes | np.ndarray:
    """The mean and its uncertainty: a band along one input, or two maps over two.

    ``inputs`` are by default the first two. The others stay at their medians, and a category at its
    most common level.
    """
    inputs = _inputs(posterior, inputs)
    outputs = fit_of(posterior).outputs
    output = outputs.chosen(output)
    response = literal(outputs.titles[output])
    ticks, points = _slice(posterior, inputs, _LINE_POINTS if len(inputs) == 1 else _GRID_POINTS)
    found = fit_of(posterior).surrogate.only([output]).predict(points)
    mean, std, low, high = map(np.ravel, (found.mean, found.std, *found.interval()))
    runs, labels = fit_of(posterior).runs, _labels(posterior, inputs)
    x = runs.inputs.space.blanked(runs.x)[:, inputs]
    scales = np.where(runs.inputs.logged[inputs], "log", "linear").tolist()
    if len(inputs) == 1:
        ax = one_axes(ax)
        ax.fill_between(ticks[0], low, high, alpha=0.25, label="95% interval")
        ax.plot(ticks[0], mean, label="mean")
        ax.plot(x, posterior.y.reshape(len(x), -1)[:, output], "k.", markersize=3, label="runs")
        ax.set(xlabel=labels[0], ylabel=response, xscale=scales[0])
        ax.legend()
        return ax
    axes = many_axes(ax, 2)
    titles = f"mean of {response}", "standard deviation"
    for each, values, title in zip(axes, (mean, std), titles, strict=True):
        each.figure.colorbar(each.pcolormesh(*ticks, values.reshape(_GRID_POINTS, -1).T), ax=each)
        each.set(
            xlabel=labels[0], ylabel=labels[1], title=title, xscale=scales[0], yscale=scales[1]
        )
    axes[1].plot(*x[:2000].T, "w.", markersize=1.5)
    return axes


def warp(
    posterior: Fitted,
    ax: Axes | None = None,
    *,
    inputs: _Columns = None,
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
    ax = one_axes(ax)
    grid = positions.reshape(side, side, 2)
    families = grid[:, ::step], grid[::step].swapaxes(0, 1)
    for lines, color, label in zip(families, ("C0", "C1"), _labels(posterior, inputs), strict=True):
        drawn = ax.plot(*np.moveaxis(lines, -1, 0), color=color, linewidth=0.8)
        drawn[0].set_label(f"along {label}")
    ax.set(xlabel="latent position, in lengthscales")
    ax.legend()
    return ax


def axis_warps(posterior: Fitted, ax: Axes | None = None) -> Axes:
    """The latent distance covered along each input. Steep is where the response is quick."""
    ax = one_axes(ax)
    inputs = _quantities(posterior).tolist()
    share = np.linspace(0, 1, _LINE_POINTS)
    for column, label in zip(inputs, _labels(posterior, inputs), strict=True):
        positions = posterior.warp(_slice(posterior, [column], _LINE_POINTS)[1])
        steps = np.linalg.norm(np.diff(positions, axis=1, prepend=positions[:, :1]), axis=2)
        low, middle, high = np.quantile(steps.cumsum(axis=1), [0.05, 0.5, 0.95], axis=0)
        (line,) = ax.plot(share, middle, label=label)
        ax.fill_between(share, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel="share of the input's range", ylabel="distance, in lengthscales")
    # A legend would leave out a name that starts with an underscore, unless it is given.
    lines = ax.lines[-len(inputs) :]
    ax.legend(lines, _labels(posterior, inputs))
    return ax


def _quantities(posterior: Fitted) -> np.ndarray:
    """The inputs that can be an axis."""
    columns = fit_of(posterior).runs.inputs
    found = [j for j in columns.varying if not columns.levels[j]]
    if not found:
        raise ValueError(
            "All the inputs are categories, and none can be an axis. Use plot.effects."
        )
    return np.array(found)


def _inputs(posterior: Fitted, inputs: _Columns) -> list[int]:
    columns = fit_of(posterior).runs.inputs
    varying = _quantities(posterior)
    given = np.ravel(np.array(varying[:2] if inputs is None else inputs, object))
    chosen = [columns.number(j, "inputs") if isinstance(j, str) else j for j in given]
    if len(set(chosen)) not in (1, 2) or not set(chosen) <= set(varying):
        raise ValueError(
            f"inputs is {inputs!r}. Give one or two of the columns {varying.tolist()}."
        )
    return list(dict.fromkeys(chosen))


def _labels(posterior: Fitted, inputs: Sequence[int]) -> list[str]:
    return [literal(fit_of(posterior).runs.inputs.titles[j]) for j in inputs]


def _slice(posterior: Fitted, inputs: list[int], count: int) -> tuple[list, np.ndarray]:
    """The ticks along each input, and the grid of them, with the other inputs at their medians."""
    x, columns = fit_of(posterior).runs.x, fit_of(posterior).runs.inputs
    ticks = [
        (np.geomspace if columns.logged[j] else np.linspace)(columns.low[j], columns.high[j], count)
        for j in inputs
    ]
    if (applies := columns.space.applies(x)[:, inputs].all(axis=1)).any():
        x = x[applies]
    middle = np.median(x, axis=0)
    for j in np.flatnonzero([bool(levels) for levels in fit_of(posterior).runs.inputs.levels]):
        codes, counts = np.unique(x[:, j], return_counts=True)
        middle[j] = codes[counts.argmax()]
    points = np.tile(middle, (count ** len(inputs), 1))
    grid = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)
    points[:, inputs] = grid.reshape(len(points), -1)
    return ticks, points
