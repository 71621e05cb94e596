"""The labels that pandas and polars put on columns and rows."""

import itertools
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdgp._common.checks import TableLike, caller_level, column_names, listed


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
    labels = list(table.columns)
    if not hasattr(table, "__getitem__"):
        return table.to_numpy()[:, [given.index(name) for name in wanted]]
    return table[[labels[given.index(name)] for name in wanted]]


def select_outputs(y: TableLike, wanted: Sequence[str] | None, argument: str) -> TableLike:
    """As `select`, but outputs that share no name with ``wanted`` are taken by place."""
    given = output_names(y)
    if given and wanted and not set(given) & set(wanted):
        warnings.warn(
            f"{argument} has {listed(given)}, and the fit's outputs are {listed(wanted)}. They are "
            "paired by place. Rename them if that is right.",
            stacklevel=caller_level(),
        )
        return y
    return select(y, wanted, argument)


def take_rows(table: Any, rows: np.ndarray) -> Any:
    """Some rows of a frame or an array, with its columns' names and types."""
    if hasattr(table, "iloc"):
        return table.iloc[rows]
    return table[rows] if hasattr(table, "shape") else np.asarray(table)[rows]


def check_row_labels(**tables: Any) -> None:
    """Warns if pandas objects that are paired by place have different row labels."""
    labels = {name: table.index for name, table in tables.items() if hasattr(table, "iloc")}
    for (first, one), (second, other) in itertools.pairwise(labels.items()):
        if len(one) == len(other) and not one.equals(other):
            warnings.warn(
                f"The row labels of {first} and {second} differ, and rows are paired by place. To "
                f"pair them by label, give {second}.loc[{first}.index]. If their order is right, "
                f"give {second}.set_axis({first}.index).",
                stacklevel=caller_level(),
            )
