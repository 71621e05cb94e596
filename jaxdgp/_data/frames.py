"""The labels that pandas and polars put on columns and rows."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdgp._common.checks import TableLike, column_names, listed


def output_names(y: object) -> tuple[str, ...] | None:
    """The names of a frame's columns, or the name of a series."""
    if names := column_names(y):
        return names
    name = getattr(y, "name", None)
    return (name,) if isinstance(name, str) and name else None


def select(table: Any, wanted: Sequence[str] | None, argument: str) -> TableLike:
    """The ``wanted`` columns of a frame, in that order. What has no names is left as it is."""
    given = column_names(table)
    if not (given and wanted) or given == tuple(wanted):
        return table
    counts = Counter(given)
    missing = [name for name in wanted if counts[name] != 1]
    if missing:
        raise ValueError(
            f"{argument} must have the column {listed(missing)} exactly once. The fit used "
            f"{listed(wanted)}, and {argument} has {listed(given)}."
        )
    labels, places = list(table.columns), {name: k for k, name in enumerate(given)}
    if not hasattr(table, "__getitem__"):
        return table.to_numpy()[:, [places[name] for name in wanted]]
    return table[[labels[places[name]] for name in wanted]]


def select_outputs(y: TableLike, wanted: Sequence[str] | None, argument: str) -> TableLike:
    """As `select`, for a series too. Columns that pandas has merely numbered are taken by place."""
    given = output_names(y)
    if given and wanted and not set(given) & set(wanted):
        if _are_numbered(given) or _are_numbered(wanted):
            return y
        raise ValueError(
            f"{argument} has {listed(given)}, and the fit's outputs are {listed(wanted)}. If they "
            "are the same, in the same units, rename them."
        )
    return select(y, wanted, argument)


def select_about(table: Any, outputs: Sequence[str] | None, argument: str) -> TableLike:
    """Columns that say something of each output, as "var_lift" does, in the outputs' order."""
    given = column_names(table)
    if not (given and outputs) or len(given) == 1:
        return table
    places = None if set(outputs) <= set(given) else places_about(given, outputs)
    if places is None:
        return select_outputs(table, outputs, argument)
    return select(table, [given[k] for k in places], argument)


def places_about(labels: Sequence[str], outputs: Sequence[str]) -> list[int] | None:
    """The place of each output's label, if the labels name one output each, and name them all."""
    known = {name: k for k, name in enumerate(outputs)}

    def named(label: str) -> int:
        """The output with the longest name among the label's runs of whole words."""
        cuts = [-1, *(match.start() for match in re.finditer(r"[\W_]", label)), len(label)]
        parts = (label[start + 1 : end] for start, end in itertools.combinations(cuts, 2))
        return known.get(max(filter(known.__contains__, parts), key=len, default=""), -1)

    owners = [named(label) for label in labels]
    return np.argsort(owners).tolist() if sorted(owners) == list(range(len(outputs))) else None


def _are_numbered(names: Sequence[str]) -> bool:
    """As pandas and polars number them."""
    return all(name in (str(k), f"column_{k}") for k, name in enumerate(names))


def take_rows(table: Any, rows: np.ndarray) -> Any:
    """Some rows of a frame or an array, with its columns' names and types."""
    if hasattr(table, "iloc"):
        return table.iloc[rows]
    return table[rows] if hasattr(table, "shape") else np.asarray(table)[rows]
