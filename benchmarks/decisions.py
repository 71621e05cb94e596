"""Constrained optima, trade-offs, crashes and small chances, on published problems.

    python benchmarks/decisions.py [PART ...] [--peers PYTHON] [--seeds 0 1 2 3 4]

The parts are constrained, trade-offs, crashes, chances, tolerances and times. PYTHON is an
interpreter that has BoTorch. Each finished campaign is appended to the results file, and is never
made again. Seeds from 5 on are for development.
"""

import argparse
import json
import subprocess
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import clock, describe_machine, header, row
from decision_problems import CONSTRAINED, CRASHING, RELIABILITY, TRADE_OFFS, Design
from formulas import FORMULAS
from records import Record, append_record, is_finished, read_records
from scipy import stats

import jaxdgp
from jaxdgp import analysis, design, functions

HERE = Path(__file__).parent
MOST_RUNS = 40  # of a constrained campaign
TRADE_OFF_RUNS = 30
CRASH_SUGGESTIONS = 20
CHANCE_BATCH, MOST_CHANCE_RUNS = 10, 150

# The runs so far, and the design that is recommended from them, if any.
Campaign = Iterator[tuple[np.ndarray, Any]]


def fitted(problem: Design, x: np.ndarray, seed: int) -> jaxdgp.Posterior:
    frames = pd.DataFrame(x, columns=list(problem.bounds)), pd.DataFrame(problem.run(x))
    return jaxdgp.fit(
        frames[0],
        frames[1].set_axis(problem.outputs, axis=1),
        integer=problem.integer,
        bounds=problem.bounds,
        missing="drop",
        seed=seed,
    )


def constraints_of(problem: Design) -> list[str]:
    if problem.objectives > 1:  # Both tools are told the corner from which the volume is counted.
        return [f"{name} <= {end}" for name, end in zip(problem.outputs, problem.best, strict=True)]
    return [*problem.rules, *(f"{name} <= 1" for name in problem.outputs[problem.objectives :])]


def ours(problem: Design, seed: int, most: int) -> Campaign:
    x = problem.first_runs(seed)
    posterior = fitted(problem, x, seed)
    question: dict[str, Any] = {"constraints": constraints_of(problem), "seed": seed}
    question |= {"output": 0} if problem.objectives == 1 else {"minimize": problem.outputs}
    while True:
        try:
            best = analysis.optimum(posterior, **question).x if problem.objectives == 1 else None
        except ValueError:  # No design is yet known to meet the constraints.
            best = None
        yield x, best
        if len(x) == most:
            return
        goal = "minimize" if problem.objectives == 1 else "pareto"
        more = design.suggest(posterior, 1, goal, **question)
        x, posterior = (
            np.vstack([x, more]),
            posterior.update(more, problem.run(more), missing="drop"),
        )


def botorch(python: str, name: str, seed: int, most: int) -> Campaign:
    command = [python, str(HERE / "decision_peer.py"), name, str(seed), str(most)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            for line in process.stdout or ():
                found = json.loads(line)
                yield np.array(found["x"]), found["recommended"]
                if len(found["x"]) == most:
                    return
            raise SystemExit("BoTorch stopped early.")
        finally:
            process.kill()


def runs_to_the_optimum(problem: Design, campaign: Campaign) -> Record:
    """A recommendation or a run counts once it is truly feasible, and within 1% of the best."""
    for x, best in campaign:
        points = x if best is None else np.vstack([x, best])
        gap = problem.run(points)[problem.is_feasible(points), 0].min(initial=np.inf) / problem.best
        if gap <= 1.01:
            break
    return {"runs": len(x), "reached": bool(gap <= 1.01), "gap": min(gap - 1, 1e9)}


def hypervolume(problem: Design, campaign: Campaign) -> Record:
    """That of the runs themselves."""
    *_, (x, _) = campaign
    y = problem.run(x)
    first, second = np.minimum(y[y[:, 0].argsort()], problem.best).T
    widths = np.diff(first, append=problem.best[0])
    return {"volume": float(widths @ (problem.best[1] - np.minimum.accumulate(second)))}


def crashes(seed: int) -> Record:
    first = len(CRASHING.first_runs(seed))
    *_, (x, best) = ours(CRASHING, seed, first + CRASH_SUGGESTIONS)
    value = CRASHING.run(best[None]).item()
    lowest = np.nanmin(CRASHING.run(functions.latin_hypercube(10**6, 3)))
    return {"crashed": int(np.isnan(CRASHING.run(x[first:])).sum()), "gap": value / lowest - 1}


def chance(name: str, seed: int) -> Record:
    """It starts from five runs an input, and stops once its interval is within a tenth."""
    problem, count = RELIABILITY[name], len(RELIABILITY[name].inputs)
    x = problem.at(8 * functions.latin_hypercube(max(5 * count, 20), count, seed) - 4)
    frame = pd.DataFrame(x, columns=list(problem.inputs))
    posterior = jaxdgp.fit(frame, problem.margin(*x.T), seed=seed)
    question = {"inputs": problem.inputs, "correlation": problem.correlation, "seed": seed}
    while True:
        more = design.suggest(posterior, CHANCE_BATCH, "limit", limit=0, **question)
        posterior = posterior.update(more, problem.margin(*more.T))
        found = analysis.exceedance(posterior, 0, below=True, **question)
        is_narrow = np.ptp(found.interval) < 0.2 * found.probability
        if is_narrow or len(posterior.y) + CHANCE_BATCH > MOST_CHANCE_RUNS:
            return {
                "runs": len(posterior.y),
                "chance": found.probability,
                "interval": found.interval,
            }


def tolerances(seed: int) -> Record:
    """The welded beam for 99%, from a campaign of 40 runs, beside samples of the simulator."""
    problem, spreads = CONSTRAINED["welded beam"], np.array([0.005, 0.05, 0.05, 0.005])
    x = problem.first_runs(seed)
    posterior, question = fitted(problem, x, seed), {"constraints": constraints_of(problem)}
    while len(posterior.y) < 40:
        more = design.suggest(posterior, 5, "minimize", output=0, seed=seed, **question)
        posterior = posterior.update(more, problem.run(more))
    scatter = {name: stats.norm(0, own) for name, own in zip(problem.bounds, spreads, strict=True)}
    try:
        found = analysis.optimum(
            posterior, output=0, tolerances=scatter, reliability=0.99, **question
        )
    except ValueError:  # That it finds no design is a result too.
        return {"reliability": np.nan, "cost": np.nan}
    made = found.x + spreads * np.random.default_rng(seed).normal(size=(10**6, 4))
    return {"reliability": problem.is_feasible(made).mean(), "cost": found.mean}


class Results:
    """Finished campaigns, which are made when they are first asked for."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.path, self.seeds, self.peers = options.results, options.seeds, options.peers
        self.patterns = options.problems

    def of(self, method: str, name: str, work: Callable[[int], Record] | None) -> pd.DataFrame:
        for seed in self.seeds:
            is_wanted = any(pattern in f"{method} {name}" for pattern in self.patterns)
            if work and is_wanted and not is_finished(self.path, method, name, seed):
                with clock() as timed:
                    found = work(seed)
                key = {"method": method, "problem": name, "seed": seed}
                append_record(self.path, key | found | {"seconds": round(timed.seconds)})
        kept = read_records(self.path)
        kept = [each for each in kept if (each["method"], each["problem"]) == (method, name)]
        return pd.DataFrame([each for each in kept if each["seed"] in self.seeds])

    def both(self, name: str, most: int, score: Callable) -> dict[str, pd.DataFrame]:
        problem = (CONSTRAINED | TRADE_OFFS)[name]
        campaigns = {
            "jaxdgp": partial(ours, problem),
            "BoTorch": partial(botorch, self.peers, name),
        }
        found = {}
        for method, campaign in campaigns.items():
            work = partial(lambda own, seed: score(problem, own(seed, most)), campaign)
            found[method] = self.of(
                method, name, work if self.peers or method == "jaxdgp" else None
            )
        return {method: frame for method, frame in found.items() if len(frame)}


def report_constrained(results: Results) -> None:
    header("Problem", "Method", "Runs to come within 1%, by seed", "Median")
    for name in CONSTRAINED:
        for method, found in results.both(name, MOST_RUNS, runs_to_the_optimum).items():
            runs = found["runs"].where(found["reached"], np.inf)
            words = [
                f"{own:.0f}" if own < np.inf else f"over {MOST_RUNS}"
                for own in (*runs, runs.median())
            ]
            row([name, method, ", ".join(words[:-1]), words[-1]])


def report_trade_offs(results: Results) -> None:
    header("Problem", "Method", f"Hypervolume of {TRADE_OFF_RUNS} runs, mean", "Lowest")
    for name in TRADE_OFFS:
        for method, found in results.both(name, TRADE_OFF_RUNS, hypervolume).items():
            row([name, method, f"{found['volume'].mean():.4g}", f"{found['volume'].min():.4g}"])


def report_crashes(results: Results) -> None:
    header("Seed", f"Crashed, of {CRASH_SUGGESTIONS}", "The recommended design, over the best")
    for each in results.of("jaxdgp", "crashing", crashes).itertuples():
        row([each.seed, each.crashed, "crashes" if np.isnan(each.gap) else f"{each.gap:.1%}"])


def report_chances(results: Results) -> None:
    header("Problem", "Chance", "Runs", "Answer over the truth", "Intervals that hold")
    for name, problem in RELIABILITY.items():
        if len(found := results.of("jaxdgp", name, partial(chance, name))):
            truth = problem.truth()
            ratios, runs = found["chance"] / truth, found["runs"]
            holds = sum(low <= truth <= high for low, high in found["interval"])
            ranges = f"{runs.min()} to {runs.max()}", f"{ratios.min():.2f} to {ratios.max():.2f}"
            row([name, truth, *ranges, f"{holds} of {len(found)}"])


def report_tolerances(results: Results) -> None:
    header("Seed", "Cost", "Reliability on the simulator, for 99%")
    for each in results.of("jaxdgp", "tolerances", tolerances).itertuples():
        row([each.seed, each.cost, f"{each.reliability:.2%}"])


def report_times(_: Results) -> None:
    """The borehole's flow and two more outputs, from 200 runs of 8 inputs."""
    borehole = FORMULAS["borehole"]
    (low, high), unit = np.transpose(borehole.bounds), functions.latin_hypercube(200, 8)
    x = pd.DataFrame(low + (high - low) * unit, columns=list("abcdefgh"))
    y = {"flow": borehole.function(x.to_numpy()), "cost": np.exp(unit[:, :4].sum(axis=1) / 2)}
    posterior = jaxdgp.fit(x, pd.DataFrame(y | {"wear": np.sin(3 * unit[:, 0]) + unit[:, 5] ** 2}))
    limits = {"constraints": ["flow >= 100", "wear <= 1", "d - f <= 300"]}
    both = {"minimize": "cost", "maximize": "flow", "constraints": "wear <= 1"}
    ends = zip(x, low, high, strict=True)
    inputs = {name: stats.norm((a + b) / 2, (b - a) / 12) for name, a, b in ends}
    scatter = {name: stats.norm(0, each.std() / 10) for name, each in inputs.items()}
    questions = {
        "`optimum` with constraints": partial(analysis.optimum, output="cost", **limits),
        "with tolerances on all inputs": partial(
            analysis.optimum, output="cost", tolerances=scatter, **limits
        ),
        "`pareto`": partial(analysis.pareto, **both),
        "`exceedance`": partial(analysis.exceedance, limit=150, inputs=inputs, output="flow"),
        "`distribution`": partial(analysis.distribution, inputs=inputs),
        "`sobol`": partial(analysis.sobol, inputs=inputs),
        "`suggest` four, to minimize": partial(
            design.suggest, size=4, goal="minimize", output="cost", **limits
        ),
        "for a front": partial(design.suggest, size=4, goal="pareto", **both),
        "for a chance": partial(
            design.suggest, size=4, goal="limit", limit=150, inputs=inputs, output="flow"
        ),
    }
    header("Answer", "Seconds, compiling included")
    for words, question in questions.items():
        with clock() as timed:
            question(posterior)
        row([words, f"{timed.seconds:.1f}"])


PARTS = {
    "constrained": report_constrained,
    "trade-offs": report_trade_offs,
    "crashes": report_crashes,
    "chances": report_chances,
    "tolerances": report_tolerances,
    "times": report_times,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", default=list(PARTS))
    parser.add_argument(
        "--problems", nargs="+", default=[""], help="parts of names, to run only some"
    )
    parser.add_argument("--peers", metavar="PYTHON")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--results", type=Path, default=HERE / "build" / "decisions.jsonl")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    describe_machine()
    for part in arguments.parts:
        PARTS[part](Results(arguments))
        print()
