"""Which columns of a table are the inputs, and which the targets."""

from typing import Any

from jaxdgp._arrays import listed
from jaxdgp._cli.tables import Table
from jaxdgp._draws.coding import Coding


def _refuse_counter(table: Table, advice: str) -> None:
    if table.counts_rows():
        raise ValueError(
            f"{table.path} has no header, and its first column counts the rows, so it may be a "
            f"saved index or an input. {advice}"
        )


def for_training(
    table: Table, targets: list[str] | None, inputs: list[str] | None
) -> dict[str, Any]:
    """The record of the choice, which is saved with the model."""
    targets = [table.find(name) for name in targets or table.names[-1:]]
    chosen = [table.find(name) for name in inputs or table.names]
    if inputs and set(chosen) & set(targets):
        raise ValueError(f"{listed(set(chosen) & set(targets))} cannot be both input and target.")
    chosen = [name for name in dict.fromkeys(chosen) if name not in targets]
    if not chosen:
        raise ValueError(
            f"{table.path} has no column left for an input: it has {listed(table.names)}."
        )
    if not inputs and len(chosen) > 1 and table.names[0] in chosen:
        _refuse_counter(table, "Name the inputs by number with --inputs, or add a header.")
    record = {"columns": table.names, "inputs": chosen, "targets": targets}
    return record | {"named": table.named, "counts_rows": table.counts_rows()}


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
    table: Table, coding: Coding, scored: bool, targets: list[str] | None = None
) -> tuple[list[str], list[str]]:
    """The model's inputs and, if ``scored``, its targets: by name where both sides have names."""
    d, q = len(coding.low), len(coding.unit)
    inputs = list(coding.names or map(str, range(1, d + 1)))
    unknown = [f"target {k}" for k in range(q)]
    record = coding.table or {
        "columns": inputs + unknown,
        "targets": unknown,
        "named": bool(coding.names),
    }
    given = [table.find(name) for name in targets or ()]
    outputs = coding.outputs if record["named"] or not coding.table else None
    if table.named and outputs and scored:
        given = _targets_by_name(table, outputs, given, required=bool(coding.table))
    if table.named and record["named"]:
        inputs = [table.find(name, by_number=False) for name in inputs]
        if given or not scored:
            return inputs, given
        rest = [name for name in table.names if name not in inputs]
        if len(rest) != q:
            raise ValueError(
                f"{table.path} has {len(rest)} columns besides the inputs. Give --target."
            )
        return inputs, rest
    rest = [name for name in table.names if name not in given]
    if len(rest) == d and (given or not scored):
        return rest, given
    if len(table.names) != len(record["columns"]):
        alone = "" if scored else f", or the {d} inputs alone"
        raise ValueError(
            f"{table.path} has {len(table.names)} columns. Give the {len(record['columns'])} of "
            f"the training table{alone}, in the same order."
        )
    if not (scored or record.get("counts_rows")):
        _refuse_counter(table, "Give the inputs alone.")
    place = dict(zip(record["columns"], table.names, strict=True))
    return [place[name] for name in inputs], given or [place[name] for name in record["targets"]]
