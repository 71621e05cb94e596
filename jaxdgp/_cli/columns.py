"""Which columns of a training table are the inputs, which the responses, and which neither."""

import re
from argparse import Namespace
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdgp._cli.tables import Table, kinds
from jaxdgp._common import formatting, sizes, units
from jaxdgp._common.checks import listed, warn
from jaxdgp._data import frames, outcomes, patterns, status
from jaxdgp._data import gradients as given_gradients
from jaxdgp._data.categories import MOST_LEVELS
from jaxdgp._data.space import Space

_MOST_NAMED = 12
_DERIVATIVE = re.compile(r"[d∂].+/ ?[d∂]_?(.+)")
_LAYERED = 0.25  # of the rows. Neighboring zones share fewer than these at their borders.


class Choice(NamedTuple):
    """The names of a table's columns that play each role."""

    inputs: list[str]
    targets: list[str]


class Training(NamedTuple):
    """What was understood of a training table. The frames' rows are labeled by their lines.

    Attributes:
        left_out: By name, why a column plays no role.
    """

    x: pd.DataFrame
    y: pd.DataFrame
    noise: np.ndarray | None
    gradients: pd.DataFrame | None
    categories: list[str]
    left_out: dict[str, str]


def refuse_counter(table: Table, advice: str) -> None:
    if table.counts_rows() and not table.named:
        raise ValueError(
            f"{table.path} has no header, and its first column counts the rows, so it may be a "
            f"saved index or an input. {advice}"
        )


def for_training(table: Table, options: Namespace) -> Training:
    """By default the last column of numbers is the response, and the others are inputs."""
    table.keep_rows(table.filled_rows)
    noise, marked = table.find_all(options.noise), table.find_all(options.categorical)
    asked, slopes = table.find_all(options.inputs), table.find_all(options.gradients)
    targets = list(dict.fromkeys(table.find_all(options.target)))
    if not targets:
        _refuse_an_outcome(table, asked)
    done = finished(table, {*targets, *asked, *marked})
    if not targets:
        targets = _usual_targets(table, taken={*noise, *marked, *slopes, *done}, asked=asked)
    if both := set(asked + marked) & set(targets):
        raise ValueError(f"{listed(both)} cannot be both input and target.")
    if both := set(asked + marked + targets + noise) & set(slopes):
        raise ValueError(f"--gradients includes {listed(both)}, which has another role.")
    if len(noise) not in (0, 1, len(targets)):
        raise ValueError(f"Give --noise one column, or one for each of the {len(targets)} targets.")

    sizes.require_table(table.path, runs=len(table.lines), outputs=len(targets))
    y = responses(table, targets, options.missing, done)
    failed = failed_runs(y)
    taken = {*targets, *noise, *slopes, *done}
    others = [name for name in table.names if name not in taken]
    bounds = getattr(options, "bounds", ())
    marked += [table.find(name) for name, own in bounds if isinstance(own, list)]
    optional = [table.find(name) for name, _ in getattr(options, "only_if", ())]
    optional += _blank_by_level(table, asked or others, failed)
    declared = [*marked, *optional, *table.find_all(getattr(options, "integer", None))]
    if asked:
        left_out = dict.fromkeys((name for name in others if name not in asked), "not in --inputs")
    else:
        last = max(table.columns[name].place for name in targets)
        reasons = {
            name: _reason(table, name, last, failed) for name in others if name not in declared
        }
        left_out = {name: reason for name, reason in reasons.items() if reason}
    left_out |= dict.fromkeys(done, "it says which runs finished")
    inputs = [name for name in dict.fromkeys(asked or others) if name not in left_out]
    if not inputs:
        raise ValueError(
            f"{table.path} has no column left for an input: it has {listed(table.names)}. Name "
            "them with --inputs."
        )
    sizes.require_table(table.path, inputs=len(inputs))
    if not asked and len(inputs) > 1 and table.names[0] in inputs:
        refuse_counter(table, "Name the inputs by number with --inputs, or add a header.")
    if not asked and len(inputs) > 1:
        _check_for_counters(table, [name for name in inputs if name not in marked])
    named = {*asked, *(targets if options.target else ())}
    _refuse_derivatives(table, [name for name in inputs + targets if name not in named])
    if slopes:  # It refuses unclear names before the long work.
        given_gradients.places(slopes, inputs, targets)
    categories = [name for name in inputs if name in marked or not table.holds_numbers(name)]
    x = points(table, inputs, categories, failed, optional)
    _refuse_layers(table, x, y)
    return Training(
        x=x,
        y=y,
        noise=variances(table, noise, targets) if noise else None,
        gradients=gradients(table, slopes),
        categories=categories,
        left_out=left_out,
    )


def finished(table: Table, taken: Collection[str]) -> dict[str, np.ndarray]:
    """By name, what each column that has no other role says of whether the runs finished."""
    advice = "Write ok or failed there, or name it with --inputs or --target."
    found = {
        name: status.finished(name, column.cells, advice)
        for name, column in table.columns.items()
        if name not in taken
    }
    return {name: own for name, own in found.items() if own is not None}


def _refuse_an_outcome(table: Table, asked: list[str]) -> None:
    """A last column of two values may be the response, or only say whether there is one."""
    name = table.names[-1]
    cells = table.columns[name].cells
    if name not in asked and (
        outcomes.are_truths(set(cells) - {""})
        or (table.holds_numbers(name) and finished(table, table.names[:-1]))
    ):
        raise ValueError(
            f"{table.path}: the last column, {name!r}, may be the response, or say which runs "
            "finished. Name the response with --target."
        )


def _blank_by_level(table: Table, names: list[str], failed: np.ndarray) -> list[str]:
    """The inputs that are blank in just the runs in which another has certain values."""
    gaps = table.gaps(names)[~failed]
    if not gaps.any():
        return []
    is_text = np.array([not table.holds_numbers(name) for name in names])
    codes = np.column_stack([pd.factorize(table.columns[name].cells[~failed])[0] for name in names])
    values = np.array([len(set(own[~gap])) for own, gap in zip(codes.T, gaps.T, strict=True)])
    found = patterns.of_blanks(np.where(gaps, np.nan, codes), is_text & (2 * values <= len(codes)))
    # Text that never repeats, or never changes, is a remark.
    return [names[j] for j in found if not is_text[j] or 1 < values[j] < np.sum(~gaps[:, j])]


def _check_for_counters(table: Table, inputs: list[str]) -> None:
    """A first column that goes through the same numbers again is most often a factor of a sweep."""
    first = table.names[0]
    for name in inputs:
        cells = table.columns[name].cells
        counts = name == first and kinds.counts_up(cells)
        if kinds.may_be_a_counter(name, cells) or (counts and len(set(cells)) == len(cells)):
            raise ValueError(
                f"{table.path}: the column {name!r} may number the runs, or be an input. Name the "
                "inputs with --inputs."
            )
        if counts:
            warn(f"{name!r} seems to count rows. If it is no input, leave it out with --inputs.")


def _refuse_derivatives(table: Table, names: list[str]) -> None:
    """Those along one of the table's columns would pass for inputs, or for the response."""
    matches = (_DERIVATIVE.fullmatch(name) for name in names)
    if alike := [match[0] for match in matches if match and table.has(match[1])]:
        raise ValueError(
            f"{table.path}: {listed(alike)} may hold derivatives. If so, name them with "
            "--gradients. Otherwise name the columns with --inputs and --target."
        )


def _refuse_layers(table: Table, x: pd.DataFrame, y: pd.DataFrame) -> None:
    """Zones that give other responses at the same points differ in something that has no column."""
    if table.zones > 1 and (x.duplicated() & ~x.join(y).duplicated()).mean() > _LAYERED:
        raise ValueError(
            f"{table.path}: its {table.zones} zones have other responses at the same inputs. Add "
            "what they differ in, such as the time, as a variable. If they are repeats of a noisy "
            "simulator, make them one zone."
        )


def _usual_targets(table: Table, taken: set[str], asked: list[str]) -> list[str]:
    """The results in a second file, or else the last column that is not plainly something else.

    A column that is only partly numbers is chosen too, so that it is refused with its cell.
    """

    def may_be_one(name: str) -> bool:
        cells = table.columns[name].cells
        if name in taken or patterns.is_seed(name, cells):
            return False
        if not table.is_counter(name):
            return table.holds_numbers(name) or not (name in asked or kinds.is_plain_text(cells))
        if not (table.second or name in asked or kinds.is_in_sequence(cells)):
            raise ValueError(
                f"{table.path}: the column {name!r} may number the runs, or be the response. Name "
                "the response with --target."
            )
        return False

    if table.second:
        found = [name for name in table.second if name not in asked and may_be_one(name)]
    else:
        found = [next(filter(may_be_one, reversed(table.names)), "")]
    if not (found and found[0]):
        raise ValueError(f"{table.path} has no column of numbers for a response. Give --target.")
    return found


def _reason(table: Table, name: str, last_target: int, failed: np.ndarray) -> str | None:
    """Why a column is no input, or None if it is one."""
    column = table.columns[name]
    cells = column.cells[~failed]
    if not any(cells):
        return "it is empty"
    if table.is_counter(name):
        return "it numbers the runs"
    if patterns.is_seed(name, cells):
        return "it holds the seeds of random numbers"
    if name in table.second:
        return "it is in the file of responses"
    if table.holds_numbers(name):
        return None
    levels = len(set(cells))
    if levels == 1:
        return "it is the same in every run"
    if levels > min(len(cells) / 2, MOST_LEVELS) and all(cells):
        return "it labels the runs"
    is_last = not any(map(table.holds_numbers, table.names[column.place :]))
    if column.place > last_target and is_last:
        return "it holds remarks"
    if 2 * np.count_nonzero(cells) > len(cells):
        return None
    _check_for_groups(table, name)
    return "it holds remarks"


def _check_for_groups(table: Table, name: str) -> None:
    """Merged cells that were saved as text leave a level in the first row of each group only."""
    starts = np.flatnonzero(table.columns[name].cells != "")
    if len(starts) < 2 or starts[0] > 0:
        return
    raise ValueError(
        f"{table.path}, column {name!r}: only line {listed(table.lines[starts])} is filled, as if "
        "each stood for the rows below it. If so, fill those in. If it holds remarks, name the "
        "other columns with --inputs."
    )


def points(
    table: Table,
    inputs: list[str],
    categories: list[str],
    spared: np.ndarray,
    optional: Collection[str] = (),
) -> pd.DataFrame:
    """The inputs, with text for categories. ``spared`` rows and ``optional`` ones may be blank."""
    every = np.ones(len(table.lines), bool)
    columns: dict[str, np.ndarray] = dict.fromkeys(optional, every * np.nan)
    required = [name for name in inputs if name not in (*categories, *optional)]
    filled = [name for name in inputs if name in optional and any(table.columns[name].cells)]
    for names, rows in ((required, spared), ([n for n in filled if n not in categories], every)):
        columns |= dict(zip(names, table.numbers(names, rows).T, strict=True))
    for name in categories:
        words = table.words(name, every if name in optional else spared)
        columns[name] = np.where(table.gaps([name])[:, 0], "", words) if name in optional else words
    return pd.DataFrame({name: columns[name] for name in inputs}, index=_lines(table))


def in_a_space(table: Table, names: list[str], space: Space, spared: np.ndarray) -> pd.DataFrame:
    """The columns with these names, as the space's inputs and under its names."""
    choices = [name for name, own in zip(names, space.inputs, strict=True) if own.levels]
    x = points(table, names, choices, spared, [names[j] for j in space.conditions])
    return x.set_axis(list(space.names), axis=1)


def responses(
    table: Table, targets: list[str], missing: str, done: dict[str, np.ndarray]
) -> pd.DataFrame:
    """Numbers, or the words of truths and labels. A run that is not ``done`` has none."""
    is_done = np.all([np.ones(len(table.lines), bool), *done.values()], axis=0)
    spared = ~is_done | (missing == "drop")
    worded = [name for name in targets if kinds.is_plain_text(table.columns[name].cells)]
    numeric = [name for name in targets if name not in worded]
    found = dict(zip(numeric, table.numbers(numeric, bool(spared.all()) or spared).T, strict=True))
    for name in worded:
        found[name] = np.where(table.gaps([name])[:, 0], np.nan, table.words(name, spared))
    frame = pd.DataFrame({name: found[name] for name in targets}, index=_lines(table))
    return frame.where(np.tile(is_done[:, None], len(targets)))


def variances(table: Table, names: list[str], targets: Sequence[str]) -> np.ndarray:
    """Columns that are named for the targets go with those, and any others go in turn."""
    stems = ([units.apart(name)[0] for name in each] for each in (names, targets))
    places = frames.places_about(*stems) or range(len(names))
    return table.numbers([names[k] for k in places], spared=True)


def gradients(table: Table, names: list[str]) -> pd.DataFrame | None:
    """An empty cell is a derivative that is unknown."""
    if not names:
        return None
    filled = [name for name in names if any(table.columns[name].cells)]
    found = pd.DataFrame(table.numbers(filled, spared=True), index=_lines(table), columns=filled)
    return found.reindex(columns=names)


def failed_runs(y: pd.DataFrame) -> np.ndarray:
    """Whether each run lacks all of its responses."""
    return np.asarray(y.isna().all(axis=1))


def _lines(table: Table) -> pd.Index:
    return pd.Index(table.lines, name="line")


def summary(table: Table, training: Training) -> str:
    """What was understood, for the user to check before the long work."""
    failed = failed_runs(training.y)

    def described(name: str) -> str:
        if name in training.categories:
            return f"{name} (a category of {len(set(training.x[name][~failed]) - {''})} levels)"
        unit = table.columns[name].unit
        return f"{name} [{unit}]" if unit not in name and unit != "-" else name

    def several(names: pd.Index) -> str:
        shown = [described(name) for name in names[:_MOST_NAMED]]
        more = f" and {len(names) - len(shown):,} more" if len(names) > len(shown) else ""
        return ", ".join(shown) + more

    rows = [("inputs:", several(training.x.columns)), ("responses:", several(training.y.columns))]
    if training.gradients is not None:
        rows.append(("gradients:", several(training.gradients.columns)))
    if not table.named:
        rows.append(("names:", "none, since no line has one for each column; they are numbered"))
    left_out = (
        {"the first column": "it is an index with no name"} if table.index is not None else {}
    )
    by_reason: dict[str, list[str]] = {}
    for name, reason in (left_out | training.left_out).items():
        by_reason.setdefault(reason, []).append(name)
    rows += [("left out:", f"{listed(names)}: {reason}") for reason, names in by_reason.items()]
    if failed.any():
        rows.append(("left out:", f"line {listed(table.lines[failed])}: no response"))
    if table.commented:
        rows.append(("left out:", f"line {listed(table.commented)}: commented out"))
    return f"Read {np.sum(~failed):,} runs from {table.path}.\n{formatting.table(rows)}"
