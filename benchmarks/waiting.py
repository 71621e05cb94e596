"""How long a user waits, beside an earlier release.

    python benchmarks/waiting.py [PART ...] [--release PYTHON] [--set develop]

PYTHON is an interpreter that imports the release, and has scikit-learn. Every measurement runs in a
process of its own. Without PART, all the parts run.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from common import describe_machine, header, row
from problems import PROBLEMS

HERE = Path(__file__).parent
FIRST_ANSWER = """
import numpy as np, jaxdgp
if {cache}:
    jaxdgp.enable_cache()  # Older releases keep no programs without this.
runs = np.loadtxt({path!r})
jaxdgp.fit(runs[:{runs}, :-1], runs[:{runs}, -1]).predict(runs[-1000:, :-1])
"""
REPEATS = 3  # of the short measurements, of which the best is kept

Figures = dict[str, float]


def environment(**settings: str) -> dict[str, str]:
    own = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    return own | {"JAXDGP_CACHE": "off"} | settings


def lines_of(python: str, script: str, *arguments: str, **settings: str) -> list[dict[str, Any]]:
    """What a script of this folder prints, as one object of JSON to a line."""
    command = [python, "-E", str(HERE / script), *arguments]
    found = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=environment(**settings))
    return [json.loads(line) for line in found.stdout.splitlines()]


def first_answer(python: str, runs: int, cache: str | None = None) -> float:
    """Seconds for a new process to import, fit and predict."""
    (fold,) = PROBLEMS["piston-70"](runs)
    x, y = np.vstack([fold.x, fold.x_test]), np.append(fold.y, fold.y_test)
    settings = environment(JAXDGP_CACHE=cache or "off")
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/runs.txt"
        np.savetxt(path, np.column_stack([x, y]))
        script = FIRST_ANSWER.format(cache=bool(cache), path=path, runs=runs)
        began = time.perf_counter()
        subprocess.run([python, "-E", "-c", script], check=True, env=settings, cwd=folder)
        return time.perf_counter() - began


def first_answers(python: str, _: str) -> Figures:
    empty = min(first_answer(python, 70) for _ in range(REPEATS))
    with tempfile.TemporaryDirectory() as cache:
        first_answer(python, 67, cache)
        warm = min(first_answer(python, 70, cache) for _ in range(REPEATS))
    return {"A first answer from 70 runs, s": empty, "With a warm cache, s": warm}


def total(tables: list[dict[str, Any]], key: str) -> float:
    return sum(table[key] for table in tables)


def geometric_mean(tables: list[dict[str, Any]], key: str) -> float:
    return float(np.exp(np.mean([np.log(table[key]) for table in tables])))


def default_fits(python: str, which: str) -> Figures:
    tables = lines_of(python, "waiting_tables.py", "--set", which)
    print(*tables, sep="\n", file=sys.stderr)
    return {
        "Ten real tables, s": total(tables, "seconds"),
        "Of that, compiling, s": total(tables, "compiling"),
        "Their CRPS, geometric mean": geometric_mean(tables, "crps"),
        "`predict`, mean µs a point": total(tables, "predict") / len(tables),
        "`predict_mean`, mean µs a point": total(tables, "predict_mean") / len(tables),
        "`predict_mean` from 1,000 runs, µs": tables[-1]["predict_mean"],
        "scikit-learn's mean from those, µs": tables[-1]["scikit-learn"],
    }


def quick_fits(python: str, which: str) -> Figures:
    if python != sys.executable:
        return {}
    exact = lines_of(python, "waiting_tables.py", "--set", which, "--exact")
    arguments = "--set", which, "--options", '{"effort": "quick"}'
    with tempfile.TemporaryDirectory() as cache:
        empty = lines_of(python, "waiting_tables.py", *arguments, JAXDGP_CACHE=cache)
        warm = lines_of(python, "waiting_tables.py", *arguments, JAXDGP_CACHE=cache)
    ratios = [ours["crps"] / theirs["crps"] for ours, theirs in zip(warm, exact, strict=True)]
    return {
        'Ten real tables at `effort="quick"`, s': total(empty, "seconds"),
        "With a warm cache, s": total(warm, "seconds"),
        "The exact GP, s": total(exact, "seconds"),
        "CRPS over the exact GP's, geometric mean": float(np.exp(np.mean(np.log(ratios)))),
        "At worst": max(ratios),
    }


def one_process(name: str, **settings: str) -> Callable[[str, str], Figures]:
    return lambda python, _: lines_of(python, "waiting_measures.py", name, **settings)[0]


def backends(python: str, _: str) -> Figures:
    found = {}
    for name in ("fit-70", "fit-3000"):
        for backend in ("native", "xla"):
            figures = one_process(name, JAXDGP_BACKEND=backend)(python, "")
            found |= {f"{backend}: {words}": value for words, value in figures.items()}
    return found


PARTS: dict[str, Callable[[str, str], Figures]] = {
    "first": first_answers,
    "tables": default_fits,
    "quick": quick_fits,
    "deep": one_process("deep"),
    "loop": one_process("loop"),
    "backends": backends,
}


def main(parts: list[str], release: str | None, which: str) -> None:
    describe_machine()
    header("What", "Now", "Release", "Release over now")
    for part in parts:
        theirs = PARTS[part](release, which) if release else {}
        for words, ours in PARTS[part](sys.executable, which).items():
            other = theirs.get(words)
            row(
                [
                    words,
                    ours,
                    "" if other is None else other,
                    other / ours if other and ours else "",
                ]
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--release", metavar="PYTHON")
    parser.add_argument("--set", choices=["develop", "publish"], default="publish")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"There is no part {unknown.pop()!r}. The parts are {', '.join(PARTS)}.")
    main(arguments.parts or list(PARTS), arguments.release, arguments.set)
