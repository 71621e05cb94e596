"""A first design: runs that fill some bounds evenly, before there is any fit."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import qmc

from jaxdgp._data import categories
from jaxdgp._data.columns import Columns
from jaxdgp._data.declarations import Declarations, read_ends
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.region import Region
from jaxdgp._decisions import constraints as reading
from jaxdgp._decisions.constraints import ConstraintsLike
from jaxdgp._decisions.domain import Domain

_RUNS_PER_INPUT = 10
_MOST_POLISHED = 1000  # More runs than this fill the space well enough as they fall.
_SPARE = 4  # times as many points are drawn, since whole numbers make some the same

_NO_OUTPUTS = Columns(None, (), *np.zeros((5, 0)))

# By name: (low, high), or a list of levels.
Bounds = Mapping[str, Any]


def design(
    bounds: Bounds,
    runs: int | None = None,
    *,
    logged: Sequence[str] = (),
    integer: Sequence[str] = (),
    periodic: Mapping[str, float] | None = None,
    constraints: ConstraintsLike = None,
    seed: int = 0,
) -> dict[str, np.ndarray]:
    """A column for each input. It is a Latin hypercube, unless constraints cut into that."""
    inputs, region = _described(bounds, logged, integer, periodic or {})
    runs = runs or _RUNS_PER_INPUT * len(region.free)
    polish = "random-cd" if runs <= _MOST_POLISHED else None
    unit = qmc.LatinHypercube(len(region.free), optimization=polish, rng=seed).random(runs)
    if constraints or integer:
        domain = Domain.of(inputs, region, reading.read(constraints, inputs, _NO_OUTPUTS))
        spare = domain.sample(_SPARE * runs, np.random.default_rng(seed))
        unit = np.vstack([unit, spare]) if domain.allows(unit).all() else spare
        unit = unit[np.sort(np.unique(region.at(unit), axis=0, return_index=True)[1])][:runs]
        if len(unit) < runs:
            raise ValueError(
                f"Only {len(unit):,} different runs were found within the bounds and constraints. "
                "Ask for no more than that, or widen them."
            )
    columns = dict(zip(bounds, region.at(unit).T, strict=True))
    for j, name in enumerate(bounds):
        if inputs.levels[j]:
            columns[name] = categories.labels(inputs.levels[j], columns[name]).astype(str)
        elif name in integer:
            columns[name] = columns[name].astype(np.int64)
    return columns


def on_inputs(bounds: Bounds, constraints: Sequence[Any]) -> list[Any]:
    """The constraints that name nothing but inputs."""
    inputs, found = _described(bounds, (), (), {})[0], []
    for each in constraints:
        with contextlib.suppress(ValueError):
            found += [each] * bool(reading.read(each, inputs, _NO_OUTPUTS))
    return found


def require_readable(bounds: Bounds, outputs: tuple[str, ...], constraints: Sequence[Any]) -> None:
    """Refuses constraints that cannot be read, before any output has a value."""
    columns = Columns(outputs, ("linear",) * len(outputs), *np.ones((5, len(outputs))))
    reading.read(constraints, _described(bounds, (), (), {})[0], columns)


def _described(
    bounds: Bounds, logged: Sequence[str], integer: Sequence[str], periodic: Mapping[str, float]
) -> tuple[Inputs, Region]:
    names, ends, levels = tuple(bounds), [], []
    for name, entry in bounds.items():
        is_choice = isinstance(entry, list)
        levels.append(categories.in_order(entry) if is_choice else ())
        where = f"bounds for {name!r}"
        low, high = categories.codes(levels[-1])[[0, -1]] if is_choice else read_ends(entry, where)
        if name in logged and (is_choice or low <= 0):
            raise ValueError(f"{name!r} has a logarithm only if its bounds are positive.")
        if name in periodic:  # The end of a turn is its start.
            high = min(high, low + periodic[name] - (name in integer))
        ends.append((low, high))
    corners = np.transpose(ends)
    if not np.ptp(corners, axis=0).any():
        raise ValueError("Every input is fixed. Give at least one a low and a high end.")
    declared = Declarations.of_none(len(names)).amended(names, tuple(levels), integer, periodic)
    inputs = Inputs.of(corners, names, tuple(levels), declared)
    region = Region.of(inputs, None, "bounds")
    as_listed = {j: categories.codes_of(levels[j], bounds[names[j]]) for j in region.choices}
    return inputs, replace(region, logged=np.isin(names, logged), choices=as_listed)
