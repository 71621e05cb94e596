"""The ways in which users lay out runs in the unit cube, and where they then ask for predictions.

Each design takes a generator, the numbers of runs and inputs, and the simulator, which only an
optimizer looks at. No test point lies outside the runs' box.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree
from simulators import Function

TEST_POINTS = 500
FIRST_STEP, LAST_STEP = 0.3, 1e-4  # These are an optimizer's, as shares of an input's range.


class Layout(NamedTuple):
    x: np.ndarray
    x_test: np.ndarray


Design = Callable[[Generator, int, int, Function], Layout]


def in_box(rng: Generator, x: np.ndarray, count: int = TEST_POINTS) -> np.ndarray:
    return rng.uniform(x.min(axis=0), x.max(axis=0), (count, x.shape[1]))


def between_runs(rng: Generator, x: np.ndarray) -> np.ndarray:
    """Half of the points lie on lines between two runs, and half anywhere in the box."""
    # A run is picked in proportion to the room around it, or most lines would join near twins.
    distances, _ = KDTree(x).query(x, k=2)
    chances = distances[:, 1] / distances[:, 1].sum()
    pairs = [rng.choice(len(x), 2, replace=False, p=chances) for _ in range(TEST_POINTS // 2)]

    starts, ends = x[np.transpose(pairs)]
    on_lines = starts + rng.uniform(0.1, 0.9, (len(pairs), 1)) * (ends - starts)
    return np.vstack([on_lines, in_box(rng, x, TEST_POINTS - len(pairs))])


def hypercube(rng: Generator, runs: int, inputs: int) -> np.ndarray:
    cells = np.column_stack([rng.permutation(runs) for _ in range(inputs)])
    return (cells + rng.uniform(size=cells.shape)) / runs


def latin(rng: Generator, runs: int, inputs: int, function: Function) -> Layout:
    x = hypercube(rng, runs, inputs)
    return Layout(x, in_box(rng, x))


def random(rng: Generator, runs: int, inputs: int, function: Function) -> Layout:
    x = rng.uniform(size=(runs, inputs))
    return Layout(x, in_box(rng, x))


def grid(rng: Generator, runs: int, inputs: int, function: Function) -> Layout:
    """A full factorial, in the order of its loops. Each input has as many levels."""
    count = round(runs ** (1 / inputs))
    if count**inputs != runs:
        raise ValueError(f"No grid of {inputs} inputs with equal sides has {runs} runs.")
    x = np.indices([count] * inputs).reshape(inputs, runs).T / (count - 1)
    return Layout(x, in_box(rng, x))


def few_levels(rng: Generator, runs: int, inputs: int, function: Function) -> Layout:
    """The first input, which tends to matter most, takes three to five values."""
    count = rng.integers(3, 6)
    x = hypercube(rng, runs, inputs)
    x[:, 0] = np.floor(count * x[:, 0]) / (count - 1)
    return Layout(x, in_box(rng, x))


def one_at_a_time(rng: Generator, runs: int, inputs: int, function: Function) -> Layout:
    """A baseline, and then a sweep of each input with the others at the baseline."""
    x = np.tile(rng.uniform(0.3, 0.7, inputs), (runs, 1))
    for column, rows in enumerate(np.array_split(np.arange(1, runs), inputs)):
        x[rows, column] = np.linspace(0, 1, len(rows))
    return Layout(x, between_runs(rng, x))


def skewed(rng: Generator, runs: int, inputs: int, function: Function) -> Layout:
    """Runs and test points both crowd toward the low end of each input."""
    powers = rng.uniform(2, 5, inputs)
    x, x_test = random(rng, runs, inputs, function)
    return Layout(x**powers, x_test**powers)


def history(rng: Generator, runs: int, inputs: int, function: Function) -> Layout:
    """A quarter of the runs explore. The rest take ever shorter steps from the lowest so far."""
    x = hypercube(rng, runs // 4, inputs)
    for step in np.geomspace(FIRST_STEP, LAST_STEP, runs - len(x)):
        trial = x[np.argmin(function(x))] + step * rng.normal(size=inputs)
        # A step is reflected at the walls, since clipping would repeat a corner exactly.
        x = np.vstack([x, np.abs((trial + 1) % 2 - 1)])
    return Layout(x, between_runs(rng, x))


DESIGNS: dict[str, Design] = {
    design.__name__: design
    for design in (latin, random, grid, few_levels, one_at_a_time, skewed, history)
}
