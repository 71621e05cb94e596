"""The field's usual test functions, in their natural units.

The formulas and ranges are those collected in Surjanovic and Bingham's Virtual Library of
Simulation Experiments. The OTL circuit and the robot arm are in Ben-Ari and Steinberg (2007), the
piston in Kenett and Zacks (1998), the borehole in Harper and Gupta (1983), and the wing in
Forrester, Sóbester and Keane (2008). The others bear their authors' names.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Formula(NamedTuple):
    """A function of rows of inputs, and the lower and upper bound of each input."""

    function: Callable[[np.ndarray], np.ndarray]
    bounds: list[tuple[float, float]]


def branin(x: np.ndarray) -> np.ndarray:
    a, b = x.T
    valley = b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def goldstein_price(x: np.ndarray) -> np.ndarray:
    a, b = x.T
    first = 19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2
    second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return (1 + (a + b + 1) ** 2 * first) * (30 + (2 * a - 3 * b) ** 2 * second)


def otl(x: np.ndarray) -> np.ndarray:
    """The midpoint voltage of a push-pull circuit, from five resistances and a current gain."""
    base_1, base_2, feedback, collector_1, collector_2, gain = x.T
    base_voltage = 12 * base_2 / (base_1 + base_2)
    load = gain * (collector_2 + 9)
    weighted = (base_voltage + 0.74 + 0.74 * feedback / collector_1) * load + 11.35 * feedback
    return weighted / (load + feedback)


def piston(x: np.ndarray) -> np.ndarray:
    """The seconds that a piston takes for one cycle."""
    mass, area, first_volume, spring, pressure, ambient, filling = x.T
    force = pressure * area + 19.62 * mass - spring * first_volume / area
    energy = pressure * first_volume * ambient / filling
    volume = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * energy) - force)
    stiffness = spring + area**2 * energy / volume**2
    return 2 * np.pi * np.sqrt(mass / stiffness)


def borehole(x: np.ndarray) -> np.ndarray:
    """The flow between two aquifers, whose transmissivities are ``upper`` and ``lower``."""
    radius, reach, upper, upper_head, lower, lower_head, length, conductivity = x.T
    log_ratio = np.log(reach / radius)
    resistance = log_ratio * (1 + upper / lower) + 2 * length * upper / (radius**2 * conductivity)
    return 2 * np.pi * upper * (upper_head - lower_head) / resistance


def wing(x: np.ndarray) -> np.ndarray:
    """The weight of a light aircraft's wing, in pounds. The sweep is in degrees."""
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x.T
    cosine = np.cos(sweep * np.pi / 180)
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    duty = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * duty + area * paint


def ishigami(x: np.ndarray) -> np.ndarray:
    a, b, c = x.T
    return (1 + 0.1 * c**4) * np.sin(a) + 7 * np.sin(b) ** 2


def welch(x: np.ndarray) -> np.ndarray:
    """A few of its twenty inputs matter much. They count from 1, as in the published formula."""
    x_ = dict(enumerate(x.T, start=1))
    slopes = {2: 0.05, 3: 0.08, 5: 1, 6: -0.03, 7: 0.03, 9: -0.09, 10: -0.01, 11: -0.07}
    slopes |= {14: -0.04, 15: 0.06, 17: -0.01, 18: -0.03, 19: -5}
    linear = sum(slope * x_[column] for column, slope in slopes.items())
    interactions = 5 * x_[12] / (1 + x_[1]) + 5 * (x_[4] - x_[20]) ** 2
    return linear + interactions + 40 * x_[19] ** 3 + 0.25 * x_[13] ** 2


def robot_arm(x: np.ndarray) -> np.ndarray:
    """How far an arm of four segments reaches, from four angles and four lengths."""
    directions = np.exp(1j * np.cumsum(x[:, :4], axis=1))
    return np.abs(np.sum(x[:, 4:] * directions, axis=1))


FORMULAS = {
    "branin": Formula(branin, [(-5, 10), (0, 15)]),
    "goldstein-price": Formula(goldstein_price, [(-2, 2)] * 2),
    "otl": Formula(otl, [(50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)]),
    "piston": Formula(
        piston,
        [(30, 60), (0.005, 0.02), (0.002, 0.01), (1e3, 5e3), (9e4, 11e4), (290, 296), (340, 360)],
    ),
    "borehole": Formula(
        borehole,
        [
            (0.05, 0.15),
            (100, 50_000),
            (63_070, 115_600),
            (990, 1110),
            (63.1, 116),
            (700, 820),
            (1120, 1680),
            (9855, 12_045),
        ],
    ),
    "wing": Formula(
        wing,
        [
            (150, 200),
            (220, 300),
            (6, 10),
            (-10, 10),
            (16, 45),
            (0.5, 1),
            (0.08, 0.18),
            (2.5, 6),
            (1700, 2500),
            (0.025, 0.08),
        ],
    ),
    "ishigami": Formula(ishigami, [(-np.pi, np.pi)] * 3),
    "welch": Formula(welch, [(-0.5, 0.5)] * 20),
    "robot-arm": Formula(robot_arm, [(0, 2 * np.pi)] * 4 + [(0, 1)] * 4),
}


def hartmann(x: np.ndarray) -> np.ndarray:
    """Four wells in six inputs."""
    widths = [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
    centers = [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
    squares = np.sum(widths * (x[:, None] - np.divide(centers, 1e4)) ** 2, axis=2)
    return -np.exp(-squares) @ [1, 1.2, 3, 3.2]


# It is for optimizers, and is not among the problems of accuracy.py.
HARTMANN = Formula(hartmann, [(0, 1)] * 6)


def gradients(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """(n, d), exact to rounding. A tiny imaginary step leaves no difference to cancel."""
    step = 1e-30
    return np.column_stack([function(x + 1j * step * e).imag for e in np.eye(x.shape[1])]) / step


# Simulators of two fidelities.


class Pair(NamedTuple):
    """A formula, and a cheap version of it."""

    dear: Formula
    cheap: Callable[[np.ndarray], np.ndarray]


def forrester(x: np.ndarray) -> np.ndarray:
    return (6 * x[:, 0] - 2) ** 2 * np.sin(12 * x[:, 0] - 4)


def cheap_forrester(x: np.ndarray) -> np.ndarray:
    return forrester(x) / 2 + 10 * (x[:, 0] - 0.5) - 5


def currin(x: np.ndarray) -> np.ndarray:
    a, b = x.T
    ratio = np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
    return -np.expm1(-1 / (2 * np.maximum(b, 1e-12))) * ratio


def cheap_currin(x: np.ndarray) -> np.ndarray:
    """The mean at four points around, as in Xiong, Qian and Wu (2013)."""
    return np.mean(
        [currin(x + np.array([a, b])) for a in (-0.05, 0.05) for b in (-0.05, 0.05)], axis=0
    )


def cheap_borehole(x: np.ndarray) -> np.ndarray:
    """From the same paper."""
    radius, reach, upper, upper_head, lower, lower_head, length, conductivity = x.T
    leak = 2 * length * upper / (radius**2 * conductivity)
    resistance = np.log(reach / radius) * (1.5 + upper / lower) + leak
    return 5 * upper * (upper_head - lower_head) / resistance


def wave(x: np.ndarray) -> np.ndarray:
    return np.sin(8 * np.pi * x[:, 0])


def squared_wave(x: np.ndarray) -> np.ndarray:
    """No multiple of the wave is like it. The pair is that of Perdikaris and others (2017)."""
    return (x[:, 0] - np.sqrt(2)) * wave(x) ** 2


PAIRS = {
    "forrester": Pair(Formula(forrester, [(0, 1)]), cheap_forrester),
    "currin": Pair(Formula(currin, [(0, 1)] * 2), cheap_currin),
    "borehole": Pair(FORMULAS["borehole"], cheap_borehole),
    "nonlinear": Pair(Formula(squared_wave, [(0, 1)]), wave),
}
