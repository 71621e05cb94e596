"""Inputs that depend on each other: by a table of samples, by correlations, or in the runs."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from jaxdgp._common.checks import finite, numbers
from jaxdgp._data import categories, rows
from jaxdgp._data.columns import span_of
from jaxdgp._data.inputs import Inputs

# Inputs are tied if a sum of them varies by less than this share of their own spreads. That leaves
# room for fractions that were rounded to two digits.
_TIED = 0.02
_SPARE_RUNS = 6  # With fewer runs than this beyond the inputs' number, some sum is flat by chance.


def as_columns(given: Any, inputs: int) -> Any:
    """A table of samples as a dictionary of its columns. All else is left as it is."""
    if hasattr(given, "columns"):
        return {name: np.asarray(given[name]) for name in given.columns}
    is_table = isinstance(given, np.ndarray) and given.ndim == 2 and given.shape[1] == inputs
    return list(given.T) if is_table and len(given) > 2 else given


def samples(inputs: Inputs, entries: dict[int, Any], argument: str) -> dict[int, np.ndarray]:
    """The entries that are columns of one table, with codes for any levels."""
    lengths = {
        j: len(entry)
        for j, entry in entries.items()
        if isinstance(entry, np.ndarray) or hasattr(entry, "to_numpy")
        if np.ndim(entry) == 1 and len(entry) > 2
    }
    counts = {length for j, length in lengths.items() if not inputs.levels[j]}
    if len(counts) > 1:
        raise ValueError(f"The samples in {argument} differ in length. Give columns of one table.")
    columns = [j for j, length in lengths.items() if length in counts]
    named = {f"{argument}[{inputs.titles[j]!r}]": entries[j] for j in columns}
    found = {}
    for j, entry in zip(columns, rows.paired(named), strict=True):
        own = inputs.levels[j : j + 1], inputs.titles[j : j + 1]
        column = categories.with_codes(np.asarray(entry), *own, argument)
        found[j] = numbers(column, f"{argument} for {inputs.titles[j]!r}").ravel()
    return found


def mixing(
    inputs: Inputs, correlation: Any, free: np.ndarray, allowed: np.ndarray
) -> np.ndarray | None:
    """The Cholesky factor of the ``free`` inputs' correlations, or None if there are none."""
    if correlation is None:
        return None
    keys = correlation if hasattr(correlation, "items") else [None]
    if not all(isinstance(key, tuple) and len(key) == 2 for key in keys):
        raise ValueError(
            f"correlation is {correlation!r}. Give one for each pair, as in {{('a', 'b'): 0.5}}."
        )
    matrix, seen = np.eye(len(inputs)), set()
    for pair, value in correlation.items():
        i, j = (inputs.number(each, "correlation") for each in pair)
        if i == j or frozenset((i, j)) in seen or not abs(finite(value, "A correlation")) < 1:
            raise ValueError(
                f"correlation has {value!r} for {pair!r}. Give each pair of two inputs once, with "
                "a number between -1 and 1."
            )
        if others := [k for k in (i, j) if k not in allowed]:
            raise ValueError(
                f"correlation names {inputs.labels(others)}, which is fixed, a category, or given "
                "by samples. Give it a range or a distribution."
            )
        seen.add(frozenset((i, j)))
        matrix[i, j] = matrix[j, i] = value
    if not np.tril(matrix, -1).any():
        return None
    try:
        return np.linalg.cholesky(matrix[np.ix_(free, free)])
    except np.linalg.LinAlgError:
        raise ValueError(
            "No inputs can have all these correlations at once. A pair that is left out counts as "
            "zero, so give those too, or make the others weaker."
        ) from None


class Tie(NamedTuple):
    """A weighted sum of some inputs, or of their logarithms, that is the same in every run."""

    columns: np.ndarray
    weights: np.ndarray
    total: float
    of_logs: bool
    slack: float

    def holds(self, x: np.ndarray) -> bool:
        return bool(np.quantile(np.abs(self.gap(x)), 0.9) <= self.slack)

    def gap(self, x: np.ndarray) -> np.ndarray:
        own = x[:, self.columns]
        own = np.log(np.maximum(own, np.finfo(float).tiny)) if self.of_logs else own
        return own @ self.weights - self.total

    def words(self, titles: tuple[str, ...]) -> str:
        terms = []
        for j, weight in zip(self.columns, self.weights, strict=True):
            name, factor = f"log({titles[j]})" if self.of_logs else titles[j], f"{abs(weight):.3g}"
            terms += ["-" if weight < 0 else "+", name if factor == "1" else f"{factor} * {name}"]
        return f"{' '.join(terms).removeprefix('+ ')} == {self.total:.3g}"


def ties(inputs: Inputs, x: np.ndarray) -> list[Tie]:
    """Those of the runs ``x``. A power law of some inputs is a tie of their logarithms."""
    is_plain = [not (own.levels or own.has_condition) for own in inputs.space.inputs]
    columns = np.flatnonzero(is_plain & (span_of(x) > 0))
    x = np.unique(x, axis=0)
    if len(x) < 1.5 * len(columns) + _SPARE_RUNS:
        return []
    found = _flat_sums(x[:, columns], columns, of_logs=False)
    # Each tie settles its last input, which can then add nothing to another.
    rest = np.setdiff1d(columns[x[:, columns].min(axis=0) > 0], [tie.columns[-1] for tie in found])
    return found + _flat_sums(np.log(x[:, rest]), rest, of_logs=True)


def _flat_sums(values: np.ndarray, columns: np.ndarray, of_logs: bool) -> list[Tie]:
    """Each column that the earlier untied ones predict gives a tie."""
    mean, std = values.mean(axis=0), values.std(axis=0)
    standard, untied, found = (values - mean) / std, [], []
    products = standard.T @ standard / len(values)

    def regress(on: list[int], k: int) -> tuple[np.ndarray, float]:
        slopes = linalg.solve(products[np.ix_(on, on)], products[on, k]) if on else np.zeros(0)
        return slopes, float(np.std(standard[:, k] - standard[:, on] @ slopes))

    for k in range(len(columns)):
        slopes, rest = regress(untied, k)
        if rest > _TIED * np.sqrt(1 + slopes @ slopes):
            untied.append(k)
            continue
        on = [i for i, slope in zip(untied, slopes, strict=True) if abs(slope) > rest + 1e-9]
        own = [*on, k]
        weights = np.append(-regress(on, k)[0], 1) / std[own] * std[k]
        # Rounded runs blur round weights. If those fit about as well, they are what was meant.
        if np.std(values[:, own] @ weights.round(1)) < 1.2 * (rest + 1e-9) * std[k]:
            weights = weights.round(1)
        totals = values[:, own] @ weights
        total = round(totals.mean(), 1)
        total = total if abs(total - totals.mean()) <= totals.std() + 1e-12 else totals.mean()
        found.append(
            Tie(columns[own], weights, float(total) + 0.0, of_logs, 3 * max(rest, _TIED) * std[k])
        )
    return found
