"""A column that says which runs finished, such as Optuna's ``state`` or ``converged``."""

import re
from typing import Any

import numpy as np

from jaxdgp._common.checks import as_array, as_floats, column_names, listed
from jaxdgp._data import failures

_PREFIX = r"(?:(?:is|has|run|job|sim|solver|trial)[ _.-]?)?"
# What 1 or True says under each name. Under the first kind it could say either.
_NAMES = {
    "status|state": None,
    "converged|finished|completed?|success(?:ful)?": True,
    "diverged|crashed|(?:exit|return)[ _.-]?(?:code|status)": False,
}
_TRUTHS = {"true": True, "yes": True, "false": False, "no": False}
_FINISHED = re.compile(r"ok|done|finished|converged|completed?|succe(ss(ful)?|eded)")
_UNFINISHED = re.compile(
    r"fail(ed|ure)?|error|crash(ed)?|diverged|(not|un|non)[ _-]?converged|time[ d_]*out|aborted"
    r"|killed|cancell?ed|pruned|running|waiting|pending|abandoned|early[ _]stopped"
)


def finished(name: str, column: np.ndarray, advice: str) -> np.ndarray | None:
    """Whether each run finished, or None if the column does not say that. A blank says no."""
    means = [own for words, own in _NAMES.items() if re.fullmatch(f"(?i){_PREFIX}({words})", name)]
    if not means:
        return None
    words = np.array([str(cell).strip().casefold().removeprefix("trialstate.") for cell in column])
    seen = set(words.tolist()) - {"", "nan", "none"}
    good, bad = ({*filter(each.fullmatch, seen)} for each in (_FINISHED, _UNFINISHED))
    if not (good or bad):
        truths = {own: _TRUTHS.get(own, own.strip("0.") != "") for own in seen}
        if not all(own in _TRUTHS or re.fullmatch(r"-?\d+(\.0*)?", own) for own in seen):
            return None
        if means == [None] and ("state" in name.casefold() or len(seen) != 2):
            return None
        good, bad = (
            {own for own in seen if truths[own] is each} for each in (means[0], not means[0])
        )
    if unknown := seen - good - bad:
        raise ValueError(
            f"The column {name!r} seems to say which runs finished, and it is not clear what "
            f"{listed(sorted(unknown))} means there. {advice}"
        )
    return np.isin(words, [*good]) if seen else None


def refuse_unfinished(x: Any, y: Any, meant: list) -> None:
    """Refuses responses of runs that a column says did not finish. Those ``meant`` are inputs."""
    advice = "Give unfinished runs NaN, with missing='drop', and leave that column out. If it is "
    advice += "an input, name it in categorical."
    cells = as_array(y, "y").reshape(len(as_array(y, "y")), -1)
    for table, argument in ((x, "x"), (y, "y")):
        names = column_names(table) or ()
        for j, (name, column) in enumerate(zip(names, as_array(table, argument).T, strict=False)):
            done = None if name in meant else finished(name, column, advice)
            if done is None or len(done) != len(cells):
                continue
            others = np.delete(cells, j, axis=1) if table is y else cells
            if len(rows := np.flatnonzero(~done & np.isfinite(as_floats(others)).any(axis=1))):
                raise ValueError(
                    f"The column {name!r} of {argument} says that runs which have responses did "
                    f"not finish: {failures.name_rows(table, rows)}. {advice}"
                )
