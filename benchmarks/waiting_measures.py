"""Measurements that each need a new process. waiting.py runs them under each version.

python benchmarks/waiting_measures.py NAME
"""

import json
import sys
from collections.abc import Callable
from unittest import mock

import jax
from common import Problem, best_time, clock, load
from problems import PROBLEMS, simulator

import jaxdgp


def deep() -> dict[str, float]:
    """What the deep model compiles, for one table and then for tables of nearby shapes."""
    x, y, _, _ = simulator("al5083_flyer", 8, 224)
    found = {}
    shapes = {"200 runs of 10 inputs": (200, 10), "then 220 runs": (220, 10)}
    for words, (runs, inputs) in (shapes | {"then 11 inputs": (220, 11)}).items():
        with clock() as fitting:
            jaxdgp.fit(x[:runs, :inputs], y[:runs], layers=2, sweeps=20).predict(x[:9, :inputs])
        found[f"Compiling a deep model, {words}, s"] = fitting.compiling
    return found


def loop() -> dict[str, float]:
    """The small steps that a user's loop repeats."""
    (problem,) = PROBLEMS["piston-70"](0)
    with clock() as fitting:
        posterior = jaxdgp.fit(problem.x, problem.y)
    point, function = problem.x_test[:1], posterior.as_function()
    with_gradient = jax.jit(jax.value_and_grad(lambda x: sum(function(x))))
    found = {
        "70 runs: a fit, compiling aside, s": fitting.running,
        "70 runs: one point a call, ms": 1e3 * best_time(lambda: posterior.predict(point)),
        "70 runs: `as_function` with its gradient, ms": 1e3
        * best_time(lambda: with_gradient(point[0])),
    }
    steps = []
    for _ in range(5):
        with clock() as step:
            gains = jaxdgp.design.expected_improvement(posterior, problem.x_test, log=True)
            best = [gains.argmax()]
            posterior = posterior.update(problem.x_test[best], problem.y_test[best])
        steps.append(step.seconds)
    return found | {"70 runs: a proposal and an `update`, s": sum(steps[1:]) / 4}


def default_fit(problem: Problem) -> dict[str, float]:
    """The host waits for each call of a program. Releases that left those to ``jit`` show none."""
    compiled, call = jax.stages.Compiled, jax.stages.Compiled.__call__
    counted = mock.patch.object(compiled, "__call__", autospec=True, side_effect=call)
    with counted as calls, clock() as fitting:
        jaxdgp.fit(problem.x, problem.y)
    title = f"a fit of {len(problem.x):,} runs"
    return {f"{title}, s": fitting.seconds, f"{title}, waits for the device": calls.call_count}


MEASURES: dict[str, Callable[[], dict[str, float]]] = {
    "deep": deep,
    "loop": loop,
    "fit-70": lambda: default_fit(PROBLEMS["piston-70"](0)[0]),
    "fit-3000": lambda: default_fit(load("g4_3000")),
}

if __name__ == "__main__":
    print(json.dumps(MEASURES[sys.argv[1]]()))
