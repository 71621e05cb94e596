"""A first design: runs that fill a space evenly, before there is any fit."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import qmc

from jaxdgp._data.columns import Kind
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.outputs import Outputs
from jaxdgp._data.region import Region
from jaxdgp._data.space import Space, Values
from jaxdgp._decisions import constraints as reading
from jaxdgp._decisions.constraints import ConstraintsLike
from jaxdgp._decisions.domain import Domain

_MOST_POLISHED = 1000  # More runs than this fill the space well enough as they fall.
_SPARE = 8  # times as many points are drawn, since sizes and levels make some the same


def _unknown(names: tuple[str, ...], kind: Kind = "linear") -> Outputs:
    """Outputs that have no runs yet."""
    ones, no = np.ones((5, len(names))), np.zeros(len(names), bool)
    return Outputs(
        names, (kind,) * len(names), *ones, flat=False, limits=ones[:2], is_declared=no, is_log=no
    )


def design(
    space: Space,
    runs: int,
    constraints: ConstraintsLike = None,
    seed: int = 0,
    made: Sequence[Values] = (),
) -> list[Values]:
    """So many different runs, or all that are found, besides those that were ``made``.

    They are a Latin hypercube, unless constraints cut into that.
    """
    inputs, rng = Inputs.of_space(space), np.random.default_rng(seed)
    region = Region.of(inputs, None, "bounds")
    region.require_freedom("bounds")
    polish = "random-cd" if 1 < runs <= _MOST_POLISHED else None
    unit = qmc.LatinHypercube(len(region.free), optimization=polish, rng=seed).random(runs)
    if constraints or region.counts.any():
        domain = Domain.of(inputs, region, reading.read(constraints, inputs, _unknown(())))
        spare = domain.sample(_SPARE * (runs + len(made)), rng)
        unit = np.vstack([unit, spare]) if domain.allows(unit).all() else spare
    found, seen = [], {(*each.values(),) for each in made}
    for values in map(space.values, inputs.labeled(region.at(unit))):
        if len(found) == runs:
            break
        found += [values] * ((*values.values(),) not in seen)
        seen.add((*values.values(),))
    return found


def on_inputs(space: Space, constraints: Sequence[Any]) -> list[Any]:
    """The constraints that name nothing but inputs."""
    inputs, found = Inputs.of_space(space), []
    for each in constraints:
        with contextlib.suppress(ValueError):
            found += [each] * bool(reading.read(each, inputs, _unknown(())))
    return found


def require_readable(
    space: Space, outputs: tuple[str, ...], constraints: Sequence[Any], formulas: Sequence[str]
) -> None:
    """Refuses what cannot be read, before any output has a value."""
    for text in formulas:
        reading.read_formula(text, Inputs.of_space(space), _unknown(outputs))
    for each in constraints:
        # Any output may turn out to be one of True and False, which can stand by itself.
        kind = "linear" if "==" in str(each) else "chance"
        reading.read(each, Inputs.of_space(space), _unknown(outputs, kind))
