"""Checks the tables that a user gives, and makes runs of them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxdgp._common import sizes
from jaxdgp._common.checks import TableLike, as_array, column_names, listed, numbers, one_of, warn
from jaxdgp._common.vocabulary import MISSING, Missing, Outliers
from jaxdgp._data import categories, failures, frames, outcomes, patterns, rows, status
from jaxdgp._data import gradients as given_gradients
from jaxdgp._data.columns import place
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.limits import declared
from jaxdgp._data.outputs import Outputs, responses
from jaxdgp._data.runs import Runs
from jaxdgp._data.space import Input, Space, are_levels, marked_columns


def read_runs(
    x: TableLike,
    y: TableLike,
    noise: TableLike | None,
    *,
    categorical: Sequence[int | str] | None = None,
    missing: Missing = "raise",
    outliers: Outliers = "set_aside",
    like: Runs | None = None,
    gradients: TableLike | None = None,
    limits: Any = None,
    classifies: bool = True,
    **declarations: Any,
) -> Runs:
    """Checks a user's tables. Their columns are matched to those of ``like``, if given.

    ``declarations`` are the keywords of a `Space`. With ``classifies``, an output whose numbers are
    all 1 or 0 is taken as one of True and False is.
    """
    shapes = as_array(x, "x").shape, as_array(y, "y").shape
    # A frame for an earlier fit may have columns that are not used.
    sizes.require_table("x", shapes[0][0], inputs=0 if like else math.prod(shapes[0][1:]))
    sizes.require_table("y", outputs=math.prod(shapes[1][1:]))
    x, y, noise, gradients = rows.of_runs(x=x, y=y, noise=noise, gradients=gradients)
    x = x if like else _without_seeds(x, categorical, declarations)
    gaps = one_of(missing, "missing", MISSING) == "drop"
    meant = [*marked_columns(categorical, "categorical"), *(like.inputs.titles if like else ())]
    status.refuse_unfinished(x, y, meant)
    y, kinds = outcomes.as_numbers(y)
    input_names, output_names = own_names = column_names(x), frames.output_names(y)
    if like is not None:
        y = like.outputs.select(y, "y")
        kinds = {k: like.outputs.kinds[k] for k in np.flatnonzero(like.outputs.is_chance).tolist()}
        input_names = like.inputs.names or input_names
        output_names = like.outputs.names or output_names
    shape = as_array(x, "x").shape
    if shape[0] < 2 or 0 in shape:
        raise ValueError(f"x has shape {shape}. A fit needs an input, and at least 2 runs.")
    values = responses(y, shape[0], "y", gaps)
    matrix = values.reshape(shape[0], -1)
    if like is not None and matrix.shape[1] != len(like.outputs):
        raise ValueError(
            f"y has {matrix.shape[1]} outputs, and the earlier fit had {len(like.outputs)}."
        )
    failures.warn_of_gaps(y, matrix)
    matrix = matrix if outliers == "keep" else failures.without_codes(y, matrix)
    variances = _variances(noise, matrix, output_names)
    outputs = Outputs.of(matrix, output_names, flat=values.ndim == 1)
    outputs = outputs.with_limits(matrix, declared(limits, outputs.titles))
    logs = marked_columns(declarations.get("log"), "log")
    is_log = np.array([own in logs and own not in (input_names or ()) for own in outputs.titles])
    declarations["log"] = [
        own for own in logs if own not in np.array(outputs.titles)[is_log].tolist()
    ]
    usual = "chance" if classifies and noise is None and gradients is None else "linear"
    each_kind: Any = [kinds.get(k, usual) for k in range(len(outputs))]
    outputs = outputs.with_kinds(matrix, each_kind, is_log)
    if remarks := outputs.remarks_on_limits():
        more = f" It has found {len(remarks) - 1:,} more such ends." * (len(remarks) > 1)
        warn(
            f"Many runs give exactly the same value, so the fit takes it that {remarks[0]}.{more} "
            "No prediction will pass it. Give limits to confirm that, or to change it."
        )
    ran, kept = _without_failed(x, matrix)
    if like is not None:  # It has the columns, and says what they are unless the call does.
        ran, earlier = like.inputs.labeled(like.inputs.read(ran, "x")), like.inputs.space
        space = Space(
            earlier.names if like.inputs.names else input_names or earlier.names, earlier.inputs
        )
    else:
        space = _found_in(ran, categorical, declarations.get("bounds"))
    points, space = _first_inputs(ran, space, declarations, is_first=like is None)
    inputs = Inputs.of(points, input_names, space)
    sizes.require_table(
        "With an input for each level of a category, x", inputs=inputs.width - len(inputs.circles)
    )
    slopes = _gradients(gradients, matrix, inputs, outputs, *own_names)
    return Runs(
        x=points,
        y=matrix[kept],
        noise=None if variances is None else variances[kept],
        gradients=None if slopes is None else slopes[kept],
        inputs=inputs,
        outputs=outputs,
        failed=tuple(np.flatnonzero(~kept).tolist()),
        failed_x=None if kept.all() else failures.inputs_of(x, np.flatnonzero(~kept), inputs),
    )


def extend_runs(
    runs: Runs,
    x: TableLike,
    y: Any,
    noise: TableLike | None,
    missing: Missing = "raise",
    gradients: TableLike | None = None,
    outliers: Outliers = "set_aside",
) -> Runs:
    """The runs followed by more, with the columns described anew, none aside and no cheaper fit."""
    runs = runs.whole()
    sizes.require_table("With the update, the fit", len(runs.x) + len(as_array(x, "x_more")))
    x, y, noise, gradients = rows.of_runs(x_more=x, y_more=y, noise=noise, gradients=gradients)
    own_names = column_names(x), frames.output_names(y)
    gaps = one_of(missing, "missing", MISSING) == "drop"
    if (noise is None) != (runs.noise is None):
        raise ValueError("Give noise for the new rows if, and only if, the fit had known noise.")
    if not gaps:  # An error in the shape of x would otherwise be blamed on y.
        x = runs.inputs.read(x, "x_more")
    lone = frames.output_names(y) is None and np.ndim(y) == 0
    more_y = runs.outputs.read([y] if lone else y, len(as_array(x, "x_more")), "y_more", gaps)
    failures.warn_of_gaps(y, more_y)
    more_y = more_y if outliers == "keep" else failures.without_codes(y, more_y, runs.y)
    more_noise = _variances(noise, more_y, runs.outputs.names)
    more_slopes = _gradients(gradients, more_y, runs.inputs, runs.outputs, *own_names)
    ran, kept = _without_failed(x, more_y)
    failed_x = np.vstack(
        [runs.failed_inputs, failures.inputs_of(x, np.flatnonzero(~kept), runs.inputs)]
    )
    failed = np.flatnonzero(~kept) + len(runs.x) + len(runs.failed)

    all_x = np.vstack([runs.x, runs.inputs.read(ran, "x_more")]) if kept.any() else runs.x
    all_y = np.vstack([runs.y, more_y[kept]])
    all_noise = None
    if runs.noise is not None and more_noise is not None:
        all_noise = np.concatenate([runs.noise, more_noise[kept]])
    all_slopes = None
    if runs.gradients is not None or more_slopes is not None:
        all_slopes = np.full((*all_x.shape, len(runs.outputs)), np.nan)
        all_slopes[: len(runs.x)] = np.nan if runs.gradients is None else runs.gradients
        all_slopes[len(runs.x) :] = np.nan if more_slopes is None else more_slopes[kept]
    return Runs(
        gradients=all_slopes,
        x=all_x,
        y=all_y,
        noise=all_noise,
        inputs=runs.inputs.anew(all_x),
        outputs=runs.outputs.anew(all_y),
        failed=(*runs.failed, *failed.tolist()),
        failed_x=failed_x if len(failed_x) else None,
    )


def _without_failed(x: TableLike, matrix: np.ndarray) -> tuple[TableLike, np.ndarray]:
    """The inputs of the runs that have any response in ``matrix``, and which those are."""
    kept = np.asarray(~np.isnan(matrix).all(axis=1))
    return x if kept.all() else frames.take_rows(x, np.flatnonzero(kept)), kept


def _without_seeds(x: Any, categorical: Any, declarations: dict[str, Any]) -> TableLike:
    """A column is no seed if anything has been declared of it, or of any column by its place."""
    given = (own for own in (categorical, *declarations.values()) if own is not None)
    each = (own if np.iterable(own) and not isinstance(own, str) else [own] for own in given)
    keys = [key for own in each for key in own]
    if not all(isinstance(key, str) for key in keys):
        return x
    names = column_names(x) or ()
    columns = zip(names, np.atleast_2d(as_array(x, "x").T), strict=False)
    seeds = [name for name, own in columns if name not in keys and patterns.is_seed(name, own)]
    if not 0 < len(seeds) < len(names):
        return x
    warn(
        f"Column {listed(seeds)} holds the seeds of random numbers, and is left out. If it is an "
        "input, declare it an integer."
    )
    return frames.select(x, [name for name in names if name not in seeds], "x")


def _found_in(x: TableLike, categorical: Any, bounds: Any) -> Space:
    """The columns with their levels."""
    titles = Inputs.titles_of(column_names(x), math.prod(as_array(x, "x").shape[1:]))
    marked = [
        place(each, titles, "categorical") for each in marked_columns(categorical, "categorical")
    ]
    if isinstance(bounds, Mapping):
        marked += [place(key, titles, "bounds") for key, own in bounds.items() if are_levels(own)]
    return Space(titles, tuple(map(Input, categories.levels_of(x, marked))))


def _first_inputs(
    x: Any, found: Space, declarations: dict[str, Any], is_first: bool
) -> tuple[np.ndarray, Space]:
    """The training inputs as a checked matrix, with their space."""
    advice = "Drop those rows, or fill them with numbers. Name a category in categorical."
    advice += " If an input applies only in some runs, say when with only_if."

    def matrix(space: Space, gaps: Any = True) -> np.ndarray:
        levels = tuple(own.levels for own in space.inputs)
        coded = categories.with_codes(x, levels, space.names, "x", range(len(levels)))
        shape = as_array(coded, "x").shape
        gaps = np.reshape(gaps, shape) if np.ndim(gaps) else gaps
        return numbers(coded, "x", gaps=gaps, advice=advice).reshape(shape[0], -1)

    space = found.amended(matrix(found), **declarations)
    points = matrix(space)
    space = patterns.with_conditions(space, points) if is_first else space
    points = space.blanked(matrix(space, gaps=~space.applies(points)))
    for j, own in enumerate(space.inputs):
        codes = points[~np.isnan(points[:, j]), j]
        if own.levels and is_first:  # A word that only fills a blank is no level.
            seen = categories.labels(own.levels, np.unique(codes))
            space = space.with_input(j, levels=categories.in_order([*seen, *own.allowed]))
            runs = 0 if own.allowed else len(codes)
            categories.require_few(space.inputs[j].levels, runs, repr(space.names[j]))
    points = space.blanked(matrix(space))
    space = space.resting_in(points)
    space.check_runs(points := space.rested(points))
    return points, space


def _gradients(
    table: Any,
    y: np.ndarray,
    inputs: Inputs,
    outputs: Outputs,
    x_names: tuple[str, ...] | None,
    y_names: tuple[str, ...] | None,
) -> np.ndarray | None:
    """The derivatives of each entry of ``y``, or None.

    Those with no names are in the order of the frames that came with them, whose names are given.
    """
    if table is None:
        return None

    def as_given(titles: tuple[str, ...], names: tuple[str, ...] | None) -> list[str]:
        return sorted(titles, key=names.index) if names and set(titles) <= set(names) else [*titles]

    of_inputs, of_outputs = as_given(inputs.titles, x_names), as_given(outputs.titles, y_names)
    values = given_gradients.read(table, len(y), of_inputs, of_outputs)
    values = values[:, [of_inputs.index(title) for title in inputs.titles]]
    values = values[:, :, [of_outputs.index(title) for title in outputs.titles]]
    if not np.isnan(values[:, inputs.circles]).all():
        raise ValueError(
            f"The fit cannot learn from derivatives along the periodic input "
            f"{inputs.labels(inputs.circles)}. Give NaN for those, or leave out periodic."
        )
    return np.where(np.isnan(y)[:, None], np.nan, values)


def _variances(noise: Any, y: np.ndarray, names: tuple[str, ...] | None) -> np.ndarray | None:
    """A known variance for each entry of ``y``, or None. Where ``y`` has a gap, it is zero."""
    if noise is None:
        return None
    if y.shape[1] > 1:
        noise = frames.select_about(noise, names, "noise")
    values = numbers(np.full(len(y), noise) if np.ndim(noise) == 0 else noise, "noise", gaps=True)
    if values.shape not in (y.shape, y.shape[:1], (len(y), 1), (1, y.shape[1])):
        raise ValueError(
            f"noise has shape {values.shape}, and there are {len(y)} runs of {y.shape[1]} outputs. "
            "Give one variance, one for each run, or one for each run and output."
        )
    values = np.where(np.isnan(y), 0, values.reshape(len(values), -1))
    for fault, wrong in (("missing", np.isnan(values)), ("negative", values < 0)):
        if wrong.any():
            places = listed(np.flatnonzero(wrong.any(axis=1)))
            raise ValueError(f"noise is {fault} in row {places}. Give variances.")
    return values if y.shape[1] > 1 else values.ravel()
