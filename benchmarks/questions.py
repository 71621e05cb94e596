"""Designs grown by a criterion, beside designs that ignore the responses.

python benchmarks/design.py
"""

import numpy as np
from common import describe_machine, header, row

import jaxdgp
from jaxdgp import design, metrics
from jaxdgp.functions import latin_hypercube

SEEDS = range(3)
OPTIONS = {"nugget": 1e-8, "sweeps": 200, "progress": False}
BRANIN_MINIMUM, NEAR = 0.397887, 0.1


def corner(x: np.ndarray) -> np.ndarray:
    """Flat, but for ripples where both inputs are small."""
    return np.sin(25 * x[:, 0]) * np.cos(20 * x[:, 1]) / (1 + np.exp(25 * (x.sum(axis=1) - 0.55)))


def branin(x: np.ndarray) -> np.ndarray:
    a, b = 15 * x[:, 0] - 5, 15 * x[:, 1]
    bowl = (b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6) ** 2
    return bowl + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def errors(seed: int, first: int = 34, last: int = 64) -> list[float]:
    rng, x = np.random.default_rng(seed), latin_hypercube(first, 2, seed)
    posterior = jaxdgp.fit(x, corner(x), seed=seed, **OPTIONS)
    while len(posterior.x) < last:
        candidates = rng.random((256, 2))
        chosen = candidates[design.batch(posterior.trim(thin=2), candidates, 2)]
        posterior = posterior.update(chosen, corner(chosen), progress=False)
    test, found = rng.random((1000, 2)), []
    for x in (posterior.x, latin_hypercube(last, 2, seed)):  # Both get the same fresh fit.
        mean = jaxdgp.fit(x, corner(x), seed=seed, **OPTIONS).predict(test).mean
        found.append(metrics.rmse(corner(test), mean))
    return found


def runs_to_minimum(seed: int, most: int = 64) -> list[int | str]:
    rng, x = np.random.default_rng(seed), latin_hypercube(10, 2, seed)
    posterior = jaxdgp.fit(x, branin(x), seed=seed, **OPTIONS)
    while posterior.y.min() > BRANIN_MINIMUM + NEAR and len(posterior.x) < most:
        candidates = rng.random((1000, 2))
        chosen = candidates[[design.expected_improvement(posterior, candidates, log=True).argmax()]]
        posterior = posterior.update(chosen, branin(chosen), progress=False)
    random = branin(np.vstack([x, rng.random((100_000, 2))])) <= BRANIN_MINIMUM + NEAR
    reached = posterior.y.min() <= BRANIN_MINIMUM + NEAR
    return [len(posterior.x) if reached else f"over {most}", int(random.argmax()) + 1]


if __name__ == "__main__":
    describe_machine()
    header(
        "Seed", "RMSE, ALC", "RMSE, Latin hypercube", "Runs, expected improvement", "Runs, random"
    )
    for seed in SEEDS:
        row([seed, *errors(seed), *runs_to_minimum(seed)])
