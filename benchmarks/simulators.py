"""A seeded generator of made-up simulators, with their noise, rounding and units.

A *kind* draws a function on the unit cube from a generator and a number of inputs. Earlier inputs
tend to matter more. The oscillating, peaked and jumping kinds follow Genz's families of integrands
(1984), and the smooth ones are sums of random Fourier features (Rahimi and Recht, 2007).
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.special import expit

# From (n, d) points of the unit cube to n responses, or to (n, q) for a field.
Function = Callable[[np.ndarray], np.ndarray]
Kind = Callable[[Generator, int], Function]

FEATURES = 200
PROBES = 1000


def log_uniform(rng: Generator, low: float, high: float, size: int | None = None) -> np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def probe(function: Function, rng: Generator, inputs: int) -> np.ndarray:
    """Responses at points of their own, so that no level or scale depends on the test rows."""
    return function(rng.uniform(size=(PROBES, inputs)))


def standardized(function: Function, rng: Generator, inputs: int) -> Function:
    values = probe(function, rng, inputs)
    return lambda x: (function(x) - values.mean()) / values.std()


def importances(rng: Generator, inputs: int) -> np.ndarray:
    """A unit vector that falls as a power of the input's rank, from nearly flat to steep."""
    weights = np.arange(1, inputs + 1) ** -rng.uniform(0.1, 1.2)
    return weights / np.linalg.norm(weights)


def projection(rng: Generator, inputs: int) -> Function:
    """A linear function with mean 0 and variance 1 on the cube."""
    direction = importances(rng, inputs) * rng.normal(size=inputs)
    direction *= np.sqrt(12) / np.linalg.norm(direction)
    return lambda x: (x - 0.5) @ direction


def waves(rng: Generator, inputs: int, frequency: float, degrees: float = 100) -> Function:
    """Nearly a draw from a GP, whose kernel is a Matérn of smoothness ``degrees`` / 2."""
    frequencies = rng.normal(size=(FEATURES, inputs)) * importances(rng, inputs)
    frequencies *= frequency * np.sqrt(degrees / rng.chisquare(degrees, (FEATURES, 1)))
    phases = rng.uniform(0, 2 * np.pi, FEATURES)
    return standardized(lambda x: np.cos(x @ frequencies.T + phases).sum(axis=1), rng, inputs)


def gentle(rng: Generator, inputs: int) -> Function:
    return waves(rng, inputs, rng.uniform(1.5, 3.5))


def smooth(rng: Generator, inputs: int) -> Function:
    return waves(rng, inputs, rng.uniform(2.5, 7))


def rough(rng: Generator, inputs: int) -> Function:
    return waves(rng, inputs, rng.uniform(1.5, 4), degrees=rng.uniform(1.5, 4))


def additive(rng: Generator, inputs: int) -> Function:
    """A curve in each input, and in half of the draws a weak interaction."""
    curves = [waves(rng, 1, log_uniform(rng, 2, 10)) for _ in range(inputs)]
    weights = importances(rng, inputs)
    interaction = gentle(rng, inputs)
    share = rng.choice([0, 0.15])

    def function(x: np.ndarray) -> np.ndarray:
        effects = np.column_stack([curve(x[:, [j]]) for j, curve in enumerate(curves)])
        return effects @ weights + share * interaction(x)

    return function


def product(rng: Generator, inputs: int) -> Function:
    """A factor for each input, which gives interactions of every order."""
    curves = [waves(rng, 1, log_uniform(rng, 2, 7)) for _ in range(inputs)]
    weights = rng.uniform(0.5, 1.2) * importances(rng, inputs)

    def function(x: np.ndarray) -> np.ndarray:
        effects = np.column_stack([curve(x[:, [j]]) for j, curve in enumerate(curves)])
        return np.prod(1 + weights * effects, axis=1)

    return function


def power_law(rng: Generator, inputs: int) -> Function:
    """A ratio of sums of monomials, as many engineering formulas are."""
    ratios = log_uniform(rng, 1.5, 8, inputs)
    powers = rng.choice([-2, -1, -0.5, 0, 0.5, 1, 2], (inputs, 4))
    powers *= importances(rng, inputs)[:, None]
    powers[0, 0] += 0.75  # Without this, all the powers might cancel.

    def function(x: np.ndarray) -> np.ndarray:
        quantities = (1 + (ratios - 1) * x) / np.sqrt(ratios)
        terms = np.exp(np.log(quantities) @ powers)
        return terms[:, :2].sum(axis=1) / terms[:, 2:].sum(axis=1)

    return function


def ridge(rng: Generator, inputs: int) -> Function:
    """Curves along one to three directions that are not the inputs' own."""
    count = rng.integers(1, 4)
    directions = [projection(rng, inputs) for _ in range(count)]
    curves = [waves(rng, 1, rng.uniform(3, 8)) for _ in range(count)]
    pairs = list(zip(curves, directions, strict=True))
    return lambda x: sum(curve(0.5 + along(x)[:, None] / 4) for curve, along in pairs)


def valley(rng: Generator, inputs: int) -> Function:
    """A sum of squared misfits, as the objective of a calibration is."""
    misfits = [gentle(rng, inputs) for _ in range(3)]
    weights = log_uniform(rng, 1, 100, 3)
    return lambda x: np.column_stack([misfit(x) for misfit in misfits]) ** 2 @ weights


def oscillating(rng: Generator, inputs: int) -> Function:
    """A wave on a trend, whose amplitude and frequency drift."""
    along = projection(rng, inputs)
    drift, envelope, trend = (gentle(rng, inputs) for _ in range(3))
    frequency = rng.uniform(2, 6)
    bend, swell, slope = rng.uniform(0, [1.5, 0.6, 1])

    def function(x: np.ndarray) -> np.ndarray:
        wave = np.cos(frequency * along(x) + bend * drift(x))
        return np.exp(swell * envelope(x)) * wave + slope * trend(x)

    return function


def peaks(rng: Generator, inputs: int) -> Function:
    """A few bumps and dips of unlike widths on a slight trend."""
    count = rng.integers(1, 6)
    centers = rng.uniform(0.1, 0.9, (count, 1, inputs))
    widths = log_uniform(rng, 0.08, 0.3, count)[:, None]
    heights = rng.uniform(0.5, 1.5, count) * rng.choice([-1, 1, 1], count)
    weights = importances(rng, inputs)
    trend = gentle(rng, inputs)

    def function(x: np.ndarray) -> np.ndarray:
        distances = np.linalg.norm((x - centers) * weights, axis=2)
        return heights @ np.exp(-((distances / widths) ** 2)) + 0.05 * trend(x)

    return function


def kink(rng: Generator, inputs: int) -> Function:
    """The largest of a few responses, as the worst of several load cases is."""
    branches = [gentle(rng, inputs) for _ in range(rng.integers(2, 5))]
    branches.append(lambda x: -branches[0](x))  # Two opposites always cross.
    return lambda x: np.max([branch(x) for branch in branches], axis=0)


def two_regimes(rng: Generator, inputs: int, switch: Function) -> Function:
    """``switch`` gives the second regime's share from the signed distance to their border."""
    border = (gentle if rng.uniform() < 0.5 else projection)(rng, inputs)
    base, change = gentle(rng, inputs), gentle(rng, inputs)
    level = rng.uniform(-0.7, 0.7)
    height = rng.uniform(1.5, 6)
    return lambda x: base(x) + switch(border(x) - level) * (height + 0.5 * change(x))


def jump(rng: Generator, inputs: int) -> Function:
    return two_regimes(rng, inputs, lambda distance: distance > 0)


def front(rng: Generator, inputs: int) -> Function:
    steepness = log_uniform(rng, 5, 30)
    return two_regimes(rng, inputs, lambda distance: expit(steepness * distance))


def floor(rng: Generator, inputs: int) -> Function:
    """A fifth to a half of the cube gives exactly zero."""
    latent = gentle(rng, inputs)
    level = np.quantile(probe(latent, rng, inputs), rng.uniform(0.2, 0.5))
    power = rng.choice([0.5, 1, 1, 2])
    return lambda x: np.maximum(latent(x) - level, 0) ** power


def saturation(rng: Generator, inputs: int) -> Function:
    """A fraction, which in half of the draws reaches 0 and 1 exactly."""
    latent = gentle(rng, inputs)
    steepness = rng.uniform(2, 6)
    level = rng.uniform(-0.6, 0.6)
    overshoot = rng.choice([0, 0.05])

    def function(x: np.ndarray) -> np.ndarray:
        fraction = expit(steepness * (latent(x) - level))
        return np.clip((1 + 2 * overshoot) * fraction - overshoot, 0, 1)

    return function


def heavy_tail(rng: Generator, inputs: int) -> Function:
    """A response over several decades, or a resonance."""
    latent = gentle(rng, inputs)
    if rng.uniform() < 0.6:
        spread = rng.uniform(1, 2.2)
        return lambda x: np.exp(spread * latent(x))

    level = rng.uniform(0.8, 1.6)
    damping = log_uniform(rng, 0.05, 0.3)
    return lambda x: 1 / np.hypot(latent(x) - level, damping)


def with_idle_inputs(kind: Kind, rng: Generator, inputs: int) -> Function:
    """Only a fifth to a half of the inputs do anything, and at least two."""
    active = max(2, round(inputs * rng.uniform(0.2, 0.5)))
    function = kind(rng, active)
    return lambda x: function(x[:, :active])


KINDS: dict[str, Kind] = {
    kind.__name__: kind
    for kind in (
        *(smooth, rough, additive, product, power_law, ridge, valley, oscillating),
        *(peaks, kink, jump, front, floor, saturation, heavy_tail),
    )
}


def pulse(rng: Generator, inputs: int, outputs: int) -> Function:
    """A time series with a pulse, whose arrival, width and height depend on the inputs."""
    parts = [gentle(rng, inputs) for _ in range(4)]
    times = np.linspace(0, 1, outputs)

    def function(x: np.ndarray) -> np.ndarray:
        arrival, width, height, drift = (part(x)[:, None] for part in parts)
        lag = (times - 0.5 - 0.1 * arrival) / (0.12 * np.exp(0.2 * width))
        return np.exp(0.3 * height - lag**2) + 0.1 * drift * (0.2 + times)

    return function


def fractions(rng: Generator, inputs: int, outputs: int) -> Function:
    """A profile of fractions, such as ice cover, toward whose one end most runs give zero."""
    parts = [gentle(rng, inputs) for _ in range(3)]
    places = np.linspace(0, 1, outputs)
    loadings = np.cos(np.pi * np.outer(np.arange(3), places)) / [[1], [2], [3]]

    def function(x: np.ndarray) -> np.ndarray:
        latent = np.column_stack([part(x) for part in parts]) @ loadings
        return np.tanh(np.maximum(latent + 1.5 - 2 * places, 0))

    return function


FIELDS = {"pulse": pulse, "fractions": fractions}
NOISES = ("exact", "noisy", "varying_noise", "outliers", "rounded")


def observed(function: Function, noise: str, rng: Generator, x: np.ndarray) -> np.ndarray:
    """The responses as a user has them. A further row of ``x`` changes none before it."""
    inputs = x.shape[1]
    # The standard deviation of a heavy tail would give noise that drowns most of the responses.
    low, high = np.quantile(probe(function, rng, inputs), [0.1, 0.9])
    size = (high - low) * log_uniform(rng, 0.008, 0.1)
    y = function(x)

    if noise == "exact":
        return y
    if noise == "rounded":
        return size * np.round(y / size)
    if noise == "outliers":
        return y + size * rng.standard_t(3, y.shape)
    if noise == "varying_noise":
        size = size * np.exp(0.8 * gentle(rng, inputs)(x))
    return y + size * rng.normal(size=y.shape)


def in_input_units(rng: Generator, x: np.ndarray) -> np.ndarray:
    """The columns in a random order, each with a range and an origin of its own."""
    inputs = x.shape[1]
    spans = log_uniform(rng, 1e-5, 1e6, inputs)
    origins = rng.choice([-0.5, 0, 0.05, 0.3, 2, 100], inputs)
    return (spans * (origins + x))[:, rng.permutation(inputs)]


def in_response_units(rng: Generator, y: np.ndarray) -> np.ndarray:
    """Most responses keep their zero and their sign, as most physical quantities do."""
    scale = log_uniform(rng, 1e-7, 1e8) * rng.choice([-1, 1], p=[0.15, 0.85])
    origin = rng.choice([0, -3, 10, 300], p=[0.7, 0.1, 0.1, 0.1])
    return scale * (origin + y)
