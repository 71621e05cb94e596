"""Reads measurements, their errors and their settings, and matches them to a fit's columns."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxdgp._common.checks import column_names, listed, numbers
from jaxdgp._data import categories
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.outputs import Outputs
from jaxdgp._data.rows import paired

_ROUNDING = 1e-5  # A correlation that was written to a file may be off by this much.

Cells = dict[Any, np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False)
class Measurements:
    """Each is of one output, in one *experiment*. An experiment sets the inputs that are known.

    Attributes:
        values, outputs, experiments: For each measurement, its value and the numbers of those two.
        covariance: That of their errors, or None if it is unknown.
        settings: By the number of an input, its value or its level's code in each experiment.
    """

    values: np.ndarray
    outputs: np.ndarray
    experiments: np.ndarray
    covariance: np.ndarray | None
    settings: dict[int, np.ndarray]

    def __len__(self) -> int:
        return len(self.values)

    @property
    def variances(self) -> np.ndarray:
        """Those that are known, or else zeros."""
        return np.zeros(len(self)) if self.covariance is None else np.diag(self.covariance)


def read(
    inputs: Inputs, outputs: Outputs, measured: Any, sd: Any, covariance: Any, at: Any
) -> Measurements:
    """The arguments are those of `jaxdgp.analysis.calibrate`."""
    if sd is not None and covariance is not None:
        raise ValueError("Give sd or covariance, and not both. A covariance holds the variances.")
    measured, sd, at = _in_step(inputs.titles + outputs.titles, measured=measured, sd=sd, at=at)
    cells = _by_name(measured, outputs, "measured")
    may_be_set = set(inputs.names or ()) - set(outputs.titles)
    known = {name: cells.pop(name) for name in list(cells) if str(name) in may_be_set}
    is_long = {"output", "value"} <= set(cells) - set(outputs.titles)
    flatten = _from_long if is_long else _from_wide
    which, rows, values, deviations = flatten(cells, outputs, sd)
    settings = read_settings(inputs, known, "measured", rows[-1] + 1)
    for j, own in read_settings(inputs, at, "at", rows[-1] + 1).items():
        if j in settings:
            raise ValueError(f"Both measured and at set {inputs.titles[j]!r}. Give it once.")
        settings[j] = own

    kept = ~np.isnan(values)
    if not kept.any():
        raise ValueError("measured has no values. Give at least one.")
    names = np.array(outputs.titles, object)[which]
    if covariance is not None:
        covariance = _checked_covariance(covariance, names, kept)
    elif deviations is not None:
        if (bad := kept & ~(deviations >= 0)).any():
            raise ValueError(
                f"The sd of {listed(dict.fromkeys(names[bad]))} is missing or negative. Give one "
                "for every measurement, or give none to have them inferred."
            )
        covariance = np.diag(deviations[kept] ** 2)
    which, rows = which[kept], rows[kept]
    # Rows with the same settings are one experiment, until an output is measured there again.
    keys = pd.DataFrame({j: own[rows] for j, own in settings.items()}, index=range(len(rows)))
    keys["repeat"] = keys.assign(output=which).groupby([*settings, "output"]).cumcount()
    _, first, experiments = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    settings = {j: own[rows[first]] for j, own in sorted(settings.items())}
    return Measurements(values[kept], which, experiments.ravel(), covariance, settings)


def read_settings(
    inputs: Inputs, given: Any, argument: str, count: int | None = None
) -> dict[int, np.ndarray]:
    """By the number of an input, its value in each of ``count`` rows. One value stands for all."""
    cells = {} if given is None else _named(*_in_step(inputs.titles, **{argument: given}))
    if cells is None:
        raise ValueError(f"{argument} needs the inputs' names. Give a dictionary or a data frame.")
    count, found = count or max(map(len, cells.values()), default=1), {}
    for name, own in cells.items():
        j, where = inputs.number(name, argument), f"{argument} for {name!r}"
        if len(own) not in (1, count):
            raise ValueError(
                f"{where} has {len(own)} values, and there are {count} rows. Give one value, or "
                "one for each row."
            )
        if levels := inputs.levels[j]:
            if np.isnan(codes := categories.codes_of(levels, own)).any():
                raise ValueError(
                    f"{where} has {listed(own[np.isnan(codes)])}, and the fit knows only the "
                    f"levels {listed(levels)}."
                )
            own = codes
        found[j] = np.resize(numbers(own, where), count)
    return found


def _in_step(titles: tuple[str, ...], **arguments: Any) -> list[Any]:
    """The arguments, with all their frames and series of rows paired by label."""

    def has_rows(given: Any) -> bool:
        """One value stands for all rows, and a series may have an entry for each of the titles."""
        if not hasattr(given, "iloc") or len(given) < 2:
            return False
        return isinstance(given, pd.DataFrame) or str(given.index[0]) not in titles

    tables = {}
    for argument, given in arguments.items():
        if isinstance(given, Mapping):
            tables |= {f"{argument}[{name!r}]": own for name, own in given.items()}
        elif has_rows(given) or not hasattr(given, "iloc"):
            tables[argument] = given
    lone = [name for name, own in tables.items() if hasattr(own, "iloc") and len(own) < 2]
    tables = {name: own for name, own in tables.items() if name not in lone}
    found = dict(zip(tables, paired(tables), strict=True))
    return [
        {name: found.get(f"{argument}[{name!r}]", own) for name, own in given.items()}
        if isinstance(given, Mapping)
        else found.get(argument, given)
        for argument, given in arguments.items()
    ]


def _named(given: Any) -> Cells | None:
    """The columns of a frame, or the entries of a dictionary or a series."""
    names = column_names(given) and list(given.columns)
    names = names or (list(given.keys()) if hasattr(given, "keys") else None)
    if names is None:
        return None
    if len(set(names)) < len(names):
        twice = listed(dict.fromkeys(name for name in names if names.count(name) > 1))
        raise ValueError(f"{twice} is named twice. Give each name once, with all its values.")
    return {name: np.ravel(np.asarray(given[name], object)) for name in names}


def _is_by_place(given: Any, outputs: Outputs) -> bool:
    return isinstance(given, pd.Series) and str(given.index[0]) not in outputs.titles


def _by_name(given: Any, outputs: Outputs, argument: str) -> Cells:
    """What has no names has a column for each of the fit's outputs."""
    if len(outputs) == 1 and _is_by_place(given, outputs) and given.index.dtype.kind in "iuf":
        given = given.to_numpy()
    if (cells := _named(given)) is not None:
        return cells
    values = numbers(np.atleast_1d(given), argument, gaps=True)
    if values.shape[-1] != len(outputs) and not values.ndim == 1 == len(outputs):
        raise ValueError(
            f"{argument} has shape {values.shape}, and the fit has {len(outputs)} outputs. Give a "
            "column for each, or a dictionary by name."
        )
    return dict(zip(outputs.titles, values.reshape(-1, len(outputs)).T, strict=True))


# Each of these two gives, for every cell in reading order, its output, its row, its value and sd.
Flat = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]


def _from_wide(cells: Cells, outputs: Outputs, sd: Any) -> Flat:
    """A column for each output. One named like sd_drag holds that output's errors."""
    own_sd = {
        title: cells.pop(f"sd_{title}")
        for title in outputs.titles
        if f"sd_{title}" in cells and f"sd_{title}" not in outputs.titles
    }
    which = [outputs.number(name, "measured") for name in cells]
    lengths = {len(own) for own in cells.values()}
    if len(lengths) != 1 or not max(lengths) or len(set(which)) < len(which):
        raise ValueError(
            "measured must name each output once, and give all of them as many values. Use NaN "
            "where one was not measured."
        )
    values = np.column_stack([_numbers(own, f"measured {name!r}") for name, own in cells.items()])
    rows, sd = len(values), (own_sd or None) if sd is None else sd
    every = np.tile(which, rows)
    deviations = None if sd is None else _deviations(sd, outputs, every, values.shape)
    return every, np.arange(rows).repeat(len(which)), values.ravel(), deviations


def _from_long(cells: Cells, outputs: Outputs, sd: Any) -> Flat:
    """A row for each measurement."""
    if others := [name for name in cells if name not in ("output", "value", "sd")]:
        raise ValueError(
            f"measured has the column {listed(others)}, which is none of output, value, sd and the "
            "fit's inputs. Rename it, or leave it out."
        )
    if not len(cells["output"]):
        raise ValueError("measured has no rows. Give at least one.")
    which = np.array([outputs.number(name, "measured") for name in cells["output"]])
    sd = cells.get("sd") if sd is None else sd
    deviations = None if sd is None else _deviations(sd, outputs, which, which.shape)
    return which, np.arange(len(which)), _numbers(cells["value"], "measured"), deviations


def _numbers(cells: Any, argument: str) -> np.ndarray:
    return numbers(cells, argument, gaps=True, advice="Mend it, or leave it empty.")


def _deviations(sd: Any, outputs: Outputs, which: np.ndarray, shape: tuple) -> np.ndarray:
    """One for each cell, from one number, from an array like the values, or by name."""
    is_by_place = _is_by_place(sd, outputs)
    if is_by_place and sd.index.dtype.kind not in "iuf":
        outputs.number(sd.index[0], "sd")
    if is_by_place or (cells := _named(sd)) is None:
        given = _numbers(np.atleast_1d(sd), "sd")
        if given.shape not in ((1,), shape, shape[-1:], shape[:1] * (shape[1:] == (1,))):
            raise ValueError(
                f"sd has shape {given.shape}, and measured has {shape}. Give one number, an array "
                "of that shape, or a dictionary by name."
            )
        return np.resize(given, len(which))
    found = np.full(len(which), np.nan)
    for name, own in cells.items():
        places = np.flatnonzero(which == outputs.number(name, "sd"))
        if len(places) and len(own) not in (1, len(places)):
            raise ValueError(f"sd has {len(own)} values for {name!r}. Give 1 or {len(places)}.")
        found[places] = np.resize(_numbers(own, f"sd for {name!r}"), len(places))
    return found


def _checked_covariance(given: Any, names: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Labels are matched if each output was measured once. Otherwise it is in reading order."""
    labels = column_names(given)
    if isinstance(given, pd.DataFrame) and given.shape[1] == len(given) + 1:
        given = given.set_index(given.columns[0])
        labels = column_names(given)
    matrix, wanted = _numbers(given, "covariance"), list(names[kept])
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"covariance has shape {matrix.shape}. Give a square matrix, or give standard "
            "deviations as sd."
        )
    if labels and len(set(wanted)) == len(wanted) and not all(map(str.isdigit, labels)):
        if missing := [name for name in wanted if name not in labels]:
            raise ValueError(f"covariance has no column {listed(missing)}. Add it, with its row.")
        rows = [str(each) for each in getattr(given, "index", labels)]
        rows = rows if set(wanted) <= set(rows) else labels
        matrix = matrix[np.ix_(*([own.index(name) for name in wanted] for own in (rows, labels)))]
    elif len(matrix) == len(kept):
        matrix = matrix[np.ix_(kept, kept)]
    elif len(matrix) != kept.sum():
        raise ValueError(
            f"covariance has {len(matrix)} rows, and there are {kept.sum()} measurements. Give it "
            "a row and a column for each, in their order."
        )
    return _positive(matrix, wanted)


def _positive(matrix: np.ndarray, names: list[str]) -> np.ndarray:
    """The same covariance, with any flaws of rounding mended."""
    if (bad := np.isnan(matrix).any(axis=1) | ~(np.diag(matrix) > 0)).any():
        raise ValueError(
            f"covariance has a gap, or a variance that is not positive, for "
            f"{names[bad.argmax()]!r}. Mend that row."
        )
    sizes = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    correlation = matrix / sizes
    for flaw, words in (
        (np.abs(correlation - correlation.T), "is not symmetric"),
        (np.abs(correlation) - 1, "has a correlation beyond 1"),
    ):
        if flaw.max() > _ROUNDING:
            first, second = (names[k] for k in np.unravel_index(flaw.argmax(), flaw.shape))
            raise ValueError(f"covariance {words}, between {first!r} and {second!r}. Mend that.")
    values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
    if values[0] < -_ROUNDING * len(values):
        worst = listed(names[k] for k in np.argsort(-np.abs(vectors[:, 0]))[:3])
        raise ValueError(
            f"covariance is not positive definite: it gives a negative variance to a combination "
            f"of mostly {worst}. Check their entries, and that they have enough digits."
        )
    return (vectors * np.abs(values)) @ vectors.T * sizes
