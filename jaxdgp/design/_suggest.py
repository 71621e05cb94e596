"""Finds the next runs within bounds."""

import contextlib
import itertools
from typing import Any

import numpy as np

from jaxdgp._common.checks import TableLike, finite, one_of, whole
from jaxdgp._common.vocabulary import GOALS, Goal
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.region import Region, RegionLike, by_column
from jaxdgp._decisions import constraints as reading
from jaxdgp._decisions import quantities, scatter
from jaxdgp._decisions.constraints import Constraint, ConstraintsLike, Formula
from jaxdgp._decisions.forecasts import Forecaster
from jaxdgp._decisions.limit_state import LimitState
from jaxdgp._decisions.problem import Problem, objectives
from jaxdgp._decisions.quantities import OutputsLike
from jaxdgp._fitted import Fitted, fit_of
from jaxdgp._fitting.fit import Fit
from jaxdgp.design import _learning, _seeking
from jaxdgp.design._request import NoRoom, Request

_MOST_RUNS = 500
_MOST_OUTPUTS = 32  # Of more, so many evenly spaced ones stand for all.


def suggest(
    posterior: Fitted,
    size: int = 1,
    goal: Goal = "predict",
    bounds: RegionLike = None,
    *,
    limit: float | None = None,
    output: int | str | None = None,
    minimize: OutputsLike = None,
    maximize: OutputsLike = None,
    constraints: ConstraintsLike = None,
    inputs: RegionLike = None,
    correlation: Any = None,
    tolerances: Any = None,
    given: Any = None,
    pending: TableLike | None = None,
    seed: int = 0,
) -> np.ndarray:
    """The next runs to make. A batch spreads out, and no deterministic run is repeated.

    Each is weighed by its chance to give a result, and to meet the constraints on the outputs. A
    run beside a better one that was set aside comes first, and then a level that has no result yet.
    An input that does not apply is NaN.

    Args:
        size: How many runs, up to 500.
        goal: ``"predict"`` lowers the error everywhere. ``"minimize"`` and ``"maximize"`` seek the
            optimum, by expected improvement. ``"limit"`` seeks where the response crosses a limit.
            ``"pareto"`` seeks the trade-off between outputs. ``"calibrate"`` sharpens ``given``.
            ``"chance"`` settles whether all the ``constraints`` hold, as the inputs vary.
        bounds: ``(low, high)`` by name or for each column. Equal bounds, or one number, fix an
            input. A category takes a level, or a list of them. By default all is as in the runs.
        limit: For that goal, in the units of ``y``.
        output: With several outputs, the name or the number of the one that the goal is about, or a
            formula. To predict, all of them count unless one is given.
        minimize, maximize: For the goal ``"pareto"``, as for `jaxdgp.analysis.pareto`.
        constraints: As for `jaxdgp.analysis.optimum`. Those on the inputs hold exactly.
        inputs, correlation, tolerances: How the inputs vary, as for `jaxdgp.analysis.chance`. The
            goals ``"predict"``, ``"limit"`` and ``"chance"`` then seek what matters under that. For
            the last two, runs go where it leads, unless bounds were given or declared.
        given: The result of `jaxdgp.analysis.calibrate` or of `jaxdgp.analysis.history_match`. It
            implies that goal. Runs go where it leads, unless bounds were given or declared.
        pending: (k, d), runs that have been started, and have no result yet.
        seed: The same seed and posterior give the same runs.

    Returns:
        (size, d), in the units and the order of the columns of ``x``, most useful first. If any
        level is a word, it is an array of objects.

    Raises:
        ValueError: If the bounds cannot be used or leave no room, or the goal lacks an argument.

    Example:
        >>> suggest(posterior, 3).shape
        (3, 1)
    """
    goal = one_of("calibrate" if goal == "predict" and given is not None else goal, "goal", GOALS)
    comparison = getattr(given, "_comparison", None)
    if (goal == "calibrate") == (comparison is None) or (comparison and output is not None):
        raise ValueError(
            "The goal 'calibrate' needs given, the result of calibrate or history_match, and takes "
            "no output. No other goal takes given."
        )
    if whole(size, "size") > _MOST_RUNS:
        raise ValueError(f"size is {size}. Ask for at most {_MOST_RUNS}, update, and ask again.")
    if (limit is None) == (goal == "limit"):
        raise ValueError("The goal 'limit' needs a limit, and no other goal takes one.")
    if (goal == "pareto") == (minimize is None and maximize is None) or (
        goal == "pareto" and output is not None
    ):
        raise ValueError(
            "The goal 'pareto' takes minimize and maximize, and the others take output."
        )
    has_distribution = goal == "chance" or any(
        own is not None for own in (inputs, correlation, tolerances)
    )
    if has_distribution and goal not in ("predict", "limit", "chance"):
        raise ValueError(
            f"The goal {goal!r} takes no inputs, correlation or tolerances. Give it bounds. To "
            "settle a design's yield, give the goal 'chance', with that design as inputs."
        )
    fit = fit_of(posterior)
    columns, outputs = fit.runs.inputs, fit.outputs
    conditions = reading.read(constraints, columns, outputs) if goal == "chance" else []
    if goal == "chance" and (output is not None or not any(own.outputs for own in conditions)):
        raise ValueError("The goal 'chance' takes its conditions on outputs as constraints.")
    signs = [-1 if goal == "maximize" else 1]
    if goal == "pareto":
        chosen, signs = objectives(fit, minimize, maximize)
    elif comparison:
        if comparison.titles != columns.titles + outputs.titles:
            raise ValueError("given is from a fit with other columns. Calibrate with this one.")
        chosen = comparison.outputs[:: -(-len(comparison.outputs) // _MOST_OUTPUTS)].tolist()
    elif goal == "chance":
        chosen = [k for each in conditions for k in each.outputs]
    elif goal == "predict" and output is None:
        chosen = np.flatnonzero(~outputs.constant).tolist()
        chosen = chosen[:: -(-len(chosen) // _MOST_OUTPUTS)]
    else:
        chosen = [quantities.read(fit, output, "output")]

    inputs = scatter.around(columns, inputs, tolerances)
    varying = Region.of(columns, inputs, "inputs", correlation) if has_distribution else None
    region = Region.to_search(columns, bounds, "bounds")
    # A tolerance may not reach the next size in a catalog, and runs must.
    if varying is not None and bounds is None and not (tolerances and region.ladders):
        region = varying.box(columns)
    region.require_freedom("bounds")
    # Each step of a campaign gets other points to choose from, also after a run that failed.
    step = fit.runs.total
    rng = np.random.default_rng([whole(seed, "seed", least=0), step])
    failed = fit.runs.failed_inputs
    running = failed[:0]
    if pending is not None and np.size(np.asarray(pending, object)):
        running = columns.read(pending, "pending")
    request = Request(
        problem=Problem.of(fit, region, chosen, None if conditions else constraints),
        size=size,
        pending=running,
        failed=failed[~np.isnan(failed).any(axis=1)],
        rng=rng,
    )

    def picked(request: Request) -> np.ndarray:
        if goal == "predict":
            return _learning.to_predict(request, varying)
        if goal == "pareto":
            return _seeking.to_trade_off(request, signs)
        ends = _set_ends(columns, region, bounds)
        if comparison and given is not None:
            return _learning.to_sharpen(request, comparison, given._unknowns, ends)
        if varying is not None:
            return _learning.to_settle(
                request, *_event(fit, varying, conditions, chosen[0], limit), ends
            )
        if limit is None:
            return _seeking.to_optimize(request, *signs)
        return _seeking.to_find(request, finite(limit, "limit"))

    found = running[:0]
    seeks = goal in ("minimize", "maximize", "pareto")
    parts = itertools.chain(request.beside_lone_runs(signs * seeks), request.of_untried_levels())
    for domain in itertools.islice(parts, size):
        with contextlib.suppress(NoRoom):
            found = np.vstack([found, picked(request.after(found, 1, domain))])
    if left := size - len(found):
        found = np.vstack([found, picked(request.after(found, left, request.problem.domain))])
    return columns.labeled(found)


def _set_ends(columns: Inputs, region: Region, bounds: RegionLike) -> np.ndarray:
    """(2, d). Only bounds that someone has set hold a run back from where a distribution leads."""
    ends = np.transpose([own.bounds or (np.nan, np.nan) for own in columns.space.inputs])
    named = list(by_column(columns, bounds, "bounds"))
    ends[:, named] = region.low[named], region.high[named]
    return np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)


def _event(
    fit: Fit, region: Region, conditions: list[Constraint], subject: int | Formula, limit: Any
) -> tuple[LimitState, list[int]]:
    """The rarer side of the conditions, or else of the limit, and the outputs that decide it."""
    if isinstance(subject, Formula):
        conditions = [subject.past(finite(limit, "limit"), 1)]
    forecaster = Forecaster.of(fit, [] if conditions else [subject], conditions)
    aims = forecaster.aims
    if conditions:
        sides = [LimitState.of_conditions(forecaster, region, hold) for hold in (True, False)]
    else:
        level = aims.columns.encode(np.array([[finite(limit, "limit")]])).item()
        sides = [LimitState.of_output(aims, region, level, side, False) for side in (1, -1)]
    return sides[sides[0].is_usual], aims.outputs
