"""Prints and draws the table of `paper.py`: medians over repetitions, at the largest budget."""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from common import header, row


def medians(table: pd.DataFrame) -> pd.DataFrame:
    case = ["study", "n", "method"]
    table = table[table.budget == table.groupby(case).budget.transform("max")]
    return table.groupby(case, sort=False).median().reset_index()


def draw(cases: dict, methods: list[str], scores: list[str], path: Path) -> None:
    size = 2.9 * len(cases) + 1.6, 2.9 * len(scores)
    figure, axes = plt.subplots(
        len(scores), len(cases), figsize=size, squeeze=False, layout="constrained"
    )
    handles = {}
    for score, row_of_axes in zip(scores, axes, strict=True):
        for ax, ((study, n), results) in zip(row_of_axes, cases.items(), strict=True):
            for result in results.itertuples():
                k = methods.index(result.method)
                style = {"marker": "*osDv^<>P"[k], "color": f"C{k}", "markersize": 7 if k else 15}
                (handles[result.method],) = ax.loglog(
                    result.seconds, getattr(result, score), linestyle="", **style
                )
            ax.set(title=f"{study}, n = {n:,}", xlabel="seconds")
            ax.tick_params(which="minor", labelbottom=False, labelleft=False)
            ax.margins(0.25)
        row_of_axes[0].set_ylabel(score.upper())
    figure.legend(handles.values(), handles, loc="outside right center", frameon=False)
    figure.savefig(path, dpi=90)


def report(table: pd.DataFrame, folder: Path) -> None:
    table = medians(table)
    compared = table[~table.study.isin(["m", "time"])]
    cases = dict(iter(compared.groupby(["study", "n"], sort=False)))
    methods = list(dict.fromkeys(compared.method))
    header("CRPS", *(f"{study} {n:,}" for study, n in cases))
    for method in methods:
        row([method, *(each.set_index("method").crps.get(method, "") for each in cases.values())])
    print(table[table.study.isin(["m", "time"])].to_string(index=False))
    if cases:
        draw(cases, methods, ["rmse", "crps"], folder / "studies.png")
        largest = {study: (study, n) for study, n in cases if study in ("schaffer", "g4", "hst")}
        draw(
            {case: cases[case] for case in largest.values()} or cases,
            methods,
            ["crps"],
            folder / "accuracy.png",
        )
