"""From the options of a question to the arguments of its function, in the model's names."""

from argparse import Namespace
from typing import Any

import pandas as pd

from jaxdgp._cli import columns, matching
from jaxdgp._cli.tables import Table
from jaxdgp._cli.values import Family
from jaxdgp._common import units
from jaxdgp._common.checks import listed
from jaxdgp._data.columns import Columns
from jaxdgp._fitted import fit_of
from jaxdgp._posterior import Posterior


def entries(options: Namespace, posterior: Posterior, *flags: str) -> dict[str, Any]:
    """The bounds, levels and distributions that these options give, by input."""
    inputs, found = fit_of(posterior).runs.inputs, {}
    for flag in flags:
        for given, entry in getattr(options, flag) or []:
            name = title(given, posterior, inputs, f"--{flag}")
            if isinstance(entry, list) and not inputs.levels[inputs.titles.index(name)]:
                raise ValueError(
                    f"{name!r} is no category. Give --{flag} {name}=LOW:HIGH, or =VALUE."
                )
            if name in found:
                raise ValueError(f"--{flag} names an input twice. Give each once.")
            found[name] = entry.frozen() if isinstance(entry, Family) else entry
    return found


def variation(options: Namespace, posterior: Posterior, with_bounds: bool) -> dict[str, Any]:
    """The arguments ``inputs`` and ``correlation``."""
    inputs = fit_of(posterior).runs.inputs
    found = entries(options, posterior, *["bounds"] * with_bounds, "inputs")
    if options.samples:
        table = Table.filled(options.samples)
        names = [name for name in inputs.titles if table.named and table.has(name)]
        table.leave_out_totals()
        if not names or len(table.lines) < 3 or set(names) & set(found):
            raise ValueError(
                f"{table.path} needs three samples or more, under the names of inputs that no "
                f"other option sets. The inputs are {listed(inputs.titles)}."
            )
        for name in names:
            own, is_choice = table.find(name), bool(inputs.levels[inputs.titles.index(name)])
            matching.require_unit(posterior, name, table.columns[own].unit, table.path)
            found[name] = columns.points(table, [own], [own] * is_choice, ~table.filled_rows)[own]
    pairs = {
        tuple(title(name, posterior, inputs, "--correlation") for name in names): value
        for names, value in options.correlation or []
    }
    asked = {"inputs": found or None, "correlation": pairs or None}
    if getattr(options, "tolerances", None):
        asked["tolerances"] = entries(options, posterior, "tolerances")
    return asked


def target(options: Namespace, posterior: Posterior) -> str | None:
    outputs = fit_of(posterior).outputs
    if options.target is None and len(outputs) > 1:
        raise ValueError(f"The model predicts {listed(outputs.titles)}. Give one with --target.")
    return options.target and quantity(options.target, posterior, "--target")


def quantity(text: str, posterior: Posterior, flag: str) -> str:
    """An output's title, or else the text as it is, which may be a formula."""
    outputs = fit_of(posterior).outputs
    return title(text, posterior, outputs, flag) if _alike(text, outputs) else text


def objectives(options: Namespace, posterior: Posterior) -> dict[str, list[str]]:
    return {
        flag: [quantity(name, posterior, f"--{flag}") for name in getattr(options, flag) or []]
        for flag in ("minimize", "maximize")
    }


def goal(options: Namespace, posterior: Posterior) -> dict[str, Any]:
    """The goal of `suggest`, with the outputs that it is about."""
    named = objectives(options, posterior)
    aims = [(flag, name) for flag, names in named.items() for name in names]
    implied = "pareto" if len(aims) > 1 else aims[0][0] if aims else None
    if options.goal == "chance" and not (implied or options.target or options.measured):
        return {"goal": "chance"}
    if options.measured:
        if implied or options.target or options.goal not in (None, "calibrate"):
            raise ValueError("--measured says the goal. Leave out the other goals and --target.")
        return {"goal": "calibrate"}
    about_data = options.sd is not None or options.covariance or options.discrepancy or options.wave
    if about_data or options.goal == "calibrate":
        raise ValueError("These options are about measurements. Give their table with --measured.")
    if implied and (options.target or options.goal not in (None, implied)):
        raise ValueError("--minimize and --maximize say the goal. Leave out --goal and --target.")
    chosen = options.goal or implied or ("predict" if options.limit is None else "limit")
    if chosen == "pareto":
        return {"goal": chosen, **named}
    if aims or (chosen == "predict" and options.target is None):
        return {"goal": chosen, "output": aims[0][1] if aims else None}
    return {"goal": chosen, "output": target(options, posterior)}


def pending(path: str, posterior: Posterior) -> pd.DataFrame:
    """The rows of a table that have no response yet."""
    table = Table.filled(path)
    chosen = matching.for_model(table, posterior, scored=False)
    x = matching.points(table, posterior, chosen.inputs, spared=~table.filled_rows)
    responses = [name for name in fit_of(posterior).outputs.given if table.has(name)]
    for name in responses:
        x = x.loc[x.index.isin(table.lines[table.columns[table.find(name)].cells == ""])]
    return x


def title(name: str, posterior: Posterior, columns: Columns, flag: str) -> str:
    """The model's column with this name, in any letter case, and with or without its unit."""
    alike, unit = _alike(name, columns), units.apart(name.strip())[1]
    found = columns.titles[columns.number(alike[0] if len(alike) == 1 else name, flag)]
    matching.require_unit(posterior, found, unit, flag)
    return found


def _alike(name: str, columns: Columns) -> list[str]:
    alike, stem = [], units.apart(name.strip())[0]
    for wanted in (name.strip(), stem):
        alike = alike or [each for each in columns.titles if each.casefold() == wanted.casefold()]
    return alike or [each for each in columns.titles if units.apart(each)[0] == stem]
