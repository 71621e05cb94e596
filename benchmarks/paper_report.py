"""Prints and draws the table of `paper.py`: medians over repetitions, at the largest budget."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import header, row
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

MARKERS = {
    "default": "*",
    "ess": "o",
    "ess, no reset": "+",
    "dense deep GP": "x",
    "scaled Vecchia GP": "s",
    "exact GP": "D",
    "dgpsi": "P",
    "dsvi": "v",
    "inducing HMC": "^",
}
HEADLINE = ("schaffer", "g4", "grace")


def in_order(table: pd.DataFrame) -> pd.DataFrame:
    """Results are recorded as they finish. This puts the headline studies and the default first."""

    def rank(column: pd.Series) -> pd.Series:
        names = {"study": HEADLINE, "method": MARKERS}.get(str(column.name), ())
        return column.map({name: k for k, name in enumerate(names)}) if names else column

    return table.sort_values(["study", "n", "method"], key=rank, kind="stable")


def medians(table: pd.DataFrame) -> pd.DataFrame:
    """A method is ``cut`` in a case where it had a smaller budget than it had elsewhere."""
    case = ["study", "n", "method"]
    table = table.assign(full=table.groupby("method").budget.transform("max"))
    table = table[table.budget == table.groupby(case).budget.transform("max")]
    table = table.assign(repetitions=table.groupby(case).budget.transform("size"))
    table = table.groupby(case, sort=False).median().reset_index()
    return table.assign(cut=table.budget < table.full)


def draw(cases: dict, scores: list[str], path: Path) -> None:
    """A panel of each score against time for each case, in bands of up to four cases.

    The mark of a method that was cut short is hollow.
    """
    columns, bands = min(4, len(cases)), -(-len(cases) // 4)
    size = 2.7 * columns + 1.8, 2.6 * bands * len(scores)
    figure, handles = plt.figure(figsize=size, layout="constrained"), {}
    grid = figure.add_gridspec(bands * len(scores), columns)
    for k, ((study, n), results) in enumerate(cases.items()):
        for line, score in enumerate(scores):
            ax = figure.add_subplot(grid[k // columns * len(scores) + line, k % columns])
            for color, (method, marker) in enumerate(MARKERS.items()):
                if len(result := results[results.method == method]):
                    style = {"color": f"C{color}", "markersize": 7 if color else 15}
                    fill = "none" if result.cut.item() else "full"
                    ax.loglog(result.seconds, result[score], marker, fillstyle=fill, **style)
                    handles[method] = Line2D([], [], marker=marker, linestyle="", **style)
            ax.set(title=f"{study}, n = {n:,}", xlabel="seconds", ylabel=score.upper())
            ax.margins(0.15)
            ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            for axis in (ax.xaxis, ax.yaxis):
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter("")
    names = [method for method in MARKERS if method in handles]
    figure.legend(map(handles.get, names), names, loc="outside right center", frameon=False)
    figure.savefig(path, dpi=90)


def show(title: str, table: pd.DataFrame, column: str, score: str) -> None:
    """A Markdown table of one score, with a row for each method. A dagger means cut short."""
    cells = table.assign(text=table[score].map("{:.3g}".format) + np.where(table.cut, "†", ""))
    wide = cells.pivot_table("text", "method", column, aggfunc="first", fill_value="", sort=False)
    header(title, *map(str, wide.columns))
    for method, values in wide.iterrows():
        row([method, *values])
    print()


def report(table: pd.DataFrame, folder: Path) -> None:
    table = medians(in_order(table))
    table["case"] = table.study + " " + table.n.map("{:,}".format)
    compared, by_m = table[table.method.isin(MARKERS)], table[table.study == "m"]
    for score in ("crps", "rmse", "coverage", "seconds", "repetitions") if len(compared) else ():
        show(score, compared, "case", score)
    for n, part in by_m.groupby("n"):
        part = part.assign(**part.method.str.extract("(?P<method>.*), (?P<m>m=.*)"))
        show(f"crps, n = {n:,}", part, "m", "crps")
    if len(timed := table[table.study == "time"]):
        show("seconds", timed, "n", "seconds")
    if cases := dict(iter(compared.groupby(["study", "n"], sort=False))):
        draw(cases, ["rmse", "crps"], folder / "studies.png")
