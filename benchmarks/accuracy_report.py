"""The two tables of accuracy.py: the scores on each problem, and the targets."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from common import header, row
from problems import BEST_KNOWN, DESIGNED, GROUPS, PROBLEMS, RELEASED
from records import Record

Figures = dict[str, float]  # One figure for each problem that has it.

FIXED_KERNELS = "matern12", "matern32", "matern52"

# The problems on which each rival runs.
RIVALS = {
    "exact-gp": [*DESIGNED, *GROUPS["simulators"]],
    "networks": GROUPS["kin40k"],
    "fixed-kernels": GROUPS["field"],
}

LEAST_COVERAGE = 0.88
SCHAFFER_OF_DGPSI = 0.018


class Results:
    """Medians over the seeds present, for the fits under one label and for their rivals."""

    def __init__(self, records: list[Record], label: str, problems: list[str]) -> None:
        self.label = label
        self.problems = problems
        self.records: dict[tuple[str, str], dict[int, Record]] = {}
        for record in records:
            by_seed = self.records.setdefault((record["method"], record["problem"]), {})
            by_seed[record["seed"]] = record

    def seeds(self, method: str, name: str) -> set[int]:
        """Where the seed changes the design, a rival is judged on the same seeds as we are."""
        present = set(self.records.get((method, name), {}))
        ours = set(self.records.get((self.label, name), {}))
        if name in DESIGNED and ours:
            return ours if ours <= present else set()
        return present

    def medians(self, field: str, method: str | None = None) -> Figures:
        method = method or self.label
        if method == "fixed-kernels":
            each = [self.medians(field, kernel) for kernel in FIXED_KERNELS]
            complete = set(self.problems).intersection(*each)
            return {name: min(figures[name] for figures in each) for name in complete}

        found = {}
        for name in self.problems:
            records = [self.records[method, name][seed] for seed in self.seeds(method, name)]
            if records and field in records[0]:
                found[name] = float(np.median([record[field] for record in records]))
        return found

    def time_ratios(self, field: str) -> Figures:
        """Our time over the release's. Seeds are paired, as the first one does the compiling."""
        found = {}
        for name in self.problems:
            ours = self.records.get((self.label, name), {})
            theirs = self.records.get(("release", name), {})
            seeds = sorted(ours.keys() & theirs.keys())
            if field != "running":
                seeds = seeds[:1]
            if seeds:
                each = [ours[seed][field] / theirs[seed][field] for seed in seeds]
                found[name] = float(np.median(each))
        return found


class Target(NamedTuple):
    """A summary of the figures of some problems, and the range in which it should lie."""

    words: str
    figures: Figures
    problems: Iterable[str]
    summary: Callable[[list[float]], float]
    most: float = np.inf
    least: float = -np.inf


def ratios(ours: Figures, theirs: Figures) -> Figures:
    return {name: ours[name] / theirs[name] for name in ours if name in theirs}


def geometric_mean(values: list[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def share_covered(coverages: list[float]) -> float:
    return float(np.mean(np.array(coverages) >= LEAST_COVERAGE))


def crps_targets(results: Results) -> list[Target]:
    crps = results.medians("crps")
    over = {rival: ratios(crps, results.medians("crps", rival)) for rival in RIVALS}
    over_release = ratios(crps, RELEASED)
    return [
        Target(
            "Test functions: CRPS over the exact GP's, geometric mean",
            over["exact-gp"],
            GROUPS["functions"],
            geometric_mean,
            most=0.5,
        ),
        Target(
            "Real simulators: CRPS over the exact GP's, geometric mean",
            over["exact-gp"],
            GROUPS["simulators"],
            geometric_mean,
            most=0.7,
        ),
        Target(
            "CRPS over the best known, worst problem",
            ratios(crps, BEST_KNOWN),
            BEST_KNOWN,
            np.max,
            most=1.3,
        ),
        Target(
            "CRPS over the release's, geometric mean",
            over_release,
            RELEASED,
            geometric_mean,
            most=1,
        ),
        Target("CRPS over the release's, worst problem", over_release, RELEASED, np.max, most=1.15),
        Target("Schaffer with 100 runs: CRPS", crps, ["schaffer-100"], np.max, SCHAFFER_OF_DGPSI),
        Target(
            "kin40k: CRPS over the networks', worse size",
            over["networks"],
            GROUPS["kin40k"],
            np.max,
            most=1.13,
        ),
        Target(
            "Rough field with gaps: CRPS over the best fixed kernel's",
            over["fixed-kernels"],
            GROUPS["field"],
            np.max,
            most=1.2,
        ),
    ]


def coverage_targets(results: Results) -> list[Target]:
    inside = results.medians("coverage")
    bounds = results.medians("coverage_bounds")
    past = results.medians("coverage_past")
    enough = f"Share of problems with a coverage of {LEAST_COVERAGE} or more"
    return [
        Target("Coverage of the 95% interval, mean", inside, PROBLEMS, np.mean, 0.97, least=0.93),
        Target(enough, inside, PROBLEMS, share_covered, least=0.9),
        Target("Coverage on the bounds, mean", bounds, DESIGNED, np.mean, least=0.85),
        Target("Coverage up to a tenth past the bounds, mean", past, DESIGNED, np.mean, least=0.85),
    ]


def share_within_twice(each: list[float]) -> float:
    return float(np.mean(np.abs(np.log2(each)) <= 1))


def validation_targets(results: Results) -> list[Target]:
    over = ratios(results.medians("validated_crps"), results.medians("crps"))
    mean = "Validated CRPS over the test set's, geometric mean"
    within = "Share of problems where that is within a factor of two"
    return [
        Target(mean, over, PROBLEMS, geometric_mean, most=1.5, least=0.8),
        Target(within, over, PROBLEMS, share_within_twice, least=0.9),
    ]


def time_targets(results: Results) -> list[Target]:
    fields = {
        "running": "Seconds over the release's, compilation aside, worst problem",
        "seconds": "Seconds over the release's, with compilation, worst problem",
    }
    return [
        Target(words, results.time_ratios(field), PROBLEMS, np.max, most=2)
        for field, words in fields.items()
    ]


def print_target(target: Target) -> None:
    wanted = list(target.problems)
    present = {name: target.figures[name] for name in wanted if name in target.figures}
    count = f"{len(present)} of {len(wanted)}"

    limits = {"at least": target.least, "at most": target.most}
    goal = ", ".join(f"{words} {limit:g}" for words, limit in limits.items() if np.isfinite(limit))
    if not present:
        row([target.words, goal, "", count, ""])
        return

    figure = float(target.summary(list(present.values())))
    verdict = "yes" if target.least <= figure <= target.most else "no"
    if len(present) < len(wanted):
        verdict += ", so far"
    if target.summary is np.max and len(wanted) > 1:
        failures = [name for name, value in present.items() if not value <= target.most]
        verdict += f": {', '.join(failures)}" if failures else ""
    row([target.words, goal, figure, count, verdict])


def print_problems(results: Results) -> None:
    crps = results.medians("crps")
    rivals = {rival: results.medians("crps", rival) for rival in RIVALS}

    # Where two rivals ran, the ratio is to the stronger.
    strongest: Figures = {}
    for figures in rivals.values():
        for name, figure in figures.items():
            strongest[name] = min(figure, strongest.get(name, np.inf))

    columns: dict[str, tuple[Figures, str]] = {
        "CRPS": (crps, ".3g"),
        "Exact GP's": (rivals["exact-gp"], ".3g"),
        "Other rival's": (rivals["networks"] | rivals["fixed-kernels"], ".3g"),
        "Over rival": (ratios(crps, strongest), ".2f"),
        "Over best known": (ratios(crps, BEST_KNOWN), ".2f"),
        "Over release": (ratios(crps, results.medians("crps", "release") | RELEASED), ".2f"),
        "RMSE": (results.medians("rmse"), ".3g"),
        "Validated over tested": (ratios(results.medians("validated_crps"), crps), ".2f"),
        "In 95%": (results.medians("coverage"), ".1%"),
        "On bounds": (results.medians("coverage_bounds"), ".0%"),
        "Past bounds": (results.medians("coverage_past"), ".0%"),
        "Seconds": (results.medians("running"), ".1f"),
        "With compilation": (results.medians("seconds"), ".1f"),
        "Time over release": (results.time_ratios("running"), ".2f"),
    }
    columns = {title: column for title, column in columns.items() if column[0]}
    examples = {name: next(iter(each.values())) for (_, name), each in results.records.items()}

    header("Problem", "Runs", "Inputs", "Seeds", *columns)
    for name in results.problems:
        if name not in examples:
            continue
        size = f"{examples[name]['runs']:,}", examples[name]["inputs"]
        cells = [
            format(figures[name], style) if name in figures else ""
            for figures, style in columns.values()
        ]
        row([name, *size, len(results.seeds(results.label, name)), *cells])


def report(records: list[Record], label: str, problems: list[str]) -> None:
    results = Results(records, label, problems)
    print_problems(results)

    print()
    header("Target", "Goal", "Figure", "Problems", "Holds")
    for targets in (crps_targets, coverage_targets, validation_targets, time_targets):
        for target in targets(results):
            print_target(target)
