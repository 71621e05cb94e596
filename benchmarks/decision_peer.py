"""BoTorch on the problems of decisions.py, in its own environment. It does not import jaxdgp.

    python decision_peer.py PROBLEM SEED MOST_RUNS

It prints a line of JSON after each run: the runs so far, and the design that it then recommends.
That is the best posterior mean among designs whose constraints hold with a chance of 95%.
"""

import itertools
import json
import sys
import warnings
from collections.abc import Callable

import numpy as np
import torch
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from decision_problems import CONSTRAINED, TRADE_OFFS, Design
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import optimize, stats

RESTARTS, RAW_SAMPLES = 8, 512
NOISE = 1e-6  # of each output's variance. It is told that the simulators have none.


def fitted(unit: np.ndarray, y: np.ndarray) -> SingleTaskGP:
    responses = torch.tensor(y)
    noise = NOISE * responses.var(dim=0).expand_as(responses)
    model = SingleTaskGP(torch.tensor(unit), responses, noise)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def linear_rules(problem: Design) -> list[tuple[np.ndarray, float]]:
    """Each rule as ``slopes @ unit >= least``."""
    low, high = problem.ends
    corners = low + (high - low) * np.eye(1 + len(low), len(low), -1)
    values = [rule(*corners.T) for rule in problem.rules.values()]
    return [(each[1:] - each[0], -float(each[0])) for each in values]


def roundings(problem: Design, unit: np.ndarray) -> list[dict[int, float]]:
    """The ways to round the integers up or down, as coordinates to fix."""
    (low, high), columns = problem.ends, np.flatnonzero(problem.is_integer)
    x = low + (high - low) * unit
    each = [{np.floor(x[j] + 1e-6), np.ceil(x[j] - 1e-6)} for j in columns]
    return [
        {
            int(j): (value - low[j]) / (high[j] - low[j])
            for j, value in zip(columns, own, strict=True)
        }
        for own in itertools.product(*each)
    ]


def proposal(problem: Design, acquisition: Callable) -> np.ndarray:
    """Integers are relaxed, and then rounded each way while the others are optimized again."""
    width = len(problem.bounds)
    rules = [
        (torch.arange(width), torch.tensor(slopes), least)
        for slopes, least in linear_rules(problem)
    ]
    cube = torch.tensor([[0.0] * width, [1.0] * width]).double()
    settings = {"bounds": cube, "q": 1, "inequality_constraints": rules or None}
    found, _ = optimize_acqf(
        acquisition, num_restarts=RESTARTS, raw_samples=RAW_SAMPLES, **settings
    )
    if problem.integer:
        tries = []
        for fixed in roundings(problem, found[0].numpy()):
            start = found.clone()
            start[0, list(fixed)] = torch.tensor(list(fixed.values())).double()
            more = {"fixed_features": fixed, "batch_initial_conditions": start[None]}
            tries.append(optimize_acqf(acquisition, num_restarts=1, **settings, **more))
        found, _ = max(tries, key=lambda each: each[1])
    return found[0].numpy()


def recommendation(problem: Design, model: SingleTaskGP, start: np.ndarray) -> np.ndarray:
    """The model has the logarithms of the outputs, negated for the objective."""
    z, rules = stats.norm.ppf(0.95), linear_rules(problem)

    def values(unit: torch.Tensor) -> torch.Tensor:
        found = model.posterior(unit[None])
        mean, std = found.mean[0], found.variance[0].sqrt()
        return torch.cat([-mean[:1], -(mean + z * std)[1:]])

    def at(unit: np.ndarray) -> np.ndarray:
        return values(torch.tensor(unit)).detach().numpy()

    def slopes(unit: np.ndarray) -> np.ndarray:
        return torch.autograd.functional.jacobian(values, torch.tensor(unit)).numpy()

    def solved(first: np.ndarray, fixed: dict[int, float]) -> np.ndarray:
        constraints = [optimize.LinearConstraint(own, least + 1e-9) for own, least in rules]
        constraints.append(
            optimize.NonlinearConstraint(lambda u: at(u)[1:], 0, np.inf, lambda u: slopes(u)[1:])
        )
        return optimize.minimize(
            lambda unit: at(unit)[0],
            [fixed.get(j, value) for j, value in enumerate(first)],
            jac=lambda unit: slopes(unit)[0],
            method="SLSQP",
            bounds=[(fixed.get(j, 0), fixed.get(j, 1)) for j in range(len(first))],
            constraints=constraints,
            options={"maxiter": 25},
        ).x

    tries = [solved(start, {})]
    if problem.integer:
        tries = [solved(tries[0], fixed) for fixed in roundings(problem, tries[0])]
    return min(tries, key=lambda unit: (at(unit)[1:].min() < -1e-5, at(unit)[0]))


def main(name: str, seed: int, most: int) -> None:
    torch.manual_seed(seed)
    torch.set_num_threads(1)
    problem = (CONSTRAINED | TRADE_OFFS)[name]
    x, (low, high) = problem.first_runs(seed), problem.ends

    def in_units(unit: np.ndarray) -> np.ndarray:
        point = low + (high - low) * unit
        return np.where(problem.is_integer, point.round(), point)

    while len(x) <= most:
        unit, y, best = (x - low) / (high - low), problem.run(x), None
        if name in TRADE_OFFS:
            model, reference = fitted(unit, -y), [-float(each) for each in problem.best]
            acquisition = qLogNoisyExpectedHypervolumeImprovement(
                model, reference, torch.tensor(unit), prune_baseline=True
            )
        else:  # The outputs span decades, so it is given their logarithms.
            logs, is_feasible = np.log(y), problem.is_feasible(x)
            logs[:, 0] *= -1
            model = fitted(unit, logs)
            start = np.lexsort((y[:, 0], np.maximum(logs[:, 1:], 0).sum(axis=1)))[0]
            best = in_units(recommendation(problem, model, unit[start])).tolist()
            record = logs[is_feasible, 0].max() if is_feasible.any() else logs[:, 0].min()
            limits = dict.fromkeys(range(1, y.shape[1]), (None, 0.0))
            acquisition = LogConstrainedExpectedImprovement(model, record, 0, limits)
        print(json.dumps({"x": x.tolist(), "recommended": best}), flush=True)
        x = np.vstack([x, in_units(proposal(problem, acquisition))])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1], *map(int, sys.argv[2:]))
