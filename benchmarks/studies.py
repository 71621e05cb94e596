"""Questions in an engineer's terms, asked of whole studies.

    python benchmarks/studies.py amplifier yields truss [--seeds 0 1 2 3 4]

The amplifier is the shared study, and needs ngspice. Each study runs as its file stands, but for
its seed. Finished campaigns stay in the folder, and are read again.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import DATA, header, row

import jaxdgp
from jaxdgp import analysis, design

AMPLIFIER = DATA.parent / "studies" / "amplifier"
TRUSS = Path(__file__).parents[1] / "examples" / "truss"
LEAST_POWER, LEAST_MASS = 0.487, 417.7
PARTS, OUTPUTS = ["r1", "r2", "rc", "re", "cin"], ["power", "vce", "gain", "flo", "fhi"]
LIMITS = ["gain >= 20", "fhi >= 500e3", "flo <= 50", "vce >= 3"]
TOLERANCES = dict.fromkeys(PARTS, "5%")
TRIALS, WANTED_YIELD = 400, 0.9


def conducted(source: Path, seed: int, root: Path) -> tuple[Path, float]:
    """The campaign's folder, and the CPU seconds that it took with its simulator."""
    home = root / f"{source.name}-{seed}"
    if not (home / "seconds").exists():
        shutil.rmtree(home, ignore_errors=True)
        home.mkdir(parents=True)
        for each in (own for own in source.iterdir() if own.is_file()):
            shutil.copyfile(each, home / each.name)
        (home / "study.toml").write_text(f"seed = {seed}\n" + (source / "study.toml").read_text())
        before, command = (
            sum(os.times()[2:4]),
            [sys.executable, "-m", "jaxdgp", "run", "study.toml"],
        )
        subprocess.run(command, cwd=home, check=True, capture_output=True)
        (home / "seconds").write_text(str(sum(os.times()[2:4]) - before))
    return home / "study", float((home / "seconds").read_text())


def answered(folder: Path, names: list[str]) -> tuple[dict[str, float], bool]:
    """The design as ``answer.txt`` prints it, and whether that is a run."""
    text = (folder / "answer.txt").read_text()
    found = {name: float(re.findall(rf"(?m)^ +{name} +(\S+)", text)[0]) for name in names}
    return found, "in the run at" in " ".join(text.split())


def ngspice(parts: dict[str, float]) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "amp.cir").write_text((AMPLIFIER / "amp.template").read_text().format(**parts))
        said = subprocess.run(
            ["ngspice", "-b", "amp.cir"], cwd=folder, capture_output=True, text=True
        )
    found = {name: re.findall(rf"(?m)^{name} *= *(\S+)", said.stdout) for name in OUTPUTS}
    return {name: float(own[0]) if own else np.nan for name, own in found.items()}


def is_feasible(outputs: pd.DataFrame) -> np.ndarray:
    return np.asarray(outputs.eval(" and ".join(LIMITS)))


def amplifier(seeds: list[int], root: Path) -> None:
    header("Seed", "Power in ngspice", "Over the least", "Feasible", "A run", "CPU seconds a run")
    for seed in seeds:
        folder, seconds = conducted(AMPLIFIER, seed, root)
        parts, is_run = answered(folder, PARTS)
        truth = pd.DataFrame([ngspice(parts)])
        power, runs = float(truth["power"][0]), len(pd.read_csv(folder / "runs.csv"))
        row(
            [
                seed,
                power,
                f"{power / LEAST_POWER - 1:.1%}",
                is_feasible(truth)[0],
                is_run,
                seconds / runs,
            ]
        )


def true_yield(parts: dict[str, float], seed: int) -> float:
    unit = jaxdgp.functions.latin_hypercube(TRIALS, len(parts), seed=seed)
    tried = pd.DataFrame((0.95 + 0.1 * unit) * [*parts.values()], columns=[*parts])
    return float(is_feasible(pd.DataFrame(map(ngspice, tried.to_dict("records")))).mean())


def yields(seeds: list[int], root: Path) -> None:
    """From the campaign's 70 runs, and again with 20 that are suggested for the design's yield."""
    header(
        "Seed",
        "Runs",
        "The answer's yield",
        "In ngspice",
        "A design for 90%",
        "In ngspice",
        "Its power",
    )
    for seed in seeds:
        folder, _ = conducted(AMPLIFIER, seed, root)
        posterior, (parts, _) = jaxdgp.load(folder / "model.npz"), answered(folder, PARTS)
        asked = {"constraints": LIMITS, "tolerances": TOLERANCES}
        truth = true_yield(parts, seed)
        for more in (10, 10, 0):
            found = analysis.chance(posterior, LIMITS, parts, tolerances=TOLERANCES)
            best = analysis.optimum(posterior, output="power", reliability=WANTED_YIELD, **asked)
            robust = dict(zip(PARTS, best.x, strict=True))
            if len(posterior.x) <= 70 or not more:
                figures = found.probability, truth, best.reliability, true_yield(robust, seed)
                row([seed, len(posterior.x), *(f"{own:.1%}" for own in figures), best.mean])
            if more:
                x = pd.DataFrame(
                    design.suggest(posterior, more, "chance", inputs=robust, **asked), columns=PARTS
                )
                y = pd.DataFrame(map(ngspice, x.to_dict("records")))
                posterior = posterior.update(x, y, missing="drop", progress=False)


def truss(seeds: list[int], root: Path) -> None:
    header("Seed", "Mass", "Over the least", "A run", "The best run")
    for seed in seeds:
        folder, _ = conducted(TRUSS, seed, root)
        mass = float(
            re.findall(r" is (\S+?),? ", " ".join((folder / "answer.txt").read_text().split()))[0]
        )
        runs = pd.read_csv(folder / "runs.csv").query("stress <= 120")
        row(
            [
                seed,
                mass,
                f"{mass / LEAST_MASS - 1:.1%}",
                answered(folder, [])[1],
                float(runs["mass"].min()),
            ]
        )


if __name__ == "__main__":
    parts = {each.__name__: each for each in (amplifier, yields, truss)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--folder", type=Path, default=Path("build/studies"))
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in given.parts:
        parts[part](given.seeds, given.folder.resolve())
