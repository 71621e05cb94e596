"""Matches the columns of a table to those of a model, and lays out tables that will match."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxdgp._cli import columns
from jaxdgp._cli.columns import Choice, Training, refuse_counter
from jaxdgp._cli.tables import Table
from jaxdgp._common import units
from jaxdgp._common.checks import listed, warn
from jaxdgp._data import categories
from jaxdgp._data.gradients import label_of
from jaxdgp._fitted import fit_of
from jaxdgp._fitting.state import TableNotes
from jaxdgp._posterior import Posterior

_NOISE = "noise_variance"


class UnitError(ValueError):
    """A column is the right one, in another unit."""


def notes(table: Table, training: Training) -> TableNotes:
    """What is saved with a model, so that later tables can be read like this one."""
    return TableNotes(
        columns=tuple(table.names),
        named=table.named,
        counts_rows=table.counts_rows() and not table.named,
        units=tuple(column.unit for column in table.columns.values()),
        aliases=tuple(column.alias for column in table.columns.values()),
        counters=tuple(filter(table.is_counter, table.names)),
        gradients=() if training.gradients is None else tuple(training.gradients.columns),
    )


def _as_called(table: Table, names: Sequence[str], training: TableNotes | None) -> tuple[str, ...]:
    """The model's names, or their aliases where only those are in the table."""
    aliases = dict(zip(training.columns, training.aliases, strict=False)) if training else {}
    return tuple(
        aliases[name]
        if aliases.get(name) and not table.has(name) and table.has(aliases[name])
        else name
        for name in names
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
    """The model's inputs and, if ``scored``, its targets. It refuses them in other units."""
    chosen = _matched(table, posterior, scored, targets)
    titles = fit_of(posterior).runs.inputs.titles + fit_of(posterior).outputs.given
    for title, name in zip(titles, chosen.inputs + chosen.targets, strict=False):
        require_unit(posterior, title, table.columns[name].unit, table.path)
    return chosen


def require_unit(posterior: Posterior, title: str, unit: str, source: str) -> None:
    """Refuses values for the model's column ``title`` that ``source`` gives in another unit."""
    before = unit and (fit_of(posterior).units.get(title) or units.apart(title)[1])
    if units.differ(before, unit):
        raise UnitError(
            f"{source} gives {units.apart(title)[0]!r} in [{unit}], and the model has it in "
            f"[{before}]. Convert it. If they are one unit, spell it as the model does."
        )


def points(
    table: Table, posterior: Posterior, names: list[str], spared: np.ndarray
) -> pd.DataFrame:
    """The columns that `for_model` matched to the inputs, under the model's own names."""
    return columns.in_a_space(table, names, fit_of(posterior).runs.inputs.space, spared)


def _matched(table: Table, posterior: Posterior, scored: bool, targets: list[str] | None) -> Choice:
    """By name where both sides have names."""
    inputs, outputs = fit_of(posterior).runs.inputs, fit_of(posterior).outputs
    training = fit_of(posterior).notes
    # The columns of a training table with no header have numbers, which are no names.
    had_header = training is None or training.named
    given = table.find_all(targets)
    if scored and table.named and had_header and outputs.names:
        called = _as_called(table, outputs.given, training)
        given = _targets_by_name(table, called, given, required=training is not None)
    if not (table.named and had_header and inputs.names):
        return _by_place(table, posterior, scored, given)
    found = [
        table.find(name, by_number=False) for name in _as_called(table, inputs.names, training)
    ]
    if given or not scored:
        return Choice(inputs=found, targets=given)
    rest = [name for name in _of_numbers(table) if name not in found]
    if len(rest) != len(outputs.given):
        raise ValueError(f"{table.path} has {len(rest)} columns besides the inputs. Give --target.")
    return Choice(inputs=found, targets=rest)


def _of_numbers(table: Table) -> list[str]:
    return [
        name for name in table.names if table.holds_numbers(name) and not table.is_counter(name)
    ]


def _refuse_unread_names(table: Table, names: Sequence[str]) -> None:
    """Refuses to match by place under a line that has the inputs' names in another order."""
    patterns = (rf"(?<!\w){re.escape(units.apart(name)[0])}(?!\w)" for name in names)
    found = [re.search(pattern, table.above, re.IGNORECASE) for pattern in patterns]
    places = [match.start() for match in found if match]
    if not table.named and len(places) == len(names) and places != sorted(places):
        raise ValueError(
            f"The text above the runs of {table.path} names the inputs in another order than the "
            "model's, and is no header. Give each column one name there, or remove that text."
        )


def _by_place(table: Table, posterior: Posterior, scored: bool, given: list[str]) -> Choice:
    """The table has the inputs alone, or all the columns of the training table, in their order."""
    inputs, outputs = fit_of(posterior).runs.inputs, fit_of(posterior).outputs
    training = fit_of(posterior).notes
    _refuse_unread_names(table, inputs.names or ())
    every = [name for name in table.names if not table.is_counter(name)]
    rest = [name for name in every if name not in given]
    if len(rest) == len(inputs) and (given or not scored):
        return Choice(inputs=rest, targets=given)
    if training and inputs.names and outputs.names:
        layout, used = list(training.columns), inputs.names + outputs.given
        if len(every) != len(layout):
            layout = [name for name in layout if name in used or name not in training.counters]
        count, place_of = len(layout), {name: k for k, name in enumerate(layout)}
        places = [place_of[name] for name in used]
    else:
        count = len(inputs) + len(outputs.given)
        places = range(count)
    if len(every) != count:
        alone = "" if scored else f", or the {len(inputs)} inputs alone"
        raise ValueError(
            f"{table.path} has {len(every)} columns. Give the {count} of "
            f"the training table{alone}, in the same order."
        )
    if not (scored or (training and (training.counts_rows or training.counters))):
        refuse_counter(table, "Give the inputs alone.")
    names = [every[place] for place in places]
    return Choice(inputs=names[: len(inputs)], targets=given or names[len(inputs) :])


def to_fill_in(posterior: Posterior, x: np.ndarray) -> dict[str, np.ndarray | None]:
    """Columns that `for_model` matches: these inputs, and None for each that is left empty."""
    inputs, outputs = fit_of(posterior).runs.inputs, fit_of(posterior).outputs
    training = fit_of(posterior).notes
    responses = outputs.given if outputs.names or len(outputs) > 1 else ("response",)
    values = map(categories.labels, inputs.levels, inputs.space.blanked(inputs.read(x, "x")).T)
    found = dict(zip(inputs.titles, values, strict=True)) | dict.fromkeys(responses)
    found |= dict.fromkeys(_gradient_columns(posterior))
    if training and not training.named:  # It will be matched by place, and needs every column.
        found = {f"column {name}": found.get(name) for name in training.columns}
    return found | dict.fromkeys(noise_columns(posterior))


def noise_columns(posterior: Posterior) -> list[str]:
    """The columns for known variances in a table of suggested runs."""
    if fit_of(posterior).runs.noise is None:
        return []
    titles = fit_of(posterior).outputs.titles
    return [_NOISE] if len(titles) == 1 else [f"{_NOISE}_{title}" for title in titles]


def _gradient_columns(posterior: Posterior) -> list[str]:
    """The names of the model's derivatives, as its training table had them if it had one."""
    training, runs = fit_of(posterior).notes, fit_of(posterior).runs
    if training and training.gradients:
        return list(training.gradients)
    known = () if runs.gradients is None else np.argwhere(~np.isnan(runs.gradients).all(axis=0).T)
    return [label_of(runs.inputs.titles[j], runs.outputs.titles[k]) for k, j in known]


def take_gradients(
    table: Table, posterior: Posterior, given: list[str] | None
) -> pd.DataFrame | None:
    """The derivatives in the ``given`` columns, or else in the model's own.

    Those that the training table lacked are removed from this one, which may be matched by place.
    """
    training, own = fit_of(posterior).notes, _gradient_columns(posterior)
    layout = training.columns if training else ()
    by_place = training is not None and not (training.named and table.named)
    if given:
        labels = names = table.find_all(given)
    elif by_place and set(own) <= set(layout):
        labels = own if len(table.names) == len(layout) else []
        names = [table.names[layout.index(label)] for label in labels]
    else:
        labels = list(filter(table.has, own))
        names = [table.find(label, by_number=False) for label in labels]
    if lacking := [label for label in own if not (given or label in labels)]:
        warn(
            f"{table.path} has no column {listed(lacking)}, so those derivatives are unknown for "
            "its runs. If it has them under other names, give --gradients."
        )
    for label, name in zip(labels, names, strict=True):
        trained = (each for each in own if units.apart(each)[0] == units.apart(label)[0])
        require_unit(posterior, next(trained, label), table.columns[name].unit, table.path)
    found = columns.gradients(table, names)
    for name in names if not (training and training.gradients) else ():
        table.remove(name)
    return None if found is None else found.set_axis(labels, axis=1)
