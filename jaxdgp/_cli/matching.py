"""Matches the columns of a table to those of a model, and lays out tables that will match."""

import numpy as np

from jaxdgp import _interface
from jaxdgp._arrays import listed
from jaxdgp._cli.columns import Choice, refuse_counter
from jaxdgp._cli.tables import Table
from jaxdgp._interface import TableNotes
from jaxdgp._posterior import Posterior

NOISE = "noise_variance"  # the column of known variances in a table of suggested runs


def notes(table: Table) -> TableNotes:
    """What is saved with a model, so that later tables can be read like this one."""
    return TableNotes(
        columns=tuple(table.names), named=table.named, counts_rows=table.counts_rows()
    )


def _targets_by_name(
    table: Table, outputs: tuple[str, ...], given: list[str], required: bool
) -> list[str]:
    """Columns with an output's name take its place. Other ``given`` ones fill the rest in turn."""
    if not given:
        wanted = required or any(table.has(name) for name in outputs)
        return [table.find(name, by_number=False) for name in outputs] if wanted else []
    if len(given) != len(outputs):
        return given
    own = [table.find(name) if table.has(name) else None for name in outputs]
    others = (name for name in given if name not in own)
    ordered = [name if name in given else next(others, None) for name in own]
    if None in ordered:
        raise ValueError(f"--target names a column twice. The model has {listed(outputs)}.")
    return [name for name in ordered if name is not None]


def for_model(
    table: Table, posterior: Posterior, scored: bool, targets: list[str] | None = None
) -> Choice:
    """The model's inputs and, if ``scored``, its targets: by name where both sides have names."""
    inputs, outputs = _interface.inputs(posterior), _interface.outputs(posterior)
    training = _interface.table_notes(posterior)
    # The columns of a training table with no header have numbers, which are no names.
    had_header = training is None or training.named
    given = [table.find(name) for name in targets or ()]
    if scored and table.named and had_header and outputs.names:
        given = _targets_by_name(table, outputs.names, given, required=training is not None)
    if not (table.named and had_header and inputs.names):
        return _by_place(table, posterior, scored, given)
    found = [table.find(name, by_number=False) for name in inputs.names]
    if given or not scored:
        return Choice(inputs=found, targets=given)
    rest = [name for name in table.names if name not in found]
    if len(rest) != len(outputs):
        raise ValueError(f"{table.path} has {len(rest)} columns besides the inputs. Give --target.")
    return Choice(inputs=found, targets=rest)


def _by_place(table: Table, posterior: Posterior, scored: bool, given: list[str]) -> Choice:
    """The table has the inputs alone, or all the columns of the training table, in their order."""
    inputs, outputs = _interface.inputs(posterior), _interface.outputs(posterior)
    training = _interface.table_notes(posterior)
    rest = [name for name in table.names if name not in given]
    if len(rest) == len(inputs) and (given or not scored):
        return Choice(inputs=rest, targets=given)
    if training and inputs.names and outputs.names:
        count = len(training.columns)
        places = [training.columns.index(name) for name in inputs.names + outputs.names]
    else:
        count = len(inputs) + len(outputs)
        places = range(count)
    if len(table.names) != count:
        alone = "" if scored else f", or the {len(inputs)} inputs alone"
        raise ValueError(
            f"{table.path} has {len(table.names)} columns. Give the {count} of "
            f"the training table{alone}, in the same order."
        )
    if not (scored or (training and training.counts_rows)):
        refuse_counter(table, "Give the inputs alone.")
    names = [table.names[place] for place in places]
    return Choice(inputs=names[: len(inputs)], targets=given or names[len(inputs) :])


def to_fill_in(posterior: Posterior, x: np.ndarray) -> dict[str, np.ndarray | None]:
    """Columns that `for_model` matches: these inputs, and None for each that is left empty."""
    inputs, outputs = _interface.inputs(posterior), _interface.outputs(posterior)
    training = _interface.table_notes(posterior)
    responses = outputs.titles if outputs.names or len(outputs) > 1 else ("response",)
    columns = dict(zip(inputs.titles, x.T, strict=True)) | dict.fromkeys(responses)
    if training and not training.named:  # It will be matched by place, and needs every column.
        columns = {f"column {name}": columns.get(name) for name in training.columns}
    return columns | dict.fromkeys([NOISE] * _interface.has_known_noise(posterior))
