"""The commands that compare a saved model with a table of measurements."""

import contextlib
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import jaxdgp
from jaxdgp._cli import asking, columns, matching, output
from jaxdgp._cli.tables import Reading, Table
from jaxdgp._common import formatting, units
from jaxdgp._common.checks import listed
from jaxdgp._fitted import fit_of
from jaxdgp._posterior import Posterior

_ROLES = ("output", "value", "sd")  # the columns of a table that has a row for each measurement


def answer(options: Namespace, posterior: Posterior, rules_out: bool) -> Any:
    """The history match if ``rules_out``, and otherwise the calibration."""
    reading = Reading(options.sheet, options.header, options.decimal)
    table = Table.filled(options.measured, reading)
    table.leave_out_totals()
    measured = measurements(table, posterior)
    question = asking.variation(options, posterior, with_bounds=options.command != "suggest")
    question |= {"sd": options.sd, "noise": options.run_noise, "seed": options.seed}
    if options.covariance:
        question["covariance"] = covariance(_beside(options.covariance, options), posterior)
    if not rules_out:
        if (draws := getattr(options, "draws", None)) is not None:
            question["draws"] = draws
        found = jaxdgp.analysis.calibrate(
            posterior, measured, discrepancy=options.discrepancy, **question
        )
        if found.interrupted and options.command == "suggest":
            raise KeyboardInterrupt
        return found
    if getattr(options, "discrepancy", False):
        raise ValueError("History matching infers no discrepancy. Add its size to the errors.")
    cutoff = getattr(options, "cutoff", None)
    return jaxdgp.analysis.history_match(posterior, measured, cutoff=cutoff, **question)


def _beside(path: str, options: Namespace) -> Table:
    """A second table has a sheet and a header of its own, and the same decimal mark."""
    return Table.filled(path, Reading(decimal=options.decimal))


def _settings(table: Table, posterior: Posterior) -> pd.DataFrame:
    """Takes the columns that are named for inputs out of the table."""
    inputs = fit_of(posterior).runs.inputs
    names = {
        table.find(title, by_number=False): title for title in inputs.titles if table.has(title)
    }
    choices = [own for own, title in names.items() if inputs.levels[inputs.titles.index(title)]]
    found = columns.points(table, list(names), choices, spared=np.zeros(len(table.lines), bool))
    for own, title in names.items():
        matching.require_unit(posterior, title, table.columns[own].unit, table.path)
        table.remove(own)
    return found.rename(columns=names).reset_index(drop=True)


def measurements(table: Table, posterior: Posterior) -> pd.DataFrame:
    """A frame of either kind that `jaxdgp.analysis.calibrate` takes, in the model's names."""
    titles = fit_of(posterior).outputs.titles
    if not table.named:
        raise ValueError(
            f"{table.path} has no header. Name its columns for the model's responses, "
            f"{listed(titles)}, or name them output, value and sd."
        )
    is_long = table.has("output") and table.has("value") and "value" not in titles
    settings = _settings(table, posterior)
    # Remarks and counters are passed over. Any other column must mean something.
    wanted = _ROLES if is_long else (*titles, *(f"sd_{title}" for title in titles))
    known = {table.find(name, by_number=False) for name in wanted if table.has(name)}
    names = [
        own
        for own in table.names
        if own in known or (table.holds_numbers(own) and not table.is_counter(own))
    ]
    found = dict((_of_long if is_long else _of_wide)(table, own, posterior) for own in names)
    if is_long:
        _require_units(table, found["output"], posterior)
    return pd.concat([settings, pd.DataFrame(found)], axis=1)


def _require_units(table: Table, titles: list[str], posterior: Posterior) -> None:
    """A long table has its units in the header, or in a column of their own."""
    own = {
        name: table.columns[table.find(name, by_number=False)]
        for name in ("value", "sd", "unit", "units")
        if table.has(name)
    }
    headed = [own[role].unit for role in ("value", "sd") if role in own]
    said = {(title, unit) for title in titles for unit in headed}
    for name in own.keys() & {"unit", "units"}:
        said |= set(zip(titles, map(units.bare, own[name].cells), strict=True))
    for title, unit in sorted(said):
        matching.require_unit(posterior, title, unit, table.path)
    if units.differ(headed[0], headed[-1]):
        raise ValueError(
            f"{table.path} gives its values in [{headed[0]}], and their sd in [{headed[-1]}]. Give "
            "both in one unit."
        )


def _of_long(table: Table, name: str, posterior: Posterior) -> tuple[str, Any]:
    role, outputs = units.apart(name)[0].casefold(), fit_of(posterior).outputs
    if role not in _ROLES:
        raise ValueError(
            f"{table.path} has the column {name!r}, which is none of {listed(_ROLES)} and the "
            "model's inputs. Rename it, or remove it."
        )
    if role == "output":
        return role, [
            asking.title(each, posterior, outputs, table.path) for each in table.words(name)
        ]
    return role, table.numbers([name], spared=True)[:, 0]


def _of_wide(table: Table, name: str, posterior: Posterior) -> tuple[str, Any]:
    outputs = fit_of(posterior).outputs
    prefix = "sd_" * (name.casefold().startswith("sd_") and name not in outputs.titles)
    try:
        title = asking.title(name[len(prefix) :], posterior, outputs, table.path)
    except matching.UnitError:
        raise
    except ValueError as error:
        inputs = listed(fit_of(posterior).runs.inputs.titles)
        raise ValueError(f"{error} A column may also be a setting of {inputs}.") from None
    matching.require_unit(posterior, title, table.columns[name].unit, table.path)
    if table.gaps([name]).all():
        return prefix + title, np.full(len(table.lines), np.nan)
    return prefix + title, table.numbers([name], spared=True)[:, 0]


def covariance(table: Table, posterior: Posterior) -> pd.DataFrame | np.ndarray:
    """Its rows may begin with names, which must then be outputs'."""
    outputs = fit_of(posterior).outputs
    names, rows = table.names, table.index
    if not table.holds_numbers(names[0]):
        names, rows = names[1:], table.words(names[0])
    matrix = table.numbers(names)
    if not table.named or all(map(str.isdigit, names)):
        return matrix

    def title(label: str) -> str:
        """A label may have its output's unit, or the square of it."""
        stem, unit = units.apart(label)
        if label not in outputs.titles and (root := units.root(unit)):
            with contextlib.suppress(matching.UnitError):
                return asking.title(f"{stem} [{root}]", posterior, outputs, table.path)
        return asking.title(label, posterior, outputs, table.path)

    def titles(labels: Any) -> list[str]:
        return list(map(title, labels))

    is_labeled = rows is not None and not all(map(str.isdigit, rows))
    return pd.DataFrame(matrix, titles(rows) if is_labeled else None, pd.Index(titles(names)))


def calibrate(options: Namespace) -> None:
    posterior = jaxdgp.load(options.model)
    at = options.predict and _settings(_beside(options.predict, options), posterior)
    found = answer(options, posterior, rules_out=False)
    print(found, flush=True)  # After Ctrl-C, the process ends without flushing.
    _write(options.output, found.draws)
    if options.plot:
        output.write_picture(options.plot, lambda figure: _draw(found, figure))
    if options.predict:
        print("\nThe responses, given the measurements, with 95% intervals:")
        prediction, titles = found.predict(at), fit_of(posterior).outputs.titles
        results = np.reshape([prediction.mean, *prediction.interval()], (3, len(at), -1))
        rows = [(*at.columns, *titles)]
        for settings, own in zip(at.to_numpy(), results.transpose(1, 2, 0), strict=True):
            cells = ("{:.5g} ({:.5g} to {:.5g})".format(*each) for each in own)
            rows.append((*map(str, settings), *cells))
        print(formatting.table(rows), flush=True)


def _draw(found: Any, figure: Any) -> None:
    count = found.draws.shape[1]
    side = max(4, 1.5 * count)
    figure.set_size_inches(max(side, 6), side + 3.5)
    above, below = figure.subfigures(2, 1, height_ratios=[side, 3.5])
    jaxdgp.plot.pairs(found, above.subplots(count, count, squeeze=False))
    jaxdgp.plot.measurements(found, below.add_subplot())


def history_match(options: Namespace) -> None:
    found = answer(options, jaxdgp.load(options.model), rules_out=True)
    print(found)
    _write(options.output, found.samples)


def _write(path: str | None, points: pd.DataFrame) -> None:
    if path:
        numbered = [("draw", np.arange(len(points)) + 1)]
        output.write_table(path, numbered + [(str(name), own) for name, own in points.items()])
