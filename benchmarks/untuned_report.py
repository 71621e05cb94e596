"""The tables of untuned.py: a fit's records beside the exact GP's, and beside its targets.

Every problem counts once. One with several outputs has the geometric mean of their ratios, and
each output has an equal part in its shares. A fit that raised, or whose score is not finite, has
an infinite ratio and a coverage of zero. Only the geometric means leave it out.
"""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from common import header, row
from records import Record
from scipy.stats import gmean

EXACT = "exact-gp"
LISTED = 8
SCORES = ("crps", "coverage", "crps_all", "coverage_all", "largest_mean", "largest_std")
TIMES = ("cpu_seconds", "cpu_seconds_running")
FACTS = ("problem", "group", "twins", "runs", "outputs", "error")

# A figure sums up a table of outputs.
Figure = Callable[[pd.DataFrame], float]


def output_rows(record: Record, exact: Record) -> Iterator[Record]:
    facts = {key: record.get(key) for key in FACTS}
    facts |= {key: record.get(key, np.nan) for key in TIMES}
    for output in range(record["outputs"]):
        found = {
            key: record[key][output] if key in record else np.nan
            for key in (*SCORES, "rmse", "verdict_crps", "verdict_rmse", "grade")
        }
        rival = {f"exact_{key}": exact[key][output] for key in SCORES}
        yield facts | found | rival


def table_of(records: list[Record], names: list[str], label: str) -> pd.DataFrame:
    """A row for each output of the problems that both ``label`` and the exact GP have."""
    own = {each["problem"]: each for each in records if each["method"] == label}
    exact = {each["problem"]: each for each in records if each["method"] == EXACT}
    shared = [name for name in names if name in own and "crps" in exact.get(name, {})]
    table = pd.DataFrame([each for name in shared for each in output_rows(own[name], exact[name])])
    if table.empty:
        return table

    return table.assign(
        ratio=(table.crps / table.exact_crps).fillna(np.inf),
        coverage=table.coverage.where(np.isfinite(table.crps), 0),
        flattery=(table.crps / table.verdict_crps).fillna(np.inf),
    )


def on_all_rows(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(
        ratio=(table.crps_all / table.exact_crps_all).fillna(np.inf),
        coverage=table.coverage_all.where(np.isfinite(table.crps_all), 0),
        exact_coverage=table.exact_coverage_all,
        flattery=(table.crps_all / table.verdict_crps).fillna(np.inf),
    )


def ratios(table: pd.DataFrame) -> pd.Series:
    return table.groupby("problem").ratio.agg(gmean)


def mean_ratio(table: pd.DataFrame) -> float:
    finite = ratios(table).loc[np.isfinite]
    return gmean(finite) if len(finite) else np.nan


def average(table: pd.DataFrame, values: pd.Series) -> float:
    return np.average(values, weights=1 / table.outputs)


def overrated(table: pd.DataFrame) -> pd.Series:
    """Whether the error is three times the verdict's typical one, and its grade gives no hint."""
    return (table.rmse > 3 * table.verdict_rmse) & (table.grade != "unproven")


def seconds(table: pd.DataFrame, kind: str = "cpu_seconds") -> pd.Series:
    return table.groupby("problem")[kind].first()


# Each figure has a format, and the bounds of its target over all problems if it has one.
FIGURES: dict[str, tuple[Figure, str, tuple[float, float] | None]] = {
    "Problems": (lambda t: t.problem.nunique(), "d", None),
    "Raised or not finite": (lambda t: np.isinf(ratios(t)).sum(), "d", (0, 0)),
    "CRPS over the exact GP's": (mean_ratio, ".3g", None),
    "Median": (lambda t: ratios(t).median(), ".3g", None),
    "Worst problem": (lambda t: ratios(t).max(), ".3g", (0, 1.5)),
    "Worst output": (lambda t: t.ratio.max(), ".3g", None),
    "Within 1.1": (lambda t: np.mean(ratios(t) <= 1.1), ".0%", (0.9, 1)),
    "Mean coverage": (lambda t: average(t, t.coverage), ".1%", (0.93, 0.97)),
    "Coverage under 88%": (lambda t: average(t, t.coverage < 0.88), ".1%", (0, 1 / 12)),
    "Lowest coverage": (lambda t: t.coverage.min(), ".0%", (0.6, 1)),
    "The exact GP's mean coverage": (lambda t: average(t, t.exact_coverage), ".1%", None),
    "Verdict within 2": (lambda t: average(t, t.flattery.between(0.5, 2)), ".0%", (0.9, 1)),
    "Verdict too good by half": (lambda t: average(t, t.flattery > 1.5), ".1%", (0, 1 / 12)),
    "Graded unproven": (lambda t: average(t, t.grade == "unproven"), ".1%", None),
    "Others three times too good": (lambda t: average(t, overrated(t)), ".1%", (0, 0)),
    "Largest mean, in ranges": (lambda t: t.largest_mean.max(), ".3g", None),
    "Largest std, in ranges": (lambda t: t.largest_std.max(), ".3g", None),
    "CPU-seconds": (lambda t: seconds(t).sum(), ",.0f", None),
    "Less compiling": (lambda t: seconds(t, "cpu_seconds_running").sum(), ",.0f", None),
}
# These are the most that a group's CRPS, and the whole time, may be as shares of the baseline's.
OF_THE_BASELINE = {"ten": 0.8, "real": 0.95}
MOST_TIME = 1.3
# The known cases have targets of their own, in place of all the others.
KNOWN_TARGETS = {"Worst problem": (0, 1.3), "Lowest coverage": (0.8, 1)}


def against(value: float, bounds: tuple[float, float] | None, form: str) -> str:
    if bounds is None:
        return ""
    low, high = bounds
    return f"{low:{form}} to {high:{form}}: {'met' if low <= value <= high else 'MISSED'}"


def show_figures(table: pd.DataFrame) -> None:
    groups = dict(list(table.groupby("group", sort=False)))
    if "real" in groups:
        groups["real, also outside the box"] = on_all_rows(groups["real"])

    header("", *groups, "all", "Target for all")
    for title, (figure, form, bounds) in FIGURES.items():
        target = KNOWN_TARGETS.get(title) if "known" in groups else bounds
        cells = [format(figure(part), form) for part in (*groups.values(), table)]
        row([title, *cells, against(figure(table), target, form)])


def show_baseline(table: pd.DataFrame, baseline: pd.DataFrame) -> None:
    """Each line uses only the problems that both fits have finished with a finite score."""
    both = (ratios(table) / ratios(baseline)).loc[lambda each: np.isfinite(each) & (each > 0)]
    if both.empty:
        print("No problem has a finite score from both.")
        return
    groups = table.groupby("problem").group.first()[both.index]

    header("", "Problems", "Over the baseline's", "Target")
    for group, part in [*both.groupby(groups), ("all", both)]:
        bounds = (0, OF_THE_BASELINE[group]) if group in OF_THE_BASELINE else None
        row([f"CRPS, {group}", len(part), gmean(part), against(gmean(part), bounds, "g")])
    for title, kind in zip(("CPU-seconds", "Less compiling"), TIMES, strict=True):
        ours, theirs = (seconds(each, kind)[both.index].sum() for each in (table, baseline))
        row([title, len(both), ours / theirs, against(ours / theirs, (0, MOST_TIME), "g")])


def show_twins(table: pd.DataFrame) -> None:
    """Times leave out compiling, which the first twin does for both."""
    header("With one more run or output", "CRPS over its twin's", "Coverage", "Time over its")
    for _, pair in table.groupby("twins", sort=False):
        twins = [part for _, part in pair.groupby(["runs", "outputs"])]
        if len(twins) < 2:
            continue
        smaller, larger = twins[0], twins[1].head(len(twins[0]))
        change = gmean(larger.crps.to_numpy() / smaller.crps.to_numpy())
        coverage = f"{smaller.coverage.mean():.0%} to {larger.coverage.mean():.0%}"
        time = larger.cpu_seconds_running.iloc[0] / smaller.cpu_seconds_running.iloc[0]
        row([larger.problem.iloc[0], change, coverage, time])


def show_worst(table: pd.DataFrame, title: str, column: str, ascending: bool) -> None:
    """A problem with several outputs is shown by its worst."""
    worst = table.sort_values(column, ascending=ascending).drop_duplicates("problem").head(LISTED)
    header(title, "Over the exact GP's", "Coverage", "Over the verdict's", "Grade", "Largest std")
    for each in worst.itertuples():
        coverage = f"{each.coverage:.0%}"
        row([each.problem, each.ratio, coverage, each.flattery, each.grade, each.largest_std])


def report(records: list[Record], names: list[str], label: str, baseline: str | None) -> None:
    for each in records:
        if "error" in each and each["method"] in (label, EXACT) and each["problem"] in names:
            print(f"{each['method']} raised on {each['problem']}: {each['error']}\n")

    table = table_of(records, names, label)
    finished = 0 if table.empty else table.problem.nunique()
    print(f"{label} and {EXACT} both have {finished} of the {len(names)} problems.\n")
    if table.empty:
        return
    show_figures(table)

    if baseline is not None:
        print(f"\nThe baseline is {baseline}.\n")
        theirs = table_of(records, list(table.problem.unique()), baseline)
        if theirs.empty:
            print("It has none of these problems.")
        else:
            show_baseline(table, theirs)
    if table.twins.notna().any():
        print()
        show_twins(table)

    for title, column, ascending in (
        ("Furthest behind", "ratio", False),
        ("Lowest coverage", "coverage", True),
        ("Most flattering verdict", "flattery", False),
    ):
        print()
        show_worst(table, title, column, ascending)
