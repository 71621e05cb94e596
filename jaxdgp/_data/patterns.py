"""What a table shows of its inputs unasked: a seed, or one that applies only at some levels."""

import re
from typing import NamedTuple

import numpy as np

from jaxdgp._common import units
from jaxdgp._common.checks import as_floats, warn
from jaxdgp._data import categories, formula
from jaxdgp._data.space import ALWAYS, Input, Space

_SEED = re.compile(
    r"((random|rand|rng|prng|mc|sim)[ _.-]?)?seed([ _.-]?(id|no|value))?|random_state"
)
_MOST_VALUES = 10  # of a number that may switch other inputs on
_LEAST_VALUES = 4  # of an input, where it is not held constant
_BY_CHANCE = 1e-5  # the most that a constant may be as likely by chance


class Switch(NamedTuple):
    """The input ``parent`` has one of these values wherever another applies."""

    parent: int
    values: np.ndarray


def is_seed(name: str, column: np.ndarray) -> bool:
    """Whether it is named as a generator's seed, and has another whole number in each run."""
    is_named = _SEED.fullmatch(units.apart(name)[0].strip().casefold())
    values = as_floats(column) if is_named else np.zeros(0)
    return len(np.unique(values)) == len(values) > 1 and bool(np.all(values % 1 == 0))


def of_blanks(x: np.ndarray, is_category: np.ndarray) -> dict[int, Switch]:
    """By column, those that are NaN in just the runs in which another has certain values."""
    blanks, found = np.isnan(x), {}
    counts = blanks.sum(axis=0)
    parents = _parents(x, is_category, _MOST_VALUES) if counts.any() else []
    for j in np.flatnonzero((counts > 1) & (counts < len(x))).tolist():
        for k in sorted((k for k in parents if counts[k] < counts[j]), key=counts.__getitem__):
            values = np.unique(x[~blanks[:, j], k])
            if np.array_equal(np.isin(x[:, k], values), ~blanks[:, j]):
                found.setdefault(j, Switch(k, values))
    return found


def _parents(x: np.ndarray, is_category: np.ndarray, most: int) -> list[int]:
    """The categories, and then the numbers that take at most so many values."""
    few = [k for k, own in enumerate(x.T) if len(np.unique(own[:1000])) <= most]
    few = [k for k in few if not is_category[k] and len(np.unique(x[:, k])) <= most]
    return [*np.flatnonzero(is_category).tolist(), *few]


def _of_a_constant(column: np.ndarray, parent: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The parent's values at which the column varies, and its one value at all the others."""
    values, level = np.unique(parent, return_inverse=True)
    low, high = np.full((2, len(values)), [[np.inf], [-np.inf]])
    np.minimum.at(low, level, column)
    np.maximum.at(high, level, column)
    is_held = (low == high) & (np.bincount(level) > 1)
    if is_held.all() or not is_held.any():
        return None
    constant = low[is_held][np.bincount(level)[is_held].argmax()]
    is_held = (low == high) & (low == constant)
    others = column[~is_held[level]]
    chance = ((np.sum(others == constant) + 1) / (len(others) + 1)) ** (is_held[level].sum() - 1)
    varies = (low < high).any() and len(np.unique(others)) >= _LEAST_VALUES
    return (values[~is_held], float(constant)) if varies and chance < _BY_CHANCE else None


def with_conditions(space: Space, x: np.ndarray) -> Space:
    """With those that the runs leave no doubt of. ``x`` has NaN for a blank."""
    is_category = np.array([bool(own.levels) for own in space.inputs])
    for j, switch in of_blanks(x, is_category).items():
        if not space.inputs[j].only_if:
            space = _switched(space, x, j, switch, "blank")
    if not (parents := [k for k in _parents(x, is_category, 2) if np.isfinite(x[:, k]).all()]):
        return space
    x = np.unique(x, axis=0)
    for j, own in enumerate(space.inputs):
        is_open = not (own.levels or own.only_if or j in parents) and np.isfinite(x[:, j]).all()
        for k in parents if is_open else ():
            values, constant = _of_a_constant(x[:, j], x[:, k]) or (None, 0)
            if values is None or (own.bounds and own.bounds[0] <= constant <= own.bounds[1]):
                continue
            if constant <= 0 and constant < x[np.isin(x[:, k], values), j].min():
                space = _switched(space, x, j, Switch(k, values), f"{constant:g}")
                break
            if is_category[k]:
                name, text = space.names[j], _condition(space, Switch(k, values), x)
                raise ValueError(
                    f"{name!r} is {constant:g} in every run, unless {text}. If it applies only "
                    f"then, give only_if={{{name!r}: {text!r}}}, or --only-if in the shell. If it "
                    f"has an effect in the other runs too, give it the condition {ALWAYS!r}."
                )
    return space


def _switched(space: Space, x: np.ndarray, j: int, switch: Switch, filler: str) -> Space:
    """A number that switches another input on can take no value between its own."""
    text, parent = _condition(space, switch, x), space.inputs[switch.parent]
    if parent._replace(only_if="") == Input():
        sizes = np.unique(x[np.isfinite(x[:, switch.parent]), switch.parent])
        space = space.with_input(switch.parent, steps=tuple(sizes.tolist()))
    warn(
        f"{space.names[j]!r} is {filler} unless {text}, so the fit takes it to apply only then. "
        "Give only_if to confirm that, or to change it."
    )
    return space.with_input(j, only_if=text)


def _condition(space: Space, switch: Switch, x: np.ndarray) -> str:
    name, levels = formula.quoted(space.names[switch.parent]), space.inputs[switch.parent].levels
    words = [f"{value:.17g}" if value % 1 == 0 else repr(value) for value in switch.values.tolist()]
    if levels:
        words = list(map(formula.as_level, categories.labels(levels, switch.values)))
    elif words[1:] and np.sum(np.unique(x[:, switch.parent]) >= switch.values[0]) == len(words):
        return f"{name} >= {words[0]}"
    return f"{name} in ({', '.join(words)})" if words[1:] else f"{name} == {words[0]}"
