"""Which columns of a training table are the inputs, and which the targets."""

from typing import NamedTuple

from jaxdgp._arrays import listed
from jaxdgp._cli.tables import Table


class Choice(NamedTuple):
    """The names of a table's columns that play each role."""

    inputs: list[str]
    targets: list[str]


def refuse_counter(table: Table, advice: str) -> None:
    if table.counts_rows():
        raise ValueError(
            f"{table.path} has no header, and its first column counts the rows, so it may be a "
            f"saved index or an input. {advice}"
        )


def for_training(
    table: Table, targets: list[str] | None, inputs: list[str] | None, noise: str | None
) -> Choice:
    """By default the last column is the target, and all others but the noise are inputs."""
    usable = [name for name in table.names if name != noise]
    targets = [table.find(name) for name in targets or usable[-1:]]
    chosen = [table.find(name) for name in inputs or usable]
    if inputs and set(chosen) & set(targets):
        raise ValueError(f"{listed(set(chosen) & set(targets))} cannot be both input and target.")
    chosen = [name for name in dict.fromkeys(chosen) if name not in targets]
    if not chosen:
        raise ValueError(
            f"{table.path} has no column left for an input: it has {listed(table.names)}."
        )
    if not inputs and len(chosen) > 1 and table.names[0] in chosen:
        refuse_counter(table, "Name the inputs by number with --inputs, or add a header.")
    return Choice(inputs=chosen, targets=list(dict.fromkeys(targets)))
