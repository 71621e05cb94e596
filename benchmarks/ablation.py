"""What each part of the smooth model earns: the default fit without it, on small problems.

    python benchmarks/ablation.py

The deep model is left out throughout, so that it cannot stand in for a missing part.
"""

import contextlib
import warnings
from collections.abc import Callable
from unittest import mock

import numpy as np
from common import describe_machine, header, row
from problems import PROBLEMS

import jaxdgp
from jaxdgp import metrics
from jaxdgp._fitting import logarithms
from jaxdgp._fitting.candidates.deep import candidate as deep
from jaxdgp._fitting.inference import mode_search
from jaxdgp._fitting.inference.mode_search import Found, ModeSearch

NAMES = [
    "branin-30",
    "goldstein-price-60",
    "otl-60",
    "piston-70",
    "borehole-80",
    "wing-100",
    "ishigami-200",
    "matter_power-60",
]
SEEDS = 2


def never_on(part: str) -> contextlib.AbstractContextManager:
    switch_on = ModeSearch.switched_on

    def without(search: ModeSearch, found: Found, *parts: type) -> Found:
        return switch_on(search, found, *(each for each in parts if each.name != part))

    return mock.patch.object(ModeSearch, "switched_on", without)


def one_kernel() -> contextlib.AbstractContextManager:
    return mock.patch.object(mode_search, "_KERNEL_ROUTES", ())


@contextlib.contextmanager
def no_transform():  # noqa: ANN201
    with never_on("skew"), mock.patch.object(logarithms, "_suits", lambda *_: False):
        yield


ABLATIONS: dict[str, Callable[[], contextlib.AbstractContextManager]] = {
    "the choice of kernel": one_kernel,
    "the gentle warp": lambda: never_on("bend"),
    "the transform of the response": no_transform,
    "the oblique directions": lambda: never_on("ridges"),
    "the gentle envelope": lambda: never_on("swell"),
}


def log_scores() -> np.ndarray:
    """The mean logarithm of the test CRPS on each problem."""
    found = np.zeros(len(NAMES))
    for number, name in enumerate(NAMES):
        for seed in range(SEEDS):
            (problem,) = PROBLEMS[name](seed)
            prediction = jaxdgp.fit(problem.x, problem.y, seed=seed).predict(problem.x_test)
            found[number] += np.log(metrics.crps(problem.y_test, prediction.mean, prediction.std))
    return found / SEEDS


def main() -> None:
    describe_machine()
    warnings.simplefilter("ignore")
    header("Without", "CRPS, geometric mean", "At worst", "On")
    with mock.patch.object(deep.Deep, "room", lambda *_: 0):
        fit = log_scores()
        for words, ablation in ABLATIONS.items():
            with ablation():
                logs = log_scores() - fit
            ratios = f"{np.exp(logs.mean()):.2f}", f"{np.exp(logs.max()):.1f}"
            row([words, *ratios, NAMES[logs.argmax()]])


if __name__ == "__main__":
    main()
