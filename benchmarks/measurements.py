"""Whether a calibration's intervals hold, and whether suggested runs sharpen it.

    python benchmarks/measurements.py [PART ...] [--peers PYTHON] [--first-seed 200]

The parts are truths, held-out and suggestions. PYTHON is an interpreter that has surmise. Each
finished calibration is appended to the results file, and is never made again. Only the seeds from
200 to 299 are published, and the others are for development.
"""

import argparse
import functools
import json
import os
import subprocess
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import clock, describe_machine, header, row
from records import Record, append_record, is_finished, read_records

import jaxdgp
from jaxdgp import analysis, design, functions

HERE = Path(__file__).parent
SHARED = Path(os.environ.get("JAXDGP_SHARED", HERE.parents[1] / "shared"))
TRUTHS, DESIGNS, HELD_OUT, SUGGESTION_SEEDS = 100, 5, 10, 5
ENDS = [0.05, 0.95]


class Simulator(NamedTuple):
    """Its inputs lie in the unit cube. If it has ``times``, the first input is their setting."""

    run: Callable[[np.ndarray], np.ndarray]
    inputs: int
    runs: int
    sd: float
    times: np.ndarray | None = None

    def measure(self, rng: np.random.Generator) -> tuple[np.ndarray, dict]:
        """A truth from the prior, and the arguments that calibrate to measurements of it."""
        truth = rng.random(self.inputs - (self.times is not None))
        x, at = truth[None], None
        if self.times is not None:
            x, at = np.column_stack([self.times, x.repeat(len(self.times), 0)]), {0: self.times}
        y = self.run(x)
        return truth, {"measured": y + self.sd * rng.normal(size=y.shape), "sd": self.sd, "at": at}


def oscillator(x: np.ndarray) -> np.ndarray:
    time, damping, frequency = x.T
    return np.exp(-3 * damping * time) * np.cos((3 + 4 * frequency) * time)


def plume(x: np.ndarray) -> np.ndarray:
    """Eight sensors in a row, and a source of unknown strength, place and width."""
    strength, place, width = x.T[:, :, None]
    width = 0.2 + 0.3 * width
    return (1 + strength) * np.exp(-(((np.linspace(0, 1, 8) - place) / width) ** 2) / 2) / width


SIMULATORS = {
    "oscillator": Simulator(oscillator, 3, 60, 0.03, np.linspace(0.1, 0.9, 6)),
    "plume": Simulator(plume, 3, 18, 0.03),
}


@functools.cache
def surrogate(name: str, seed: int) -> jaxdgp.Posterior:
    simulator = SIMULATORS[name]
    x = functions.latin_hypercube(simulator.runs, simulator.inputs, seed)
    return jaxdgp.fit(x, simulator.run(x), bounds=[(0, 1)] * simulator.inputs, seed=seed)


def scored(draws: np.ndarray, truth: np.ndarray, ranges: np.ndarray | float = 1) -> Record:
    low, high = np.quantile(draws, ENDS, axis=0)
    holds = (low <= truth) & (truth <= high)
    return {"holds": holds.tolist(), "widths": ((high - low) / ranges).round(4).tolist()}


def one_truth(name: str, seed: int) -> Record:
    truth, question = SIMULATORS[name].measure(np.random.default_rng([1, seed]))
    found = analysis.calibrate(surrogate(name, seed * DESIGNS // TRUTHS), **question, seed=seed)
    checks = {"converged": found.converged, "agrees": found.agrees}
    return scored(found.draws, truth) | checks | {"surrogate": round(found.shares["surrogate"], 3)}


@functools.cache
def jetscape() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The inputs, the outputs, and the standard deviations of the real measurements."""
    folder = SHARED / "data" / "simulators"
    runs = pd.read_csv(folder / "jetscape_runs.csv")
    sd = pd.read_csv(folder / "jetscape_measured.csv", index_col=0)["sd"][runs.columns[5:]]
    return runs.iloc[:, :5].to_numpy(), runs.iloc[:, 5:].to_numpy(), sd.to_numpy()


@functools.cache
def jetscape_surrogate() -> jaxdgp.Posterior:
    x, y, _ = jetscape()
    return jaxdgp.fit(x[HELD_OUT:], y[HELD_OUT:])


def one_held_out(peer: str | None, run: int) -> Record:
    """The run is measured with the real errors. The prior is the box of all the runs."""
    x, y, sd = jetscape()
    measured = y[run] + sd * np.random.default_rng(run).normal(size=len(sd))
    bounds = np.column_stack([x.min(axis=0), x.max(axis=0)])
    if peer:
        given = {"x": x[HELD_OUT:], "y": y[HELD_OUT:], "measured": measured, "sd": sd}
        text = json.dumps({k: own.tolist() for k, own in (given | {"bounds": bounds}).items()})
        command = [peer, str(HERE / "measurement_peer.py")]
        draws = json.loads(subprocess.check_output(command, input=text, text=True).splitlines()[-1])
    else:
        draws = analysis.calibrate(jetscape_surrogate(), measured, sd=sd, inputs=bounds).draws
    return scored(draws, x[run], np.ptp(x, axis=0))


def ten_more(seed: int) -> Record:
    """The mean width of the intervals, with ten runs from `suggest` or for filling the space."""
    simulator, posterior = SIMULATORS["plume"], surrogate("plume", seed)
    truth, question = simulator.measure(np.random.default_rng([2, seed]))
    first, found = analysis.calibrate(posterior, **question), {}
    # Each filler is the farthest of many points from all the runs before it.
    filled, pool = posterior.x, functions.latin_hypercube(2000, simulator.inputs, seed)
    for _ in range(10):
        gaps = np.linalg.norm(pool[:, None] - filled, axis=2).min(axis=1)
        filled = np.vstack([filled, pool[gaps.argmax()]])
    suggested = design.suggest(posterior, 10, given=first, seed=seed)
    for name, more in (("suggested", suggested), ("filling", filled[-10:])):
        after = analysis.calibrate(posterior.update(more, simulator.run(more)), **question)
        found[name] = scored(after.draws, truth)
    return found | {"before": scored(first.draws, truth)}


def results(
    path: Path, method: str, name: str, seeds: Iterable[int], work: Callable[[int], Record] | None
) -> pd.DataFrame:
    for seed in seeds:
        if work and not is_finished(path, method, name, seed):
            with clock() as timed:
                found = work(seed)
            key = {"method": method, "problem": name, "seed": seed}
            append_record(path, key | found | {"seconds": round(timed.seconds, 1)})
    kept = [own for own in read_records(path) if (own["method"], own["problem"]) == (method, name)]
    return pd.DataFrame([own for own in kept if own["seed"] in seeds])


def report_truths(options: argparse.Namespace) -> None:
    header(
        "Simulator", "The surrogate's share", "90% intervals hold", "By input", "Converged", "Agree"
    )
    for name in SIMULATORS:
        seeds = range(options.first_seed, options.first_seed + options.truths)
        found = results(options.results, "jaxdgp", name, seeds, partial(one_truth, name))
        holds = np.mean(found["holds"].tolist(), axis=0)
        shares = found["surrogate"].mean(), holds.mean()
        by_input = ", ".join(f"{own:.0%}" for own in holds)
        checks = (f"{found[key].sum()} of {len(found)}" for key in ("converged", "agrees"))
        row([name, *(f"{own:.0%}" for own in shares), by_input, *checks])


def report_held_out(options: argparse.Namespace) -> None:
    works = {
        "jaxdgp": partial(one_held_out, None),
        "surmise": options.peers and partial(one_held_out, options.peers),
    }
    found = {
        method: results(options.results, method, "jetscape", range(HELD_OUT), work)
        for method, work in works.items()
    }
    holds = {method: np.array(own["holds"].tolist()) for method, own in found.items() if len(own)}
    both = np.all(list(holds.values()), axis=0)
    header("Method", "90% intervals that hold", "Mean width over the prior's, where both hold")
    for method, own in holds.items():
        widths = np.array(found[method]["widths"].tolist())
        row([method, f"{own.sum()} of {own.size}", widths[both].mean()])


def report_suggestions(options: argparse.Namespace) -> None:
    seeds = range(options.first_seed, options.first_seed + SUGGESTION_SEEDS)
    found = results(options.results, "jaxdgp", "ten more", seeds, ten_more)
    header("Runs", "Mean width of the 90% intervals, by seed", "Intervals that hold")
    for name in ("before", "filling", "suggested"):
        widths = ", ".join(f"{np.mean(own['widths']):.3f}" for own in found[name])
        holds = np.array([own["holds"] for own in found[name]])
        row([name, widths, f"{holds.sum()} of {holds.size}"])


PARTS = {"truths": report_truths, "held-out": report_held_out, "suggestions": report_suggestions}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", default=list(PARTS))
    parser.add_argument("--peers", metavar="PYTHON")
    parser.add_argument("--first-seed", type=int, default=200)
    parser.add_argument("--truths", type=int, default=TRUTHS)
    parser.add_argument("--results", type=Path, default=HERE / "build" / "measurements.jsonl")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    describe_machine()
    for part in arguments.parts:
        PARTS[part](arguments)
        print()
