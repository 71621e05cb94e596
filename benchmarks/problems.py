"""The problems of accuracy.py. Each is a function from a seed to a list of folds."""

from collections.abc import Callable
from functools import partial

import numpy as np
from common import DATA, Problem, load, read, simulate
from formulas import FORMULAS, Formula

from jaxdgp.functions import latin_hypercube

Maker = Callable[[int], list[Problem]]

TEST_POINTS = 1000
EDGE_POINTS = 400
PAST_THE_BOUNDS = 0.1  # As a share of an input's range.


def fixed(loader: Callable[..., Problem], *arguments: object, **options: object) -> Maker:
    """A problem of one fold, whose rows are the same for every seed."""
    return lambda seed: [loader(*arguments, **options)]


def designed(formula: Formula, runs: int, seed: int) -> list[Problem]:
    """A formula on two Latin hypercubes, one to fit and one to test."""
    low, high = np.transpose(formula.bounds)
    x = low + (high - low) * latin_hypercube(runs, len(low), 2 * seed)
    x_test = low + (high - low) * latin_hypercube(TEST_POINTS, len(low), 2 * seed + 1)
    return [Problem(x, formula.function(x), x_test, formula.function(x_test))]


def edge(formula: Formula, reach: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Test points with one input on a bound, or up to ``reach`` of its range past the bound."""
    low, high = np.transpose(formula.bounds)
    rng = np.random.default_rng([seed, 1])
    unit = rng.uniform(size=(EDGE_POINTS, len(low)))

    columns = rng.integers(len(low), size=EDGE_POINTS)
    sides = rng.choice([-1, 1], size=EDGE_POINTS)
    distances = 0.5 + reach * rng.uniform(size=EDGE_POINTS)
    unit[np.arange(EDGE_POINTS), columns] = 0.5 + sides * distances

    # A positive quantity, such as a radius, has no meaning below zero.
    x = low + (high - low) * unit
    x = x[np.all((x > 0) | (low <= 0), axis=1)]
    return x, formula.function(x)


def edges(name: str, seed: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The inputs and responses of a problem's edge test sets. Only formulas have them."""
    if name not in DESIGNED:
        return {}
    formula, _ = DESIGNED[name]
    return {"bounds": edge(formula, 0, seed), "past": edge(formula, PAST_THE_BOUNDS, seed)}


def simulator(name: str, output: int | None = None, runs: int | None = None) -> Problem:
    """One output of a real simulator, on all its runs or on a fixed random subset."""
    path = DATA / "simulators" / f"{name}.npz"
    if not path.exists():
        raise SystemExit(f"{path} is missing. Set JAXDGP_SHARED to the folder with data/.")
    with np.load(path) as arrays:
        x, y, x_test, y_test = (arrays[field].astype(float) for field in Problem._fields)

    if output is not None:
        y, y_test = y[:, output], y_test[:, output]
    if runs is not None:
        rows = np.random.default_rng(0).permutation(len(x))[:runs]
        x, y = x[rows], y[rows]
    return Problem(x, y, x_test, y_test)


def matern_field(
    rng: np.random.Generator, shape: tuple[int, int], length: float, order: float, blur: float
) -> np.ndarray:
    """A standardized Matérn field, seen through a Gaussian blur. Lengths are in cells."""
    # The transform wraps around, so the field is cut from one twice as large.
    rows, columns = 2 * shape[0], 2 * shape[1]
    frequency = 2 * np.pi * np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns))
    amplitude = (1 + (length * frequency) ** 2) ** (-(order + 1) / 2)
    amplitude *= np.exp(-((blur * frequency) ** 2) / 2)

    spectrum = amplitude * np.fft.rfft2(rng.normal(size=(rows, columns)))
    field = np.fft.irfft2(spectrum, (rows, columns))[: shape[0], : shape[1]]
    return (field - field.mean()) / field.std()


def rough_field(shape: tuple[int, int] = (300, 500), tests: int = 5000) -> Problem:
    """A made-up satellite image, to be predicted under the clouds that hide a third of it.

    The ground is rough and has structure at long range, but the sensor blurs adjacent cells.
    So near neighbors speak for a smooth kernel of short range, which is wrong in a large gap.
    """
    rng = np.random.default_rng(0)
    local = matern_field(rng, shape, length=4, order=0.5, blur=0.8)
    regional = matern_field(rng, shape, length=100, order=1, blur=0.8)
    noise = rng.normal(size=shape)
    y = (45 + 1.2 * local + 4 * regional + 0.05 * noise).ravel()
    x = np.indices(shape).reshape(2, -1).T.astype(float)

    clouds = matern_field(rng, shape, length=25, order=0.8, blur=1)
    clear, hidden = np.split(np.argsort(clouds.ravel()), [2 * len(y) // 3])
    clear = np.sort(clear)
    tested = rng.choice(hidden, tests, replace=False)
    return Problem(x[clear], y[clear], x[tested], y[tested])


def mcycle(folds: int = 10) -> list[Problem]:
    x, y = read("mcycle.csv").T
    fold = np.random.default_rng(0).permutation(len(x)) % folds
    return [Problem(x[fold != k], y[fold != k], x[fold == k], y[fold == k]) for k in range(folds)]


def jump(x: np.ndarray) -> np.ndarray:
    return (np.hypot(x[:, 0] - 0.4, x[:, 1] - 0.5) < 0.3) + np.sin(3 * x[:, 0]) * x[:, 1]


def front(x: np.ndarray) -> np.ndarray:
    return np.tanh(40 * (x[:, :3] @ [1, 0.7, -0.5] - 0.6)) + 0.3 * np.sin(4 * x[:, 1])


def valley(x: np.ndarray) -> np.ndarray:
    return np.log1p(100 * (4 * x[:, 1] - 1 - (4 * x[:, 0] - 2) ** 2) ** 2 + (3 - 4 * x[:, 0]) ** 2)


def friedman(x: np.ndarray) -> np.ndarray:
    return 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + x[:, 3:5] @ [10, 5]


def stationary(x: np.ndarray) -> np.ndarray:
    """Nearly a draw from a GP with a squared exponential kernel, by random Fourier features."""
    rng = np.random.default_rng(x.shape[1])
    frequencies = rng.normal(size=(x.shape[1], 300)) * 9 / x.shape[1]
    return np.cos(x @ frequencies + rng.uniform(0, 2 * np.pi, 300)).sum(axis=1) / 12


def designs(name: str, *sizes: int) -> dict[str, tuple[Formula, int]]:
    return {f"{name}-{runs}": (FORMULAS[name], runs) for runs in sizes}


def outputs(name: str, *columns: int) -> dict[str, Maker]:
    return {f"{name}-{column}": fixed(simulator, name, column) for column in columns}


FUNCTIONS = {
    name: design
    for stem, formula in FORMULAS.items()
    for name, design in designs(stem, 10 * len(formula.bounds), 1000).items()
}

# In these problems the seed changes the design.
DESIGNED = (
    FUNCTIONS | designs("branin", 30) | designs("goldstein-price", 60) | designs("ishigami", 200)
)

# A number after a simulator with many outputs is the output's, counted from 0.
SIMULATORS: dict[str, Maker] = {
    **outputs("cardiac_circadapt", 3, 12, 21),
    **outputs("genie_climate", 2, 5, 7),
    **outputs("al5083_flyer", 4, 15, 26),
    **outputs("matter_power", 60, 280, 500),
    "energy": fixed(simulator, "energy"),
    "airfoil": fixed(simulator, "airfoil"),
    "b777_sfc": fixed(simulator, "b777_sfc"),
    "grace": fixed(load, "grace_he"),
    "hst-2000": fixed(load, "hst", 2000),
    "jag-2000": fixed(load, "jag", 2000),
    "kin40k-3000": fixed(simulator, "kin40k", runs=3000),
}

PROBLEMS: dict[str, Maker] = {
    **{name: partial(designed, *design) for name, design in DESIGNED.items()},
    **SIMULATORS,
    "schaffer-100": fixed(load, "schaffer_100"),
    "schaffer-500": fixed(load, "schaffer_500"),
    "g-3000": fixed(load, "g4_3000"),
    "hst": fixed(load, "hst"),
    "jag": fixed(load, "jag"),
    "jason3": fixed(load, "jason3"),
    "mcycle": lambda seed: mcycle(),
    "jump-2d": fixed(simulate, jump, 400, 2, seed=7),
    "front-4d": fixed(simulate, front, 1000, 4, seed=7),
    "valley-2d": fixed(simulate, valley, 1000, 2, seed=7),
    "noisy-7d": fixed(simulate, friedman, 1000, 7, noise=1, seed=7),
    "stationary-3d": fixed(simulate, stationary, 200, 3, seed=7),
    "stationary-8d": fixed(simulate, stationary, 1000, 8, seed=7),
    "kin40k-36000": fixed(simulator, "kin40k"),
    "rough-field": fixed(rough_field),
}

# The best CRPS that an exact GP, a smooth prototype, networks or release c4c7316 had reached
# when the targets were set. Each is from one seed, and a formula's is from another design.
BEST_KNOWN = {
    "branin-30": 0.16,
    "goldstein-price-60": 1670,
    "otl-60": 0.0020,
    "borehole-80": 0.022,
    "wing-100": 0.052,
    "ishigami-200": 0.069,
    "welch-200": 0.016,
    "borehole-1000": 0.0016,
    "wing-1000": 0.0015,
    "cardiac_circadapt-3": 0.043,
    "genie_climate-2": 15.7,
    "energy": 0.192,
    "matter_power-60": 0.00063,
    "al5083_flyer-4": 0.027,
    "b777_sfc": 5.3e-8,
    "airfoil": 0.38,
    "g-3000": 0.0036,
    "hst": 0.033,
    "jag": 0.00023,
    "kin40k-3000": 0.038,
    "kin40k-36000": 0.0084,
}

# The CRPS in the docs of release c4c7316: the median of three seeds.
RELEASED = {
    "schaffer-100": 0.0294,
    "schaffer-500": 0.000836,
    "g-3000": 0.00341,
    "grace": 0.00898,
    "hst-2000": 0.0725,
    "jag-2000": 0.000432,
    "hst": 0.0332,
    "jag": 0.000282,
    "jason3": 0.288,
    "mcycle": 12.7,
    "jump-2d": 0.0526,
    "front-4d": 0.00246,
    "valley-2d": 0.00308,
    "noisy-7d": 0.603,
    "stationary-3d": 0.017,
    "stationary-8d": 0.05,
}

GROUPS = {
    "functions": list(FUNCTIONS),
    "simulators": list(SIMULATORS),
    "best-known": list(BEST_KNOWN),
    "released": list(RELEASED),
    "kin40k": ["kin40k-3000", "kin40k-36000"],
    "field": ["rough-field"],
}

QUICK = [
    "branin-20",
    "otl-60",
    "borehole-80",
    "wing-100",
    "ishigami-200",
    "matter_power-60",
    "schaffer-100",
    "stationary-3d",
]
