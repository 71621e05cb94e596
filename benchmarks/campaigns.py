"""Tables with many outputs, and one with categories, beside an exact GP for each output.

    python benchmarks/campaigns.py [cardiac_circadapt genie_climate ... field composite]
    python benchmarks/campaigns.py composite --peers PYTHON      PYTHON is one that has smt

The rivals' scores are kept in the results file, and are never worked out again.
"""

import argparse
import json
import multiprocessing
import subprocess
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd
import rivals
from common import DATA, Problem, clock, describe_machine, header, peak_gigabytes, row
from problems import simulator

import jaxdgp
from jaxdgp import functions, metrics
from jaxdgp._model.parts import CategoryEmbedding

# The simulators, and the outputs that are also fitted alone for the sake of their time.
ALONE = {
    "cardiac_circadapt": (3, 12, 21),
    "genie_climate": (2, 5, 7),
    "al5083_flyer": (4, 15, 26),
    "matter_power": (60, 280, 500),
}
MOST_COMPARED = 30  # Of more outputs than this, so many evenly spaced ones get an exact GP.
RESULTS = Path(__file__).parent / "build" / "campaigns.json"
SMT_SECONDS = 300

SMT = """
import json, sys, numpy as np
from smt.applications.mixed_integer import MixedIntegerKrigingModel
from smt.design_space import CategoricalVariable, DesignSpace, FloatVariable
from smt.surrogate_models import KRG, MixIntKernelType

x, y, x_test, levels = map(np.array, json.load(sys.stdin))
both = np.vstack([x, x_test])
space = DesignSpace([
    CategoricalVariable(list(map(str, range(count)))) if count else FloatVariable(min(v), max(v))
    for count, v in zip(levels, both.T)
])
kriging = KRG(
    design_space=space, categorical_kernel=MixIntKernelType.GOWER, corr="matern52",
    n_start=1, hyper_opt="Cobyla", eval_noise=False, print_global=False,
)
model = MixedIntegerKrigingModel(surrogate=kriging)
model.set_training_values(x, y)
model.train()
found = model.predict_values(x_test), np.sqrt(np.maximum(model.predict_variances(x_test), 1e-30))
print(json.dumps([each.ravel().tolist() for each in found]))
"""


def kept(path: Path, key: str, work: Callable[[], float]) -> float:
    def read() -> dict[str, float]:
        return json.loads(path.read_text()) if path.exists() else {}

    if key not in read():
        found = work()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(read() | {key: found}))
    return read()[key]


def exact_gp_scores(name: str, problem: Problem, outputs: np.ndarray, path: Path) -> np.ndarray:
    def score(output: int) -> float:
        found = rivals.exact_gp(problem.x, problem.y[:, output], 0).predict(problem.x_test)
        return metrics.crps(problem.y_test[:, output], *found)

    return np.array([kept(path, f"{name} {k}", lambda k=k: score(k)) for k in outputs])


def each_score(problem: Problem, found: jaxdgp.Prediction, outputs: np.ndarray) -> np.ndarray:
    y = problem.y_test
    return np.array([metrics.crps(y[:, k], found.mean[:, k], found.std[:, k]) for k in outputs])


def coverage(y: np.ndarray, found: jaxdgp.Prediction) -> str:
    low, high = found.interval(0.95)
    return f"{np.mean(((low <= y) & (y <= high))[found.std > 0]):.1%}"


def geometric_mean(ratios: np.ndarray) -> str:
    return f"{np.exp(np.mean(np.log(ratios))):.2f}"


def many_outputs(name: str, arguments: argparse.Namespace) -> None:
    problem = simulator(name)
    varying = np.flatnonzero(np.ptp(problem.y, axis=0) > 0)
    places = np.linspace(0, len(varying) - 1, min(len(varying), MOST_COMPARED))
    compared = varying[places.round().astype(int)]

    with clock() as together:
        posterior = jaxdgp.fit(problem.x, problem.y)
    found = posterior.predict(problem.x_test)
    theirs = exact_gp_scores(name, problem, compared, arguments.results)
    ratios = each_score(problem, found, compared) / theirs

    alone = []
    for output in ALONE[name]:
        with clock() as one:
            jaxdgp.fit(problem.x, problem.y[:, output])
        alone.append(one.running)
    size = *problem.x.shape, problem.y.shape[1]
    scores = geometric_mean(ratios), f"{ratios.max():.2f}", coverage(problem.y_test, found)
    times = f"{together.running:.0f}", f"{together.running / np.mean(alone):.1f}"
    row([name, *size, *scores, *times])


def plume(x: np.ndarray) -> np.ndarray:
    """A made-up field of 100 by 100 cells: a blob whose place, width and height vary."""
    u, v = np.linspace(0, 1, 100)[:, None], np.linspace(0, 1, 100)
    a, b, c, d = x.T[:, :, None, None]
    squares = (u - 0.4 - 0.2 * a) ** 2 + (v - 0.4 - 0.2 * b) ** 2
    return ((1 + d) * np.exp(-squares / (0.05 + 0.05 * c))).reshape(len(x), -1)


def field() -> None:
    x, x_test = functions.latin_hypercube(200, 4), functions.latin_hypercube(200, 4, seed=1)
    with clock() as fitting:
        posterior = jaxdgp.fit(x, plume(x))
    found, y = posterior.predict(x_test), plume(x_test)
    error = metrics.rmse(y, found.mean) / np.sqrt(y.var(axis=0).mean())
    print()
    header("Outputs", "Runs", "Seconds", "Peak GB", "RMSE over the spread", "In 95%")
    row(["10,000", 200, f"{fitting.seconds:.0f}", peak_gigabytes(), error, coverage(y, found)])


def smt_score(python: str, problem: Problem, levels: list[int], output: int) -> float:
    """It is NaN if SMT does not finish in time."""
    sent = [each.tolist() for each in (problem.x, problem.y[:, output], problem.x_test)]
    try:
        answer = subprocess.check_output(
            [python, "-c", SMT], input=json.dumps([*sent, levels]), text=True, timeout=SMT_SECONDS
        )
    except subprocess.TimeoutExpired:
        return np.nan
    mean, std = np.array(json.loads(answer.splitlines()[-1]))
    return metrics.crps(problem.y_test[:, output], mean, std)


def composite(arguments: argparse.Namespace) -> None:
    """Two inputs are text. The five test rows with a level that no run has are left out."""
    parts = [pd.read_csv(DATA / "simulators" / f"composite_{k}.csv") for k in ("train", "test")]
    known = [parts[1][name].isin(parts[0][name]) for name in parts[0].columns[:2]]
    parts[1] = parts[1][np.all(known, axis=0)]
    table, runs = pd.concat(parts, ignore_index=True), len(parts[0])
    x, y = table.iloc[:, :7], table.iloc[:, 7:].to_numpy()
    outputs = np.arange(y.shape[1])

    def split(inputs: np.ndarray | pd.DataFrame) -> Problem:
        return Problem(inputs[:runs], y[:runs], inputs[runs:], y[runs:])  # type: ignore

    problem = split(x)
    found = jaxdgp.fit(problem.x, problem.y).predict(problem.x_test)
    ours = each_score(problem, found, outputs)

    one_hot = split(pd.get_dummies(x).to_numpy(float))
    theirs = {
        "An exact GP on one-hot columns": exact_gp_scores(
            "composite", one_hot, outputs, arguments.results
        )
    }
    with mock.patch.object(
        CategoryEmbedding, "move_points", lambda _, weights, points, sides: points
    ):
        jax.clear_caches()
        plain = jaxdgp.fit(problem.x, problem.y).predict(problem.x_test)
    theirs["The default with no positions for the levels"] = each_score(problem, plain, outputs)
    if arguments.peers:
        codes = {name: pd.factorize(x[name])[0] for name in x.columns[:2]}
        levels = [x[name].nunique() * (name in codes) for name in x.columns]
        coded = split(x.assign(**codes).to_numpy(float))
        theirs["SMT's mixed-integer kriging"] = np.array(
            [
                kept(
                    arguments.results,
                    f"smt {k}",
                    lambda k=k: smt_score(arguments.peers, coded, levels, k),
                )
                for k in outputs
            ]
        )

    print(f"\nOn composite, {coverage(problem.y_test, found)} are in the 95% intervals.\n")
    header("The default's CRPS over that of", "Geometric mean", "For each output")
    for words, scores in theirs.items():
        ratios = (ours / scores)[np.isfinite(scores)]
        row([words, geometric_mean(ratios), ", ".join(f"{each:.2f}" for each in ratios)])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tables", nargs="*", default=[*ALONE, "field", "composite"])
    parser.add_argument("--peers", metavar="PYTHON")
    parser.add_argument("--results", type=Path, default=RESULTS)
    arguments = parser.parse_args()

    describe_machine()
    scores = "CRPS over the exact GPs'", "At worst", "In 95%"
    header("Table", "Runs", "Inputs", "Outputs", *scores, "Seconds", "Over one output's")
    for name in arguments.tables:
        if name == "composite":
            composite(arguments)
        elif name == "field":  # A process of its own has a peak of its own.
            process = multiprocessing.get_context("spawn").Process(target=field)
            process.start()
            process.join()
        else:
            many_outputs(name, arguments)


if __name__ == "__main__":
    main()
