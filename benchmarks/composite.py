"""Optima of formulas, beside BoTorch with a composite objective.

    python benchmarks/composite.py                     ours, and the table
    PYTHON benchmarks/composite.py --tool botorch      with a Python that has BoTorch

Both start from the same 2 (d + 1) runs in the unit cube, add one at a time, and stop at the first
run that is feasible and within 1% of the optimum. Results are kept.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from records import append_record, is_finished, read_records
from scipy import optimize
from scipy.stats import qmc

RESULTS = Path(__file__).with_suffix(".jsonl")
SEEDS, MOST_RUNS, INPUTS = range(5), 30, 3
FREQUENCIES = np.geomspace(0.5, 3, 6)


def wing(u: np.ndarray) -> np.ndarray:
    """Lift and drag from the angle, the aspect ratio and the camber, with a stall."""
    angle, aspect, camber = 0.3 * u[:, 0], 4 + 12 * u[:, 1], 0.08 * u[:, 2]
    lift = 2 * np.pi * aspect / (aspect + 2) * (angle + 2 * camber) * (1 - 4 * angle**2) + 0.05
    friction = 0.008 + 1e-4 * aspect**2 + 3 * (camber - 0.03) ** 2
    return np.column_stack([lift, friction + lift**2 / (0.85 * np.pi * aspect)])


def absorber(u: np.ndarray) -> np.ndarray:
    """The mass of a damped vibration absorber, and the amplitudes of the body that it calms."""
    mass, tuning, damping = (
        own[:, None] for own in (0.05 + 0.45 * u[:, 0], 0.5 + 0.6 * u[:, 1], 0.1 + 0.4 * u[:, 2])
    )
    pull = tuning**2 + 2j * damping * tuning * FREQUENCIES
    body = (
        1
        - FREQUENCIES**2
        + 0.1j * FREQUENCIES
        - mass * FREQUENCIES**2 * pull / (pull - FREQUENCIES**2)
    )
    return np.hstack([1 + mass, 1 / np.abs(body)])


class Problem(NamedTuple):
    """``value`` is to be high, and ``excess`` at most zero. Both take NumPy's or Torch's arrays."""

    simulator: Callable[[np.ndarray], np.ndarray]
    outputs: list[str]
    question: dict[str, Any]
    value: Callable
    excess: list[Callable]

    def scores(self, u: np.ndarray) -> np.ndarray:
        y = self.simulator(u)
        return np.where(
            np.all([0 * y[:, 0] == 0, *(own(y) <= 0 for own in self.excess)], 0),
            self.value(y),
            -1e3,
        )


PROBLEMS = {
    "lift / drag": Problem(
        wing,
        ["lift", "drag"],
        {"goal": "maximize", "output": "lift / drag"},
        lambda y: y[..., 0] / y[..., 1],
        [],
    ),
    "a curve under a mask": Problem(
        absorber,
        ["mass", *(f"amplitude_{k}" for k in range(len(FREQUENCIES)))],
        {"goal": "minimize", "output": "mass", "constraints": "max(amplitude_*) <= 2.4"},
        lambda y: -y[..., 0],
        [lambda y, k=k: y[..., 1 + k] - 2.4 for k in range(len(FREQUENCIES))],
    ),
}


def ours(problem: Problem, u: np.ndarray, seed: int) -> np.ndarray:
    import pandas as pd

    import jaxdgp

    y = pd.DataFrame(problem.simulator(u), columns=problem.outputs)
    posterior = jaxdgp.fit(
        u, y, bounds=[(0, 1)] * INPUTS, effort="quick", seed=seed, progress=False
    )
    return jaxdgp.design.suggest(posterior, seed=seed, **problem.question)


def botorch(problem: Problem, u: np.ndarray, seed: int) -> np.ndarray:
    import torch
    from botorch.acquisition import GenericMCObjective, qLogExpectedImprovement
    from botorch.optim import optimize_acqf
    from decision_peer import RAW_SAMPLES, RESTARTS, fitted

    torch.manual_seed(seed)
    y, best = problem.simulator(u), problem.scores(u).max()
    acquisition = qLogExpectedImprovement(
        fitted(u, y),
        best_f=max(best, problem.value(y).min()),
        objective=GenericMCObjective(lambda samples, X=None: problem.value(samples)),
        constraints=problem.excess or None,
    )
    cube = torch.tensor([[0.0] * INPUTS, [1.0] * INPUTS]).double()
    return optimize_acqf(acquisition, cube, 1, RESTARTS, RAW_SAMPLES)[0].numpy()


if __name__ == "__main__":
    tools = {"jaxdgp": ours, "botorch": botorch}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tool", choices=tools, default="jaxdgp")
    tool = parser.parse_args().tool
    warnings.simplefilter("ignore")
    for name, problem in PROBLEMS.items():
        least = optimize.differential_evolution(
            lambda u, own=problem: -own.scores(u[None])[0], [(0, 1)] * INPUTS, tol=1e-7, rng=0
        ).fun
        for seed in (own for own in SEEDS if not is_finished(RESULTS, tool, name, own)):
            u = qmc.Sobol(INPUTS, rng=seed).random(2 * (INPUTS + 1))
            while (
                not (is_hit := problem.scores(u).max() >= -least - 0.01 * abs(least))
                and len(u) < MOST_RUNS
            ):
                u = np.vstack([u, tools[tool](problem, u, seed)])
            found = {"method": tool, "problem": name, "seed": seed}
            append_record(RESULTS, found | {"runs": len(u) if is_hit else f"over {MOST_RUNS}"})
        for each in tools:
            kept = [
                own
                for own in read_records(RESULTS)
                if (own["method"], own["problem"]) == (each, name)
            ]
            print(f"{name}, {each}:", *(own["runs"] for own in kept))
